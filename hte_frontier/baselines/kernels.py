"""The best reward of a tree of depth two, for many treatment costs at once."""

from __future__ import annotations

import numpy as np

from ..base.compiling import count_bits, kernel
from ..search.bit_kernels import total
from ..search.score_kernels import score_conditions


@kernel
def best_rewards(
    masks: np.ndarray,
    bits: np.ndarray,
    pairs: np.ndarray,
    codes: np.ndarray,
    offsets: np.ndarray,
    spans: np.ndarray,
    costs: np.ndarray,
    spare_mask: np.ndarray,
    table: np.ndarray,
    scores: np.ndarray,
    extremes: np.ndarray,
    out: np.ndarray,
) -> None:
    """out[m, split, side, cost] = the best reward, by at most one more split, of mask m's rows on
    that side of that split (side 0 meets it).

    A set's reward is its sum of values less cost x its weight. For each first split, one histogram
    of the smaller side scores every second split there, and subtraction gives the other side. One
    more split then earns the most of: nothing, all, a part, or all less a part.
    O(splits x (rows x columns + splits x costs)) a mask. `bits` and `spans` are the splits' own.
    """
    everything, inside = scores[0], scores[1]
    n_splits, n_costs = len(spans), len(costs)
    high_in, low_in, high_out, low_out = extremes[0], extremes[1], extremes[2], extremes[3]
    for index in range(len(masks)):
        mask = masks[index]
        whole = total(mask, pairs)
        score_conditions(mask, pairs, codes, offsets, spans, table, everything)
        for first in range(n_splits):
            lead = 0
            for word in range(len(mask)):
                lead += 2 * count_bits(mask[word] & bits[first, word]) - count_bits(mask[word])
            side = 1 if lead > 0 else 0
            for word in range(len(mask)):
                spare_mask[word] = mask[word] & (~bits[first, word] if side else bits[first, word])
            score_conditions(spare_mask, pairs, codes, offsets, spans, table, inside)
            for k in range(n_costs):
                high_in[k] = low_in[k] = high_out[k] = low_out[k] = 0.0
            for second in range(n_splits):
                part, rest = inside[second], everything[second] - inside[second]
                for k in range(n_costs):
                    reward = part.imag - costs[k] * part.real
                    high_in[k] = reward if reward > high_in[k] else high_in[k]
                    low_in[k] = reward if reward < low_in[k] else low_in[k]
                    reward = rest.imag - costs[k] * rest.real
                    high_out[k] = reward if reward > high_out[k] else high_out[k]
                    low_out[k] = reward if reward < low_out[k] else low_out[k]
            near = whole - everything[first] if side else everything[first]
            far = whole - near
            for k in range(n_costs):
                out[index, first, side, k] = max(
                    high_in[k], near.imag - costs[k] * near.real - low_in[k]
                )
                out[index, first, 1 - side, k] = max(
                    high_out[k], far.imag - costs[k] * far.real - low_out[k]
                )
