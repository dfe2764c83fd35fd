"""Values so far from the rest of their feature that they may be codes or typing errors.

They swell the feature's standard deviation so much that clipping by it leaves them wild.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

# A value is wild this many times the range of the middle 98% beyond that range. An age of 999 is,
# and the greatest of 100,000 usual lognormal incomes is not.
_REACH = 10


class Fences(NamedTuple):
    """For each feature: the limits beyond which a value is wild, and the median."""

    low: np.ndarray
    high: np.ndarray
    median: np.ndarray

    def beyond(self, features: np.ndarray) -> np.ndarray:
        return (features < self.low) | (features > self.high)

    def tamed(self, features: np.ndarray) -> np.ndarray:
        return np.where(self.beyond(features), self.median, features)


def fences_if_wild(features: np.ndarray) -> Fences | None:
    """A feature that is almost constant, as a rare dummy is, has no wild values."""
    middle = (len(features) - 1) // 2
    tail = min(max(2, len(features) // 100), middle)
    low, median, high = np.sort(features, axis=0)[[tail, middle, -1 - tail]]
    reach = np.where(low < high, _REACH * (high - low), np.inf)
    fences = Fences(low - reach, high + reach, median)
    return fences if fences.beyond(features).any() else None
