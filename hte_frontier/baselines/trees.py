"""Growing trees at one cost, or over a sweep of costs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..base import progress, r_calls
from ..base.options import SearchOptions
from ..base.workers import Workers
from ..errors import warn
from ..rules import RuleSet
from ..rules.conditions import ConditionSet
from ..rules.matching import Rows
from ..search.problem import Limits, Problem
from . import solver as builtin
from .convert import on_conditions
from .policytree import PolicytreeSolver

STAGE = "Growing policy trees"
_MINUTE = 6e10  # of work, which is counted in nanoseconds
# What a baseline may take unasked: seconds for ours, minutes for R's, which the user chose.
_BASELINE_WORK = {"builtin": 1.2e10, "policytree": 3 * _MINUTE, "hybrid": 3 * _MINUTE}
# Costs tried, at even quantiles of the ITEs. More trace the trees' frontier more finely; ours
# solves them together, but R needs a fit for each.
_SWEPT_COSTS = {"builtin": 15, "policytree": 4, "hybrid": 4}
MOST_WORK = 24 * 60 * _MINUTE  # a day; a request for more is taken to be a mistake


@dataclass(frozen=True, eq=False)
class PolicyTree:
    """A tree, as the rule set of the rows it treats.

    `reward` is the sum over those rows of weight x (ITE - cost), negated under direction="lower".
    """

    rule_set: RuleSet
    depth: int
    cost: float
    solver: str
    reward: float
    support: int
    share: float
    mean_ite: float


def check_solver(solver: str) -> str:
    """The solver's name for the record; an error if it needs R and R is not ready."""
    if solver == "builtin":
        return "built-in exact solver"
    version = r_calls.require("policytree")
    return f"policytree {version}{' (hybrid above depth 2)' if solver == 'hybrid' else ''}"


class Grower:
    """Grows trees on `rewards`, and describes them by `ite`."""

    def __init__(
        self,
        conditions: ConditionSet,
        rows: Rows,
        rewards: np.ndarray,
        ite: np.ndarray,
        weights: np.ndarray,
        options: SearchOptions,
        solver: str,
        workers: Workers,
    ) -> None:
        self._problem = Problem(conditions, options.sign * rewards, weights, Limits(1, 1))
        self._rows = rows
        self._ite = ite
        self._sign = options.sign
        self._name = solver
        self._solver: builtin.Solver | PolicytreeSolver
        if solver == "builtin":
            self._solver = builtin.Solver(self._problem, workers)
            self.work: Any = partial(builtin.work, self._problem)
        else:
            self._solver = PolicytreeSolver(self._problem, hybrid=solver == "hybrid")
            self.work = self._solver.work

    def grow(self, depth: int, costs: np.ndarray) -> list[PolicyTree]:
        """A tree for each cost."""
        minutes = self.work(depth, len(costs)) / _MINUTE
        if minutes > 1:
            warn(
                f"Trees of depth {depth} will take about {minutes:,.0f} minutes of one core. "
                "A lower depth or n_cuts, or fewer covariates, would be much faster."
            )
        trees = self._solver.solve(depth, self._sign * costs)
        rule_sets = {tree: on_conditions(tree, self._problem.conditions) for tree in set(trees)}
        return [self._described(rule_sets[t], depth, c) for t, c in zip(trees, costs, strict=True)]

    def baselines(self, depths: tuple[int, ...], threshold: float) -> list[list[PolicyTree]]:
        """For each depth: the tree at a cost of `threshold`, then those over a sweep of costs."""
        quantiles = np.arange(1, _SWEPT_COSTS[self._name] + 1) / (_SWEPT_COSTS[self._name] + 1)
        costs = np.append(threshold, np.unique(np.quantile(self._ite, quantiles)))
        feasible = []
        for wanted in depths:
            depth = wanted
            while depth > 1 and self.work(depth, len(costs)) > _BASELINE_WORK[self._name]:
                depth -= 1
            if depth < wanted:
                warn(
                    f"The data is too wide for an exact tree of depth {wanted} in reasonable time, "
                    f"so that baseline has depth {depth}. Fewer covariates or a lower n_cuts would "
                    "allow more."
                )
            feasible.append(depth)
        sweeps = []
        with progress.stage(STAGE) as advance:
            for done, depth in enumerate(dict.fromkeys(feasible), 1):
                sweeps.append(self.grow(depth, costs))
                advance(done / len(feasible))
        return sweeps

    def _described(self, rule_set: RuleSet, depth: int, cost: float) -> PolicyTree:
        treated = rule_set.covers(self._rows)
        weights = self._problem.weights
        gains = weights * (self._problem.values - self._sign * cost)
        mean = np.average(self._ite[treated], weights=weights[treated]) if treated.any() else np.nan
        share = weights[treated].sum() / weights.sum()
        return PolicyTree(
            rule_set=rule_set,
            depth=depth,
            cost=float(cost),
            solver=self._name,
            reward=float(gains[treated].sum()),
            support=int(treated.sum()),
            share=float(share),
            mean_ite=float(mean),
        )
