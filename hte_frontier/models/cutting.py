"""Predictions of econml's trees as they are, or cut back to larger leaves."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..base.matrices import Matrix, chunks


def cut_effects(
    trees: Sequence[Any],
    features: Matrix,
    sizes: Sequence[int],
    seen: Sequence[np.ndarray] | None = None,
) -> np.ndarray:
    """(sizes, rows): each row's effect, if it stops at the last node that has so many rows.

    Every node holds both sides of the normal equations of the outcome's residual on the treatment's
    residual and a constant. They are summed over trees and then solved, as econml does with leaves,
    so the effect is the forest-weighted Cov(Y, W) / Var(W) of Athey, Tibshirani and Wager (2019). A
    tree is left out for the rows that it has `seen`; a row that all have seen gets NaN.
    """
    # X'y has 2 entries and X'X has 4. A last node, with nothing in it, is for the rows seen.
    moments = [np.hstack([tree.precond, tree.jac])[_stops(tree, np.array(sizes))] for tree in trees]
    moments = [np.concatenate([of_tree, np.zeros_like(of_tree[:1])]) for of_tree in moments]
    in_order = [np.sort(rows) for rows in seen or ()]
    effects = np.empty((len(sizes), len(features)))
    for rows in chunks(features):
        block = features[rows]
        sums = np.zeros((len(block), len(sizes), 6))
        for index, tree in enumerate(trees):
            leaves = tree.apply(block)
            if in_order:
                first, last = in_order[index].searchsorted([rows.start, rows.stop])
                leaves[in_order[index][first:last] - rows.start] = tree.node_count
            sums += moments[index][leaves]
        effects[:, rows] = _solved(sums)
    return effects


def _solved(sums: np.ndarray) -> np.ndarray:
    cross_product, outcome, square, treatment, _, count = sums.T
    with np.errstate(invalid="ignore", divide="ignore"):
        centred_square = square - treatment**2 / count
        # Where all of a row's leaves hold one arm, the solution of least norm.
        least_norm = cross_product / (square + count)
        return np.where(
            centred_square > 1e-12 * square,
            (cross_product - outcome * treatment / count) / centred_square,
            least_norm,
        )


def _stops(tree: Any, sizes: np.ndarray) -> np.ndarray:
    """(nodes, sizes): the node itself, or else its nearest ancestor that is large enough."""
    nodes = np.arange(tree.node_count)
    parent, inner = np.zeros_like(nodes), tree.children_left >= 0
    parent[tree.children_left[inner]] = parent[tree.children_right[inner]] = nodes[inner]
    stops = np.where(tree.n_node_samples[:, None] >= sizes, nodes[:, None], parent[:, None])
    for _ in range(int(tree.max_depth).bit_length()):
        stops = np.take_along_axis(stops, stops, axis=0)
    return stops
