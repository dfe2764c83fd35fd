"""Each numba kernel against a naive version."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest

from hte_frontier.search.archive import Archive, Scored
from hte_frontier.search.bit_kernels import measure
from hte_frontier.search.job_kernels import CONDITIONS, MINED, TABLE
from hte_frontier.search.jobs import CandidateSets, JobRunner
from hte_frontier.search.joint_codes import joint_codes
from hte_frontier.search.problem import Limits, Problem, complexity, pack
from hte_frontier.search.score_kernels import score_conditions
from tests.helpers import conditions_of


@pytest.fixture(params=range(3))
def problem(request):
    rng, n = np.random.default_rng(request.param), 300
    table = pd.DataFrame(rng.random((n, 4)) < [0.1, 0.5, 0.7, 0.4], columns=list("abcd")).astype(
        float
    )
    table["e"], table["f"] = rng.choice(list("xyz"), n), rng.integers(4, size=n)
    table.loc[rng.random(n) < 0.1, "d"] = np.nan
    weights = rng.integers(1, 4, n) * (1.0 if request.param else 0.3)
    return Problem(conditions_of(table), rng.normal(size=n), weights, Limits(3, 8))


def naive_mask(problem, rules):
    mask = np.zeros(len(problem.values), dtype=bool)
    for rule in rules:
        if masks := [problem.conditions.mask(c) for c in rule if c >= 0]:
            mask |= np.all(masks, axis=0)
    return mask


def assert_sums(problem, pairs, rule_sets):
    unit = (problem.values - problem.values.min()) / np.ptp(problem.values)
    rows = problem.weights / problem.weights.sum() * (1 + 1j * unit)
    naive = [rows[naive_mask(problem, rules)].sum() for rules in rule_sets]
    np.testing.assert_allclose(pairs / problem.whole.real, naive, atol=1e-11)


def random_rule_sets(problem, count):
    rng = np.random.default_rng(1)
    rule = lambda: tuple(rng.choice(len(problem.conditions), rng.integers(1, 3), False).tolist())  # noqa: E731
    return [[rule() for _ in range(rng.integers(1, 5))] for _ in range(count)]


@pytest.mark.parametrize("chained", [False, True])
def test_measure(problem, chained):
    rule_sets, data = random_rule_sets(problem, 50), problem.data
    out, spare = np.empty(50, complex), np.zeros((4, len(data.everyone)), np.uint64)
    measure(problem.entries(rule_sets), data.bits, data.everyone, data.pairs, chained, spare, out)
    assert_sums(problem, out, rule_sets)


def test_prune_keeps_the_rows_and_leaves_nothing_spare(problem):
    rule_sets = random_rule_sets(problem, 100)
    entries = problem.entries(rule_sets)
    problem.prune(entries)
    assert complexity(entries).sum() < complexity(problem.entries(rule_sets)).sum()
    for before, entry in zip(rule_sets, entries, strict=True):
        mask = naive_mask(problem, before)
        assert (naive_mask(problem, entry) == mask).all()
        for slot, place in np.argwhere(entry >= 0):
            less = entry.copy()
            less[slot, place] = -1
            assert (naive_mask(problem, less) != mask).any()


@pytest.mark.parametrize(("kind", "opened"), [(CONDITIONS, ()), (CONDITIONS, (1, 4)), (MINED, ())])
def test_conditions_and_mined_rules(problem, kind, opened):
    closed = [(0, 3), (7,)]
    mined = problem.entries([rules[:1] for rules in random_rule_sets(problem, 30)])[:, 0].copy()
    rules, pairs = JobRunner(CandidateSets(problem, mined), Archive(problem).staircase()).score(
        kind, opened, closed
    )
    assert len(rules) == (30 if kind == MINED else len(problem.conditions))
    assert_sums(problem, pairs, [[*closed, (*opened, *rule)] for rule in rules])


def test_the_table_scores_every_rule_of_three(problem):
    features, closed = problem.splits.astype(np.int32), [(0, 3)]
    runner = JobRunner(CandidateSets(problem, width=len(features)), Archive(problem).staircase())
    base = runner.run(TABLE, problem.entries([[(), *closed]]), features[None])
    table, scores = runner._candidates[TABLE], runner._scratch.scores
    rules = [tuple(table.names[rule[rule >= 0]].tolist()) for rule in table.rules]
    spoken = [index for index, rule in enumerate(rules) if min(rule) >= 0]
    assert_sums(problem, base + scores[spoken], [[*closed, rules[index]] for index in spoken])
    opposite, scored = problem.data.opposite, {frozenset(rules[index]) for index in spoken}
    for triple in combinations(range(len(opposite)), 3):
        assert frozenset(triple) in scored or set(opposite[list(triple)]) & set(triple)


def test_jobs_find_just_what_the_archive_lacks(problem):
    archive, jobs = Archive(problem), [[(), *rules[:3]] for rules in random_rule_sets(problem, 20)]
    for _ in range(5):
        runner = JobRunner(CandidateSets(problem), archive.staircase())
        runner.run(CONDITIONS, problem.entries(jobs))
        found = runner.found()
        assert_sums(problem, found.pairs, found.entries)
        archive.add([found])
    assert not len(found.pairs)
    every = problem.entries(
        [[(c,), *job[1:]] for job in jobs for c in range(len(problem.conditions))]
    )
    assert archive.add([Scored(every, problem.measure(every))]) == 0


def test_the_archive_keeps_the_undominated(problem):
    entries = problem.entries(random_rule_sets(problem, 300))
    archive, pairs = Archive(problem), problem.measure(entries)
    archive.add([Scored(entries[:150], pairs[:150])])
    archive.add([Scored(entries[150:], pairs[150:])])

    def points(pairs, sizes):
        return {
            (p.real, p.imag / p.real, -size) for p, size in zip(pairs, sizes, strict=True) if p.real
        }

    offered = points([*pairs, problem.whole], [*complexity(entries), 0])
    naive = {p for p in offered if not any(q != p and min(np.subtract(q, p)) >= 0 for q in offered)}
    assert points(archive.pairs, archive.complexity) == naive
    assert len(archive.pairs) == len(naive)


@pytest.mark.parametrize("n_rows", [50, 1_037, 30_011])
def test_joint_histograms_give_each_columns_running_sums(n_rows):
    rng, n_codes = np.random.default_rng(n_rows), np.array([3, 2, 200, 2, 5, 3, 2, 11, 4])
    codes = np.asfortranarray((n_codes * rng.random((n_rows, 9)) ** 3).astype(np.uint8))
    pairs, mask = rng.integers(99, size=(n_rows, 2)) @ [1, 1j], rng.random(n_rows) < 0.6
    joint = joint_codes(codes, n_codes)
    assert (joint.codes.shape[1] < len(n_codes)) == (n_rows > 50)
    up_to = [(j, code) for j, count in enumerate(n_codes) for code in range(count + 1)]
    spans = np.array([[0, code, 0, 0] + joint.offsets[j] for j, code in up_to], dtype=np.uint32)
    table, out = np.full(joint.size, np.nan, complex), np.empty(len(spans), complex)
    score_conditions(pack(mask), pairs, joint, spans, table, out)
    assert out.tolist() == [pairs[mask & (codes[:, j] < code)].sum() for j, code in up_to]
