"""An exact solver for the policy tree of Athey and Wager (2021), on the search's conditions."""

from __future__ import annotations

import numpy as np

from ..base.workers import Workers
from ..search import bit_kernels
from ..search.problem import Problem
from ..search.score_kernels import score_conditions
from .convert import Branch, Tree
from .kernels import best_rewards, score_pairs, triple_rewards

_TASK_WORK = 2e7  # about 20 ms, which repays handing a task to a thread

_MOST_SPLITS = 250  # the table of pairs has their cube in cells of 16 bytes


def work(problem: Problem, depth: int, n_costs: int) -> float:
    """About how many nanoseconds of one core the solver needs.

    The constants are rough. They size the tasks, and warn of or avoid a very long run.
    """
    splits = len(problem.splits)
    rows, columns = problem.table_shape
    if depth == 1:
        return float(rows * columns)
    if depth == 4 and splits <= _MOST_SPLITS:
        return _quarters_work(splits, rows, columns, n_costs) + work(problem, 3, n_costs)
    if depth > 4:
        return 2 * splits * work(problem, depth - 1, n_costs)
    subproblems = (2.0 * splits) ** (depth - 2) / (2 if depth > 3 else 1)
    one_split = rows / 2 ** (depth - 2) * (columns + 4) / 8 + splits * (8 + n_costs / 2)
    # Reading each cost's tree off the values costs two solutions a level down.
    rebuilding = 2 * n_costs * work(problem, depth - 1, 1)
    return subproblems * splits * one_split + rebuilding


class Solver:
    """Maximizes the sum over treated rows of weight x (value - cost).

    A tree's reward is its best first split's two subtrees' rewards. The kernels settle the last
    two levels, and above them all splits are tried.
    """

    def __init__(self, problem: Problem, workers: Workers) -> None:
        self._problem = problem
        self._workers = workers
        self._splits = problem.splits
        self._bits = problem.data.bits[self._splits]
        self._spans = problem.data.spans[self._splits]
        # The kernel is fastest where each split holds the one before, as a number's cuts can.
        column = problem.conditions.column[self._splits]
        sizes = np.bitwise_count(self._bits).sum(axis=1)
        from_above = self._spans[:, 0]
        self._order = np.lexsort((sizes, from_above > problem.data.joint.offsets[column], column))
        self._nested_bits = self._bits[self._order]
        self._nested_spans = self._spans[self._order]
        self._work_of_one = work(problem, 2, 1) / 3
        self._tie = 1e-12 * problem.whole.real  # rewards closer than this differ by rounding

    def solve(self, depth: int, costs: np.ndarray) -> list[Tree]:
        """An optimal tree for each cost; of those that tie, a shallowest."""
        values = self._problem.values
        scaled = (costs - values.min()) / (np.ptp(values) or 1.0)
        # Values lie in [0, 1], so any cost beyond treats all or none; the clip keeps sums precise.
        return self._trees(self._problem.data.everyone, depth, scaled.clip(-1, 2))

    def _trees(
        self, mask: np.ndarray, depth: int, costs: np.ndarray, known: np.ndarray | None = None
    ) -> list[Tree]:
        """For each cost, an optimal tree on the rows of `mask`. `known` is `_by_split` at that
        depth, where it is at hand."""
        whole = bit_kernels.total(mask, self._problem.pairs)
        rewards = whole.imag - costs * whole.real
        best = rewards.clip(0)
        plans = np.zeros((len(costs), 2), dtype=int)  # depth used, first split
        for used in range(1, depth + 1):
            if used == 4:
                halves = self._halves(mask, costs)
                by_split = halves.max(axis=2).sum(axis=1)
            elif used == depth and known is not None:
                by_split = known
            else:
                by_split = self._by_split(mask, used, costs)
            top = by_split.max(axis=0)
            better = top > best + self._tie
            plans[better, 0] = used
            plans[better, 1] = (by_split >= top - self._tie).argmax(axis=0)[better]
            best = np.where(better, top, best)
        trees: list[Tree] = [bool(reward > self._tie) for reward in rewards]
        for used, split in np.unique(plans[plans[:, 0] > 0], axis=0):
            alike = np.flatnonzero((plans == (used, split)).all(axis=1))
            known_yes, known_no = halves[split][:, :, alike] if used == 4 else (None, None)
            if_yes = self._trees(mask & self._bits[split], used - 1, costs[alike], known_yes)
            if_no = self._trees(mask & ~self._bits[split], used - 1, costs[alike], known_no)
            for index, yes, no in zip(alike, if_yes, if_no, strict=True):
                trees[index] = Branch(int(self._splits[split]), yes, no)
        return trees

    def _by_split(self, mask: np.ndarray, depth: int, costs: np.ndarray) -> np.ndarray:
        """(splits, costs): the best reward of the rows of `mask` for each first split."""
        if depth == 1:
            return self._stumps(mask, costs)
        if depth == 2:
            # At most 8 tasks, since each must score the whole mask again.
            count = int(np.clip(self._work_of_one / _TASK_WORK, 1, min(len(self._splits), 8)))
            firsts = np.array_split(np.arange(len(self._splits)), count)
            results = self._workers.map(
                lambda run: self._two_levels(mask[None], costs, run), firsts
            )
            return np.concatenate(results, axis=1)[0, np.argsort(self._order)]
        if depth == 3:
            return self._best_of_two_levels(self._sides(mask), costs).sum(axis=1)
        if depth == 4:
            return self._halves(mask, costs).max(axis=2).sum(axis=1)
        deeper = [
            [self._by_split(side, depth - 1, costs).max(axis=0) for side in both]
            for both in self._sides(mask)
        ]
        return np.sum(deeper, axis=1)

    def _sides(self, mask: np.ndarray) -> np.ndarray:
        """(splits, 2, words): the rows of `mask` that meet each split, and those that fail it."""
        return mask & np.stack([self._bits, ~self._bits], axis=1)

    def _halves(self, mask: np.ndarray, costs: np.ndarray) -> np.ndarray:
        """(splits, 2, splits, costs): `_by_split` at depth three, on each side of each split."""
        if len(self._splits) <= _MOST_SPLITS:
            return _quarter_rewards(self._problem, mask, costs, self._workers).sum(axis=3)
        sides = self._sides(mask)
        halves = np.empty((len(sides), 2, len(sides), len(costs)))
        for i, both in enumerate(sides):
            quarters = self._best_of_two_levels(sides[i:, None] & both[None, :, None], costs)
            halves[i, :, i:] = quarters.sum(axis=2).swapaxes(0, 1)
            halves[i:, :, i] = quarters.sum(axis=1)
        return halves

    def _stumps(self, mask: np.ndarray, costs: np.ndarray) -> np.ndarray:
        data = self._problem.data
        table = np.empty(data.joint.size, complex)
        sums = np.empty(len(self._splits), complex)
        score_conditions(mask, data.pairs, data.joint, self._spans, table, sums)
        sides = np.stack([sums, bit_kernels.total(mask, data.pairs) - sums])[:, :, None]
        return (sides.imag - costs * sides.real).clip(0).sum(axis=0)

    def _best_of_two_levels(self, masks: np.ndarray, costs: np.ndarray) -> np.ndarray:
        """The best reward for each cost in place of each bitset of `masks`."""
        flat = masks.reshape(-1, masks.shape[-1])
        # At most 64 masks a task, which bounds its memory; and at least two tasks.
        size = int(np.clip(_TASK_WORK / self._work_of_one, 1, 64))
        size = min(size, -(-len(flat) // 2))
        results = self._workers.map(
            lambda start: self._two_levels(flat[start : start + size], costs).max(axis=1),
            range(0, len(flat), size),
        )
        return np.concatenate(results).reshape(*masks.shape[:-1], len(costs))

    def _two_levels(
        self, masks: np.ndarray, costs: np.ndarray, firsts: np.ndarray | None = None
    ) -> np.ndarray:
        """(masks, first splits, costs), for all first splits or a run of them, in `_order`."""
        data = self._problem.data
        count = len(self._splits)
        out = np.empty((len(masks), count if firsts is None else len(firsts), 2, len(costs)))
        best_rewards(
            masks,
            0 if firsts is None else int(firsts[0]),
            self._nested_bits,
            data.pairs,
            data.joint,
            self._nested_spans,
            costs,
            np.empty_like(data.everyone),
            np.empty(data.joint.size, complex),
            np.empty((3, count), complex),
            np.empty((4, len(costs))),
            out,
        )
        return out.sum(axis=2)


def _quarters_work(splits: int, rows: int, columns: int, n_costs: int) -> float:
    """About how many nanoseconds of one core `_quarter_rewards` needs.

    There are splits^3 / 6 triples, each with a histogram and a pass over the last splits. The
    constants are rough, and serve only to warn of, or to avoid, a very long run.
    """
    return splits**3 / 6 * (rows * (columns + 6) / 50 + splits * (20 + 3 * n_costs))


def _quarter_rewards(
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
    scored = np.empty((count + 1, count + 1, count + 1), complex)
    pairs = data.pairs
    joint = data.joint

    # Each task has scratch arrays of its own, since the threads run at once.
    def score(first: int) -> None:
        spare_mask = np.empty_like(mask)
        table = np.empty(joint.size, complex)
        score_pairs(first, bits, pairs, joint, spans, spare_mask, table, scored)

    def run(start: int) -> np.ndarray:
        out = np.zeros((count, count, 2, 2, len(costs)))
        spare_mask = np.empty_like(mask)
        table = np.empty(joint.size, complex)
        cells = np.empty((8, count + 1), complex)
        stumps = np.empty((9, len(costs)))
        for first in range(start, count, workers.count):
            if workers.stopping.is_set():
                break
            triple_rewards(
                first,
                bits,
                pairs,
                joint,
                spans,
                spare_mask,
                table,
                scored,
                costs,
                cells,
                stumps,
                out,
            )
        return out

    workers.map(score, range(count + 1))
    best = np.max(workers.map(run, range(min(workers.count, count))), axis=0)
    best = np.maximum(best.transpose(0, 2, 1, 3, 4), best.transpose(1, 3, 0, 2, 4))
    best[flipped] = best[flipped, ::-1]
    best[:, :, flipped] = best[:, :, flipped, ::-1]
    return best
