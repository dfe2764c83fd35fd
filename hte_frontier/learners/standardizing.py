"""Features on one scale.

`Standardizer` is the one way to centre and scale them. The rest of this file keeps far values from
swelling a standard deviation first: by winsorizing, by normal scores, or by a median in their
place.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..base.arrays import sampled_rows
from ..base.matrices import Matrix, extremes, matrix_of, summed
from .sizes import SUMMARY_ROWS

_FARTHEST = 6.0  # standard deviations, so that one value cannot drag a linear prediction with it
_DIGITS = 6  # that are kept, so that a covariate's unit leaves no trace in a model
_TAIL = 0.01  # winsorized at each end, so that a few far rows do not make a trend

_KURTOSIS = 5.0  # of a long tail; the normal's is 3, and the exponential's 9
_SUSPECT = 2  # values at each end, which may be errors or codes and must not set a slope
_SCORE_GRID = np.linspace(-3, 3, 121)  # beyond these normal scores, rows are too few to fit

# A value is wild this many times the range of the middle 98% beyond that range. An age of 999 is,
# and the greatest of 100,000 usual lognormal incomes is not.
_WILD = 10


@dataclass(frozen=True)
class Standardizer:
    """Holds each feature within its limits, takes off its mean, and divides by its standard
    deviation. Each array is (features,). A constant feature becomes 0."""

    low: np.ndarray
    high: np.ndarray
    mean: np.ndarray
    scale: np.ndarray

    @classmethod
    def of(
        cls,
        features: Matrix,
        weights: np.ndarray | None = None,
        limits: tuple[np.ndarray, np.ndarray] | None = None,
    ) -> Standardizer:
        """With the weighted moments of these rows, once they are held within any `limits`."""
        unlimited = np.full(features.shape[1], np.inf)
        low, high = (-unlimited, unlimited) if limits is None else limits
        least, greatest = np.clip(extremes(features), low, high)
        size = np.maximum(greatest, -least)
        varies = greatest - least > 1e-15 * size  # by more than rounding error
        # The moments are summed within [0, 1], where squares neither vanish nor cancel.
        span = np.where(varies, greatest - least, np.where(size > 0, size, 1.0))
        to_unit_range = cls(low, high, least, span)
        shares = np.ones(len(features)) if weights is None else weights
        shares = shares / shares.sum()

        def moments(rows: slice, block: np.ndarray) -> np.ndarray:
            values = to_unit_range(block)
            first = shares[rows] @ values
            return np.array([first, shares[rows] @ np.square(values, out=values)])

        mean, mean_square = summed(features, moments)
        variance = mean_square - mean**2
        deviation = np.sqrt(np.where(varies & (variance > 0), variance, 1.0))
        return cls(low, high, least + span * mean, span * deviation)

    def __call__(self, features: np.ndarray) -> np.ndarray:
        standard = features.clip(self.low, self.high)
        standard -= self.mean
        standard /= self.scale
        return standard

    def bounded(self, features: np.ndarray) -> np.ndarray:
        """For a penalized model: within six standard deviations, and rounded."""
        standard = self(features)
        standard.clip(-_FARTHEST, _FARTHEST, out=standard)
        return standard.round(_DIGITS, out=standard)

    def applied_to(self, features: Matrix) -> Matrix:
        """The standardized matrix, which may be long."""

        def of_column(j: int) -> np.ndarray:
            one = Standardizer(self.low[j], self.high[j], self.mean[j], self.scale[j])
            return one(features[:, j])

        return matrix_of(len(features), lambda rows: self(features[rows]), of_column)


def winsorizing(features: Matrix, weights: np.ndarray) -> Standardizer:
    """Its limits are the 1st and 99th percentiles, unless they would leave a constant."""
    some = features[sampled_rows(len(features), SUMMARY_ROWS)]
    low, high = np.quantile(some, [_TAIL, 1 - _TAIL], axis=0)
    apart = low < high
    limits = np.where(apart, low, -np.inf), np.where(apart, high, np.inf)
    return Standardizer.of(features, weights, limits)


def standardized(features: Matrix, weights: np.ndarray) -> Matrix:
    """Winsorized, and with a weighted mean of 0 and variance of 1."""
    return winsorizing(features, weights).applied_to(features)


class Tails:
    """Standardizes features, but replaces a long-tailed one by the normal scores of its ranks.

    A slope or a square that fits the bulk of an income would put the propensity of the richest near
    0 or 1, and one of them would then outweigh the study. For a lognormal feature, the normal
    scores are its logarithm.

    The normal score of a value is the normal quantile of (its midrank - 1/2) / n.
    """

    def __init__(self, features: np.ndarray) -> None:
        ordered = np.sort(features, axis=0)
        self._standardizer = Standardizer.of(ordered)
        kurtosis = np.mean(np.square(self._standardizer(ordered) ** 2), axis=0)
        over_two_values = np.count_nonzero(np.diff(ordered, axis=0), axis=0) > 1
        self._long_tailed = np.flatnonzero(over_two_values & (kurtosis > _KURTOSIS))
        tailed = ordered[:, self._long_tailed]
        self._scores = [_normal_scores(column) for column in tailed.T]
        suspect = min(_SUSPECT, (len(tailed) - 1) // 2)
        self._amounts = Standardizer.of(tailed, limits=(tailed[suspect], tailed[-1 - suspect]))

    def standard(self, features: np.ndarray, reach: float = _FARTHEST) -> np.ndarray:
        """(rows, features). Normal scores are held within `reach`."""
        standard = self._standardizer.bounded(features)
        for column, (values, scores) in zip(self._long_tailed, self._scores, strict=True):
            interpolated = np.interp(features[:, column], values, scores)
            standard[:, column] = interpolated.clip(-reach, reach).round(_DIGITS)
        return standard

    def amounts(self, features: np.ndarray) -> np.ndarray:
        """(rows, long-tailed features) on their first scale, in which an outcome is often
        linear."""
        return self._amounts(features[:, self._long_tailed]).round(_DIGITS)


def _normal_scores(ordered: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some of a sorted column's values, and the normal scores of their middle ranks."""
    places = (special.ndtr(_SCORE_GRID) * len(ordered)).astype(int)
    values = np.unique(ordered[places])
    below = np.searchsorted(ordered, values, "left")
    up_to = np.searchsorted(ordered, values, "right")
    return values, special.ndtri((below + up_to) / (2 * len(ordered)))


@dataclass(frozen=True)
class Fences:
    """For each feature: the limits beyond which a value is wild, and the median."""

    low: np.ndarray
    high: np.ndarray
    median: np.ndarray

    def beyond(self, features: np.ndarray) -> np.ndarray:
        return (features < self.low) | (features > self.high)

    def tamed(self, features: np.ndarray) -> np.ndarray:
        return np.where(self.beyond(features), self.median, features)


def fences_if_outlying(features: np.ndarray) -> Fences | None:
    """None if no value is wild. A feature that is almost constant, as a rare dummy is, has none."""
    middle = (len(features) - 1) // 2
    tail = min(max(_SUSPECT, int(_TAIL * len(features))), middle)
    low, median, high = np.sort(features, axis=0)[[tail, middle, -1 - tail]]
    reach = np.where(low < high, _WILD * (high - low), np.inf)
    fences = Fences(low - reach, high + reach, median)
    return fences if fences.beyond(features).any() else None
