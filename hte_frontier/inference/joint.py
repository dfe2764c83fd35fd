"""Several statistics as one test, calibrated on their draws under the null."""

from __future__ import annotations

import numpy as np

_SLOPE = np.pi / np.sqrt(6)  # the Gumbel law's standard deviation
_TIE = 1e-9


def _moments(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    known = np.isfinite(draws)
    count = np.maximum(known.sum(axis=0), 1)
    centre = np.sum(draws, axis=0, where=known) / count
    squares = np.sum((draws - centre) ** 2, axis=0, where=known)
    return centre, np.maximum(np.sqrt(squares / count), 0.05)


def with_sum(
    observed: np.ndarray, draws: np.ndarray, parts: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Both with one more statistic: these multiples of the others, standardized and added up."""
    every, (centre, spread) = np.vstack([observed, draws]), _moments(draws)
    total = np.where(np.isfinite(every), (every - centre) / spread, 0) @ parts
    every = np.column_stack([every, total])
    return every[0], every[1:]


class Joint:
    """Each statistic is put on the scale of -log p by a Gumbel law with its draws' mean and
    spread, and given its weight. The largest of those is then ranked among its own draws, so
    the test is valid however poorly that law fits."""

    def __init__(self, draws: np.ndarray, weights: np.ndarray) -> None:
        """`draws` is (draws, statistics), and minus infinity where a draw has no value."""
        self.centre, spread = _moments(draws)
        self._scale = spread / _SLOPE
        self._shift = np.log(weights)
        self._largest = np.sort(self._surprise(draws).max(axis=1))

    def _surprise(self, values: np.ndarray) -> np.ndarray:
        return (values - self.centre) / self._scale + self._shift

    def p_values(self, values: np.ndarray) -> np.ndarray:
        """For a value of each statistic: the chance that any would be as surprising.

        Beyond the last draw it follows the Gumbel tail, which is heavier than a largest t's.
        """
        largest, surprise = self._largest, self._surprise(values)
        beyond = len(largest) - np.searchsorted(largest, surprise - _TIE)
        counted = (beyond + 1) / (len(largest) + 1)
        finite = largest[np.isfinite(largest)]
        if len(finite) < 2 or not finite.std():
            return counted
        gap = np.maximum(surprise - largest[-1], 0)
        return counted * np.exp(-gap * _SLOPE / finite.std())

    def bars(self, size: float) -> np.ndarray:
        """For each statistic, the value above which its p-value is under `size`."""
        allowed = int(np.ceil(size * (len(self._largest) + 1) - 1 - _TIE))
        if allowed > 0:
            bar = self._largest[-allowed]
        else:
            spread = self._largest[np.isfinite(self._largest)].std() / _SLOPE
            bar = self._largest[-1] - np.log(size * (len(self._largest) + 1)) * spread
        return (bar + _TIE - self._shift) * self._scale + self.centre
