"""The lasso, with its penalty chosen by Akaike's criterion (Zou, Hastie and Tibshirani 2007).

The path is that of least angle regression (Efron, Hastie, Johnstone and Tibshirani 2004). It is
tested against scikit-learn's `LassoLarsIC`, which is too slow to load and to call for a small scan.
"""

from __future__ import annotations

import numpy as np

from ..base.compiling import inner_kernel, kernel
from .ridge import Linear

_MOST_STEPS = 500  # only bounds the time on very wide data
# A feature with less than this share of its variance left, given the active ones, is collinear.
_COLLINEAR = 1e-9


def lasso(features: np.ndarray, target: np.ndarray) -> Linear:
    """The rows must well exceed the features, since least squares gives the noise's variance."""
    centre, mean, count = features.mean(axis=0), target.mean(), features.shape[1]
    centred, response = features - centre, target - mean
    gram, products, total = centred.T @ centred, response @ centred, response @ response
    values, axes = np.linalg.eigh(gram)
    real = values > _COLLINEAR * values[-1]
    unexplained = total - np.sum((products @ axes[:, real]) ** 2 / values[real])
    noise = max(unexplained, 1e-14 * total) / (len(target) - count - 1)
    path, most = np.zeros((_MOST_STEPS + 1, count)), min(count, _MOST_STEPS) + 1
    spare = np.zeros((most, most)), np.zeros(most, np.int64), np.zeros((4, count + 1))
    path = path[: _follow_path(gram, products.copy(), path, *spare) + 1]
    squares = total - 2 * path @ products + np.sum(path @ gram * path, axis=1)
    slopes = path[np.argmin(squares / noise + 2 * np.count_nonzero(path, axis=1))]
    return Linear(float(mean - centre @ slopes), slopes)


@inner_kernel
def _border(
    gram: np.ndarray, inverse: np.ndarray, active: np.ndarray, size: int, solved: np.ndarray
) -> bool:
    """Extend the inverse Gram matrix of the `size` active features by `active[size]`, unless that
    is collinear with them."""
    new = active[size]
    left = gram[new, new]
    for a in range(size):
        solved[a] = 0.0
        for b in range(size):
            solved[a] += inverse[a, b] * gram[new, active[b]]
        left -= solved[a] * gram[new, active[a]]
    if left <= _COLLINEAR * gram[new, new]:
        return False
    solved[size] = -1.0
    for a in range(size + 1):
        for b in range(size + 1):
            before = inverse[a, b] if a < size and b < size else 0.0
            inverse[a, b] = before + solved[a] * solved[b] / left
    return True


@kernel
def _follow_path(
    gram: np.ndarray,
    correlations: np.ndarray,
    path: np.ndarray,
    inverse: np.ndarray,
    active: np.ndarray,
    spare: np.ndarray,
) -> int:
    """Fill `path` with the slopes at each knot, and return the last knot's place.

    The active features' correlations with the residual are all `level` in size. Each step lowers
    that until another feature reaches it, or an active slope reaches 0.
    """
    count, direction, rates, solved, taken = len(gram), spare[0], spare[1], spare[2], spare[3]
    size, entering, left_at, level = 0, -1, -1, 0.0
    for j in range(count):
        if abs(correlations[j]) > level:
            entering, level = j, abs(correlations[j])
    least = 1e-10 * level  # the rest is rounding error
    for knot in range(len(path) - 1):
        if level <= least:
            return knot
        if entering >= 0:
            active[size], taken[entering] = entering, 1.0
            size += _border(gram, inverse, active, size, solved)
        for j in range(count):
            rates[j] = 0.0
        for a in range(size):
            direction[a] = 0.0
            for b in range(size):
                direction[a] += inverse[a, b] if correlations[active[b]] > 0 else -inverse[a, b]
            for j in range(count):
                rates[j] += direction[a] * gram[active[a], j]
        step, entering, leaving = level, -1, -1
        for j in range(count):
            for sign in (1.0, -1.0):
                closing = 1 - sign * rates[j]
                just_left = j == left_at and sign * correlations[j] > 0
                if not (taken[j] or just_left) and closing > _COLLINEAR:
                    reach = max(level - sign * correlations[j], 0.0) / closing
                    if reach < step:
                        step, entering = reach, j
        for a in range(size):
            reach = -path[knot, active[a]] / direction[a]
            if reach > 0 and reach < step:
                step, entering, leaving = reach, -1, a
        for a in range(size):
            path[knot + 1, active[a]] = path[knot, active[a]] + step * direction[a]
        for j in range(count):
            correlations[j] -= step * rates[j]
        level, left_at = level - step, active[leaving] if leaving >= 0 else -1
        if leaving >= 0:
            path[knot + 1, left_at], taken[left_at] = 0.0, 0.0
            size -= 1
            active[leaving] = active[size]
            for a in range(size):
                _border(gram, inverse, active, a, solved)
    return len(path) - 1
