"""Whether a quantity differs between the levels of a category, beyond chance."""

from __future__ import annotations

import numpy as np
from scipy import special

_SIZE = 0.01


def levels_differ(
    level: np.ndarray, values: np.ndarray, weights: np.ndarray, units: np.ndarray
) -> bool:
    """A chi-square test on each level's total, scaled by its own units' squares.

    That scaling keeps a level of one unit, or of one huge value, from counting for much.
    """
    parts = weights * (values - np.average(values, weights=weights))
    count = level.max() + 1
    keys, term = np.unique(units * count + level, return_inverse=True)
    sums = np.bincount(term, parts)
    totals, squares = np.bincount(keys % count, sums), np.bincount(keys % count, sums**2)
    seen = squares > 1e-20 * np.sum((weights * values) ** 2)
    if seen.sum() < 2:
        return False
    return bool(special.chdtrc(seen.sum() - 1, np.sum(totals[seen] ** 2 / squares[seen])) < _SIZE)
