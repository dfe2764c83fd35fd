"""A t statistic's randomization distribution, for where Student's t is poor.

A small arm that happens to miss a skewed outcome's tail has a low mean and a low variance at once.
That arm's rows show nothing amiss, so both the check and the cure use the two arms together.
Re-randomizing takes each person's effect to be the same, so differences between effects do not use
it; see `variance_floor`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import special

from ..study.sample import Sample

NOTE = "the t curve fits a small arm with such outcomes poorly, so the test re-randomizes"
# The estimate's skewness from which to re-randomize, by whether the outcome is skewed.
# At 0.1 a one-sided 5% t test errs 6% of the time.
# If the outcome is not skewed, that much is only the noise of measuring it.
_SKEWNESS = {True: 0.1, False: 0.3}
# More draws would steady the far quantiles, and take longer for every skewed group.
_DRAWS = 4000
# The units with the largest residuals are re-randomized, and the others add up to a normal
# variable. This bounds the time.
_MOST_RERANDOMIZED = 400
# The normal scores at which quantiles are kept. Only about 5 draws lie beyond each end.
_NORMAL_SCORES = np.linspace(-3, 3, 25)
# In the short tail, no critical value falls below this share of the normal one. A lower floor would
# give more power, and rely more on a few discrete outcomes.
_CRITICAL_FLOOR = 0.75


@dataclass(frozen=True)
class UnitResiduals:
    """An estimation error, as a sum over assignment units of `values` x (1 / `chance` if `treated`,
    else -1 / (1 - `chance`)). This is the form of Horvitz and Thompson (1952).
    """

    values: np.ndarray
    chance: np.ndarray
    treated: np.ndarray
    skewed: bool

    @classmethod
    def of(cls, sample: Sample, influence: np.ndarray) -> UnitResiduals | None:
        if not sample.has_arms:
            return None
        chance, treated = sample.assignment
        values = np.bincount(sample.assigned, influence) * np.where(treated, chance, chance - 1)
        return cls(values, chance, treated, sample.skewed)

    def __sub__(self, other: UnitResiduals) -> UnitResiduals:
        return replace(self, values=self.values - other.values)

    def shortfall(self) -> float:
        """By how much the variance under this assignment is below its mean over assignments."""
        expected = np.sum(self.values**2 / (self.chance * (1 - self.chance)))
        seen = np.sum((self.values / np.where(self.treated, self.chance, 1 - self.chance)) ** 2)
        return float(max(expected - seen, 0.0))


@dataclass(frozen=True)
class ReferenceDistribution:
    """The distribution of estimate - truth: `scale` x Student's t on `df` degrees of freedom.

    If `quantiles` are given, they are the re-randomized statistic's at `_NORMAL_SCORES`, and they
    recalibrate the t distribution's tail probabilities.
    """

    scale: float
    df: float
    quantiles: np.ndarray | None = None

    def no_lighter(self) -> ReferenceDistribution:
        """With neither tail lighter than Student's."""
        if self.quantiles is None:
            return self
        heavier = np.where(
            _NORMAL_SCORES > 0, np.maximum(self.quantiles, _NORMAL_SCORES), self.quantiles
        )
        heavier = np.where(_NORMAL_SCORES < 0, np.minimum(heavier, _NORMAL_SCORES), heavier)
        return replace(self, quantiles=np.sort(heavier))

    def tail(self, gap: float) -> tuple[float, float]:
        """The chances of a gap this low, and this high."""
        t = gap / self.scale
        if self.quantiles is None:
            return special.stdtr(self.df, t), special.stdtr(self.df, -t)
        score = -np.sign(t) * special.ndtri(special.stdtr(self.df, -abs(t)))
        score = _interpolated(score, self.quantiles, _NORMAL_SCORES)
        return special.ndtr(score), special.ndtr(-score)

    def quantile(self, chance: float) -> float:
        if self.quantiles is not None:
            chance = special.ndtr(
                _interpolated(special.ndtri(chance), _NORMAL_SCORES, self.quantiles)
            )
        return self.scale * special.stdtrit(self.df, chance)


def _interpolated(score: float, given: np.ndarray, wanted: np.ndarray) -> float:
    """Linear interpolation, continued with a slope of 1 beyond the ends."""
    return float(np.interp(score, given, wanted) + score - np.clip(score, given[0], given[-1]))


def reference_distribution(
    std_error: float, df: float, residuals: UnitResiduals | None
) -> ReferenceDistribution:
    """Student's t, unless the residuals are too skewed for it.

    With residuals r and chances p, the skewness over independent assignments is sum(r^3 (1 - 2p) /
    (p (1 - p))^2) / sum(r^2 / (p (1 - p)))^1.5. If it is large, the statistic is re-randomized, and
    its scale is no less than the design gives on average.
    """
    if residuals is None or not std_error > 0 or not residuals.values.any():
        return ReferenceDistribution(std_error or np.nan, df)
    values = residuals.values / std_error
    chance = residuals.chance
    variances = values**2 / (chance * (1 - chance))
    expected = variances.sum()
    skewness = np.sum(variances * values * (1 / chance - 1 / (1 - chance))) / expected**1.5
    if abs(skewness) < _SKEWNESS[residuals.skewed]:
        return ReferenceDistribution(std_error, df)
    side = np.sign(skewness)
    quantiles = np.quantile(
        _rerandomized(side * values, chance, variances), special.ndtr(_NORMAL_SCORES)
    )
    # Few cases make the statistic discrete, and no test may hang on the edge of an atom.
    quantiles = np.where(
        _NORMAL_SCORES > 0,
        np.maximum(quantiles, _CRITICAL_FLOOR * _NORMAL_SCORES),
        np.minimum(quantiles, _NORMAL_SCORES),
    )
    # The slight slope makes the quantiles strictly increasing, so that they can be inverted.
    quantiles = np.maximum.accumulate(quantiles) + 1e-6 * _NORMAL_SCORES
    scale = np.sqrt(std_error**2 + residuals.shortfall())
    return ReferenceDistribution(float(scale), df, quantiles if side > 0 else -quantiles[::-1])


def _rerandomized(values: np.ndarray, chance: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """The studentized error under new assignments. O(units + draws x re-randomized units)."""
    count = min(int(np.count_nonzero(values)), _MOST_RERANDOMIZED)
    largest = np.sort(np.argpartition(-variances, count - 1)[:count])
    rest = max(variances.sum() - variances[largest].sum(), 0)
    values = values[largest]
    chance = chance[largest]
    uniform, normal = _noise()
    treated = uniform[:count] < chance[:, None].astype(np.float32)
    low = -values / (1 - chance)
    high = values / chance
    sums, squares = np.array([high - low, high**2 - low**2], np.float32) @ treated
    sums = sums + low.sum() + np.sqrt(rest) * normal
    return sums / np.sqrt(np.maximum(squares + np.sum(low**2) + rest, variances.sum()))


@cache
def _noise() -> tuple[np.ndarray, np.ndarray]:
    """The same draws every time, so that a p-value depends on no seed."""
    rng = np.random.default_rng(0)
    return rng.random((_MOST_RERANDOMIZED, _DRAWS), np.float32), rng.standard_normal(_DRAWS)
