"""A group's merit: its t statistic, less a handicap for its size and its conditions' tolls.

Sums of lanes take rows as independent. Where they are not, `exact_merit` scores the leaders again.
"""

from __future__ import annotations

import numpy as np

from ...base.compiling import bare_kernel, inner_kernel, lowest_bit
from ..bit_kernels import ONE, unite
from ..job_kernels import Data
from .arrays import LEVELS, Aim, Layout, Noise, Work


@inner_kernel
def _handicap(share: float, weight: float) -> float:
    """Small groups are many, so they need a larger t. It is 0 at a share of a half."""
    return weight * (np.sqrt(2 - 2 * np.log(4 * share * (1 - share))) - np.sqrt(2.0))


@inner_kernel
def _merit(share: float, lead: float, variance: float, aim: Aim) -> float:
    if not (aim.least <= share <= aim.most and variance > 0):
        return -np.inf
    if aim.reach > 0:
        return (lead + aim.reach * np.sqrt(variance)) / share
    return lead / np.sqrt(variance) - _handicap(share, aim.handicap)


@inner_kernel
def rough_merit(sums: tuple, every: tuple, aim: Aim) -> float:
    """From a group's lanes, and the last three of everyone's."""
    w, s, q, d = sums
    variance = max((1 - 2 * w) * q + w * w * every[1], (1 - 2 * w) * d + w * w * every[2])
    return _merit(w, s - w * every[0], variance, aim)


@inner_kernel
def excess(w: float, s: float, q: float, d: float, every: tuple, bar: float) -> float:
    """Above 0 if the group's t passes `bar`: a screen with no root and no branch."""
    lead, inside, outside = s - w * every[0], 1 - 2 * w, w * w
    drawn, expected = inside * q + outside * every[1], inside * d + outside * every[2]
    return lead * abs(lead) - bar * bar * (drawn if drawn > expected else expected)


@inner_kernel
def screen(merit: float, aim: Aim) -> tuple[float, float]:
    """The t that a group needs to pass this merit, and its least excess."""
    return (merit, 1e-300) if merit > 0 and aim.reach == 0 else (0.0, -np.inf)


@inner_kernel
def pair_excess(
    high: np.ndarray,
    low: np.ndarray,
    own: tuple,
    singles: np.ndarray,
    first: int,
    every: tuple,
    bar: float,
    tolls: np.ndarray,
    out: np.ndarray,
) -> None:
    """For each condition from `first` on, the greater excess of its AND and its OR with one whose
    lanes are `own`. Their AND has the lanes `high` - `low`. The loop becomes vector code."""
    for c in range(np.uint64(first), np.uint64(len(out))):
        w, s = high[0, c] - low[0, c], high[1, c] - low[1, c]
        q, d = high[2, c] - low[2, c], high[3, c] - low[3, c]
        both = excess(w, s, q, d, every, bar + tolls[c])
        w, s = own[0] + singles[0, c] - w, own[1] + singles[1, c] - s
        q, d = own[2] + singles[2, c] - q, own[3] + singles[3, c] - d
        either = excess(w, s, q, d, every, bar + tolls[c])
        out[c] = both if both > either else either


@inner_kernel
def toll_of(entry: np.ndarray, tolls: np.ndarray) -> float:
    toll = 0.0
    for slot in range(LEVELS):
        for place in range(LEVELS):
            if entry[slot, place] >= 0:
                toll += tolls[entry[slot, place]]
    return toll


@bare_kernel
def exact_merit(
    entry: np.ndarray,
    times: np.ndarray,
    drawn: np.ndarray,
    data: Data,
    noise: Noise,
    layout: Layout,
    aim: Aim,
    work: Work,
) -> float:
    """With the variance by piece, block and term. `times` multiplies the loads in the sum, and
    `drawn` in the variance as drawn. O(rows)."""
    mask, pieces, blocks, terms = (
        work.masks[0],
        work.by_piece[0],
        work.by_piece[1],
        work.by_piece[2],
    )
    unite(entry, data.bits, data.everyone, work.masks[1], mask)
    share = lead = as_drawn = expected = 0.0
    for index in range(len(mask)):
        word = mask[index]
        while word:
            share += layout.shares[index * 64 + lowest_bit(word)]
            lead += layout.signal[index * 64 + lowest_bit(word)]
            word &= word - ONE
    for p in range(len(pieces)):
        pieces[p] = blocks[p] = terms[p] = 0.0
    for row in range(len(noise.loads)):
        at = np.uint64(noise.pattern[row])
        inside = np.int64((mask[at >> np.uint64(6)] >> (at & np.uint64(63))) & ONE)
        pieces[np.uint64(noise.piece[row])] += (inside - share) * noise.loads[row]
    for p in range(len(pieces)):
        block = np.uint64(noise.block[p])
        blocks[block] += pieces[p] * noise.inverse_size[block]
    for p in range(len(pieces)):
        centred = pieces[p] - blocks[np.uint64(noise.block[p])]
        lead += pieces[p] * times[p]
        expected += centred * centred * noise.centred_spread[p]
        terms[np.uint64(noise.term[p])] += centred * drawn[p]
    for term in terms[: noise.n_terms]:
        as_drawn += term * term
    return _merit(share, lead, max(as_drawn, expected), aim) - toll_of(entry, layout.tolls)
