"""Features on one scale, for the scan's trends and its small models."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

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


def standardize(features: np.ndarray, weights: np.ndarray) -> Standard:
    """In place: each column winsorized, scaled and centred."""
    low, high = np.quantile(features[:: len(features) // _ROWS + 1], [_TAIL, 1 - _TAIL], axis=0)
    low, high = np.where(low < high, low, -np.inf), np.where(low < high, high, np.inf)
    size = np.maximum(
        -np.maximum(features.min(axis=0), low), np.minimum(features.max(axis=0), high)
    )
    standard = Standard(low, high, np.where(size > 0, size, 1.0), np.zeros(len(size)))
    mean = weights @ standard(features) / weights.sum()
    features -= mean
    return standard._replace(mean=mean)
