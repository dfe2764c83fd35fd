"""Pareto local search: take an archived rule set apart, and try every way to complete it.

It follows Paquete, Chiarandini and Stützle (2004), but draws its moves at random. The chances of
the moves below divide the effort between small changes and large ones. They bear on how soon good
rule sets are found, and not on how any is scored.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from ..base.progress import Advance
from ..base.workers import Workers
from .archive import Archive, Scored
from .job_kernels import CONDITIONS, MINED, TABLE, Staircase
from .jobs import CandidateSets, JobRunner
from .problem import Problem, complexity

# With this few conditions (opposites counted once) one table holds every rule of three. A table's
# size grows as the cube of their number.
_NARROW = 34
_SAMPLED_WIDTH = 16  # conditions in a table otherwise; wider tables see more, but fewer are run
_ROUNDS = 40  # more rounds build on finds sooner, but the threads wait for each other more often
_TASK_WORK = 5e6  # about 5 ms, which repays handing a task to a thread
_LEAST_ROUND_WORK = 2e6  # so that a small budget is not spent on the overhead of rounds

_Task = list[tuple[int, np.ndarray, np.ndarray]]  # kind, jobs, features


def _share_of(jobs_by_kind: dict[int, tuple[np.ndarray, np.ndarray]], part: slice) -> _Task:
    """One thread's part of a round's jobs of each kind."""
    return [
        (kind, jobs[part].copy(), features[part].copy())
        for kind, (jobs, features) in jobs_by_kind.items()
    ]


class LocalSearch:
    """Improves an archive in rounds. A round's jobs are drawn before any thread starts."""

    def __init__(
        self,
        problem: Problem,
        archive: Archive,
        mined: np.ndarray | None,
        min_share: float,
        rng: np.random.Generator,
    ) -> None:
        """Without mined rules, only single conditions change: the cheap move on long data."""
        self._problem = problem
        self._archive = archive
        self._rng = rng
        self._min_share = min_share
        self._mined = mined
        self._features = problem.splits
        self._narrow = len(self._features) <= _NARROW
        width = len(self._features) if self._narrow else _SAMPLED_WIDTH
        # Shares of the work. A table of all conditions holds every short rule, so it gets most; a
        # sampled one sees little, so the cheap moves of one condition get most.
        if mined is None or problem.shape[1] == 1:
            self._shares = {CONDITIONS: 1.0}
            width = 0
        elif self._narrow:
            self._shares = {CONDITIONS: 0.2, TABLE: 0.8}
        else:
            self._shares = {CONDITIONS: 0.6, MINED: 0.15, TABLE: 0.25}
        self._candidate_sets = CandidateSets(
            problem, mined if MINED in self._shares else None, width
        )
        # The work of one job, guessed at first and then as the kernel counts it.
        rows, columns = problem.table_shape
        self._cost = {CONDITIONS: rows * columns / 4, MINED: rows * 200.0, TABLE: rows * 200.0}
        self._done: dict[int, set[int]] = {kind: set() for kind in self._shares}
        self._keys = rng.integers(2**64, size=len(problem.conditions) + 1, dtype=np.uint64)
        self._keys[-1] = 0  # padding

    def run(self, budget: float, workers: Workers, advance: Advance) -> None:
        """Spend `budget` units of work, or stop when the rounds run out of new jobs."""
        spent = 0.0
        idle = 0
        allowance = max(budget / _ROUNDS, min(budget / 3, _LEAST_ROUND_WORK))
        # Three idle rounds, since one can be bad luck. The limits of 4,000 jobs of a kind and 32
        # tasks bound a round's memory, and an even number of tasks shares out well among threads.
        while spent < budget and idle < 3:
            jobs_by_kind = {
                kind: self._draw(kind, int(min(allowance * share / self._cost[kind], 4000)) + 1)
                for kind, share in self._shares.items()
            }
            expected = sum(len(jobs) * self._cost[kind] for kind, (jobs, _) in jobs_by_kind.items())
            count = int(np.clip(2 * round(expected / _TASK_WORK / 2), 1, 32))
            tasks = [_share_of(jobs_by_kind, slice(i, None, count)) for i in range(count)]
            results = workers.map(partial(self._run_task, self._archive.staircase()), tasks)
            kept = self._archive.add(found for found, _ in results)
            work = np.sum([by_kind for _, by_kind in results], axis=0)
            for (kind, (jobs, _)), used in zip(jobs_by_kind.items(), work, strict=True):
                if len(jobs):
                    self._cost[kind] = max(used / len(jobs), 1e3)
            spent += max(work.sum(), allowance / 2)
            idle = 0 if kept or work.sum() > allowance / 20 else idle + 1
            advance(min(spent / budget, 1.0))

    def _run_task(self, staircase: Staircase, task: _Task) -> tuple[Scored, np.ndarray]:
        runner = JobRunner(self._candidate_sets, staircase)
        marks = [0.0]
        for kind, jobs, features in task:
            runner.run(kind, jobs, features)
            marks.append(runner.work)
        return runner.found(), np.diff(marks)

    def _draw(self, kind: int, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Up to `count` jobs not run before, and the conditions of each one's table."""
        # More than needed, since some jobs will be repeats or too complex.
        parents = self._parents((2 if kind == CONDITIONS else 4) * count + 16)
        jobs = self._loosen(parents) if kind == CONDITIONS else self._dismantle(parents)
        rules = np.einsum("jrc->jr", self._keys.take(jobs))  # several times as fast as sum
        # A hash that ignores the order of rules; the multiplier is 2^64 over the golden ratio.
        keys = ((rules ^ (rules >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)).sum(axis=1)
        keys += rules[:, 0]  # which rule is open matters
        fits = np.flatnonzero(complexity(jobs) < self._problem.shape[0])
        # A table on sampled conditions is new each time, even for the same job.
        done = set() if kind == TABLE and not self._narrow else self._done[kind]
        chosen: list[int] = []
        for index, key in zip(fits.tolist(), keys[fits].tolist(), strict=True):
            if key not in done:
                done.add(key)
                chosen.append(index)
                if len(chosen) == count:
                    break
        features = self._table_features(parents[chosen]) if kind == TABLE else jobs[chosen, 0, :0]
        return jobs[chosen], features.astype(np.int32)

    def _parents(self, count: int) -> np.ndarray:
        """Archived entries, evenly over support, with their rules shuffled to the front."""
        archive = self._archive
        rng = self._rng
        top = len(archive.stairs) - 1
        # Half come from the frontier of any complexity. A third lean to small shares, by a cube,
        # since the frontier is steepest there.
        limits = np.where(rng.random(count) < 0.5, top, rng.integers(1, top + 1, count))
        least = self._min_share / 2
        shares = least + (1 - least) * rng.random(count) ** rng.choice([1, 1, 3], count)
        picks = np.empty(count, dtype=int)
        for limit in range(1, top + 1):
            stair = archive.stairs[limit]
            at_limit = limits == limit
            target_weights = shares[at_limit] * self._problem.whole.real
            # Everyone has no rule to take apart, so it is the parent of last resort.
            last = max(len(stair) - 2, 0)
            steps = np.searchsorted(archive.pairs.real[stair], target_weights)
            picks[at_limit] = stair[steps.clip(max=last)]
        _, n_slots, length = archive.entries.shape
        empty = (archive.entries[:, :, 0] < 0).take(picks, axis=0)
        order = np.argsort(rng.random(empty.shape) + empty, axis=1)
        return archive.entries.reshape(-1, length).take(picks[:, None] * n_slots + order, axis=0)

    def _loosen(self, parents: np.ndarray) -> np.ndarray:
        """Jobs for one condition: in place of one, added to a rule, or as a new rule."""
        jobs = parents.copy()
        rng = self._rng
        move = rng.random(len(jobs))
        rows = np.arange(len(jobs))
        lengths = np.count_nonzero(jobs[:, :2] >= 0, axis=2)
        tight = (lengths[:, 0] == jobs.shape[2]) | (complexity(jobs) == jobs.shape[1])
        for slot in range(lengths.shape[1]):
            # Cutting a condition from the second rule moves room to the first.
            cut = rows[move > 0.8] if slot else rows[(move < 0.5) | (tight & (move < 0.9))]
            last = np.maximum(lengths[cut, slot] - 1, 0)
            jobs[cut, slot, rng.integers(last + 1)] = jobs[cut, slot, last]
            jobs[cut, slot, last] = -1
        alone = (move > 0.7) & (move < 0.8)
        jobs[alone] = np.roll(jobs[alone], 1, axis=1)
        return jobs

    def _dismantle(self, parents: np.ndarray) -> np.ndarray:
        """Jobs for a whole rule: up to two rules are dropped, or one is borrowed from elsewhere."""
        jobs = parents.copy()
        move = self._rng.random(len(parents))
        grow = move < 0.15
        jobs[grow] = np.roll(jobs[grow], 1, axis=1)
        jobs[:, 0] = -1
        jobs[(move > 0.55) & (move < 0.8), 1:2] = -1
        borrow = np.flatnonzero(move > 0.8)
        jobs[borrow, 1:2] = parents[borrow - 1, :1]
        return jobs

    def _table_features(self, parents: np.ndarray) -> np.ndarray:
        """All conditions if they are few; else those of the dropped rule, and promising ones."""
        if self._narrow or self._mined is None:
            return np.tile(self._features, (len(parents), 1))
        count = len(parents)
        rng = self._rng
        mined = self._mined[rng.integers(len(self._mined), size=(count, 2))]
        known = [parents[:, 0], self._parents(count)[:, 0], mined[:, 0], mined[:, 1]]
        features = rng.choice(self._features, (count, _SAMPLED_WIDTH))
        promising = np.hstack([rules[:, :3] for rules in known])
        start = features[:, : promising.shape[1]]
        start[:] = np.where(promising >= 0, promising, start)
        return features
