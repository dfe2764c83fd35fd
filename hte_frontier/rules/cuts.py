"""Round cut points near a column's quantiles."""

from __future__ import annotations

import math

import numpy as np


def cut_points(values: np.ndarray, n_cuts: int) -> list[float]:
    """Ascending cuts c for `x < c`, no two of which divide the (finite) values alike.

    A column with few distinct values is cut at every gap. Otherwise each cut is the roundest
    number within half a step of its quantile (and within 5 percentiles of it), and a value that
    fills that whole window is cut off on both sides.
    """
    ranked = np.sort(values)
    distinct = ranked[np.append(True, ranked[1:] != ranked[:-1])]
    windows: list[tuple[float, float, float]] = []  # low, high, aim

    def add_gap(below: int) -> None:
        if 0 <= below < len(distinct) - 1:
            windows.append((distinct[below], distinct[below + 1], distinct[below + 1]))

    if len(distinct) <= n_cuts + 1:
        for below in range(len(distinct) - 1):
            add_gap(below)
    else:
        reach = min(0.5 / (n_cuts + 1), 0.05)
        for step in range(1, n_cuts + 1):
            shares = step / (n_cuts + 1) + np.array([-reach, reach, 0.0])
            low, high, aim = ranked[(shares * len(ranked)).astype(int)]
            if low < high:
                windows.append((low, high, aim))
            else:
                heap = int(np.searchsorted(distinct, low))
                add_gap(heap - 1)
                add_gap(heap)
    cuts = [_roundest(float(low), float(high), float(aim), distinct) for low, high, aim in windows]
    by_rank = {int(np.searchsorted(distinct, cut)): cut for cut in reversed(cuts)}
    return sorted(by_rank.values())


def _roundest(low: float, high: float, aim: float, distinct: np.ndarray) -> float:
    """The number in (low, high] with the fewest digits, and of those the nearest to `aim`."""
    if low < 0 <= high:
        return 0.0
    top = min(math.floor(math.log10(max(abs(low), abs(high)))), 306)
    for power in range(top, max(top - 16, -300), -1):
        for step in (10, 5):
            nearest = round(aim / (step * 10.0 ** (power - 1)))
            cuts = [float(f"{(nearest + shift) * step}e{power - 1}") for shift in (0, -1, 1)]
            fitting = [cut for cut in cuts if low < cut <= high and not _fragile(cut, distinct)]
            if fitting:
                return min(fitting, key=lambda cut: abs(cut - aim))
    return high


def _fragile(cut: float, distinct: np.ndarray) -> bool:
    """Whether rows lie on a cut such as 0.7, and would change sides as Stata's 4-byte floats."""
    if cut == int(cut) or abs(cut) > 1e30 or float(np.float32(cut)) == cut:
        return False
    first, last = np.searchsorted(distinct, [cut - abs(cut) * 1e-7, cut + abs(cut) * 1e-7])
    return bool(last > first)
