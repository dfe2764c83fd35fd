"""Rule mining and culling: a few thousand promising rules out of all that exist."""

from __future__ import annotations

from functools import partial
from itertools import product

import numpy as np

from ..base.workers import Workers
from .archive import Archive, Scored
from .job_kernels import CONDITIONS, Staircase
from .jobs import CandidateSets, JobRunner
from .problem import Problem

# A rule's quality is share^exponent x (its mean - everyone's), as in subgroup discovery (Klösgen
# 1996). The exponent 1/2 ranks about as a t statistic does, and 1 by total gain; the lower ones
# favour small groups.
_EXPONENTS = np.array([0.125, 0.25, 0.5, 1.0])
_COLUMNS_PER_PREFIX = 8  # more would widen the beam's choice, and let few prefixes fill it
_MOST_CONTRASTS = 320  # splits searched for interactions, whose cost grows as the cube of this
_MULTIPLY_ADDS = 6e10  # some seconds at most; rows are sampled to keep within it


def mine(
    problem: Problem, n_rules: int, archive: Archive, workers: Workers, rng: np.random.Generator
) -> np.ndarray:
    """At most `n_rules` rules, by a beam search over lengths. All it scores goes to the archive."""
    candidate_sets = CandidateSets(problem)
    max_length = problem.shape[1]
    beam: list[tuple[int, ...]] = [()]
    rankings = []
    for _ in range(max_length):
        # Prefixes go to threads 32 at a time, which repays the overhead of a task.
        tasks = [beam[start : start + 32] for start in range(0, len(beam), 32)]
        results = workers.map(partial(_extend, candidate_sets, archive.staircase()), tasks)
        archive.add(found for _, found in results)
        scored = {rule: pair for extended, _ in results for rule, pair in extended.items()}
        rankings.append(_rank(problem, scored))
        beam = rankings[-1][: max(n_rules // 8, 4)]  # a wider beam misses less, but is slower
    # With few columns the beam and the local search reach the triples anyway.
    if max_length >= 3 and len(problem.conditions.n_codes) > 12:
        rankings.append(_interactions(problem, max(n_rules // 16, 2), rng))
    best = _interleave(rankings)[: 2 * n_rules]
    mined = problem.entries([[rule] for rule in best])[:, :1].copy()
    problem.prune(mined)
    first_covering: dict[bytes, int] = {}  # each set of rows
    for index, bits in enumerate(problem.rule_bits(mined[:, 0])):
        first_covering.setdefault(bits.tobytes(), index)
    return mined[list(first_covering.values())[:n_rules], 0]


def _qualities(pairs: np.ndarray, whole: complex) -> np.ndarray:
    """(exponents, rules) qualities; minus infinity for a rule that covers no one."""
    weight = np.maximum(pairs.real, 1.0)
    lift = pairs.imag / weight - whole.imag / whole.real
    qualities = (weight / whole.real) ** _EXPONENTS[:, None] * lift
    return np.where(pairs.real > 0, qualities, -np.inf)


def _extend(
    candidate_sets: CandidateSets, staircase: Staircase, prefixes: list[tuple[int, ...]]
) -> tuple[dict[tuple[int, ...], complex], Scored]:
    """Each prefix with the best condition, under each exponent, of each of its best columns."""
    problem = candidate_sets.problem
    runner = JobRunner(candidate_sets, staircase)
    extended = {}
    column = problem.conditions.column
    firsts = np.flatnonzero(np.diff(column, prepend=-1))
    for prefix in prefixes:
        pairs = runner.score(CONDITIONS, prefix, [])[1]
        if prefix:
            qualities = _qualities(np.where(pairs == pairs[prefix[0]], 0, pairs), problem.whole)
            best = np.maximum.reduceat(qualities, firsts, axis=1)
            least = np.sort(best, axis=1)[:, -min(_COLUMNS_PER_PREFIX, len(firsts)), None]
            best_of_column = qualities == best[:, column]
            chosen = (best_of_column & (qualities >= least) & (qualities > -np.inf)).any(axis=0)
        else:
            chosen = pairs.real > 0
        for condition in np.flatnonzero(chosen).tolist():
            extended[tuple(sorted((*prefix, condition)))] = pairs[condition]
    return extended, runner.found()


def _rank(problem: Problem, scored: dict[tuple[int, ...], complex]) -> list[tuple[int, ...]]:
    """Rules by quality, the exponents taking turns; a rule on columns already used waits its
    turn."""
    if not scored:
        return []
    rules = list(scored)
    columns = problem.conditions.column[np.array(rules)]
    family = np.unique(columns, axis=0, return_inverse=True)[1].ravel()
    rankings = []
    for qualities in _qualities(np.array(list(scored.values())), problem.whole):
        order = np.lexsort((-qualities, family))
        turn = np.arange(len(order)) - np.searchsorted(family[order], family[order])
        rankings.append([rules[i] for i in order[np.lexsort((-qualities[order], turn))]])
    return _interleave(rankings)


def _interleave(rankings: list[list[tuple[int, ...]]]) -> list[tuple[int, ...]]:
    places = range(max(map(len, rankings)))
    return list(dict.fromkeys(r[i] for i in places for r in rankings if i < len(r)))


def _interactions(problem: Problem, count: int, rng: np.random.Generator) -> list[tuple[int, ...]]:
    """Rules on the triples with the largest three-way interaction, which a beam cannot see.

    Each column is reduced to its most even splits; the statistic is the sum over rows of the
    centred effect times three centred splits, for every triple at once by matrix products. The
    factors are whole numbers, so the sums are exact whatever the BLAS and its threads.
    """
    splits, shares = _even_splits(problem)
    size = min(problem.n_patterns, int(_MULTIPLY_ADDS * 3 / len(splits) ** 3))
    rows = np.sort(rng.choice(problem.n_patterns, size, replace=False))
    bits = problem.data.bits[splits].view(np.uint8)
    met = np.unpackbits(bits, axis=1, bitorder="little")[:, rows]
    # The factors 32 and 1024 keep a few digits through the rounding, and the sums below 2^53.
    centred = np.round(32 * (met - shares[:, None]) / np.sqrt(shares * (1 - shares))[:, None])
    pairs = problem.pairs[rows]
    effects = pairs.imag - pairs.real * (problem.whole.imag / problem.whole.real)
    effects = np.round(1024 * effects / (np.abs(effects).max() or 1))
    column = problem.conditions.column[splits]
    triples = []
    for first in range(len(splits) - 2):
        start = int(np.searchsorted(column, column[first], side="right"))
        later = centred[start:]
        contrasts = (later * (centred[first] * effects)) @ later.T
        strength = np.where(column[start:, None] < column[start:], np.abs(contrasts), 0).ravel()
        # A few triples for each first split, so that one strong column cannot supply them all.
        for cell in np.argsort(-strength, kind="stable")[:4]:
            if strength[cell] > 0:
                second, third = divmod(int(cell), len(later))
                triples.append((-strength[cell], first, start + second, start + third))
    rules = []
    other = problem.conditions.opposites(ignoring_missing=True)
    for _, *triple in sorted(triples)[:count]:
        sides = [(int(splits[i]), int(other[splits[i]])) for i in triple]
        corners = [corner for corner in product(*sides) if min(corner) >= 0]
        covered = problem.measure(problem.entries([[corner] for corner in corners]))
        qualities = _qualities(covered, problem.whole)[2]  # at the exponent 1/2
        # Of the eight corners, a pure three-way interaction raises four.
        best = np.argsort(-qualities, kind="stable")[:4]
        rules += [corners[i] for i in best if qualities[i] > 0]
    return rules


def _even_splits(problem: Problem) -> tuple[np.ndarray, np.ndarray]:
    """A condition near the median of each column, and then common levels, with their shares."""
    conditions = problem.conditions
    singles = np.arange(len(conditions), dtype=np.int32)[:, None, None]
    shares = problem.measure(singles).real / problem.whole.real
    distance = np.abs(shares - 0.5)
    order = np.lexsort((distance, conditions.column))
    leading = np.zeros(len(conditions), dtype=bool)
    leading[order[np.diff(conditions.column[order], prepend=-1) > 0]] = True
    level = np.array(
        [c.operator == "=" and c.column in conditions.levels for c in conditions.conditions]
    )
    # A category of few levels is served by its most even split. Rare levels, and splits beyond 99
    # to 1, have too few rows to show an interaction.
    level &= (conditions.n_codes[conditions.column] > 4) & (shares >= 0.05)
    usable = np.flatnonzero((leading | level) & (distance < 0.49))
    splits = np.sort(usable[np.lexsort((distance[usable], ~leading[usable]))][:_MOST_CONTRASTS])
    return splits, shares[splits]
