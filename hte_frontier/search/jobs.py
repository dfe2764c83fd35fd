"""Running jobs: the three kinds of candidates, and what a thread finds among them."""

from __future__ import annotations

from functools import cache
from itertools import combinations
from math import comb

import numpy as np

from .archive import BINS, Scored
from .job_kernels import CONDITIONS, MINED, TABLE, Candidates, Finds, Scratch, Staircase, run_jobs
from .problem import Problem
from .score_kernels import SUBSETS

_NO_BITS = np.zeros((0, 0), dtype=np.uint64)
_NO_STEPS = np.zeros((4, 0), dtype=np.uint16)
_NO_FEATURES = np.zeros((0, 0), dtype=np.int32)


class CandidateSets:
    """The candidates of each kind for one problem."""

    def __init__(self, problem: Problem, mined: np.ndarray | None = None, width: int = 0) -> None:
        self.problem = problem
        self.width = width
        max_length = problem.shape[1]
        every = np.arange(len(problem.conditions), dtype=np.int32)
        singles = np.full((len(every), max_length), -1, dtype=np.int32)
        singles[:, 0] = every
        starts = np.array([0, len(every)])
        self.candidates = {CONDITIONS: Candidates(singles, starts, every, _NO_BITS, _NO_STEPS)}
        if mined is not None:
            lengths = np.count_nonzero(mined >= 0, axis=1)
            mined = mined[np.argsort(lengths, kind="stable")]
            starts = np.cumsum(np.bincount(lengths, minlength=max_length + 1))
            self.candidates[MINED] = Candidates(
                mined, starts, every, problem.rule_bits(mined), _NO_STEPS
            )
        if width:
            self.candidates[TABLE] = _table_candidates(width)


@cache
def _table_candidates(width: int) -> Candidates:
    """Rules in the order in which `expand_table` scores them, and `fill_table`'s steps."""
    flags = []
    rules = []
    for length in (1, 2, 3):
        chosen = sorted(combinations(range(width), length), key=lambda cell: cell[::-1])
        flags.append(np.array(chosen, dtype=int).reshape(-1, length))
        off = (np.arange(2**length)[:, None] >> np.arange(length)) & 1
        literals = (2 * flags[-1][:, None] + off).reshape(-1, length)
        rules.append(np.pad(literals, ((0, 0), (0, 3 - length)), constant_values=-1))
    _, two, three = flags
    steps = np.zeros((4, max(len(two), len(three))), dtype=np.uint16)
    # The offsets 64, 128 and 192 are those of `cells` in `fill_table`: a word has 64 flags.
    steps[:2, : len(two)] = two[:, 0], 64 + two[:, 1]
    a, b, c = three.T
    steps[2:, : len(three)] = 192 + b * (b - 1) // 2 + a, 128 + c
    starts = np.cumsum([0, *map(len, rules)])
    names = np.empty(2 * width, dtype=np.int32)
    return Candidates(np.concatenate(rules).astype(np.int32), starts, names, _NO_BITS, steps)


class JobRunner:
    """Runs jobs on one thread and keeps the rule sets that beat `staircase`."""

    def __init__(self, candidate_sets: CandidateSets, staircase: Staircase) -> None:
        self.problem = candidate_sets.problem
        self.work = 0.0
        self._staircase = staircase
        self._jobs: list[np.ndarray] = []
        self._count = 0
        self._candidates = dict(candidate_sets.candidates)
        if TABLE in self._candidates:  # the kernel writes a table's names
            table = self._candidates[TABLE]
            self._candidates[TABLE] = table._replace(names=table.names.copy())
        n_complexities = len(staircase.floor)
        max_length = self.problem.shape[1]
        self._finds = Finds(
            np.zeros((n_complexities, BINS), dtype=complex),
            np.empty((n_complexities, BINS, 1 + max_length), dtype=np.int32),
        )
        data = self.problem.data
        self._scratch = Scratch(
            masks=np.empty((3, len(data.everyone)), dtype=np.uint64),
            table=np.empty(
                max(data.joint.size, SUBSETS)
                + candidate_sets.width
                + comb(candidate_sets.width + 1, 3),
                dtype=complex,
            ),
            scores=np.empty(
                max(len(c.rules) for c in candidate_sets.candidates.values()), dtype=complex
            ),
            flags=np.zeros(len(data.pairs) if candidate_sets.width else 0, dtype=np.uint64),
            cells=np.empty(192 + comb(candidate_sets.width, 2), dtype=np.int64),
            rule=np.empty(max_length, dtype=np.int32),
        )

    def run(self, kind: int, jobs: np.ndarray, features: np.ndarray = _NO_FEATURES) -> complex:
        """Run jobs of one kind. Returns the pair of the last one's closed rules."""
        work, base = run_jobs(
            kind,
            jobs,
            self._count,
            features,
            self.problem.data,
            self._candidates[kind],
            self._staircase,
            self._finds,
            self._scratch,
        )
        self._jobs.append(jobs)
        self._count += len(jobs)
        self.work += work
        return base

    def score(
        self, kind: int, opened: tuple[int, ...], closed: list[tuple[int, ...]]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Run one job. Returns the candidates that fit it, and the pair of each whole rule set."""
        candidates = self._candidates[kind]
        most, longest = self.problem.shape
        room = min(most - sum(map(len, closed)), longest) - len(opened)
        count = candidates.starts[min(room, len(candidates.starts) - 1)]
        base = self.run(kind, self.problem.entries([[opened, *closed]]))
        return candidates.rules[:count], base + self._scratch.scores[:count]

    def found(self) -> Scored:
        """The finds so far, without redundant conditions."""
        cells = divmod(np.flatnonzero(self._finds.pairs.real > 0), BINS)
        origins = self._finds.origins[cells]
        entries = np.concatenate([*self._jobs, self.problem.entries([])])[origins[:, 0]]
        completed = np.sort(np.hstack([entries[:, 0], origins[:, 1:]]), axis=1)
        entries[:, 0] = completed[:, ::-1][:, : entries.shape[2]]
        self.problem.prune(entries)
        return Scored(entries, self._finds.pairs[cells])
