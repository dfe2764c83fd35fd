"""grf's forests and policytree's trees."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from .session import RBridgeError, call, require


@dataclass(frozen=True)
class CausalForest:
    """Out-of-bag ITEs and doubly robust scores for the rows fitted, and ITEs for new rows."""

    oob: np.ndarray
    scores: np.ndarray
    new: np.ndarray | None
    version: str


def causal_forest(
    features: np.ndarray,
    outcome: np.ndarray,
    treated: np.ndarray,
    *,
    propensity: float | np.ndarray | None = None,
    clusters: np.ndarray | None = None,
    weights: np.ndarray | None = None,
    new_features: np.ndarray | None = None,
    n_trees: int = 2000,
    min_leaf: int = 5,
    alpha: float = 0.05,
    seed: int = 0,
    threads: int | None = None,
) -> CausalForest:
    """`grf::causal_forest`. Features may hold NaN; clusters are whole numbers."""
    version = require("grf")
    # In the order of the parameters in bridge.R.
    fit = call(
        "causal_forest",
        features,
        outcome,
        treated,
        propensity,
        clusters,
        weights,
        new_features,
        n_trees,
        min_leaf,
        alpha,
        seed,
        threads,
    )
    new = None if fit["new"] is None else np.array(fit["new"])
    return CausalForest(np.array(fit["oob"]), np.array(fit["scores"]), new, version)


def regression_forest(
    features: np.ndarray,
    scores: np.ndarray,
    *,
    clusters: np.ndarray | None = None,
    weights: np.ndarray | None = None,
    new_features: np.ndarray | None = None,
    n_trees: int = 2000,
    min_leaf: int = 5,
    alpha: float = 0.05,
    seed: int = 0,
    threads: int | None = None,
) -> CausalForest:
    """`grf::regression_forest` of scores whose mean, given the features, is the effect."""
    version = require("grf")
    fit = call(
        "regression_forest",
        features,
        scores,
        clusters,
        weights,
        new_features,
        n_trees,
        min_leaf,
        alpha,
        seed,
        threads,
    )
    new = None if fit["new"] is None else np.array(fit["new"])
    return CausalForest(np.array(fit["oob"]), scores, new, version)


def policy_tree(
    features: np.ndarray, rewards: np.ndarray, *, depth: int = 2, hybrid: bool = False
) -> dict[str, Any]:
    """`policy_tree` or `hybrid_policy_tree`, with a reward of 0 for control; see `read_tree`.

    `rewards` is a vector, or has a column for each further action.
    """
    require("policytree")
    return _plain_tree(call("policy_tree", features, rewards, depth, hybrid))


def read_tree(tree: Any) -> dict[str, Any]:
    """A policytree object held by rpy2, as {"columns": names, "nodes": nodes}.

    The nodes are policytree's `$nodes`, each a dict: `is_leaf` and `action` (1 is control, 2 is
    treated), or `split_variable`, `split_value`, `left_child` and `right_child`, counted from 1.
    """
    parts = call("tree_parts", tree)
    if parts["actions"] != [2]:
        raise RBridgeError(f"The tree has {parts['actions'][0]} actions; a rule set needs two.")
    return _plain_tree(parts)


def _plain_tree(parts: dict[str, Any]) -> dict[str, Any]:
    nodes = [{key: value[0] for key, value in node.items()} for node in parts["nodes"]]
    return {"columns": parts["columns"], "nodes": nodes}
