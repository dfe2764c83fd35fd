"""What covariates say of the scores' noise: a small tree for its spread, and the chances of
treatment that weights may make up for."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special
from sklearn.linear_model import LogisticRegression
from sklearn.tree import DecisionTreeRegressor

from ..base.arrays import means_by, sampled_rows
from ..base.matrices import Matrix, for_each_row
from .forward_selection import predictors
from .sizes import SUMMARY_ROWS

# A few large leaves are enough for that. `_LEAST_LEAF` is a share of the rows.
MOST_LEAVES = 4
_LEAST_LEAF = 0.05


def variance_tree(features: Matrix, squares: np.ndarray) -> DecisionTreeRegressor:
    """The best split of any leaf comes first. Each must pass twice Schwarz's (1978) penalty, since
    its place is chosen too. `features` is (rows, features), and `squares` is (rows,)."""
    rows = sampled_rows(len(squares), SUMMARY_ROWS)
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


class ArmChances(NamedTuple):
    """A logit on the `chosen` features, and on the log odds of the design's chances."""

    chosen: np.ndarray
    slopes: np.ndarray
    intercept: float

    @classmethod
    def of(cls, features: Matrix, treated: np.ndarray, chance: np.ndarray) -> ArmChances | None:
        """None unless forward selection finds features that predict the arm."""
        rows = sampled_rows(len(chance), SUMMARY_ROWS)
        some = features[rows]
        chosen = predictors(some - some.mean(axis=0), (treated - chance)[rows])
        if not len(chosen):
            return None
        log_odds = special.logit(chance)
        spreads = [features[:, column].std() for column in chosen] + [log_odds.std()]
        scales = np.maximum(spreads, 0.01)  # which keeps a constant column finite
        regressors = np.column_stack([some[:, chosen], log_odds[rows]])
        model = LogisticRegression(max_iter=1000).fit(regressors / scales, treated[rows])
        return cls(chosen, model.coef_[0] / scales, float(model.intercept_[0]))

    def __call__(self, features: Matrix, chance: np.ndarray) -> np.ndarray:
        """With odds of at most 99 either way."""
        log_odds = self.intercept + self.slopes[-1] * special.logit(chance)
        for column, slope in zip(self.chosen, self.slopes[:-1], strict=True):
            log_odds += slope * features[:, column]
        return special.expit(log_odds).clip(0.01, 0.99)
