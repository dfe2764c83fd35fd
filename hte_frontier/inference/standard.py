"""Features on one scale, for the scan's trends and its small models."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..base.arrays import sampled_rows
from ..base.matrices import Matrix, extremes, matrix_of

_TAIL = 0.01  # winsorized at each end, so that a few far rows do not make a trend
_ROWS = 20_000  # about enough to place those quantiles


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
