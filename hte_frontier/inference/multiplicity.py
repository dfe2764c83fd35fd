"""p-values and bands for a family of tests, by the max-t method."""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import special

_DRAWS = 50_000


@lru_cache(maxsize=1)
def _noise(seed: int, count: int) -> np.ndarray:
    """Drawn once for the several families of one analysis."""
    return np.random.default_rng(seed).standard_normal((count, _DRAWS))


class MaxT:
    """The largest of several correlated statistics, simulated under their joint normal law.

    Each statistic enters by its own p-value, so each keeps its own degrees of freedom. Results
    are held between the unadjusted and Bonferroni's, which simulation error could cross.
    """

    def __init__(self, errors: np.ndarray, seed: int) -> None:
        """`errors` is (tests, units), with products that are covariances."""
        standard = errors / np.sqrt(np.sum(errors**2, axis=1, keepdims=True))
        values, vectors = np.linalg.eigh(standard @ standard.T)
        root = (vectors * np.sqrt(values.clip(0))) @ vectors.T
        draws = root @ _noise(seed, -(-len(errors) // 24) * 24)[: len(errors)]
        self._count = len(errors)
        self._highest = draws.max(axis=0)
        self._largest = np.maximum(self._highest, -draws.min(axis=0))

    def adjust(self, p: np.ndarray, alternative: str) -> np.ndarray:
        """The chance that any test in the family has a p-value this small."""
        two_sided = alternative == "two-sided"
        maxima = self._largest if two_sided else self._highest
        bars = -special.ndtri(p / 2 if two_sided else p)
        beyond = np.array([np.count_nonzero(maxima >= bar) for bar in bars])
        return np.clip((beyond + 1) / (_DRAWS + 1), p, np.minimum(self._count * p, 1))

    def pointwise_size(self, size: float) -> float:
        """The size of each two-sided test at which the family's is `size`."""
        bar = np.quantile(self._largest, 1 - size)
        return float(np.clip(2 * special.ndtr(-bar), size / self._count, size))
