"""The rule sets that the scan may name, and the prior weight of each.

Weights are fixed before any effect is looked at. They share the tests' size among the rule sets,
as in the weighted Bonferroni test (Genovese, Roeder and Wasserman 2006).
"""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import numpy as np

from ..rules.coding import Rules
from ..search.problem import Problem

# Enough for a crossover, (a AND b) OR (not a AND not b). Longer rule sets would take weight from
# these, and be hard to read.
MOST_CONDITIONS = 4
_FEWEST_ROWS = 10  # that a group must expect in each arm, for its mean to be about normal
_PARTITIONS = {1: 1, 2: 2, 3: 3, 4: 5}  # the ways to divide so many conditions into rules
# Pairs are enumerated among this many splits and columns at most, which takes a few seconds.
# A column with more codes than the last limit would make too large a table of sums.
_MOST_PAIRED_SPLITS = 800
_MOST_PAIRED_COLUMNS = 60
_MOST_PAIRED_CODES = 64


def canonical_rules(rules: Iterable[Iterable[int]]) -> Rules:
    """One spelling for each rule set."""
    in_order = [tuple(sorted(map(int, rule))) for rule in rules]
    return tuple(sorted(filter(None, in_order)))


def complexity(rules: Rules) -> int:
    return sum(map(len, rules))


def least_share(smaller_arm: int, min_share: float) -> float:
    """Of a group that is tested, and of the rest, where the smaller arm has so many rows.

    A larger `min_share` than the default only limits what is named, since the complement of a
    small group is a large one.
    """
    fewest = _FEWEST_ROWS / smaller_arm
    # The cap of a quarter leaves a tiny study some groups to test. 0.01 is the default `min_share`.
    return float(max(min(fewest, 0.25), min(min_share, 0.01)))


def size_weight(share: Any) -> Any:
    """Small groups are many, and their tests have little power, so they get less weight.

    This is 1 at a half. It is the scale penalty of Dümbgen and Spokoiny (2001), as a weight.
    """
    # The tiny addend keeps the logarithm finite.
    return abs(4 * share * (1 - share)) + 1e-300


class RuleSpace:
    """A *split* is a condition together with its opposite, since a two-sided test covers both.

    Attributes
    ----------
    names, weights : each column's name and prior weight. The weights add up to 1.
    is_set : which conditions are sets of levels, which were ordered by the scores.
    splits, paired : one condition for each split that is no set; those of them that go into pairs.
    split_weights : each condition's even share of its column's weight, counted by `splits`.
    penalties : minus the log of each condition's weight, where all conditions and all possible sets
        of levels add up to no more than 1.
    category_weight : of the categories' test and of their sets, where any other kind has 1.
    least_share : of a group, and of the rest.
    """

    def __init__(
        self,
        problem: Problem,
        weights: Mapping[str, float],
        with_sets: Collection[str],
        least_share: float,
        min_share: float,
    ) -> None:
        self.problem = problem
        self.conditions = problem.conditions
        # A share that meets a limit exactly must not fail it by rounding error.
        self.least_share = least_share - 1e-12
        self.min_share = min_share - 1e-12
        self.max_complexity, self.max_length = problem.shape
        self.limited = problem.limits.min_rule_share > 0 or problem.limits.max_gap is not None
        conditions = self.conditions.conditions
        column = self.conditions.column
        names = {int(j): condition.column for j, condition in zip(column, conditions, strict=True)}
        self.names = list(names.values())
        self.weights = np.array([weights[name] for name in self.names])
        self.weights /= self.weights.sum()
        self.categories = [j for j, name in names.items() if name in with_sets]
        self.is_set = np.array([c.operator == "in" and c.column in with_sets for c in conditions])
        self._permitted: dict[Rules, bool] = {}
        self.opposite = problem.data.opposite
        self._costs: dict[Rules, float] = {}
        self.splits = problem.splits[~self.is_set[problem.splits]]
        counts = np.bincount(column[self.splits])
        self.split_weights = (self.weights / counts)[column]
        self.paired = self._paired(counts)
        self.n_levels = np.array([present.sum() for present in self.conditions.present])
        # Each level counts as a covariate, so that one small category among many covariates does
        # not take as much of the weight as all the other groups together.
        levels = self.weights[self.categories] @ (self.n_levels[self.categories] - 1)
        self.category_weight = min(float(levels), 1.0)
        # A category with sets gives half of its weight to them.
        halved = np.log(2) * np.isin(column, self.categories)
        as_set = (self.n_levels * np.log(2) - np.log(self.weights))[column]
        self.penalties = halved + np.where(self.is_set, as_set, np.log(2 / self.split_weights))

    def _paired(self, counts: np.ndarray) -> np.ndarray:
        """On very wide data, the columns of greatest weight, and then the first."""
        order = np.argsort(-self.weights, kind="stable")
        order = order[self.conditions.n_codes[order] <= _MOST_PAIRED_CODES]
        kept = order[np.cumsum(counts[order]) <= _MOST_PAIRED_SPLITS][:_MOST_PAIRED_COLUMNS]
        wanted = np.isin(self.conditions.column[self.splits], kept) & (self.max_complexity > 1)
        return self.splits[wanted]

    def testable(self, share: np.ndarray) -> np.ndarray:
        return np.minimum(share, 1 - share) >= self.least_share

    def nameable(self, share: np.ndarray) -> np.ndarray:
        return self.testable(share) & (share >= self.min_share)

    def mask(self, rules: Rules) -> np.ndarray:
        """The rows that the rule set covers."""
        data = self.problem.data
        covered = np.zeros_like(data.everyone)
        for rule in rules:
            covered |= np.bitwise_and.reduce(data.bits[list(rule)])
        return np.unpackbits(covered.view(np.uint8), bitorder="little").view(bool)[
            self.problem.pattern
        ]

    def permits(self, rules: Rules) -> bool:
        """Whether it keeps to the user's limits, and has no condition that changes no row."""
        if max(map(len, rules)) > self.max_length:
            return False
        if rules not in self._permitted:
            entry = self.problem.entries([list(rules)])
            pruned = entry.copy()
            self.problem.prune(pruned)
            self._permitted[rules] = (
                np.array_equal(pruned, entry) and self.problem.allowed(entry)[0]
            )
        return self._permitted[rules]

    def crossover(self, rules: Rules) -> tuple[int, int] | None:
        """The conditions a and b, if the rule set is (a AND b) OR (not a AND not b)."""
        if [len(rule) for rule in rules] != [2, 2]:
            return None
        opposed = {self.opposite[index] for index in rules[0]} == set(rules[1])
        return (rules[0][0], rules[0][1]) if opposed else None

    def penalty(self, rules: Rules, share: float) -> float:
        """Minus the log of the weights of its conditions and of its size. A crossover's second
        rule follows from its first, and is free."""
        if rules not in self._costs:
            used = self.crossover(rules) or [index for rule in rules for index in rule]
            self._costs[rules] = sum(map(self.penalties.item, used))
        return self._costs[rules] - math.log(size_weight(share))

    def log_weight(self, rules: Rules, share: float) -> float:
        """Over all rule sets these add up to no more than 1.

        Each complexity gets the same share, and so does each way to divide it into rules. A rule
        set then has the weight of all the orders in which its conditions can be listed.
        """
        used = [index for rule in rules for index in rule]
        lengths = [len(rule) for rule in rules]
        orders = math.prod(map(math.factorial, [*lengths, *Counter(lengths).values()]))
        shape = orders / (self.max_complexity * _PARTITIONS[len(used)])
        return float(np.log(shape * size_weight(share)) - self.penalties[used].sum())
