"""Estimates of ratios, whose intervals are not the estimate +/- t x its standard error."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import brentq

from .estimate import POOLED, Estimate
from .randomization import ReferenceDistribution, reference_distribution

if TYPE_CHECKING:
    from typing_extensions import Self

_LARGEST_T = 40.0  # the normal tail underflows here


@dataclass(frozen=True, kw_only=True)
class ThroughStatistic(ReferenceDistribution):
    """The distribution of an estimate's own t statistic, seen from estimate - truth.

    The estimate must not keep it: the two would hold each other, and the influence values, until
    Python next looks for such circles.
    """

    estimate: Estimate

    def tail(self, gap: float) -> tuple[float, float]:
        return super().tail(self.estimate.statistic(gap))

    def quantile(self, chance: float) -> float:
        return self.estimate.reach(super().quantile(chance))


@dataclass(frozen=True, kw_only=True)
class _Curved(Estimate):
    @cached_property
    def _spread(self) -> float:
        """The standard error that the tests use."""
        assert self.influence is not None
        return float(np.linalg.norm(self.influence))

    @property
    def _least_scale(self) -> float:
        """Of the reference distribution, in standard errors."""
        return 0.0

    @cached_property
    def _usual(self) -> ReferenceDistribution:
        """A skewed outcome can raise a critical value above Student's, but never lowers it."""
        return reference_distribution(self._spread, self.df, self.residuals).no_lighter()

    @property
    def reference(self) -> ReferenceDistribution:
        if self.fixed_reference is not None or not self._spread > 0:
            return self.fixed_reference or ReferenceDistribution(np.nan, self.df)
        scale = max(self._usual.scale / self._spread, self._least_scale)
        return ThroughStatistic(scale, self.df, self._usual.quantiles, estimate=self)


@dataclass(frozen=True, kw_only=True)
class Quotient(_Curved):
    """A / B. `linear` is the estimate of A - c B, for a c that all groups share."""

    linear: Estimate

    @property
    def _least_scale(self) -> float:
        """An arm of a few rows widens the test of the ratio as much as that of `linear`."""
        pooled = POOLED in self.notes and self.linear.std_error > 0
        return self.linear.reference.scale / self.linear.std_error if pooled else 0.0

    def without_rows(self) -> Self:
        return replace(super().without_rows(), linear=self.linear.without_rows())


@dataclass(frozen=True, kw_only=True)
class Fieller(Quotient):
    """The value x is tested by the t statistic of A - x B, which holds however near B is to 0
    (Fieller 1954). For compliers that is the test of Anderson and Rubin (1949).

    `of_denominator` has B's influence values, over B.
    """

    of_denominator: np.ndarray

    @cached_property
    def _moments(self) -> tuple[float, float, float]:
        """At x = estimate - gap, Var(A - x B) / B^2 is v + 2 c gap + r gap^2."""
        relative = self.of_denominator
        return self._spread**2, float(self.influence @ relative), float(relative @ relative)

    def statistic(self, gap: float) -> float:
        v, c, r = self._moments
        variance = v + 2 * c * gap + r * gap**2
        return gap / math.sqrt(variance) if variance > 0 else math.copysign(np.inf, gap)

    def reach(self, t: float) -> float:
        """It is infinite unless B's own t statistic is the greater."""
        v, c, r = self._moments
        room = 1 - t * t * r
        if (room) <= 0:
            return math.copysign(np.inf, t)
        return t * (t * c + math.sqrt((t * c) ** 2 + v * room)) / room

    def without_rows(self) -> Self:
        """Two short vectors with the same inner products stand for the long ones."""
        assert self.influence is not None
        both = np.column_stack([self.influence, self.of_denominator])
        influence, relative = np.transpose(np.linalg.qr(both, "r"))
        return replace(super().without_rows(), influence=influence, of_denominator=relative)


@dataclass(frozen=True, kw_only=True)
class LogRatio(Quotient):
    """A positive ratio, tested on the log scale. Its standard error is ratio x the log's."""

    def statistic(self, gap: float) -> float:
        if gap >= self.value:
            return np.inf
        return -math.log1p(-gap / self.value) * self.value / self._spread

    def reach(self, t: float) -> float:
        # The cap keeps the exponential finite.
        return -self.value * math.expm1(min(-t * self._spread / self.value, 200.0))

    def distance(self, truth: float, null: float) -> float:
        return self.value * math.log(truth / null) if min(truth, null) > 0 else np.nan

    def beyond(self, null: float, distance: float) -> float:
        return null * math.expm1(min(distance / self.value, 200.0))


@dataclass(frozen=True, kw_only=True)
class Recovered(_Curved):
    """The difference of two ratios, with an interval made from theirs (Zou and Donner 2008).

    If the first could be d1 lower and the second d2 higher, their difference could be lower by
    sqrt(d1^2 + d2^2 - 2 x correlation x d1 d2). So it is unbounded if either is. `inflation`
    multiplies every critical value.
    """

    one: Estimate
    other: Estimate
    correlation: float
    inflation: float

    @classmethod
    def of(cls, difference: Estimate, one: Estimate, other: Estimate, inflation: float) -> Estimate:
        assert one.influence is not None and other.influence is not None
        spreads = np.linalg.norm(one.influence) * np.linalg.norm(other.influence)
        found = cls(
            *(difference.value, difference.influence, difference.df),
            one=one,
            other=other,
            correlation=float(one.influence @ other.influence / spreads) if spreads else 0.0,
            inflation=inflation,
        )
        return replace(found, variance=(inflation * found.std_error) ** 2)

    def without_rows(self) -> Self:
        one = self.one.without_rows()
        other = self.other.without_rows()
        return replace(super().without_rows(), one=one, other=other)

    def reach(self, t: float) -> float:
        d1 = self.one.reach(self.inflation * t)
        d2 = -self.other.reach(-self.inflation * t)
        if math.isinf(d1) or math.isinf(d2):
            return math.copysign(np.inf, t)
        return math.copysign(math.sqrt(max(d1**2 + d2**2 - 2 * self.correlation * d1 * d2, 0)), t)

    def statistic(self, gap: float) -> float:
        # It is handed `reach`, since SciPy keeps a closure's contents until garbage is collected.
        def shortfall(t: float, reach: Callable[[float], float]) -> float:
            return min(abs(reach(math.copysign(t, gap)) / gap), 2.0) - 1

        if not abs(gap) > 0:
            return gap
        if shortfall(_LARGEST_T, self.reach) < 0:
            return math.copysign(_LARGEST_T, gap)
        t = brentq(shortfall, 0, _LARGEST_T, args=(self.reach,))
        return math.copysign(t, gap)
