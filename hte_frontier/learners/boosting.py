"""Least-squares boosting of shallow trees (Friedman 2001), on binned features.

It only corrects a linear fit, so its settings give up some accuracy for speed. It is tested against
scikit-learn's `HistGradientBoostingRegressor`, which spends far longer in Python than a small fit
takes.
"""

from __future__ import annotations

import numpy as np

from ..base.compiling import inner_kernel, kernel

_DEPTH = 3  # allows interactions of three features
_FORKS = 2**_DEPTH - 1  # of a tree; fork k leads to the nodes 2k + 1 and 2k + 2
_BINS = 32
_RATE = 0.15
_MOST_TREES = 150
# A fifth of the rows only judge the fit. It stops once so many trees have not lowered half their
# mean squared error by so much, for a target with a variance of 1.
_JUDGING = 0.2
_PATIENCE = 4
_TOLERANCE = 5e-4
_SEED = 2357136044  # what that library makes of random_state=0, so that both judge by the same rows
_LEAST_WEIGHT = 1e-3  # of a leaf, where rows have a mean weight of 1


class Booster:
    """`target` has a variance of about 1, and `weights` a mean of 1."""

    def __init__(self, features: np.ndarray, target: np.ndarray, weights: np.ndarray) -> None:
        order = np.random.RandomState(_SEED).permutation(len(target))
        judging = int(np.ceil(_JUDGING * len(target)))
        order = np.roll(order, -judging)
        n_learning = len(target) - judging
        columns = features.T[:, order]
        target = target[order]
        weights = weights[order]
        cuts = _cuts(columns[:, :n_learning], weights[:n_learning])
        codes = np.empty(features.shape, dtype=np.uint8)
        for j, column in enumerate(columns):
            codes[:, j] = cuts[j].searchsorted(column)
        self._mean = float(np.average(target[:n_learning], weights=weights[:n_learning]))
        forks = np.zeros((_MOST_TREES, _FORKS, 2), dtype=np.int64)
        leaves = np.zeros((_MOST_TREES, _FORKS + 1))
        least_leaf = int(np.clip(len(target) // 30, 10, 30))
        sums = np.empty((_FORKS, len(cuts), _BINS, 3))
        node = np.empty(len(target), dtype=np.uint8)
        residuals = target - self._mean
        judges = slice(n_learning, None)
        losses = []
        for count in range(_MOST_TREES + 1):
            losses.append(residuals[judges] ** 2 @ weights[judges] / weights[judges].sum() / 2)
            stalled = count >= _PATIENCE and (
                min(losses[-_PATIENCE:]) >= losses[-_PATIENCE - 1] - _TOLERANCE
            )
            if stalled or count == _MOST_TREES:
                break
            tree = forks[count], leaves[count]
            _add_tree(codes, residuals, weights, n_learning, least_leaf, sums, node, *tree)
        self._features = forks[:count, :, 0].copy()
        self._leaves = leaves[:count]
        self._cuts = cuts[self._features, forks[:count, :, 1]]

    def __call__(self, features: np.ndarray) -> np.ndarray:
        predicted = np.full(len(features), self._mean)
        trees = self._features, self._cuts, self._leaves
        _predict(np.ascontiguousarray(features), *trees, predicted)
        return predicted


def _cuts(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(features, bins): each bin's upper end. They lie between a column's values if it has few, and
    otherwise at its weighted quantiles. Spare bins, and the last, end at infinity."""
    cuts = np.full((len(columns), _BINS), np.inf)
    for j, ranked in enumerate(np.sort(columns, axis=1)):
        steps = np.flatnonzero(ranked[1:] != ranked[:-1])
        if len(steps) < _BINS:
            cuts[j, : len(steps)] = (ranked[steps] + ranked[steps + 1]) / 2
            continue
        running = np.cumsum(weights[np.argsort(columns[j])] if np.ptp(weights) else weights)
        aims = running[-1] * np.arange(1, _BINS) / _BINS
        ends = (ranked[running.searchsorted(aims, side)] for side in ("left", "right"))
        quantiles = np.unique(sum(ends) / 2)
        cuts[j, : len(quantiles)] = quantiles
    return cuts


@inner_kernel
def _split(sums: np.ndarray, least_leaf: int, fork: np.ndarray) -> None:
    """Set `fork` to the feature and the last bin on the left that explain most. Without a split,
    all bins go left. `sums` is (features, bins, 3): of weighted residuals, weights and rows."""
    total = 0.0
    weight = 0.0
    rows = 0.0
    best = 0.0
    for cell in sums[0]:
        total = total + cell[0]
        weight = weight + cell[1]
        rows = rows + cell[2]
    fork[0] = 0
    fork[1] = _BINS - 1
    for j in range(len(sums)):
        left = 0.0
        left_weight = 0.0
        left_rows = 0.0
        for code in range(_BINS - 1):
            if sums[j, code, 2] == 0:
                continue
            left = left + sums[j, code, 0]
            left_weight = left_weight + sums[j, code, 1]
            left_rows += sums[j, code, 2]
            if rows - left_rows < least_leaf or weight - left_weight < _LEAST_WEIGHT:
                break
            if left_rows >= least_leaf and left_weight >= _LEAST_WEIGHT:
                gain = (left - total * left_weight / weight) ** 2
                gain *= weight / (left_weight * (weight - left_weight))
                if gain > best * (1 + 1e-9):  # so that rounding error breaks no tie
                    best = gain
                    fork[0] = j
                    fork[1] = code


@kernel
def _add_tree(
    codes: np.ndarray,
    residuals: np.ndarray,
    weights: np.ndarray,
    n_learning: int,
    least_leaf: int,
    sums: np.ndarray,
    node: np.ndarray,
    forks: np.ndarray,
    leaves: np.ndarray,
) -> None:
    """Grow a tree on the first `n_learning` rows, a level at a time, and take it off all residuals.
    A left node's sums are its parent's less its sibling's. `sums` and `node` are room to work."""
    flat = sums.reshape(_FORKS, -1)
    for row in range(len(node)):
        node[row] = 0
    for depth in range(_DEPTH):
        first = 2**depth - 1
        stop = 2 ** (depth + 1) - 1
        for fork in range(first, stop):
            for cell in range(flat.shape[1]):
                flat[fork, cell] = 0.0
        for row in range(n_learning):
            if node[row] % 2 == 0:
                into = node[row]
                weight = weights[row]
                value = weights[row] * residuals[row]
                for j in range(codes.shape[1]):
                    at = np.uint64(3 * (j * _BINS + codes[row, j]))
                    flat[into, at] += value
                    flat[into, at + np.uint64(1)] += weight
                    flat[into, at + np.uint64(2)] += 1.0
        for fork in range(first, stop):
            for cell in range(flat.shape[1] * (fork % 2)):
                flat[fork, cell] = flat[fork // 2, cell] - flat[fork + 1, cell]
            _split(sums[fork], least_leaf, forks[fork])
        for row in range(len(node)):
            at_fork = node[row]
            node[row] = 2 * at_fork + 1 + (codes[row, forks[at_fork, 0]] > forks[at_fork, 1])
    for leaf in range(len(leaves)):
        fork = (leaf + _FORKS - 1) // 2
        total = 0.0
        weight = 1e-15
        for code in range(_BINS):
            if (code > forks[fork, 1]) == leaf % 2 and sums[fork, forks[fork, 0], code, 2]:
                total += sums[fork, forks[fork, 0], code, 0]
                weight += sums[fork, forks[fork, 0], code, 1]
        leaves[leaf] = _RATE * total / weight
    for row in range(len(node)):
        residuals[row] -= leaves[node[row] - _FORKS]


@kernel
def _predict(
    rows: np.ndarray, features: np.ndarray, cuts: np.ndarray, leaves: np.ndarray, out: np.ndarray
) -> None:
    one = np.uint64(1)
    for row in range(len(rows)):
        values = rows[row]
        total = 0.0
        for tree in range(len(leaves)):
            node = np.uint64(0)
            for _ in range(_DEPTH):
                right = values[np.uint64(features[tree, node])] > cuts[tree, node]
                node = node + node + one + np.uint64(right)
            total += leaves[tree, node - np.uint64(_FORKS)]
        out[row] += total
