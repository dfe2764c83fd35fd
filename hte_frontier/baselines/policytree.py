"""R's policytree (Sverdrup and others 2020) on the conditions that the search uses."""

from __future__ import annotations

import numpy as np

import r_bridge

from ..base.r_calls import calling_r
from ..search.problem import Problem
from .convert import Branch, Tree, from_nodes


class PolicytreeSolver:
    """Rows with the same codes are merged and their rewards added, which changes no optimum.

    A column of nested cuts goes to R as its codes. Any other split goes as a column that is 0
    where its condition is met, since policytree takes no missing values.
    """

    def __init__(self, problem: Problem, hybrid: bool) -> None:
        self._problem = problem
        self._hybrid = hybrid
        conditions = problem.conditions
        codes = problem.pattern_codes()
        features: list[np.ndarray] = []
        self._conditions: list[list[int]] = []  # for each feature, those met at x <= 0, 1, ...
        for column in range(codes.shape[1]):
            splits = problem.splits[conditions.column[problem.splits] == column]
            failing = np.array([~conditions.codes_met(i)[codes[:, column]] for i in splits])
            if (failing[1:] <= failing[:-1]).all():  # nested cuts
                features.append(failing.sum(axis=0))
                self._conditions.append(list(splits))
            else:
                features += list(failing)
                self._conditions += [[i] for i in splits]
        self._features = np.column_stack(features)

    def work(self, depth: int, n_costs: int) -> float:
        """About how many nanoseconds R needs."""
        rows, columns = self._features.shape
        exact = min(depth, 2) if self._hybrid else depth
        sweeps = float(len(self._problem.splits)) ** (exact - 1) * (depth - exact + 1)
        # The constant is rough. It serves only to warn of, or to avoid, a very long run.
        return 700.0 * n_costs * rows * columns * sweeps

    def solve(self, depth: int, costs: np.ndarray) -> list[Tree]:
        problem = self._problem
        trees = []
        for cost in costs:
            rewards = np.bincount(problem.pattern, problem.weights * (problem.values - cost))
            with calling_r():
                hybrid = self._hybrid and depth > 2
                fit = r_bridge.policy_tree(self._features, rewards, depth=depth, hybrid=hybrid)
            trees.append(self._on_conditions(from_nodes(fit["nodes"], lambda *test: test)))
        return trees

    def solve_arms(self, rewards: np.ndarray) -> list[Tree]:
        """The best tree of depth two for (patterns, arms) of rewards. It is given once for each
        arm, as the tree of the rows that get that arm."""
        with calling_r():
            nodes = r_bridge.policy_tree(self._features, rewards[:, 1:] - rewards[:, :1])["nodes"]
        actions = range(1, rewards.shape[1] + 1)
        return [self._on_conditions(from_nodes(nodes, lambda *test: test, a)) for a in actions]

    def _on_conditions(self, tree: Tree) -> Tree:
        if not isinstance(tree, Branch):
            return tree
        feature, value = tree.split
        yes = self._on_conditions(tree.yes)
        no = self._on_conditions(tree.no)
        return Branch(int(self._conditions[feature][int(value)]), yes, no)
