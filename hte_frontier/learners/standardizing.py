"""Features on one scale, on which far values have little leverage.

They swell the feature's standard deviation so much that clipping by it leaves them wild.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from ..base.arrays import sampled_rows
from ..base.matrices import Matrix, extremes, matrix_of

_TAIL = 0.01  # winsorized at each end, so that a few far rows do not make a trend
_ROWS = 20_000  # about enough to place those quantiles

_KURTOSIS = 5.0  # of a long tail; the normal's is 3, and the exponential's 9
_WILD = 2  # values at each end, which may be errors or codes and must not set a slope
_FARTHEST = 6.0  # standard deviations, so that a rare dummy is not left unpenalized
_GRID = np.linspace(-3, 3, 121)  # normal scores; beyond these, rows are too few to fit

# A value is wild this many times the range of the middle 98% beyond that range. An age of 999 is,
# and the greatest of 100,000 usual lognormal incomes is not.
_REACH = 10


class Standard(NamedTuple):
    """For each feature: its limits, its greatest size, and its mean in those units."""

    low: np.ndarray
    high: np.ndarray
    size: np.ndarray
    mean: np.ndarray

    def __call__(self, features: np.ndarray) -> np.ndarray:
        """In place, for further rows."""
        features.clip(self.low, self.high, out=features)
        features /= self.size
        features -= self.mean
        return features

    def of_all(self, features: Matrix) -> Matrix:
        """The given ones are not changed."""
        return matrix_of(
            len(features),
            lambda rows: self(features[rows].copy(order="K")),
            lambda j: Standard(*(figures[j] for figures in self))(features[:, j].copy()),
        )


def standard_for(features: Matrix, weights: np.ndarray) -> Standard:
    """What leaves each column winsorized, scaled and centred."""
    some = features[sampled_rows(len(features), _ROWS)]
    low, high = np.quantile(some, [_TAIL, 1 - _TAIL], axis=0)
    low, high = np.where(low < high, low, -np.inf), np.where(low < high, high, np.inf)
    least, greatest = extremes(features)
    size = np.maximum(-np.maximum(least, low), np.minimum(greatest, high))
    uncentred = Standard(low, high, np.where(size > 0, size, 1.0), np.zeros(len(size)))
    return uncentred._replace(mean=weights @ uncentred.of_all(features) / weights.sum())


def standardized(features: Matrix, weights: np.ndarray) -> Matrix:
    return standard_for(features, weights).of_all(features)


class Tails:
    """Standardizes features, and replaces a long-tailed one by the normal scores of its ranks.

    A slope or a square that fits the bulk of an income would put the propensity of the richest near
    0 or 1, and one of them would then outweigh the study. For a lognormal feature, the normal
    scores are its logarithm.

    The normal score of a value is the normal quantile of (its midrank - 1/2) / n.
    """

    def __init__(self, features: np.ndarray) -> None:
        ordered = np.sort(features, axis=0)
        self._unit = np.maximum(ordered[-1], -ordered[0])
        self._unit[self._unit == 0] = 1.0
        self._centre, self._scale = moments(ordered / self._unit)
        standard = (ordered / self._unit - self._centre) / self._scale
        several = np.count_nonzero(np.diff(ordered, axis=0), axis=0) > 1
        self._long = np.flatnonzero(several & (np.mean((standard**2) ** 2, axis=0) > _KURTOSIS))
        tailed = ordered[:, self._long]
        self._scores = [_normal_scores(column) for column in tailed.T]
        wild = min(_WILD, (len(tailed) - 1) // 2)
        self._range = tailed[wild], tailed[-1 - wild]
        self._amounts = moments(tailed.clip(*self._range) / self._unit[self._long])

    def standard(self, features: np.ndarray, reach: float = np.inf) -> np.ndarray:
        """Normal scores are held within `reach`. Rounding leaves no trace of a feature's unit."""
        standard = (features / self._unit - self._centre) / self._scale
        for column, (values, scores) in zip(self._long, self._scores, strict=True):
            standard[:, column] = np.interp(features[:, column], values, scores).clip(-reach, reach)
        return standard.clip(-_FARTHEST, _FARTHEST).round(6)

    def amounts(self, features: np.ndarray) -> np.ndarray:
        """The long-tailed features on their first scale, in which an outcome is often linear."""
        centre, scale = self._amounts
        clipped = features[:, self._long].clip(*self._range) / self._unit[self._long]
        return ((clipped - centre) / scale).round(6)


def moments(features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Means and standard deviations. A constant column's is taken as 1."""
    scale = features.std(axis=0)
    return features.mean(axis=0), np.where(scale < 1e-15, 1.0, scale)


def _normal_scores(ordered: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Some of a sorted column's values, and the normal scores of their middle ranks."""
    values = np.unique(ordered[(special.ndtr(_GRID) * len(ordered)).astype(int)])
    ranks = np.searchsorted(ordered, values) + np.searchsorted(ordered, values, "right")
    return values, special.ndtri(ranks / (2 * len(ordered)))


class Fences(NamedTuple):
    """For each feature: the limits beyond which a value is wild, and the median."""

    low: np.ndarray
    high: np.ndarray
    median: np.ndarray

    def beyond(self, features: np.ndarray) -> np.ndarray:
        return (features < self.low) | (features > self.high)

    def tamed(self, features: np.ndarray) -> np.ndarray:
        return np.where(self.beyond(features), self.median, features)


def fences_if_outlying(features: np.ndarray) -> Fences | None:
    """A feature that is almost constant, as a rare dummy is, has no wild values."""
    middle = (len(features) - 1) // 2
    tail = min(max(2, len(features) // 100), middle)
    low, median, high = np.sort(features, axis=0)[[tail, middle, -1 - tail]]
    reach = np.where(low < high, _REACH * (high - low), np.inf)
    fences = Fences(low - reach, high + reach, median)
    return fences if fences.beyond(features).any() else None
