"""A small regression tree for the scores' squares, which shows gross differences in spread."""

from __future__ import annotations

import numpy as np
from sklearn.tree import DecisionTreeRegressor

from ..base.arrays import means_by, sampled_rows
from ..base.matrices import Matrix, for_each_row

# A few large leaves are enough for that. `_LEAST_LEAF` is a share of the rows.
MOST_LEAVES, _LEAST_LEAF = 4, 0.05
_ROWS = 20_000  # enough to show such differences


def variance_tree(features: Matrix, squares: np.ndarray) -> DecisionTreeRegressor:
    """The best split of any leaf comes first. Each must pass twice Schwarz's (1978) penalty, since
    its place is chosen too. `features` is (rows, features), and `squares` is (rows,)."""
    rows = sampled_rows(len(squares), _ROWS)
    target = squares[rows] / (squares[rows].std() or 1)
    tree = DecisionTreeRegressor(
        max_leaf_nodes=MOST_LEAVES,
        min_samples_leaf=_LEAST_LEAF,
        min_impurity_decrease=2 * np.log(len(target)) / len(target),
        random_state=0,
    )
    return tree.fit(features[rows], target)


def leaves(features: Matrix, tree: DecisionTreeRegressor) -> np.ndarray:
    """Each row's leaf, numbered from 0."""
    if not len(features):  # as in a block with no usable row
        return np.zeros(0, dtype=np.uint8)
    is_leaf = tree.tree_.children_left < 0
    number_of_node = (np.cumsum(is_leaf) - 1).astype(np.uint8)
    return for_each_row(features, lambda block: number_of_node[tree.apply(block)])


def tree_variances(features: Matrix, residuals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Squared scores pooled in the tree's leaves, over both arms. With even noise there is no
    split, and this is the variance that the design expects over all assignments."""
    squares = (residuals / weights) ** 2
    leaf = leaves(features, variance_tree(features, squares))
    return weights**2 * means_by(leaf, squares, weights**2)[leaf]
