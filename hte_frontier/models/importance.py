"""Which columns a regression tree splits on. scikit-learn's tree gives the same, but takes a second
to load, and a run with the fast forest has no other use for it."""

from __future__ import annotations

import numpy as np

from ..base.compiling import kernel


def importances(
    codes: np.ndarray, target: np.ndarray, weights: np.ndarray, n_leaves: int, least_leaf: int
) -> np.ndarray:
    """Each column's share of the fall in squared error. `codes` is (rows, columns) of small whole
    numbers, and the best split of any leaf comes first."""
    target = target - np.average(target, weights=weights)
    codes, gains = np.ascontiguousarray(codes, dtype=np.intp), np.zeros(codes.shape[1])
    sums = np.empty((codes.shape[1], codes.max() + 1, 3))

    def offer(rows: np.ndarray) -> tuple[float, int, int, np.ndarray]:
        return (*_best_split(codes, target, weights, rows, least_leaf, sums), rows)

    offers = [offer(np.flatnonzero(weights))]
    noise = 1e-12 * (weights @ target**2)  # a gain that is only rounding error
    while len(offers) < n_leaves:
        gain, column, cut, rows = offers.pop(max(range(len(offers)), key=lambda k: offers[k][0]))
        if gain <= noise:
            break
        gains[column] += gain
        below = codes[rows, column] <= cut
        offers += [offer(rows[below]), offer(rows[~below])]
    return gains / (gains.sum() or 1.0)


@kernel
def _best_split(
    codes: np.ndarray,
    target: np.ndarray,
    weights: np.ndarray,
    rows: np.ndarray,
    least_leaf: int,
    sums: np.ndarray,
) -> tuple[float, int, int]:
    """The gain, the column, and the last code on the lower side. `sums` is room for each code's
    count, weight and weighted target. It costs O(columns x (rows + codes))."""
    sums[:] = 0
    weight = total = 0.0
    for row in rows:
        weight += weights[row]
        total += weights[row] * target[row]
        for column in range(codes.shape[1]):
            sums[column, codes[row, column], 0] += 1
            sums[column, codes[row, column], 1] += weights[row]
            sums[column, codes[row, column], 2] += weights[row] * target[row]
    best = 0.0, 0, 0
    for column in range(codes.shape[1]):
        count = weight_below = total_below = 0.0
        for code in range(sums.shape[1]):
            count += sums[column, code, 0]
            weight_below += sums[column, code, 1]
            total_below += sums[column, code, 2]
            if least_leaf <= count <= len(rows) - least_leaf and weight_below < weight:
                gap = total_below - total * weight_below / weight
                gain = gap**2 * weight / (weight_below * (weight - weight_below))
                if gain > best[0]:
                    best = gain, column, code
    return best
