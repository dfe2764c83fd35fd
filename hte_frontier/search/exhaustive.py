"""Every rule set within the limits, for a frontier that is proven optimal."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import chain, combinations, islice, product
from math import comb, prod

import numpy as np

from ..base.progress import Advance
from ..base.workers import Workers
from ..errors import InputError
from .archive import Archive, Scored
from .job_kernels import CONDITIONS, Staircase
from .jobs import CandidateSets, JobRunner
from .problem import Problem

MAX_RULES = 500_000  # distinct rules of one length, each of which holds a bitset in memory
MAX_WORK = 3e11  # about nanoseconds, so some minutes


def prepare(problem: Problem) -> tuple[list[np.ndarray], int, float]:
    """The rules by length, the number of jobs and the work of one; an error if that is too much."""
    rows, columns = problem.table_shape
    # Rough nanoseconds: a fixed overhead, a histogram of the rows, and a score for each condition.
    job_work = 1_000 + rows * (columns + 4) / 8 + 5 * len(problem.conditions)
    rules = _distinct_rules(problem, job_work)
    sizes = list(map(len, rules))
    n_jobs = 0
    for open_length, counts in _plans(problem):
        closed = prod(comb(sizes[length], n) for length, n in enumerate(counts, 1))
        n_jobs += sizes[open_length] * closed
    if n_jobs * job_work > MAX_WORK:
        raise _too_many()
    return rules, n_jobs, job_work


def search_all(problem: Problem, archive: Archive, workers: Workers, advance: Advance) -> None:
    """Offer the archive every rule set, or refuse at once if there are too many.

    Each rule set is one job's candidate: its longest rule, less one condition, is the open rule.
    """
    rules, n_jobs, job_work = prepare(problem)
    candidate_sets = CandidateSets(problem)
    done = 0
    # About 50 ms a task: long enough to repay a thread, short enough to keep the archive fresh.
    task_size = int(np.clip(5e7 / job_work, 1, 4096))
    for open_length, counts in _plans(problem):
        for jobs in _jobs(problem, rules, open_length, counts, 8 * task_size):
            tasks = [jobs[start : start + task_size] for start in range(0, len(jobs), task_size)]
            # A task keeps one find a bin, so it is settled only when it finds nothing.
            while tasks:
                found = workers.map(partial(_run, candidate_sets, archive.staircase()), tasks)
                kept = archive.add(found)
                tasks = [t for t, new in zip(tasks, found, strict=True) if kept and len(new.pairs)]
            done += len(jobs)
            advance(done / n_jobs)


def _run(candidate_sets: CandidateSets, staircase: Staircase, jobs: np.ndarray) -> Scored:
    runner = JobRunner(candidate_sets, staircase)
    runner.run(CONDITIONS, jobs)
    return runner.found()


def _too_many() -> InputError:
    return InputError(
        "There are too many rule sets to try them all. Lower max_complexity, max_length or "
        "n_cuts, name fewer covariates, or use the default method."
    )


def _distinct_rules(problem: Problem, job_work: float) -> list[np.ndarray]:
    """By length, a shortest rule for each set of rows, as far as any job needs them."""
    most, longest = problem.shape
    bits = problem.data.bits
    seen = {problem.data.everyone.tobytes(), np.zeros_like(bits[0]).tobytes()}
    by_length = [{(): problem.data.everyone}]
    for _ in range(max(longest - 1, min(longest, most // 2))):
        bound = len(by_length[-1]) * len(bits) / len(by_length)
        if bound > MAX_RULES or bound * job_work > MAX_WORK:
            raise _too_many()
        of_length: dict = {}
        for prefix, covered in by_length[-1].items():
            for condition, narrower in enumerate(bits & covered):
                key = narrower.tobytes()
                if key not in seen:
                    seen.add(key)
                    of_length[(*prefix, condition)] = np.frombuffer(key, dtype=np.uint64)
        by_length.append(of_length)
    return [_padded(list(of_length), longest) for of_length in by_length]


def _padded(rules: list[tuple[int, ...]], longest: int) -> np.ndarray:
    """(rules, longest): rules that all have one length, filled up with -1."""
    padded = np.full((len(rules), longest), -1, dtype=np.int32)
    if rules:
        padded[:, : len(rules[0])] = rules
    return padded


def _plans(problem: Problem) -> Iterator[tuple[int, tuple[int, ...]]]:
    """The open rule's length, and how many closed rules there are of length 1, 2, ..."""
    most, longest = problem.shape
    for top in range(1, longest + 1):
        room = most - top
        lengths = range(1, min(top, room) + 1)
        for counts in product(*(range(room // length + 1) for length in lengths)):
            if sum(length * n for length, n in enumerate(counts, 1)) <= room:
                yield top - 1, counts


def _jobs(
    problem: Problem, rules: list[np.ndarray], open_length: int, counts: tuple[int, ...], size: int
) -> Iterator[np.ndarray]:
    """Every job of one plan, at most `size` at a time."""
    groups = [(open_length, 1), *((length, n) for length, n in enumerate(counts, 1) if n)]
    lengths = [length for length, n in groups for _ in range(n)]

    def choices(groups: list[tuple[int, int]]) -> Iterator[tuple[int, ...]]:
        """Like itertools.product, without first holding every combination in memory."""
        length, n = groups[0]
        for rest in choices(groups[1:]) if groups[1:] else [()]:
            for chosen in combinations(range(len(rules[length])), n):
                yield chosen + rest

    stream = choices(groups)
    while True:
        picks = np.fromiter(chain.from_iterable(islice(stream, size)), dtype=np.intp)
        if not len(picks):
            return
        jobs = np.full((len(picks) // len(lengths), *problem.shape), -1, dtype=np.int32)
        for slot, length in enumerate(lengths):
            jobs[:, slot] = rules[length][picks[slot :: len(lengths)]]
        yield jobs
