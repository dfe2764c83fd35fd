"""A readable assignment of arms, and a tree beside it, from the training rows alone."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...base.options import Plan, SearchOptions
from ...base.workers import Workers
from ...baselines.several_arms import arm_trees
from ...forests.categories import level_scores
from ...rules import RuleSet
from ...rules.assignment import first_met
from ...rules.conditions import ConditionSet, Refinements
from ...rules.matching import Rows
from ...search.allowed import conditions_for
from ...search.frontier import search_totals
from ...study.study import Study

_MOST_ENTRIES = 4  # a longer list could gain more, but is harder to read and to apply
_MOST_CONDITIONS = 4  # in one entry, for the same reason
_EFFORT = 0.05  # of the frontier's, for each of many short searches
# For each condition, in standard errors of an arm's ATE. A larger one keeps out more conditions
# that fit noise, and more that mark small real groups.
_CONDITION_PENALTY = 0.1
# Shadow prices tried under a budget. More come closer to spending it; R needs a fit for each.
_TREE_PRICES = {"builtin": 24, "policytree": 6, "hybrid": 6}


class DecisionList(NamedTuple):
    """A row gets the arm, by number, of the first rule set that it meets (Rivest 1987)."""

    rules: tuple[tuple[RuleSet, int], ...]
    otherwise: int

    def arms(self, rows: Rows) -> np.ndarray:
        arms = np.array([*(arm for _, arm in self.rules), self.otherwise])
        return arms[first_met([rule_set for rule_set, _ in self.rules], rows)]


@dataclass(frozen=True)
class PolicyProblem:
    """What an assignment is chosen from. The arrays are (training rows, arms), 0 for the control.

    `values` are the calibrated ITEs, and `scores` the doubly robust scores. `costs` are scaled so
    that the most costly arm's have a mean of 1. `std_error` is the mean standard error of the arms'
    ATEs.
    """

    values: np.ndarray
    scores: np.ndarray
    costs: np.ndarray
    budget: float
    std_error: float


class Assigner:
    """Finds the decision list that gains most within the budget.

    Entries are put at the head of the list one at a time, each the best that the frontier's
    search finds for any arm. Then each is sought again, given the others, and in other orders.

    Under a budget, gains are first net of the shadow price that would just exhaust it row by row.
    """

    def __init__(self, study: Study, problem: PolicyProblem, plan: Plan) -> None:
        self._study = study
        self._problem = problem
        self._plan = plan
        self._rows = Rows(study.covariates)
        self._each = np.arange(len(study))
        self._weights = study.sample.row_weights / study.sample.row_weights.sum()
        self._conditions = conditions_for(study.covariates, plan.search, study.table)
        given = plan.search
        self._options = SearchOptions(
            max_length=given.max_length,
            max_complexity=min(given.max_complexity, _MOST_CONDITIONS),
            min_share=given.min_share,
            effort=max(given.effort * _EFFORT, 0.001),
            min_rule_share=given.min_rule_share,
            seed=given.seed,
            n_jobs=given.n_jobs,
        )
        self._free = np.flatnonzero(~problem.costs.any(axis=0))  # arms; the control is one
        self._shadow = self._shadow_price()
        self._penalty = _CONDITION_PENALTY * problem.std_error

    def _returns(self) -> np.ndarray:
        """For each row, the most that a unit of cost adds to the best that it can have for free."""
        values = self._problem.values
        costs = self._problem.costs
        added = values - np.where(costs == 0, values, -np.inf).max(axis=1, keepdims=True)
        return np.divide(added, costs, out=np.zeros_like(added), where=costs > 0).max(axis=1)

    def _total(self, matrix: np.ndarray, arms: np.ndarray) -> float:
        """The weighted mean of each row's entry for its arm, in a (rows, arms) matrix."""
        return float(self._weights @ matrix[self._each, arms])

    def _affordable(self, arms: np.ndarray) -> bool:
        return self._total(self._problem.costs, arms) <= self._problem.budget + 1e-12

    def _shadow_price(self) -> float:
        """The budget's Lagrange multiplier, by bisection: the price of a unit of cost at which
        giving each row its best arm, net of cost, just exhausts the budget."""
        values = self._problem.values
        costs = self._problem.costs
        low = 0.0
        high = float(self._returns().max())
        if self._affordable(values.argmax(axis=1)):
            return 0.0
        for _ in range(30):  # halvings, to a billionth of the range
            price = (low + high) / 2
            if self._affordable((values - price * costs).argmax(axis=1)):
                high = price
            else:
                low = price
        return low

    def best_arm(self) -> tuple[int, float, int]:
        """The arm that gains most if given to all, or at random to as many as the budget allows;
        that share; and the best free arm, which the rest get (0 if there are none)."""
        gains = self._weights @ self._problem.scores
        costs = self._weights @ self._problem.costs
        rest = int(self._free[np.argmax(gains[self._free])])
        shares = np.minimum(self._problem.budget / costs.clip(1e-300), 1)
        arm = int(np.argmax(shares * (gains - gains[rest])))
        return arm, float(shares[arm]), rest if shares[arm] < 1 else 0

    def assignment(self) -> DecisionList:
        arm, share, rest = self.best_arm()
        starts = dict.fromkeys([arm if share == 1 else rest, 0])
        lists = [self._grown(DecisionList((), start)) for start in starts]
        # Two entries that share a cut can hold each other at the wrong one; a tree cannot.
        tree = self.tree(self._problem.values, "builtin")
        to_beat = max(map(self._penalized_value, lists))
        if self._penalized_value(tree) > to_beat and self._within_limits(tree):
            lists.append(self._grown(tree))
        return self._reordered(max(lists, key=self._penalized_value))

    def _within_limits(self, policy: DecisionList) -> bool:
        limits = self._options
        return all(
            rule_set.complexity <= limits.max_complexity
            and self._weights @ rule_set.covers(self._rows) >= limits.min_share
            and len(rule) <= limits.max_length
            and self._weights @ rule.covers(self._rows) >= limits.min_rule_share
            for rule_set, _ in policy.rules
            for rule in rule_set.rules
        )

    def _penalized_value(self, policy: DecisionList) -> float:
        """The mean calibrated ITE of the arms assigned, less a penalty for each condition."""
        conditions = sum(rule_set.complexity for rule_set, _ in policy.rules)
        gain = self._total(self._problem.values, policy.arms(self._rows))
        return gain - self._penalty * conditions

    def _grown(self, policy: DecisionList) -> DecisionList:
        """The list with entries put at its head for as long as they gain, and then refined."""
        arms = range(self._problem.values.shape[1])
        while len(policy.rules) < _MOST_ENTRIES:
            longer = self._with_entry(policy, place=0, arms=arms, price=self._shadow)
            if longer is policy:
                break
            policy = longer
        if self._shadow and not policy.rules:  # nothing repays that price, but the budget is there
            policy = self._with_entry(policy, place=0, arms=arms, price=0.0)
        return self._refined(policy) if len(policy.rules) > 1 or self._shadow else policy

    def _refined(self, policy: DecisionList) -> DecisionList:
        """Each entry sought again given the others, from the last to the first."""
        for place in reversed(range(len(policy.rules))):
            others = policy._replace(rules=policy.rules[:place] + policy.rules[place + 1 :])
            arm = policy.rules[place][1]
            again = self._with_entry(others, place, arms=[arm], price=0.0)
            if self._affordable(again.arms(self._rows)):
                policy = max(policy, again, key=self._penalized_value)
        return policy

    def _reordered(self, policy: DecisionList) -> DecisionList:
        """The best of the list and its refinements with each later entry moved to the head.

        An early entry must spend conditions to leave out the rows of a later one, which the other
        order leaves out for free. No change to a single entry finds that.
        """
        rules = policy.rules
        lists = [policy]
        for place in range(1, len(rules)):
            moved = (rules[place], *rules[:place], *rules[place + 1 :])
            refined = self._refined(policy._replace(rules=moved))
            if self._affordable(refined.arms(self._rows)):
                lists.append(refined)
        return max(lists, key=self._penalized_value)

    def _with_entry(
        self, policy: DecisionList, place: int, arms: Iterable[int], price: float
    ) -> DecisionList:
        """The list with the best entry at that place, if any gains more than the penalty on its
        conditions plus `price` x its spending."""
        problem = self._problem
        current = policy.arms(self._rows)
        earlier = self._rows.masks([rule_set for rule_set, _ in policy.rules[:place]]).any(axis=0)
        room = problem.budget - self._total(problem.costs, current) + 1e-12
        best = policy
        most = 0.0

        def change(matrix: np.ndarray, arm: int) -> np.ndarray:
            """(rows,): what moving to the arm adds, for those whom no earlier entry takes."""
            return (matrix[:, arm] - matrix[self._each, current]) * ~earlier

        for arm in arms:
            gain = change(problem.values, arm)
            cost = change(problem.costs, arm)
            if self._weights @ (gain - price * cost).clip(0) <= most + self._penalty:
                continue
            net = gain - self._shadow * cost
            conditions = self._conditions_for(net, scores=change(problem.scores, arm))
            summands = self._weights * cost, self._weights * gain
            entries, sums = search_totals(conditions, net, self._weights, summands, self._options)
            spent = sums.real  # the search adds up both summands as one complex number
            gained = sums.imag
            complexity = conditions.freedom_of(entries)
            penalized_gain = gained - price * spent - self._penalty * complexity
            penalized_gain[spent > room] = -np.inf
            if penalized_gain.max(initial=0) > most:
                entry = conditions.rule_set(entries[penalized_gain.argmax()].tolist()), arm
                rules = (*policy.rules[:place], entry, *policy.rules[place:])
                best = policy._replace(rules=rules)
                most = penalized_gain.max()
        return best

    def _conditions_for(self, gains: np.ndarray, scores: np.ndarray) -> ConditionSet:
        """The conditions, with the sets of a category's levels that these gains suggest."""
        study = self._study
        observed = scores, study.sample.variance_clusters
        by_level = level_scores(study.covariates, gains, self._weights, observed)
        if not by_level:
            return self._conditions
        refinements = Refinements(by_level)
        return conditions_for(study.covariates, self._plan.search, study.table, refinements)

    def tree(self, rewards: np.ndarray, solver: str) -> DecisionList:
        """The best tree of depth two. Under a budget, the best within it over a sweep of prices."""
        costs = self._problem.costs
        prices = np.zeros(1)
        if np.isfinite(self._problem.budget):
            quantiles = np.linspace(0, 1, _TREE_PRICES[solver])
            prices = np.unique([0, *np.quantile(self._returns(), quantiles)])
        weights = self._weights[:, None]
        with Workers(self._options.n_jobs) as workers:
            trees = arm_trees(
                self._conditions,
                rewards=weights * rewards,
                costs=weights * costs,
                prices=prices,
                solver=solver,
                workers=workers,
            )
        lists = [_as_list(tree) for tree in trees]
        lists += [DecisionList((), arm) for arm in self._free.tolist()]
        affordable = []
        totals = []
        for policy in lists:
            arms = policy.arms(self._rows)
            if self._affordable(arms):
                affordable.append(policy)
                totals.append(self._total(rewards, arms))
        return affordable[int(np.argmax(totals))]


def _as_list(by_arm: list[RuleSet]) -> DecisionList:
    """A tree's rule set for each arm, as a list. The arm with the longest one needs no entry."""
    used = [arm for arm, rule_set in enumerate(by_arm) if rule_set.rules]
    used.sort(key=lambda arm: by_arm[arm].complexity)
    return DecisionList(tuple((by_arm[arm], arm) for arm in used[:-1]), otherwise=used[-1])
