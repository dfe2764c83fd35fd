"""The Gaussian multiplier bootstrap (Chernozhukov, Chetverikov and Kato 2013).

A null draw multiplies each variance cluster's scores by a standard normal number. Every t statistic
is then standard normal, and any two are correlated as their estimates are. Random signs would give
a little more power, but their tails are too light for skewed scores.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .scores import Scores

# More clusters than this are first folded into as many bins, with random signs (a count sketch).
# That keeps each correlation to within about 1 / sqrt(512), and a draw's cost independent of n.
BINS = 512
_REJECTIONS = (
    50  # expected among the draws, which gives a p-value of 0.05 a standard error of 0.007
)
# Bounds the time and memory that a very small test size would take.
_MOST_DRAWS = 10_000


@dataclass(frozen=True)
class Multipliers:
    """`multipliers` is (bins, draws), and `n_rows` were folded into those bins."""

    multipliers: np.ndarray
    n_rows: int

    @staticmethod
    def drawn(n_bins: int, size: float, rng: np.random.Generator) -> np.ndarray:
        """Enough for tests of this size."""
        draws = min(round(_REJECTIONS / min(size, 0.05)), _MOST_DRAWS) - 1
        return rng.standard_normal((n_bins, draws), dtype=np.float32)

    @property
    def n_bins(self) -> int:
        return len(self.multipliers)

    @property
    def n_draws(self) -> int:
        return self.multipliers.shape[1]

    def t(self, by_bin: np.ndarray) -> np.ndarray:
        """(contrasts, draws): the null t statistics of contrasts that are given by bin."""
        norms = np.linalg.norm(by_bin, axis=1, keepdims=True)
        return (by_bin / np.where(norms > 0, norms, 1)) @ self.multipliers


@dataclass(frozen=True)
class Bootstrap(Multipliers):
    """`binned[:, 0]` is what a row adds to its `bin`. With clusters, `binned[:, 1]` is the same for
    its pooled standard deviation."""

    bin: np.ndarray
    binned: np.ndarray

    @classmethod
    def of(cls, scores: Scores, size: float) -> Bootstrap:
        """For tests of this size."""
        bins, signs, multipliers = _fixed_draws(scores.n_clusters, size)
        columns = [scores.residuals]
        if scores.clustered:
            columns.append(np.sqrt(scores.by_arm))
        binned = np.column_stack(columns) * signs[scores.cluster, None]
        return cls(multipliers, len(binned), bins[scores.cluster].astype(np.int64), binned)

    def by_bin(self, contrast: np.ndarray) -> np.ndarray:
        """A contrast of the scores, summed in each bin."""
        return np.bincount(self.bin, contrast * self.binned[:, 0], self.n_bins)


@lru_cache(maxsize=1)
def _fixed_draws(count: int, size: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each cluster's bin and sign, and the multipliers. The stream is fixed, so that no seed can be
    shopped for, and a simulation's scans share it."""
    rng = np.random.default_rng(0)
    bins = rng.permutation(count) % BINS
    signs = rng.choice([-1.0, 1.0], count)
    multipliers = Multipliers.drawn(min(count, BINS), size, rng)
    return bins.astype(np.int16), signs.astype(np.int8), multipliers


def rank_p_values(values: np.ndarray) -> np.ndarray:
    """For each value, the share of all the values that are no smaller."""
    return 1 - np.searchsorted(np.sort(values), values) / len(values)


def max_t_p_value(maxima: np.ndarray, t: float, log_weight: float) -> float:
    """(1 + the draws whose maximum reaches t^2 / 2 + log weight) / (1 + all draws), from Westfall
    and Young (1993). `maxima` has each draw's greatest such value, in rising order."""
    beyond = len(maxima) - np.searchsorted(maxima, t**2 / 2 + log_weight)
    return float((beyond + 1) / (len(maxima) + 1))


def max_t_critical_value(maxima: np.ndarray, log_weight: float, size: float) -> float:
    """The t above which that p-value is under `size`; infinite where the draws are too few."""
    allowed = int(np.ceil(size * (len(maxima) + 1) - 1 - 1e-9))
    return float(np.sqrt(max(2 * (maxima[-allowed] - log_weight), 0))) if allowed > 0 else np.inf
