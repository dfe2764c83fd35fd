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
from ..errors import library
from ..study.sample import Sample
from .controls import Controls
from .spreads import relative_spreads

# The terms are chosen, and timing is modelled, on this many rows. More would mostly cost time,
# since an error in one model is only passed on in proportion to the other's.
_SELECTION_ROWS, _TIMING_ROWS = 10_000, 30_000
# The ridge penalty, in rows for each term. It matters only where terms are many for the rows.
_ROWS_A_TERM = 0.25
_ROUNDS = 8  # of backfitting; its three parts are nearly orthogonal, and settle in a few
_FAILURE = "The model of the covariates", "Name fewer covariates, or use more units."


class CohortModels:
    """`features` are the covariates as numbers, and `owners` names the covariate of each."""

    def __init__(self, features: np.ndarray, owners: Sequence[str], sample: Sample) -> None:
        assert sample.histories is not None
        self._sample, self._histories = sample, sample.histories
        self._weights = sample.row_weights / sample.row_weights.mean()
        self._cohort = np.searchsorted(self._histories.starts, self._histories.start)
        rows = sampled_rows(len(sample), _SELECTION_ROWS)
        with library(*_FAILURE):
            controls = Controls(features[rows], owners, self._as_two_arms().take(rows))
        self._for_timing, terms = controls.for_treatment(features), controls.for_outcome(features)
        terms -= terms.mean(axis=0)
        self._terms = terms / np.maximum(terms.std(axis=0), 1e-9)
        self._penalty = 1 + _ROWS_A_TERM * terms.shape[1]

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
            trend = time * self._centred(histories.outcomes, self._cell, self._weights)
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
        chances[:, model.classes_] = model.predict_proba(self._for_timing)
        return chances

    def net_outcomes(self, *, from_untreated: bool) -> np.ndarray:
        """The outcomes less the trend that the covariates predict within cohorts. It is learned
        from the controls' periods, or else from all, which serves under one effect for all."""
        histories = self._histories
        usable = histories.is_control(histories.start) | (not from_untreated)
        if histories.period is not None:
            before = histories.period < histories.start
            return self._net_levels(usable[np.arange(len(usable)), histories.period] | before)
        changes, slopes, previous = np.diff(histories.outcomes, axis=1), [], None
        for change, allowed in zip(changes.T, usable.T[1:], strict=True):
            rows = np.flatnonzero(allowed & ~np.isnan(change))
            if previous is None or not np.array_equal(rows, previous):
                solver, previous = self._solver(rows, self._cohort), rows
            slopes.append(solver @ change[rows])
        predicted = self._terms @ np.cumsum([0 * slopes[0], *slopes], axis=0).T
        return histories.outcomes - predicted

    @cached_property
    def _cell(self) -> np.ndarray:
        assert self._histories.period is not None
        return self._cohort * self._histories.n_periods + self._histories.period

    def _net_levels(self, usable: np.ndarray) -> np.ndarray:
        """In repeated cross-sections the covariates' slopes differ by period and by cohort, and
        each cluster has a level."""
        period, cluster = self._histories.period, self._sample.units
        assert period is not None
        fits = []
        for label in (period, self._cohort):
            for rows in (np.flatnonzero(label == value) for value in np.unique(label)):
                learned = rows[usable[rows]]
                fits.append((rows, self._terms[rows], learned, self._solver(learned, self._cell)))
        net, weights = self._histories.outcomes.copy(), self._weights * usable
        fitted = [np.zeros(len(rows)) for rows, *_ in fits]
        for _ in range(_ROUNDS):
            for index, (rows, terms, learned, solver) in enumerate(fits):
                net[rows] += fitted[index]
                fitted[index] = terms @ (solver @ net[learned])
                net[rows] -= fitted[index]
            net -= means_by(cluster, self._centred(net, self._cell, weights), weights)[cluster]
        return net

    @staticmethod
    def _centred(values: np.ndarray, label: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return values - means_by(label, values, weights)[label]

    def _within(self, rows: np.ndarray, label: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Those rows' terms less their means by label, and the penalized Gram matrix."""
        weights, label, terms = self._weights[rows], label[rows], self._terms[rows]
        if len(rows):
            terms -= np.array([means_by(label, term, weights) for term in terms.T]).T[label]
        return terms, terms.T * weights @ terms + self._penalty * np.eye(terms.shape[1])

    def _solver(self, rows: np.ndarray, label: np.ndarray) -> np.ndarray:
        """(terms, rows): the ridge slopes' loadings, with an intercept for each label."""
        terms, gram = self._within(rows, label)
        return np.linalg.inv(gram) @ (terms.T * self._weights[rows])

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
            squares = self._centred(net_outcomes, self._cell, self._weights) ** 2
        return relative_spreads(np.column_stack([self._terms, np.log(self._weights)]), squares)

    def leverage(self) -> np.ndarray:
        """Each independent unit's, on its own fitted trend: by its cohorts' means, and by the
        slopes."""
        unit, weights, cohort = self._sample.units, self._weights, self._cohort
        terms, gram = self._within(np.arange(len(unit)), cohort)
        sums = np.array([np.bincount(unit, weights * term) for term in terms.T])
        part = np.unique(unit * (cohort.max() + 1) + cohort, return_inverse=True)[1]
        by_means = weights * np.bincount(part, weights)[part] / np.bincount(cohort, weights)[cohort]
        by_slopes = np.sum(sums * (np.linalg.inv(gram) @ sums), axis=0)
        return (np.bincount(unit, by_means) + by_slopes) / np.bincount(unit, weights)
