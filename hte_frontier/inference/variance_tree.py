"""A small regression tree for the scores' squares, which shows gross differences in spread."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..base.arrays import means_by
from ..base.matrices import Matrix

# A few large leaves are enough for that. `_LEAST_LEAF` is a share of the rows.
MOST_LEAVES, _LEAST_LEAF = 4, 0.05
_ROWS = 20_000  # enough to show such differences


class Split(NamedTuple):
    """The rows of `leaf` whose feature is above the cut move to the next new leaf."""

    gain: float
    leaf: int
    feature: int
    cut: float


def variance_splits(features: Matrix, squares: np.ndarray) -> list[Split]:
    """The best split of any leaf comes first. Each must pass twice Schwarz's (1978) penalty, since
    its place is chosen too."""
    rows = slice(None, None, len(squares) // _ROWS + 1)
    columns, target = features[rows].astype(np.float32), squares[rows] / (squares[rows].std() or 1)
    least = int(np.ceil(_LEAST_LEAF * len(target)))
    splits: list[Split] = []
    offers = {0: _best_split(columns, target, 0, least)}
    while (best := max(offers.values())).gain >= max(2 * np.log(len(target)), 1e-9):
        splits.append(best)
        if len(splits) == MOST_LEAVES - 1:
            break
        leaf = leaves(columns, splits)
        for number in (best.leaf, len(splits)):
            inside = leaf == number
            offers[number] = _best_split(columns[inside], target[inside], number, least)
    return splits


def _best_split(features: np.ndarray, target: np.ndarray, leaf: int, least: int) -> Split:
    count, columns = len(target), np.ascontiguousarray(features.T)
    if count < 2 * least:
        return Split(0.0, leaf, 0, 0.0)
    order, below = np.argsort(columns, axis=1), np.arange(least, count - least + 1)
    ranked = np.take_along_axis(columns, order, axis=1)[:, least - 1 : count - least + 1]
    sums = (target - target.mean())[order].cumsum(axis=1)[:, least - 1 : count - least]
    # Values this close are one value, to a standardized 4-byte float.
    gains = sums**2 * (count / (below * (count - below))) * (ranked[:, 1:] > ranked[:, :-1] + 1e-7)
    feature, place = divmod(int(gains.round(9).argmax()), len(below))
    cut = float(ranked[feature, place : place + 2].mean(dtype=float))
    return Split(float(gains[feature, place]), leaf, feature, cut)


def leaves(features: Matrix, splits: list[Split]) -> np.ndarray:
    """Each row's leaf."""
    leaf = np.zeros(len(features), dtype=np.uint8)
    for number, split in enumerate(splits, 1):
        column = features[:, split.feature].astype(np.float32)
        leaf[(leaf == split.leaf) & (column > np.float64(split.cut))] = number
    return leaf


def tree_variances(features: Matrix, residuals: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Squared scores pooled in the tree's leaves, over both arms. With even noise there is no
    split, and this is the variance that the design expects over all assignments."""
    squares = (residuals / weights) ** 2
    leaf = leaves(features, variance_splits(features, squares))
    return weights**2 * means_by(leaf, squares, weights**2)[leaf]
