"""An exact solver for policytree's problem on the search's own conditions."""

from __future__ import annotations

import numpy as np

from ..base.workers import Workers
from ..search import bit_kernels
from ..search.problem import Problem
from ..search.score_kernels import score_conditions
from .convert import Branch, Tree
from .kernels import best_rewards

_TASK_WORK = 2e7


def work(problem: Problem, depth: int, n_costs: int) -> float:
    """About how many nanoseconds of one core the solver needs."""
    splits, (rows, columns) = len(problem.splits), problem.data.codes.shape
    if depth == 1:
        return float(rows * columns)
    subproblems = (2.0 * splits) ** (depth - 2) / (2 if depth > 3 else 1)
    one_split = rows / 2 ** (depth - 2) * (columns + 4) / 8 + splits * (8 + n_costs / 2)
    # Reading each cost's tree off the values costs two solutions a level down.
    rebuilding = 2 * n_costs * work(problem, depth - 1, 1)
    return subproblems * splits * one_split + rebuilding


class Solver:
    """Maximizes the sum over treated rows of weight x (value - cost).

    A tree's reward is its best first split's two subtrees' rewards. The kernel settles the last
    two levels; above them all splits are tried, and the two levels above those share work between
    the two orders of a pair of splits.
    """

    def __init__(self, problem: Problem, workers: Workers) -> None:
        self._problem, self._workers = problem, workers
        self._splits = problem.splits
        self._bits, self._spans = problem.data.bits[self._splits], problem.data.spans[self._splits]
        self._work_of_one = work(problem, 2, 1) / 3
        self._tie = 1e-12 * problem.whole.real

    def solve(self, depth: int, costs: np.ndarray) -> list[Tree]:
        """An optimal tree for each cost; of those that tie, a shallowest."""
        values = self._problem.values
        scaled = (costs - values.min()) / (np.ptp(values) or 1.0)
        return self._trees(self._problem.data.everyone, depth, scaled.clip(-1, 2))

    def _trees(self, mask: np.ndarray, depth: int, costs: np.ndarray) -> list[Tree]:
        whole = bit_kernels.total(mask, self._problem.pairs)
        rewards = whole.imag - costs * whole.real
        best = rewards.clip(0)
        plans = np.zeros((len(costs), 2), dtype=int)  # depth used, first split
        for used in range(1, depth + 1):
            by_split = self._by_split(mask, used, costs)
            top = by_split.max(axis=0)
            better = top > best + self._tie
            plans[better, 0] = used
            plans[better, 1] = (by_split >= top - self._tie).argmax(axis=0)[better]
            best = np.where(better, top, best)
        trees: list[Tree] = [bool(reward > self._tie) for reward in rewards]
        for used, split in np.unique(plans[plans[:, 0] > 0], axis=0):
            alike = np.flatnonzero((plans == (used, split)).all(axis=1))
            sides = mask & self._bits[split], mask & ~self._bits[split]
            yes, no = (self._trees(side, used - 1, costs[alike]) for side in sides)
            for index, *children in zip(alike, yes, no, strict=True):
                trees[index] = Branch(int(self._splits[split]), *children)
        return trees

    def _by_split(self, mask: np.ndarray, depth: int, costs: np.ndarray) -> np.ndarray:
        """(splits, costs): the best reward of the rows of `mask` for each first split."""
        if depth == 1:
            return self._stumps(mask, costs)
        if depth == 2:
            return self._two_levels(mask[None], costs)[0]
        sides = mask & np.stack([self._bits, ~self._bits], axis=1)  # (splits, 2, words)
        if depth == 3:
            return self._best_of_two_levels(sides, costs).sum(axis=1)
        if depth > 4:
            deeper = [
                [self._by_split(s, depth - 1, costs).max(axis=0) for s in both] for both in sides
            ]
            return np.sum(deeper, axis=1)
        # below[i, a] is the best reward of side a of split i under any second split.
        below = np.zeros((len(sides), 2, len(costs)))
        for i, own in enumerate(sides):
            quarters = self._best_of_two_levels(sides[i:, None] & own[None, :, None], costs)
            below[i] = np.maximum(below[i], quarters.sum(axis=2).max(axis=0))
            below[i:] = np.maximum(below[i:], quarters.sum(axis=1))
        return below.sum(axis=1)

    def _stumps(self, mask: np.ndarray, costs: np.ndarray) -> np.ndarray:
        data = self._problem.data
        table, parts = np.empty(data.offsets[-1], complex), np.empty(len(self._splits), complex)
        score_conditions(mask, data.pairs, data.codes, data.offsets, self._spans, table, parts)
        sides = np.stack([parts, bit_kernels.total(mask, data.pairs) - parts])[:, :, None]
        return (sides.imag - costs * sides.real).clip(0).sum(axis=0)

    def _best_of_two_levels(self, masks: np.ndarray, costs: np.ndarray) -> np.ndarray:
        """The best reward for each cost in place of each bitset of `masks`."""
        flat = masks.reshape(-1, masks.shape[-1])
        size = int(np.clip(_TASK_WORK / self._work_of_one, 1, 64))
        size = min(size, -(-len(flat) // 2))
        parts = self._workers.map(
            lambda start: self._two_levels(flat[start : start + size], costs).max(axis=1),
            range(0, len(flat), size),
        )
        return np.concatenate(parts).reshape(*masks.shape[:-1], len(costs))

    def _two_levels(self, masks: np.ndarray, costs: np.ndarray) -> np.ndarray:
        data, count = self._problem.data, len(self._splits)
        out = np.empty((len(masks), count, 2, len(costs)))
        best_rewards(
            masks,
            self._bits,
            data.pairs,
            data.codes,
            data.offsets,
            self._spans,
            costs,
            np.empty_like(data.everyone),
            np.empty(data.offsets[-1], complex),
            np.empty((2, count), complex),
            np.empty((4, len(costs))),
            out,
        )
        return out.sum(axis=2)
