"""The built-in tree solver and the conversion of trees, without R."""

import json
from functools import cache

import numpy as np
import pandas as pd
import pytest

import hte_frontier as hf
from benchmarks.brute_force import small_problem
from tests.helpers import FIXTURES, conditions_of

RECORDED = json.loads((FIXTURES / "policytree.json").read_text())


def naive_reward(X, rewards, depth):
    masks = [condition.covers(X) for condition in conditions_of(X).conditions]

    @cache
    def best(key, depth):
        rows = np.frombuffer(key, dtype=bool)
        splits = [
            [best((rows & side).tobytes(), depth - 1) for side in (m, ~m)] for m in masks if depth
        ]
        return max(0, rewards[rows].sum(), *map(sum, splits))

    return best(np.ones(len(X), dtype=bool).tobytes(), depth)


@pytest.mark.parametrize(
    ("seed", "depth"), [(0, 1), (1, 2), (2, 2), (3, 3), (4, 3), (5, 4), (7, 5)]
)
def test_the_solver_equals_brute_force(seed, depth):
    X, ite, weights = small_problem(seed, weighted=seed % 3 == 0)
    cost = float(np.median(ite))
    tree = hf.policy_tree(X, ite, depth=depth, cost=cost, weights=weights)
    rewards = weights * (ite - cost)
    assert tree.reward == pytest.approx(naive_reward(X, rewards, depth))
    assert rewards[hf.RuleSet.parse(str(tree.rule_set)).covers(X)].sum() == pytest.approx(
        tree.reward
    )
    assert max(map(len, tree.rule_set.rules)) <= depth and tree.solver == "builtin"
    mirrored = hf.policy_tree(X, -ite, depth=depth, cost=-cost, weights=weights, direction="lower")
    assert mirrored.rule_set == tree.rule_set


@pytest.mark.parametrize("seed", range(3))
def test_depth_four_is_the_same_without_its_table_of_pairs(seed, monkeypatch):
    X, ite, weights = small_problem(seed, weighted=seed == 0)
    options = {"depth": 4, "cost": float(np.median(ite)), "weights": weights}
    tabled = hf.policy_tree(X, ite, **options)
    monkeypatch.setattr("hte_frontier.baselines.solver._MOST_SPLITS", 0)
    assert hf.policy_tree(X, ite, **options).rule_set == tabled.rule_set
    assert tabled.reward == pytest.approx(naive_reward(X, weights * (ite - options["cost"]), 4))


def test_first_splits_may_be_shared_among_threads(trial, monkeypatch):
    X, ite = trial[["age", "region", "income"]], trial.Y - trial.Y.mean()
    whole = hf.policy_tree(X, ite)
    monkeypatch.setattr("hte_frontier.baselines.solver._TASK_WORK", 1)
    assert hf.policy_tree(X, ite).rule_set == whole.rule_set


def test_one_leaf_and_needless_splits():
    data = hf.simulate.discrete()
    X = data.iloc[:, :10]
    assert str(hf.policy_tree(X, data.tau, cost=-1).rule_set) == "everyone"
    assert str(hf.policy_tree(X, data.tau, cost=8).rule_set) == "no one"
    assert hf.policy_tree(X, X.A | X.B, cost=0.5, depth=4).rule_set == hf.RuleSet.parse(
        "A = 1 OR B = 1"
    )


def test_the_four_optimal_rewards_on_job_corps(data_file):
    data = pd.read_csv(data_file("jobcorps_binary.csv")).query("train == 1")
    rewards = [hf.policy_tree(data.iloc[:, :24], data.cate, depth=d).reward for d in (1, 2, 3, 4)]
    assert rewards == pytest.approx(
        [69462.311755, 70943.462458, 71904.176929, 72696.371733], abs=1e-6
    )


def test_wide_data_gets_a_shallower_baseline_and_a_note(quick):
    data = hf.simulate.continuous()
    with pytest.warns(hf.HTEFrontierWarning, match="too wide for an exact tree of depth 4"):
        result = quick(data, covariates="X*", ite="tau", tree_depths=(2, 4))
    assert result.trees.depth.max() < 4
    with pytest.raises(hf.InputError, match="more than a day"):
        hf.policy_tree(data.iloc[:, :10], data.tau, depth=6)


@pytest.mark.parametrize("tree", RECORDED["trees"], ids=lambda tree: tree["call"])
def test_recorded_policytree_structures(tree):
    """The fixture holds `$nodes` and `predict` from real runs; test_r_bridge.py records it."""
    rows = pd.DataFrame(RECORDED["rows"])
    assert (hf.rule_set_from_tree(tree).covers(rows) + 1).tolist() == tree["actions"]


def test_a_malformed_tree_is_refused():
    loop = {
        "is_leaf": False,
        "split_variable": 1,
        "split_value": 0,
        "left_child": 1,
        "right_child": 1,
    }
    for tree in (
        {"nodes": [loop], "columns": ["x"]},
        {"nodes": [{"is_leaf": True, "action": 3}]},
        5,
    ):
        with pytest.raises(hf.InputError, match="not a two-action policytree"):
            hf.rule_set_from_tree(tree)
