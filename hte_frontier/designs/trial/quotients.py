"""Effects that are a ratio of two means."""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ...base.arrays import interleaved
from ...base.matrices import Matrix
from ...forests.targets import ScoreModels
from ...inference.estimate import Estimate
from ...inference.quotients import Fieller, Quotient, Recovered
from ...inference.scores import Scores
from ...inference.variance_floor import floored_difference
from ...rules.cells import Columns
from ...study.sample import Sample
from ..protocol import Effects, Estimand
from .difference import TrialEffects
from .means import comparable_estimate, without_leverage
from .slope import heterogeneity

_ZERO = 1e-12  # a denominator this small, beside the scores' size, is rounding error


@dataclass(frozen=True)
class ScoreRatios(TrialEffects):
    """A group's effect is A / B. If the sample has scores, those are its means of `a` and `b`.
    Otherwise they are the differences between its arms' means of them, under the design.

    `sample` measures (a - `origin` x b) / `unit`, for everyone's effect and everyone's B. Its mean
    is 0 in every group if all have one effect, so the scan searches it. `expected` is each row's
    E[b | X] over its mean, where the scan has fitted it.

    Influence values are the delta method's, and intervals are Fieller's.
    """

    a: np.ndarray
    b: np.ndarray
    origin: float
    unit: float
    expected: np.ndarray | None = None

    linear = False
    unbounded = "its denominator is not clearly other than 0"

    @classmethod
    def of(cls, sample: Sample, a: np.ndarray, b: np.ndarray) -> Any:
        everyone = np.ones(len(sample), dtype=bool)
        above, below = (comparable_estimate(sample.measuring(v), everyone).value for v in (a, b))
        origin, unit = (above / below, below) if abs(below) > _ZERO * np.abs(b).max() else (0, 1)
        return cls(sample.measuring((a - origin * b) / unit), a, b, float(origin), float(unit))

    @cached_property
    def _below(self) -> Sample:
        relative = self.b / self.unit
        scores = None if self.sample.scores is None else relative
        return self.sample.changed(outcome=relative, adjustment=None, scores=scores)

    def take(self, rows: np.ndarray) -> Effects:
        return self.of(self.sample.take(rows), self.a[rows], self.b[rows])

    def joined(self, others: Effects, sample: Sample, mine: np.ndarray) -> Effects:
        assert isinstance(others, ScoreRatios)
        a = interleaved(self.a, others.a, mine)
        b = interleaved(self.b, others.b, mine)
        return self.of(super().joined(others, sample, mine).sample, a, b)

    def expansion(self) -> tuple[Sample, float, np.ndarray]:
        """What `ScoreModels` takes: a sample, the effect from which its effects are measured, and
        the denominator's scores over their mean."""
        return self.sample, self.origin, self._below.row_scores()

    def expecting(self, denominators: np.ndarray) -> Effects:
        """With the predictions of the denominator's scores, which the scan needs."""
        return replace(self, expected=denominators)

    def net_of(self, predictions: np.ndarray) -> Effects:
        """With predictions of the `expansion`'s response taken off it. Scores need none."""
        if self.sample.scores is not None:
            return self
        return self.of(self.sample, self.a - self.unit * predictions, self.b)

    def in_outcome_units(self, threshold: float) -> tuple[Effects, float]:
        return TrialEffects(self.sample.measuring(self.a - threshold * self.b)), 0.0

    def estimate(self, mask: np.ndarray) -> Estimate:
        linear = comparable_estimate(self.sample, mask)
        if linear.influence is None:
            return linear
        below = comparable_estimate(self._below, mask)
        assert below.influence is not None
        if not abs(below.value) > _ZERO:
            return Estimate(np.nan, None, np.nan, (self.unbounded,))
        shift = linear.value / below.value
        influence = (linear.influence - shift * below.influence) / below.value
        residuals = linear.residuals
        if residuals is not None and below.residuals is not None:
            values = (residuals.values - shift * below.residuals.values) / below.value
            residuals = replace(residuals, values=values)
        found = Fieller(
            *(self.origin + shift, influence, linear.df, linear.notes, residuals),
            variance=without_leverage(self.sample, mask, influence),
            linear=linear,
            of_denominator=below.influence / below.value,
        )
        return self._checked(found, below.value)

    def _checked(self, found: Fieller, denominator: float) -> Estimate:
        """With a note if its 95% interval is unbounded. `denominator` is over everyone's."""
        if np.isfinite(found.reach(1.96)):
            return found
        return replace(found, notes=(*found.notes, self.unbounded))

    def compared(
        self, difference: Estimate, pair: tuple[Estimate, Estimate], masks: np.ndarray
    ) -> Estimate:
        one, other = pair
        assert isinstance(one, Quotient) and isinstance(other, Quotient)
        return Recovered.of(difference, one, other, self._inflation(difference, one, other, masks))

    def _inflation(
        self, difference: Estimate, one: Quotient, other: Quotient, masks: np.ndarray
    ) -> float:
        """By how much the variance floor would raise the standard error of the groups' difference
        in what `sample` measures."""
        linear = one.linear.less(other.linear, difference.df)
        floored = floored_difference(linear, self.sample, masks, one.constant or other.constant)
        return floored.std_error / linear.std_error if linear.std_error > 0 else 1.0

    def slope(self, predicted: np.ndarray) -> Estimate:
        """`origin` is an estimate, and its error has a slope too where the denominator has one."""
        found = heterogeneity(self.sample, predicted)
        overall = comparable_estimate(self.sample, np.ones(len(self), dtype=bool))
        if found.influence is None or overall.influence is None:
            return found
        below = heterogeneity(self.sample.measuring(self.b / self.unit), predicted)
        influence = found.influence - below.value * overall.influence
        raised = max(found.std_error**2 - found.influence @ found.influence, 0.0)
        return replace(found, influence=influence, variance=influence @ influence + raised)

    def untestable(self) -> str:
        if self.unbounded in self.estimate(np.ones(len(self), dtype=bool)).notes:
            return self.unbounded
        return super().untestable()

    def scores(self, features: Matrix) -> Scores:
        """About the ratio that weights each row by its expected denominator. That estimate is the
        efficient one, so whatever `expected` misses only makes the tests conservative."""
        assert self.expected is not None
        weights = self.sample.row_weights * self.expected
        linear = self.sample.row_scores()
        below = self._below.row_scores()
        shift = (weights @ linear) / (weights @ below) if weights @ below > 0 else 0.0
        centred = self.sample.measuring((self.a - (self.origin + shift) * self.b) / self.unit)
        scores = Scores.of(centred, features, self._spreads())
        return scores.reweighted(weights / weights.sum(), mean=-shift)

    def _spreads(self) -> np.ndarray | float:
        """Each row's relative standard deviation, for the pooled variances."""
        return 1.0


class QuotientEstimand(Estimand):
    """An estimand whose effects are `ScoreRatios`. No effect is below `least_effect`."""

    least_effect = -np.inf

    @property
    def _ratios(self) -> ScoreRatios:
        assert isinstance(self.effects, ScoreRatios)
        return self.effects

    @cached_property
    def forest_target(self) -> ScoreModels:
        return ScoreModels(
            self.nuisance, self._ratios.expansion(), self.seed, self.n_jobs, self.least_effect
        )

    def for_scan(self) -> tuple[Effects, np.ndarray]:
        return self._ratios.expecting(self.forest_target.denominators), np.zeros(len(self.sample))

    def net_effects(self) -> Effects:
        return self._ratios.net_of(self.forest_target.expected_outcome)

    def net_gains(self, covariates: Columns, effects: Effects, threshold: float) -> np.ndarray:
        """They are a - threshold x b."""
        in_units, cost = effects.in_outcome_units(threshold)
        return in_units.sample.row_scores() - cost


class FromScores(QuotientEstimand):
    """The least that a new estimand of a trial must give: its `words`, and its `scores`."""

    @abstractmethod
    def scores(self, covariates: Columns, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        """Any rows' scores a and b, such that a group's effect is its mean a over its mean b.

        Whatever is learned must come from `self.sample`, since `sample` may be held out.
        """

    def apply(self, covariates: Columns, sample: Sample) -> Effects:
        a, b = self.scores(covariates, sample)
        return ScoreRatios.of(sample.changed(scores=a), a, b)
