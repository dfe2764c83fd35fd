"""The scan's search against brute force."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd
import pytest

from hte_frontier.search.problem import Limits, Problem
from hte_frontier.search.scan.arrays import Noise
from hte_frontier.search.scan.scanner import Scanner, aim_for
from tests.helpers import conditions_of

N, LEAST = 311, 0.06


class Case:
    """Rows with a coin each, at a chance of 0.3."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        table = pd.DataFrame(1.0 * (rng.random((N, 4)) < [0.2, 0.5, 0.7, 0.4]), columns=[*"abcd"])
        table["e"], table["f"] = rng.choice(list("wxyz"), N), rng.integers(6, size=N)
        table.loc[rng.random(N) < 0.1, ["d", "f"]] = np.nan
        self.table, self.weights = table, rng.integers(1, 4, N) / 1.0
        self.problem = Problem(conditions_of(table), np.zeros(N), self.weights, Limits(3, 4))
        self.loads = self.weights * rng.standard_t(4, N)
        self.times = ((rng.random(N) < 0.3) - 0.3) / 0.21
        rows, spread = np.arange(N), np.full(N, 1 / 0.21)
        by_piece = spread, spread, 0 * rows, np.zeros(1), rows, N, False
        self.noise = Noise(self.problem.pattern, rows, self.loads, self.loads, *by_piece)
        conditions = self.problem.conditions
        self.masks = [conditions.mask(c) for c in range(len(conditions))]
        aim = aim_for(self.problem, LEAST, 1 - LEAST, N)
        self.scanner = Scanner.of(self.problem, self.noise, aim, 0.4 * (conditions.column % 2))

    def share(self, mask):
        return np.average(mask, weights=self.weights)

    def lead_and_error(self, mask):
        parts = (mask - self.share(mask)) * self.loads
        variance = max(np.sum((parts * self.times) ** 2), np.sum(parts**2) / 0.21)
        return parts @ self.times, np.sqrt(variance)

    def merit(self, mask, used):
        if not LEAST <= (share := self.share(mask)) <= 1 - LEAST:
            return -np.inf
        lead, error = self.lead_and_error(mask)
        handicap = 0.3 * (np.sqrt(2 - 2 * np.log(4 * share * (1 - share))) - np.sqrt(2))
        return lead / error - handicap - self.scanner.layout.tolls[list(used)].sum()

    def pairs(self):
        for i, j in combinations(range(len(self.masks)), 2):
            one, other = self.masks[i], self.masks[j]
            if min((one & ~other).sum(), (other & ~one).sum()) > 0:
                yield from ((one & other, (i, j)), (one | other, (i, j)))

    def covered(self, entry):
        return self.problem.conditions.rule_set(entry.tolist()).covers(self.table)

    def leaders(self, scanner=None):
        found = (scanner or self.scanner).leaders(self.times[None], self.times[None])
        return found.merits[0], found.entries[0]


@pytest.fixture(params=range(4))
def case(request):
    return Case(request.param)


def test_one_and_two_conditions_are_enumerated(case):
    singles = [case.merit(mask, [c]) for c, mask in enumerate(case.masks)]
    pairs = [case.merit(*pair) for pair in case.pairs()]
    assert case.leaders()[0][:2, 0] == pytest.approx([max(singles), max(pairs)])


def test_every_leader_has_its_rule_sets_merit_and_complexity(case):
    merits, entries = case.leaders()
    assert np.isfinite(merits[:, 0]).all() and (merits[:, :-1] >= merits[:, 1:]).all()
    for level, rank in np.argwhere(np.isfinite(merits)):
        entry = entries[level, rank]
        assert (entry >= 0).sum() == level + 1 and (entry >= 0).sum(axis=1).max() <= 3
        expected = case.merit(case.covered(entry), entry[entry >= 0])
        assert merits[level, rank] == pytest.approx(expected)


def test_a_planted_pair_of_rules_is_reached_at_four_conditions(case):
    at = list(map(str, case.problem.conditions.conditions)).index
    entry = np.full((4, 4), -1, dtype=np.int32)
    entry[:2, :2] = [at("a = 0"), at('e = "x"')], [at("b = 1"), at("c = 0")]
    found = case.leaders(case.scanner.planted(entry, 25).plain())[1][3, 0]
    np.testing.assert_array_equal(case.covered(found), case.covered(entry))


def test_with_even_noise_the_leader_explains_most(case):
    def explained(mask):
        spread = np.linalg.norm((mask - case.share(mask)) * case.weights)
        return (mask - case.share(mask)) @ scores / spread

    scores = case.loads * case.times
    scores -= case.weights * scores.sum() / case.weights.sum()
    scanner = replace(case.scanner, noise=case.noise._replace(loads=scores / case.times))
    first = case.leaders()[1][0, 0]
    even = scanner.evened(case.times, first, 2.0).plain()
    zero = np.zeros((1, len(even.noise.spread)))
    best = max(explained(m) for m, _ in case.pairs() if LEAST <= case.share(m) <= 1 - LEAST)
    expected = 2 * best / explained(case.covered(first))
    assert even.leaders(zero, zero).merits[0, 1, 0] == pytest.approx(expected)


def test_the_highest_bound_of_each_size_is_found(case):
    def bound(mask):
        lead, error = case.lead_and_error(mask)
        return (lead + 1.645 * error) / case.share(mask)

    groups = [*case.masks, *(mask for mask, _ in case.pairs())]
    for least in (0.1, 0.5):
        best = max(bound(mask) for mask in groups if least <= case.share(mask) <= 1 - LEAST)
        found = case.scanner.highest(least, 1.645, case.times)
        assert max(bound(case.covered(entry)) for entry in found) == pytest.approx(best)


def test_dependent_rows_are_scored_by_piece_and_block(case):
    rng, piece = np.random.default_rng(9), np.arange(N) // 7
    block, times = np.arange(45) // 5, rng.choice([-2.0, 2.0], 45)
    by_piece = np.full(45, 4.0), np.full(45, 5.0), block, np.full(9, 0.2), np.arange(45), 45, True
    noise = Noise(case.problem.pattern, piece, case.loads, case.loads, *by_piece)
    scanner = Scanner.of(case.problem, noise, case.scanner.aim, np.zeros(len(case.masks))).plain()
    found = scanner.leaders(times[None], times[None])
    for merit, entry in zip(found.merits[0, :, 0], found.entries[0, :, 0], strict=True):
        mask = case.covered(entry)
        sums = pd.Series((mask - case.share(mask)) * case.loads).groupby(piece).sum()
        centred = sums - sums.groupby(block).transform("mean")
        assert merit == pytest.approx(sums @ times / np.sqrt(5 * np.sum(centred**2)))


def test_a_planted_lead_adds_its_t_statistic(case):
    entry, none = case.leaders()[1][1, :1], np.zeros(N)
    assert case.scanner.planted(entry[0], 3.5).t_statistics(entry, none, none) == pytest.approx(3.5)
