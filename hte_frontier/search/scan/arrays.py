"""What the scan's kernels are given.

A group is summed in four *lanes*: its share, its scores, and the two measures of their variance
(as drawn, and as the design expects).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

LEVELS = 4  # complexities
# A constant is passed as np.int64, or numba would compile the callee again for its value.
Index = int | np.int64


class Noise(NamedTuple):
    """A row's score is its load times the multiplier of its *piece*, which was assigned as one."""

    pattern: np.ndarray  # (rows,)
    piece: np.ndarray  # (rows,)
    loads: np.ndarray  # (rows,)
    rough: np.ndarray  # (rows,) loads less most of what their piece shares
    spread: np.ndarray  # (pieces,) the multiplier's variance
    centred_spread: np.ndarray  # (pieces,) the same, for loads less their block's mean
    block: np.ndarray  # (pieces,) within which multipliers are permuted
    inverse_size: np.ndarray  # (blocks,) 0 where multipliers are independent
    term: np.ndarray  # (pieces,) its term of the variance as drawn
    n_terms: int
    dependent: bool


class Aim(NamedTuple):
    """With `reach`, merit is a group's lead plus that many standard errors, and not its t."""

    least: float  # share
    most: float
    handicap: float
    reach: float
    complexity: int
    length: int
    beam: int
    all_pairs: bool


class Layout(NamedTuple):
    shares: np.ndarray  # (patterns,)
    signal: np.ndarray  # (patterns,) added to the scores; it sums to 0
    tolls: np.ndarray  # (conditions,) taken off the merit of a rule set that uses them
    firsts: np.ndarray  # (columns + 1,) each column's first condition
    usual: np.ndarray  # (columns,) its most frequent code
    keys: np.ndarray  # (conditions,) equal for cuts of one column in one direction


class Work(NamedTuple):
    lanes: np.ndarray  # (patterns, 4)
    whole: np.ndarray  # (cells, 4) every pattern's table; see `tabulate`
    table: np.ndarray  # (cells, 4)
    square: np.ndarray  # ((most codes + 1) x cells, 4)
    below: np.ndarray  # (most codes + 2, 4, conditions) the square by condition, and a spare
    excess: np.ndarray  # (conditions,)
    singles: np.ndarray  # (4, conditions)
    sums: np.ndarray  # (2, 4) everyone's, and a spare
    masks: np.ndarray  # (6, words)
    entries: np.ndarray  # (4, LEVELS, LEVELS) a job, a candidate, a spare and a parent
    by_piece: np.ndarray  # (3, pieces)
    keys: np.ndarray  # (LEVELS, leaders)
    bars: np.ndarray  # (LEVELS,) the least merit among the leaders
