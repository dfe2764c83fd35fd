"""The optimal policy tree of depth two over several arms (Zhou, Athey and Wager 2023)."""

from __future__ import annotations

import numpy as np

from ..base.workers import Workers
from ..rules import RuleSet
from ..rules.conditions import ConditionSet
from ..search.problem import Limits, Problem
from ..search.score_kernels import score_conditions
from .convert import Branch, Tree, on_conditions
from .policytree import PolicytreeSolver


def arm_trees(
    conditions: ConditionSet,
    rewards: np.ndarray,
    costs: np.ndarray,
    prices: np.ndarray,
    solver: str,
    workers: Workers,
) -> list[list[RuleSet]]:
    """For each shadow price, the rule set of each arm in the tree with the most reward less price x
    cost.

    `rewards` and `costs` are (rows, arms), and hold any weights.
    """
    ones = np.ones(len(rewards))
    problem = Problem(conditions, ones, ones, Limits(1, 1))
    by_arm = zip(costs.T, rewards.T, strict=True)
    pairs = np.array([problem.merged(cost, reward) for cost, reward in by_arm])  # (arms, patterns)
    if solver == "builtin":
        trees = _solved(problem, pairs, prices, workers)
    else:
        solve = PolicytreeSolver(problem, hybrid=False).solve_arms
        trees = [solve((pairs.imag - price * pairs.real).T) for price in prices]
    return [[on_conditions(arm_tree, conditions) for arm_tree in tree] for tree in trees]


def _solved(
    problem: Problem, pairs: np.ndarray, prices: np.ndarray, workers: Workers
) -> list[list[Tree]]:
    """For each price, and each arm, the tree of the rows that get that arm. It takes O(splits x
    arms x (rows x columns + splits x prices))."""
    data = problem.data
    splits = problem.splits
    spans = np.vstack([problem.span_of_everyone, data.spans[splits]])

    def scored(mask: np.ndarray) -> np.ndarray:
        """(prices, arms, 1 + splits): the net reward of the mask's rows, and of each split's."""
        table = np.empty(data.joint.size, complex)
        out = np.empty((len(pairs), len(spans)), complex)
        for arm_pairs, row in zip(pairs, out, strict=True):
            score_conditions(mask, arm_pairs, data.joint, spans, table, row)
        return out.imag - prices[:, None, None] * out.real

    whole = scored(data.everyone)
    tie = 1e-12 * np.abs(pairs).sum()  # rewards closer than this differ by rounding

    def stumps(first: int) -> np.ndarray:
        """(sides, 4, prices): each side's best reward, its second split and that one's two arms."""
        inside = scored(data.bits[first])
        each = np.arange(len(prices))
        found = []
        for met in (inside, whole - inside):
            unmet = met[:, :, :1] - met
            reward = met.max(axis=1) + unmet.max(axis=1)
            second = (reward >= reward.max(axis=1, keepdims=True) - tie).argmax(axis=1)
            arm_if_met = met[each, :, second].argmax(axis=1)
            arm_if_unmet = unmet[each, :, second].argmax(axis=1)
            found.append([reward[each, second], second, arm_if_met, arm_if_unmet])
        return np.array(found)

    by_first = np.array(workers.map(stumps, splits))

    def tree(price: int, arm: int) -> Tree:
        first = int(by_first[:, :, 0, price].sum(axis=1).argmax())
        sides: list[Tree] = []
        for second, if_met, if_unmet in by_first[first, :, 1:, price].astype(int).tolist():
            if second == 0:  # the span of everyone, so no split
                sides.append(if_met == arm)
            else:
                sides.append(Branch(int(splits[second - 1]), yes=if_met == arm, no=if_unmet == arm))
        return Branch(int(splits[first]), yes=sides[0], no=sides[1])

    return [[tree(price, arm) for arm in range(len(pairs))] for price in range(len(prices))]
