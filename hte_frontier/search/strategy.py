"""The order of a search's steps, and what share of the effort each gets."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..base.progress import Advance
from ..base.workers import Workers
from . import objective as objectives
from .annealer import Chain, Schedule
from .archive import Archive, Scored
from .jobs import CandidateSets
from .local import LocalSearch
from .mining import mine
from .objective import Objective
from .problem import Problem, complexity

# At effort 1: the local search's work (about nanoseconds) on _CELLS cells of distinct rows, and the
# most rows searched. More of either brings the frontier nearer the optimum, and takes longer.
_WORK = 1.2e9
_CELLS = 60_000
_SAMPLE = 20_000


def _scaled(base: float, effort: float, least: int) -> int:
    """Counts grow as the root of the effort, since work is often the product of two of them."""
    return max(round(base * effort**0.5), least)


def _searchable(problem: Problem, effort: float, rng: np.random.Generator) -> Problem:
    """The problem itself, or on long data the same on a sample of its rows."""
    # A sample under 5,000 rows would miss small groups. Sampling needs a second search on all rows,
    # so it pays only where it drops a good share of them.
    size = _scaled(_SAMPLE, effort, least=5_000)
    return problem.sample(size, rng) if problem.n_patterns > 1.5 * size else problem


def _budget(problem: Problem, effort: float) -> float:
    # Larger data gets more work, but less than in proportion and within limits, to bound the wait.
    growth = (np.prod(problem.table_shape) / _CELLS) ** 0.4
    return _WORK * effort * float(np.clip(growth, 0.2, 6.0))


def run_chains(
    candidate_sets: CandidateSets,
    archive: Archive,
    aims: Sequence[Objective],
    schedule: Schedule,
    *,
    workers: Workers,
    rng: np.random.Generator,
) -> list[Chain]:
    """One chain for each objective."""
    staircase = archive.staircase()

    def run(task: tuple[Objective, np.random.Generator]) -> Chain:
        aim, own_rng = task
        return Chain(candidate_sets, staircase, aim, own_rng).run(schedule, workers.stopping)

    return workers.map(run, zip(aims, rng.spawn(len(aims)), strict=True))


def search_frontier(
    problem: Problem,
    *,
    min_share: float,
    effort: float,
    workers: Workers,
    rng: np.random.Generator,
    advance: Advance,
) -> Archive:
    """Mine, anneal towards targets all along the frontier, and improve the archive locally."""
    searched = _searchable(problem, effort, rng)
    archive = Archive(searched)
    whole = searched is problem
    # Mining and annealing only seed the archive, so they are kept short: at effort 1, 500 rules and
    # 9 chains (three of each kind of objective) of 40 steps.
    mined = mine(searched, _scaled(500, effort, least=24), archive, workers, rng)
    aims = _spread_objectives(searched, archive, min_share, _scaled(9, effort, least=3))
    schedule = Schedule(n_iter=_scaled(40, effort, least=5))
    candidate_sets = CandidateSets(searched, mined)
    chains = run_chains(candidate_sets, archive, aims, schedule, workers=workers, rng=rng)
    archive.add(found for chain in chains for found in chain.found())
    budget = _budget(searched, effort)
    progress_share = 0.9 if whole else 0.5
    LocalSearch(searched, archive, mined, min_share, rng).run(
        budget, workers, lambda done: advance(0.1 + progress_share * done)
    )
    if whole:
        return archive
    entries = archive.entries[1:]
    archive = rescore(problem, entries, workers)
    LocalSearch(problem, archive, mined=None, min_share=min_share, rng=rng).run(
        budget, workers, lambda done: advance(0.7 + 0.3 * done)
    )
    return archive


def _spread_objectives(
    problem: Problem, archive: Archive, min_share: float, count: int
) -> list[Objective]:
    """Objectives spread over support; the paper's, a support constraint and Chebyshev's in turn."""
    stair = archive.pairs[archive.stairs[-1]]
    shares = stair.real / problem.whole.real
    effects = stair.imag / stair.real
    aims = []
    # The ends are left to the local search: there a group is a few rows, or nearly everyone.
    for index, share in enumerate(np.linspace(max(min_share, 0.03), 0.9, count)):
        effect = float(np.interp(share, shares, effects))
        if index % 3 == 0:
            aims.append(objectives.with_floor(objectives.multiplicative(0.0), share))
        elif index % 3 == 1:
            aims.append(objectives.chebyshev(share, effect, 1.0))
        else:  # the alpha at which this point and everyone score alike
            alpha = np.log((effect + 1e-12) / (effects[-1] + 1e-12)) / -np.log(min(share, 0.99))
            aims.append(objectives.multiplicative(alpha))
    return aims


def rescore(problem: Problem, entries: np.ndarray, workers: Workers) -> Archive:
    """An archive of the entries, scored on all of the problem's rows."""
    entries = entries[problem.allowed(entries)]
    archive = Archive(problem)
    archive.add([Scored(entries, problem.measure(entries, workers=workers))])
    return archive


def anneal_each(
    problem: Problem,
    aims: Sequence[Objective],
    schedule: Schedule,
    *,
    n_chains: int,
    n_rules: int,
    workers: Workers,
    rng: np.random.Generator,
    advance: Advance,
) -> tuple[np.ndarray, list[Chain]]:
    """The paper's method: the best entry for each objective, and the last objective's chains."""
    searched = _searchable(problem, 1.0, rng)
    archive = Archive(searched)
    candidate_sets = CandidateSets(searched, mine(searched, n_rules, archive, workers, rng))
    winners = []
    chains = []
    for index, aim in enumerate(aims):
        same_aim = [aim for _ in range(n_chains)]
        chains = run_chains(candidate_sets, archive, same_aim, schedule, workers=workers, rng=rng)
        entries = problem.entries([chain.best for chain in chains])
        problem.prune(entries)
        values = objectives.evaluate(aim, problem.measure(entries), problem.whole)
        best_first = np.lexsort((complexity(entries), -values))
        winners.append(entries[best_first[0]])
        advance((index + 1) / len(aims))
    return np.array(winners), chains
