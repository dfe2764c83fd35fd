"""The Pareto archive: every rule set found that no other beats in weight, mean and complexity."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .job_kernels import Staircase
from .problem import Problem, complexity

# Bins of weight. A task keeps one find in each, so more bins lose fewer finds, and take longer to
# clear and to read.
BINS = 2048
# Means lie in [0, 1]; closer than this they are rounding, and the larger group wins.
TOLERANCE = 1e-11


class Scored(NamedTuple):
    """Rule sets, as (n, max_complexity, max_length) entries, and the (n,) pairs that they cover."""

    entries: np.ndarray
    pairs: np.ndarray


def undominated(means: np.ndarray) -> np.ndarray:
    """Which means, given from the heaviest group to the lightest, beat all before them."""
    return means > np.append(-np.inf, np.maximum.accumulate(means)[:-1]) + TOLERANCE


class Archive:
    """Entries from the heaviest to the lightest. The first is everyone: no rule, complexity 0."""

    def __init__(self, problem: Problem) -> None:
        self.entries = problem.entries([[]])
        self.pairs = np.array([problem.whole])
        self.complexity = np.zeros(1, dtype=int)
        self._scale = (BINS - 1) / problem.whole.real
        # stairs[c] indexes the frontier of complexity at most c, from the lightest entry up.
        self.stairs = [np.zeros(1, dtype=int) for _ in range(problem.shape[0] + 1)]
        self._staircase: Staircase | None = None

    def add(self, batches: Iterable[Scored]) -> int:
        """Offer rule sets; returns how many were kept. Of equal points the earliest stays."""
        batches = [batch for batch in batches if len(batch.pairs)]
        if not batches:
            return 0
        pairs = np.concatenate([self.pairs, *(batch.pairs for batch in batches)])
        sizes = np.concatenate([self.complexity, *(complexity(b.entries) for b in batches)])
        order = np.lexsort((sizes, -pairs.imag, -pairs.real))
        order = order[pairs.real[order] > 0]
        means = pairs.imag[order] / pairs.real[order]
        complexities = sizes[order]
        keep = np.zeros(len(order), dtype=bool)
        stairs = []
        for limit in range(len(self.stairs)):
            within = np.flatnonzero(complexities <= limit)
            stairs.append(within[undominated(means[within])][::-1])
            keep[stairs[-1]] = True
        kept = order[keep]
        position = np.cumsum(keep) - 1
        fresh = int(np.count_nonzero(kept >= len(self.pairs)))
        if fresh:
            self.entries = np.concatenate([self.entries, *(b.entries for b in batches)])[kept]
            self.pairs = pairs[kept]
            self.complexity = sizes[kept]
            self.stairs = [position[stair] for stair in stairs]
            self._staircase = None
        return fresh

    def staircase(self) -> Staircase:
        """What a new rule set must beat, in the form that the kernel reads."""
        if self._staircase is None:
            all_means = self.pairs.imag / self.pairs.real + TOLERANCE
            all_bins = (self.pairs.real * self._scale).astype(int)
            weights = []
            means = []
            first = []
            start = 0
            for stair in self.stairs:
                # Past everyone there is nothing to beat, but nothing can be there either.
                weights += [self.pairs.real[stair], np.array([np.inf])]
                means += [all_means[stair], all_means[stair[-1:]]]
                counts = np.bincount(all_bins[stair] + 1, minlength=BINS + 1)
                first.append(start + np.cumsum(counts))
                start += len(stair) + 1
            firsts = np.array(first)
            flat_means = np.concatenate(means)
            floor = np.ascontiguousarray(flat_means[firsts[:, 1:]])
            self._staircase = Staircase(
                scale=self._scale,
                floor=floor,
                first=firsts,
                weights=np.concatenate(weights),
                means=flat_means,
            )
        return self._staircase
