"""The average effect on the treated in a panel (Callaway and Sant'Anna 2021)."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from itertools import compress, product

import numpy as np
import pandas as pd

from ...base.arrays import means_by
from ...base.frames import listing
from ...base.matrices import Matrix
from ...errors import warn
from ...inference.estimate import Estimate, Pivot, normal_score, student_t
from ...inference.groups import Counts
from ...inference.scores import Scores
from ...study.sample import Sample
from ...study.small_levels import MOST_DUMMIES
from ..declared import ByDesign, DesignEffects, Pooled
from ..protocol import Effects, Sides
from ..words import Words
from .averages import CohortAverages
from .cells import Comparison, FittedTrends, control_chances
from .histories import Histories
from .models import CohortModels
from .words import panel_words

# So many periods before treatment, and after it, are what a figure can show.
_LEADS = 10
_LAGS = 20
_LEAST_SHARE = 0.02  # of the mean, since the scan needs every row's weight to be above 0
# A cohort of one cluster has a leverage of 1 and no residual, so the factor must be bounded.
_MOST_LEVERAGE = 0.8
# A treated unit with less chance of being a control has hardly any like it. If they are so many of
# the treated, the estimate leans on the trend's model.
_RARE_CONTROL = 0.02
_MANY_ALONE = 0.2
_CONFOUNDED_Z = 3.0  # the gap between the plain and adjusted estimates that earns a warning

_MOST_CROSSED = 3  # disputed columns whose readings are all tried, since each costs a fit


@dataclass(frozen=True)
class _Spanning(Pivot):
    """Tests that must also hold for `rivals`, which rest on other assumptions. The interval spans
    all of theirs, and so covers if any one assumption is right (Berger 1982)."""

    own: Estimate
    rivals: tuple[Estimate, ...]

    def statistic(self, gap: float, std_error: float) -> float:
        scores = [one.z(self.own.value - gap) for one in (self.own, *self.rivals)]
        z = float(np.clip(0.0, min(scores), max(scores)))
        return student_t(z, self.own.df)

    def gap(self, t: float, std_error: float) -> float:
        z = normal_score(t, self.own.df)
        gaps = [self.own.value - one.at(z) for one in (self.own, *self.rivals)]
        return max(gaps) if t > 0 else min(gaps)


@dataclass(frozen=True)
class CohortEffects(DesignEffects):
    figure = "event_study"

    @property
    def _histories(self) -> Histories:
        return Histories.of(self.sample)

    @cached_property
    def _models(self) -> CohortModels:
        return CohortModels(self.nuisance.features, self.nuisance.encoder.owners, self.sample)

    @cached_property
    def _trends(self) -> FittedTrends:
        return self._models.trends(from_untreated=True)

    def _comparison(self, adjusted: bool, lag: int = 1, backwards: bool = False) -> Comparison:
        """Adjusted, it is doubly robust as in Sant'Anna and Zhao (2020), with everyone's models."""
        comparison = Comparison.of(
            self._histories,
            outcomes=self._trends.net if adjusted else self._histories.outcomes,
            weights=self.sample.row_weights,
            chances=self._models.chances if adjusted else None,
            lag=lag,
            backwards=backwards,
        )
        return replace(comparison, trends=self._trends if adjusted else None)

    def _in_window(self, comparison: Comparison) -> CohortAverages:
        wanted = self._histories.in_window(self._histories.starts)
        return CohortAverages(comparison, wanted, self.sample)

    @cached_property
    def averages(self) -> CohortAverages:
        averages = self._in_window(self._comparison(self.adjusted))
        if self.adjusted:
            self._warn_of_overlap(averages.wanted)
            self._warn_of_rare_levels()
        return averages

    def _warn_of_rare_levels(self) -> None:
        for name, cells in self.covariates.cells.items():
            if cells.kind != "category" or cells.ordered or len(cells.levels) <= MOST_DUMMIES:
                continue
            counts = np.sort(np.bincount(cells.values[~np.isnan(cells.values)].astype(np.intp)))
            left = counts[:-MOST_DUMMIES].sum()
            if left:
                warn(
                    f"{left / len(self):.0%} of the rows are in rarer levels of {name!r}, which a "
                    "panel's estimates do not adjust for. If trends and adoption both follow those "
                    f"levels, the estimates are biased. Group them into {MOST_DUMMIES} or fewer."
                )

    def _warn_of_overlap(self, wanted: np.ndarray) -> None:
        histories = self._histories
        wanted = wanted & histories.is_control(histories.start).any(axis=0)
        members = (histories.start[:, None] == histories.starts) * self.sample.row_weights[:, None]
        treated = members @ wanted
        alone = control_chances(histories, self._models.chances) < _RARE_CONTROL
        if np.sum(treated * alone) > _MANY_ALONE * treated.sum():
            warn(
                f"Over {_MANY_ALONE:.0%} of the treated periods are of units whose like have under "
                f"a {_RARE_CONTROL:.0%} chance of being controls. Their adjusted effects "
                "extrapolate the covariates' trends. Use a shorter window, or set them aside with "
                "where."
            )

    @cached_property
    def _rivals(self) -> dict[frozenset[str], CohortEffects]:
        """The effects under each other reading, by the disputed columns that it adjusts for."""
        disputed = self._histories.disputed
        if disputed is None:
            return {}
        sample = replace(self.sample, details=replace(self._histories, disputed=None))
        every = replace(self.covariates, cells=self.covariates.cells | disputed.cells)

        @cache
        def under(traits: frozenset[str]) -> CohortEffects:
            columns = every.without(set(disputed.cells) - traits)
            return replace(self, sample=sample, covariates=columns, adjusted=bool(columns.cells))

        def overall(traits: frozenset[str]) -> float:
            return (self._adjusted_overall if traits == self._kept else under(traits).overall).value

        readings = _readings(self._disputed, self._kept, overall)
        return {traits: under(traits) for traits in readings if traits != self._kept}

    @property
    def _disputed(self) -> list[str]:
        return [] if self._histories.disputed is None else list(self._histories.disputed.cells)

    @property
    def _kept(self) -> frozenset[str]:
        return frozenset(self._disputed) & set(self.covariates.cells)

    def _under_each_reading(self, estimated: Callable[[CohortEffects], Estimate]) -> Estimate:
        found = estimated(self)
        if not (self.adjusted and self._rivals):
            return found
        others = (estimated(rival).without_rows() for rival in self._rivals.values())
        rivals = tuple(other for other in others if other.std_error > 0)
        if not rivals or found.influence is None:
            return found
        note = f"the interval spans those with and without adjusting for {listing(self._disputed)}"
        return replace(found, pivot=_Spanning(found.without_rows(), rivals)).noting(note)

    def estimate(self, mask: np.ndarray) -> Estimate:
        return self._under_each_reading(lambda one: one.averages.estimate(mask))

    def compared(
        self, difference: Estimate, pair: tuple[Estimate, Estimate], masks: np.ndarray
    ) -> Estimate:
        return self._under_each_reading(lambda one: one.averages.difference(masks, difference.df))

    def rival_scores(self, features: Matrix) -> list[Scores]:
        """A trait that was left out as a measure of the outcome would confound other groups."""
        return [one.scores(features) for traits, one in self._rivals.items() if traits > self._kept]

    def counts(self, mask: np.ndarray) -> Counts:
        """The treated are those with an effect, and the controls those that only serve as such. A
        mean rests on the treated periods, since of the controls' outcomes only a change is
        shown."""
        histories = self._histories
        treated = mask & histories.has_effect
        counted = histories.in_window(histories.start[treated])
        if histories.period is None:
            periods = np.sum(counted & ~np.isnan(histories.outcomes[treated]))
        else:
            periods = np.take_along_axis(counted, histories.period[treated, None], axis=1).sum()
        counts = Counts.of_arms(int(treated.sum()), int(mask.sum()))
        return counts._replace(behind_a_mean=int(periods))

    def control_mean(self, mask: np.ndarray) -> float:
        """What the treated would have had: their mean outcome, less their effect."""
        cells = self.averages.cells(mask)
        histories = self._histories
        size = cells.size * (cells.estimable & self.averages.wanted)
        if not size.any():
            return np.nan
        level = self.averages.comparison.later_mean(cells, size / size.sum(), histories.outcomes)
        return float(level - np.sum(size * cells.effect) / size.sum())

    @cached_property
    def pooled(self) -> Pooled:
        """Each row's part in the doubly robust estimate with overlap weights, centred by cell.

        Within a cell any weighting by the covariates leaves one effect for all unchanged. The
        centring takes off each cell's own effect, so that timing is no heterogeneity.
        """
        histories = self._histories
        weights = self.sample.row_weights
        chances = self._models.chances
        outcomes = self._models.trends(from_untreated=False).net
        comparison = Comparison.of(histories, outcomes, weights, chances, overlap=True)
        cells = comparison.cells(np.ones(len(self), dtype=bool))
        used = cells.estimable & self.averages.wanted
        values, loadings = comparison.influence(
            cells, used * cells.size / np.sum(used * cells.size)
        )
        overlap = np.sum(chances[:, :-1] @ used * control_chances(histories, chances), axis=1)
        overlap = np.maximum(overlap, _LEAST_SHARE * np.average(overlap, weights=weights))
        size = np.linalg.norm(loadings, axis=0)
        return Pooled(
            values=values,
            shares=weights * overlap,
            loadings=size * np.where(loadings.sum(axis=0) < 0, -1, 1),
            expected=weights * np.sqrt(overlap),
            spreads=self._models.spreads(outcomes),
            residuals=self._with_spread_restored(values, size),
        )

    def _with_spread_restored(self, values: np.ndarray, size: np.ndarray) -> np.ndarray:
        """Fitting shrinks what a cluster's rows share, by its leverage, and hardly what sets them
        apart. So only the shared part is inflated, as in CR2."""
        unit = self.sample.units
        leverage = self._models.leverage().clip(0, _MOST_LEVERAGE)
        shared = size * means_by(unit, values / np.where(size > 0, size, 1), size)[unit]
        return values + shared * (1 / np.sqrt(1 - leverage) - 1)[unit]

    @cached_property
    def _adjusted_overall(self) -> Estimate:
        return self._in_window(self._comparison(True)).estimate(np.ones(len(self), dtype=bool))

    def warn_if_disputed(self) -> None:
        if not self._disputed:
            return
        values = {traits: rival.overall.value for traits, rival in self._rivals.items()}
        values[self._kept] = self._adjusted_overall.value
        mixed = ""
        if len(self._disputed) > 1:
            low = min(values.values())
            high = max(values.values())
            mixed = f" If only some are traits, it lies from {low:.3g} to {high:.3g}."
        shown = "Intervals and tests allow for each reading."
        if not self.adjusted:
            shown = (
                'The estimates shown are not adjusted; estimator="aipw" allows for each reading.'
            )
        warn(
            f"The data cannot say whether to adjust for {listing(self._disputed)}. Everyone's "
            f"effect is {values[frozenset(self._disputed)]:.3g} with that adjustment, which is "
            f"right for a fixed trait, and {values[frozenset()]:.3g} without, which is right for a "
            f"measure of the outcome.{mixed} {shown} To settle it, name a trait in the panel's "
            "traits (--traits), and leave a measure out of the covariates."
        )

    def warn_if_confounded(self) -> None:
        """The test of Hausman (1978), for everyone's effect with and without the covariates."""
        if self.adjusted or self.overall.influence is None:
            return
        robust = self._adjusted_overall
        gap = self.overall.less(robust, min(self.overall.df, robust.df))
        if gap.std_error > 0 and abs(gap.z()) > _CONFOUNDED_Z:
            warn(
                "The covariates predict both timing and trends: adjusted for them, everyone's "
                f"effect is {robust.value:.3g} and not {self.overall.value:.3g}. The search is "
                "adjusted, but the estimates and the prespecified tests are not. If the covariates "
                'drive the trends, use estimator="aipw". If one of them is an earlier measure of '
                "the outcome, it is the adjustment that is biased: leave that one out."
            )

    @cached_property
    def placebos(self) -> dict[int, CohortAverages]:
        """The mean placebo effect of the earlier periods, against the one that lies 1 or 2 periods
        before treatment. The first of those is the base period."""
        by_lag = {lag: self._comparison(self.adjusted, lag, backwards=True) for lag in (1, 2)}
        return {
            lag: CohortAverages(comparison, comparison.exposure >= -_LEADS, self.sample)
            for lag, comparison in by_lag.items()
        }

    def _placebo_sides(self, mask: np.ndarray, lag: int) -> Sides:
        if not self.placebos[lag].comparison.covered.any():
            return Sides.without(f"it needs {lag + 1} periods before a cohort's treatment")

        def placebo(side: np.ndarray) -> Estimate:
            return self._under_each_reading(lambda one: one.placebos[lag].estimate(side))

        def matched(plain: Estimate, group: Estimate, rest: Estimate) -> Estimate:
            sides = np.array([mask, ~mask])
            return self._under_each_reading(
                lambda one: one.placebos[lag].difference(sides, plain.df)
            )

        return Sides.of(placebo, mask, matched)

    def checks(self, around: Sample, mask: np.ndarray) -> dict[str, Sides]:
        """A search favours groups with an unusual base period, so the test of earlier trends leaves
        that period out. It then cannot see a dip there, which the second check is for."""
        lags = {"earlier trends": 2, "base period": 1}
        return {check: self._placebo_sides(mask, lag) for check, lag in lags.items()}

    @cached_property
    def by_exposure(self) -> dict[int, CohortAverages]:
        last = min(self._histories.window[1], _LAGS)
        averages = {}
        for exposure in [*range(-_LEADS, -1), *range(last + 1)]:
            source = self.placebos[1] if exposure < 0 else self.averages
            wanted = source.comparison.exposure == exposure
            if wanted.any():
                averages[exposure] = replace(source, wanted=wanted, floored=False)
        return averages

    def _at_exposure(self, exposure: int, mask: np.ndarray) -> Estimate:
        return self._under_each_reading(lambda one: one.by_exposure[exposure].estimate(mask))

    def figure_points(self, around: Sample, mask: np.ndarray, level: float) -> pd.DataFrame:
        """The event study: the effect at each period since treatment, against the base period."""
        points = [(-1, 0.0, np.nan, np.nan, np.nan)]
        for exposure in self.by_exposure:
            found = self._at_exposure(exposure, mask)
            if found.influence is not None:
                points.append((exposure, found.value, found.std_error, *found.interval(level)))
        names = ["period", "estimate", "std_error", "conf_low", "conf_high"]
        return pd.DataFrame(sorted(points), columns=names)


class OnTheTreated(ByDesign):
    kind = CohortEffects

    @classmethod
    def searching_estimator(cls, estimator: str) -> str:
        """The pooled scores are adjusted in any case. A group is also tested as it is reported."""
        return estimator

    def for_scan(self) -> tuple[Effects, np.ndarray]:
        """Levels cancel, so no covariate is favoured for predicting them."""
        assert isinstance(self.effects, CohortEffects)
        self.effects.warn_if_disputed()
        self.effects.warn_if_confounded()
        return self.effects, np.zeros(len(self.sample))

    @property
    def words(self) -> Words:
        return panel_words(Histories.of(self.sample), adjusted=self.estimator != "difference")


def _readings(
    names: list[str], kept: frozenset[str], overall: Callable[[frozenset[str]], float]
) -> list[frozenset[str]]:
    """Which of the disputed columns could be the traits. `kept` is the likeliest reading, and
    `overall` gives everyone's effect under any.

    Of many columns, the readings are all, none, the likeliest with one column changed, and the two
    extremes: with every change that raises the effect, and with every change that lowers it.
    """
    if len(names) <= _MOST_CROSSED:
        return [frozenset(compress(names, marks)) for marks in product((0, 1), repeat=len(names))]
    raising = {name for name in names if overall(kept ^ {name}) > overall(kept)}
    changes = [*({name} for name in names), raising, set(names) - raising]
    return [frozenset(), frozenset(names), *(kept ^ change for change in changes)]
