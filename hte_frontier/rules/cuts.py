"""Round cut points near a column's quantiles."""

from __future__ import annotations

import math

import numpy as np

from ..base.arrays import distinct_values

_MOST_STEPS = 1e7  # of a grid; finer ones are lost in rounding error
# A cut at a multiple of this many steps is round already, so it may equal a recorded value.
_FINE = 100


def cut_points(values: np.ndarray, n_cuts: int, unit: str = "") -> list[float]:
    """Ascending cuts c for `x < c`, no two of which divide the (finite) values alike.

    A column with few distinct values is cut at every gap. Otherwise each cut is the roundest
    number within half a step of its quantile (and within 5 percentiles of it), and a value that
    fills that whole window is cut off on both sides.

    Recorded values are multiples of some step, such as a year or a cent. Roundness is judged in
    those steps, so that the same rows are parted in any unit. Years that were worked out from days
    are the exception, as 18 years mean more than 6,500 days. So are values in a `unit` that we
    chose, as 30 days mean more than two million seconds.
    """
    ranked = np.sort(values)
    distinct = distinct_values(ranked)
    step = None if unit else _step(distinct)
    if step is None or step == 1 or _is_a_day_in_years(step):
        return _round_cuts(ranked, n_cuts)
    counted = np.round(distinct / step)
    cuts = []
    for cut in np.ceil(_round_cuts(np.round(ranked / step), n_cuts)):
        above = int(np.searchsorted(counted, cut))
        low = distinct[above - 1] if counted[above - 1] == cut - 1 else (cut - 1) * step
        high = distinct[above] if counted[above] == cut else cut * step
        # On a coarse grid 2.25 is as plain as 2.3, and safer; on a fine one 2.29995 is not.
        avoided = np.array([low, high] if cut % _FINE else [])
        cuts.append(_roundest(float(low + 1e-6 * step), float(high), float(high), avoided))
    return cuts


def _is_a_day_in_years(step: float) -> bool:
    powers = np.log10(step * np.array([365, 365.25]))
    return bool(np.isclose(powers, np.round(powers), rtol=0, atol=1e-9).any())


def _step(distinct: np.ndarray) -> float | None:
    """The largest number of which all values are multiples, if one is in sight."""
    largest = np.abs(distinct).max()
    if len(distinct) < 2 or not 1e-290 < largest < 1e290:
        return None
    gaps = np.diff(distinct)
    # The same value reached by two sums can differ in its last digit.
    least = gaps.min(where=gaps > 1e-12 * largest, initial=largest)
    for divisions in range(1, 101):
        count = round(largest / least * divisions)
        if count > _MOST_STEPS:
            break
        step = largest / count
        tries = (values / step for values in (distinct[:: len(distinct) // 8 + 1], distinct))
        if all(np.abs(steps - np.round(steps)).max() < 1e-7 for steps in tries):
            return float(step)
    return None


def _round_cuts(ranked: np.ndarray, n_cuts: int) -> list[float]:
    """The roundest cut in a window about each quantile of the sorted values: see `cut_points`."""
    distinct = distinct_values(ranked)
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
