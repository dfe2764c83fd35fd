"""What a panel's covariates say of when a unit is treated, and of its trend.

Both models are fitted to the very rows that they adjust. The model of timing sees no outcome, and
its fit balances the covariates in this sample, which a cross-fitted one would not.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression

from ..base.arrays import means_by, sampled_rows
from ..base.matrices import (
    Matrix,
    for_each_row,
    kept_as_singles,
    mapped,
    matrix_of,
    means_and_spreads,
)
from ..errors import library
from ..study.sample import Sample
from .controls import Controls
from .spreads import relative_spreads
from .trend_fits import Centred, ChangeTrends, LevelTrends, Regressors

# The terms are chosen, and timing is modelled, on this many rows. More would mostly cost time,
# since an error in one model is only passed on in proportion to the other's.
_SELECTION_ROWS, _TIMING_ROWS = 10_000, 30_000
_FAILURE = "The model of the covariates", "Name fewer covariates, or use more units."


class CohortModels:
    """`features` are the covariates as numbers, and `owners` names the covariate of each."""

    def __init__(self, features: Matrix, owners: Sequence[str], sample: Sample) -> None:
        assert sample.histories is not None
        self._sample, self._histories = sample, sample.histories
        self._weights = sample.row_weights / sample.row_weights.mean()
        self._cohort = np.searchsorted(self._histories.starts, self._histories.start)
        rows = sampled_rows(len(sample), _SELECTION_ROWS)
        with library(*_FAILURE):
            controls = Controls(features[rows], owners, self._as_two_arms().take(rows))
        self._for_timing = mapped(features, controls.for_treatment)
        unscaled = mapped(features, controls.for_outcome)
        means, spreads = means_and_spreads(unscaled)
        terms = kept_as_singles(
            mapped(unscaled, lambda block: (block - means) / spreads.clip(1e-9))
        )
        self._regressors = Regressors(terms, self._weights, sample.units)

    def _as_two_arms(self) -> Sample:
        """For choosing curves and rules: early adoption stands for the treatment, and the row's
        part in a linear trend for the outcome."""
        histories, sample = self._histories, self._sample
        cuts = histories.starts[histories.starts < histories.start.max()]
        shares = np.array([np.mean(histories.start <= cut) for cut in cuts])
        early = histories.start <= (cuts[np.abs(shares - 0.5).argmin()] if len(cuts) else np.inf)
        if histories.period is None:
            seen, outcomes = ~np.isnan(histories.outcomes), histories.outcomes
            time = np.where(seen, np.arange(histories.n_periods), np.nan)
            time -= np.nanmean(time, axis=1, keepdims=True)
            trend = np.nansum(time * (outcomes - np.nanmean(outcomes, axis=0)), axis=1)
        else:
            time = histories.period - histories.period.mean()
            trend = time * self._within_cells(histories.outcomes)
        design = {"weights": sample.weights, "cluster": sample.cluster}
        return Sample(early, np.full(len(early), early.mean()), outcome=trend, **design)  # type: ignore[arg-type]

    @cached_property
    def chances(self) -> np.ndarray:
        """(rows, cohorts + 1): of each cohort, and last of never being treated. A multinomial
        logit."""
        rows = sampled_rows(len(self._cohort), _TIMING_ROWS)
        rows = np.union1d(rows, np.unique(self._cohort, return_index=True)[1])
        cohort, chances = (
            self._cohort[rows],
            np.zeros((len(self._cohort), len(self._histories.starts) + 1)),
        )
        if not np.ptp(cohort):
            chances[:, cohort[0]] = 1
            return chances
        with library(*_FAILURE), warnings.catch_warnings():
            # The trend's model makes up for a fit that stops short.
            warnings.simplefilter("ignore", ConvergenceWarning)
            warnings.filterwarnings("ignore", "The number of unique classes")
            model = LogisticRegression(max_iter=200, tol=1e-3)
            model.fit(self._for_timing[rows], cohort, self._weights[rows])
        chances[:, model.classes_] = for_each_row(self._for_timing, model.predict_proba)
        return chances

    def trends(self, *, from_untreated: bool) -> ChangeTrends | LevelTrends:
        """Learned from the controls' periods; or else from all, within cohorts, which serves under
        one effect for all."""
        histories, cohort = self._histories, self._cohort
        usable = histories.is_control(histories.start) | (not from_untreated)
        if (period := histories.period) is None:
            label = 0 * cohort if from_untreated else cohort
            return ChangeTrends(self._regressors, histories.outcomes, usable, label)
        usable = usable[np.arange(len(usable)), period] | (period < histories.start)
        return LevelTrends(self._regressors, histories.outcomes, usable, period, cohort)

    def _within_cells(self, outcomes: np.ndarray) -> np.ndarray:
        """Of repeated cross-sections: less the mean of the row's cohort and period."""
        assert self._histories.period is not None
        cell = self._cohort * self._histories.n_periods + self._histories.period
        return outcomes - means_by(cell, outcomes, self._weights)[cell]

    def spreads(self, net_outcomes: np.ndarray) -> np.ndarray | float:
        """Each row's relative standard deviation, where it clearly follows the covariates or the
        weights, as a county's does its size. All periods speak for it, and not only those
        tested."""
        if self._histories.period is None:
            changes = pd.DataFrame(np.diff(net_outcomes, axis=1))
            squares = ((changes - changes.groupby(self._cohort).transform("mean")) ** 2).mean(
                axis=1
            )
            squares = squares.fillna(squares.mean()).to_numpy()
        else:
            squares = self._within_cells(net_outcomes) ** 2
        terms, sizes = self._regressors.terms, np.log(self._weights)
        features = matrix_of(len(terms), lambda rows: np.column_stack([terms[rows], sizes[rows]]))
        return relative_spreads(features, squares)

    def leverage(self) -> np.ndarray:
        """Each independent unit's, on its own fitted trend: by its cohorts' means, and by the
        slopes."""
        given, unit, weights, cohort = (
            self._regressors,
            self._sample.units,
            self._weights,
            self._cohort,
        )
        centred = Centred(given, np.arange(len(unit)), cohort)
        part = np.unique(unit * (cohort.max() + 1) + cohort, return_inverse=True)[1]
        shares = np.bincount(part, weights)[part] / np.bincount(cohort, weights)[cohort]
        return means_by(unit, shares, weights) + centred.leverage()
