"""The best two last levels under every pair of splits, from which a tree of depth four follows."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..base.workers import Workers
from ..search.problem import Problem
from .kernels import score_pairs, triple_rewards

MOST_SPLITS = 250  # the table of pairs has their cube in cells of 16 bytes


def quarters_work(splits: int, rows: int, columns: int, n_costs: int) -> float:
    """About how many nanoseconds of one core `quarter_rewards` needs.

    There are splits^3 / 6 triples, each with a histogram and a pass over the last splits. The
    constants are rough, and serve only to warn of, or to avoid, a very long run.
    """
    return splits**3 / 6 * (rows * (columns + 6) / 50 + splits * (20 + 3 * n_costs))


def quarter_rewards(
    problem: Problem, mask: np.ndarray, costs: np.ndarray, workers: Workers
) -> np.ndarray:
    """(splits, 2, splits, 2, costs): the best reward, by two more splits, of the rows of `mask` on
    one side of one split and one side of another. Side 0 meets the split."""
    data = problem.data
    count = len(problem.splits)
    bits = data.bits[problem.splits]
    # Histograms are taken where three bitsets meet, so each is its split's smaller side.
    flipped = np.bitwise_count(mask & bits).sum(axis=1) > np.bitwise_count(mask).sum() / 2
    bits = np.vstack([mask & np.where(flipped[:, None], ~bits, bits), mask])
    spans = np.vstack([data.spans[problem.splits], problem.span_of_everyone])
    scored = np.empty((count + 1,) * 3, complex)

    def given() -> tuple[Any, Any, Any, Any, Any, Any]:
        spare = np.empty_like(mask), np.empty(data.joint.size, complex)
        return bits, data.pairs, data.joint, spans, *spare

    def run(start: int) -> np.ndarray:
        out = np.zeros((count, count, 2, 2, len(costs)))
        spare = np.empty((8, count + 1), complex), np.empty((9, len(costs)))
        for first in range(start, count, workers.count):
            if not workers.stopping.is_set():
                triple_rewards(first, *given(), scored, costs, *spare, out)
        return out

    workers.map(lambda first: score_pairs(first, *given(), scored), range(count + 1))
    best = np.max(workers.map(run, range(min(workers.count, count))), axis=0)
    best = np.maximum(best.transpose(0, 2, 1, 3, 4), best.transpose(1, 3, 0, 2, 4))
    best[flipped] = best[flipped, ::-1]
    best[:, :, flipped] = best[:, :, flipped, ::-1]
    return best
