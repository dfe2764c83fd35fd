"""Tests for smooth, additive variation: does the effect rise or fall with each covariate?"""

from __future__ import annotations

import numpy as np

from .scores import Scores

_TAIL = 0.01


def standardized(features: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """In place: each column centred, scaled, and with its far ends drawn in."""
    for column in features.T:
        low, high = np.quantile(column[:: len(column) // 20_000 + 1], [_TAIL, 1 - _TAIL])
        if low < high:
            column.clip(low, high, out=column)
        column /= np.abs(column).max() or 1.0
        column -= np.average(column, weights=weights)
    return features


class Trends:
    """Each feature's t statistic, with the variance that the scan gives a group's."""

    def __init__(self, features: np.ndarray, noise: Scores) -> None:
        count = len(noise.spread)
        self._noise, self._sums = noise, np.empty((features.shape[1], count))
        inverse = noise.inverse_size[noise.block]
        for own, feature in zip(self._sums, features.T, strict=True):
            own[:] = np.bincount(noise.piece, feature * noise.loads, count)
            own -= np.bincount(noise.block, own)[noise.block] * inverse
        self._squares = self._sums**2
        self._expected = self._squares @ (noise.spread / (1 - inverse))

    def t(self, times: np.ndarray, drawn: np.ndarray) -> np.ndarray:
        """(draws, features)."""
        return self._scaled(times, drawn**2 @ self._squares.T)

    def observed(self) -> np.ndarray:
        """Where clusters hold both arms, their effects may differ, which no redrawing shows."""
        noise = self._noise
        variances = noise.observed**2 @ self._squares.T
        if noise.mixed_clusters:
            by_term = [np.sum(np.bincount(noise.term, s * noise.observed) ** 2) for s in self._sums]
            variances = np.maximum(variances, by_term)
        return self._scaled(noise.observed[None], variances)

    def _scaled(self, times: np.ndarray, as_drawn: np.ndarray) -> np.ndarray:
        variances = np.maximum(as_drawn, self._expected)
        real = self._expected > 1e-18 * self._expected.max()
        return times @ self._sums.T / np.sqrt(np.where(real, variances, np.inf))


def trend_statistics(t: np.ndarray, tolls: np.ndarray) -> np.ndarray:
    """(draws, 2) from each feature's t: for a trend in one covariate, and for trends in many."""
    return np.column_stack([(np.abs(t) - tolls).max(axis=1), np.linalg.norm(t, axis=1)])
