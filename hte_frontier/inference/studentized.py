"""Estimates that are weighted sums of outcomes, as in panels and at cutoffs, and their tests."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy import special

from ..base.arrays import ratio_or_zero
from .estimate import Estimate
from .quotients import ThroughStatistic
from .randomization import ReferenceDistribution

if TYPE_CHECKING:
    from typing_extensions import Self

POOLED = "few rows or rare values, so the test uses the spread of all rows"
# An arm's own variance is trusted unless it rests in effect on fewer rows than the first figure, or
# its mean is more skewed than the second, which is that of a count of 16 events.
_FEW_ROWS = 20
_SKEWED_MEAN = 0.25
_LARGEST_Z = 37.0  # the normal tail underflows past it


@dataclass(frozen=True, kw_only=True)
class Studentized(Estimate):
    """Its `value` and `variance` are shown, and its tests are those of `tested`.

    Statistics are turned from Student's t on `df` into normal scores, so that the scan's critical
    values serve with few clusters too. `loadings` is (terms, rows): each row's weight in each of
    the means that the estimate is made of, with that mean's sign.
    """

    tested: Estimate
    loadings: np.ndarray

    def statistic(self, gap: float) -> float:
        t = self.tested.statistic(gap - self.value + self.tested.value)
        return math.copysign(min(-special.ndtri(special.stdtr(self.df, -abs(t))), _LARGEST_Z), t)

    def reach(self, t: float) -> float:
        student = -special.stdtrit(self.df, special.ndtr(-min(abs(t), _LARGEST_Z)))
        return self.value - self.tested.value + self.tested.reach(math.copysign(student, t))

    @property
    def reference(self) -> ReferenceDistribution:
        if not self.tested.std_error > 0:
            return ReferenceDistribution(np.nan, self.df)
        return ThroughStatistic(1.0, np.inf, estimate=self)

    def without_rows(self) -> Self:
        tested = self.tested.without_rows()
        loadings = np.empty((0, 0))
        return replace(super().without_rows(), tested=tested, loadings=loadings)

    def less(self, other: Estimate, df: float) -> Estimate:
        found = super().less(other, df)
        if found.influence is None or not isinstance(other, Studentized):
            return found
        return studentized(found, self.loadings - other.loadings)


@dataclass(frozen=True, kw_only=True)
class Bracketed(Studentized):
    """An estimate whose tests must also hold for its `rivals`, which rest on other assumptions. Its
    interval spans all of theirs, and so covers if any one assumption is right (Berger 1982)."""

    rivals: tuple[Estimate, ...]

    def statistic(self, gap: float) -> float:
        others = [rival.statistic(gap - self.value + rival.value) for rival in self.rivals]
        statistics = [super().statistic(gap), *others]
        return float(np.clip(0.0, min(statistics), max(statistics)))

    def reach(self, t: float) -> float:
        others = [self.value - rival.value + rival.reach(t) for rival in self.rivals]
        return (max if t > 0 else min)(super().reach(t), *others)

    def without_rows(self) -> Self:
        rivals = tuple(rival.without_rows() for rival in self.rivals)
        return replace(super().without_rows(), rivals=rivals)


def bracketed(found: Estimate, rivals: Sequence[Estimate], note: str) -> Estimate:
    rivals = [rival for rival in rivals if rival.std_error > 0]
    if not (rivals and isinstance(found, Studentized)):
        return found
    own = {field.name: getattr(found, field.name) for field in fields(found)}
    own["notes"] = (*found.notes, note)
    return Bracketed(**own, rivals=tuple(rivals))


def studentized(
    found: Estimate, loadings: np.ndarray, floor: float = 0.0, shown: float | None = None
) -> Studentized:
    """Tested with its influence values' variance, or the `floor`. That is also the variance shown,
    unless one is given."""
    assert found.influence is not None
    own = float(found.influence @ found.influence)
    tested = replace(found, variance=max(own, floor))
    return Studentized(
        *(found.value, found.influence, found.df),
        notes=(*found.notes, *[POOLED] * (floor > 1.001 * own)),
        variance=tested.variance if shown is None else shown,
        tested=tested,
        loadings=loadings,
    )


class Noise(NamedTuple):
    """Each arm's residual variance and skewness, in all rows, for a floor under a group's variance.

    A group that happens to miss a rare outcome's events shows a low mean and a low variance at
    once. The floor is the variance that its rows would give with the spread of their whole arms.
    """

    arm: np.ndarray
    variances: np.ndarray
    skewness: np.ndarray

    @classmethod
    def of(cls, treated: np.ndarray, influence: np.ndarray, loadings: np.ndarray) -> Noise:
        """From everyone's estimate."""
        arm = treated.astype(np.intp)
        unit = np.abs(influence).max() or 1.0
        errors = influence / unit * np.sign(loadings.sum(axis=0))
        moments = _power_sums(arm, errors)
        sizes = _power_sums(arm, np.linalg.norm(loadings, axis=0))
        second, third = ratio_or_zero(moments[:2], sizes[:2])
        return cls(arm, second * unit**2, ratio_or_zero(np.abs(third), second**1.5))

    def floor(self, loadings: np.ndarray, *, always: bool = False) -> float:
        """It is 0 where the estimate rests on enough rows for its own variance to be trusted."""
        squares, cubes, fourths = _power_sums(self.arm, np.linalg.norm(loadings, axis=0))
        few = squares**2 < _FEW_ROWS * fourths
        skewed = self.skewness * cubes > _SKEWED_MEAN * squares**1.5
        return float(squares @ self.variances) if always or (few | skewed).any() else 0.0


def _power_sums(arm: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(3, arms): of the squares, cubes and fourth powers."""
    squares = values**2
    return np.array([np.bincount(arm, squares * factor, 2) for factor in (1, values, squares)])
