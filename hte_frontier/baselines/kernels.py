"""The best rewards of trees of depth two, for many treatment costs at once.

As in MurTree (Demirović and others 2022), the last two splits are read from sums over pairs of
conditions, and no subtree is built.
"""

from __future__ import annotations

import numpy as np

from ..base.compiling import count_bits, inner_kernel, kernel
from ..search.bit_kernels import total
from ..search.joint_codes import JointCodes
from ..search.score_kernels import score_conditions


@kernel
def best_rewards(
    masks: np.ndarray,
    start: int,
    bits: np.ndarray,
    pairs: np.ndarray,
    joint: JointCodes,
    spans: np.ndarray,
    costs: np.ndarray,
    spare_mask: np.ndarray,
    table: np.ndarray,
    scores: np.ndarray,
    extremes: np.ndarray,
    out: np.ndarray,
) -> None:
    """out[m, i, side, cost] = the best reward, by at most one more split, of mask m's rows on that
    side of split start + i (side 0 meets it).

    A set's reward is its sum of values less cost x its weight. For each first split, one histogram
    scores every second split on one side, and subtraction gives the other. It is taken on the
    smaller side, or on the rows that the split adds to the one before. One more split then earns
    the most of: nothing, all, a subset, or all less a subset. O(splits x (rows x columns + splits x
    costs)) a mask. `bits` and `spans` have a row for each split.
    """
    everything = scores[0]
    inside = scores[1]
    counted = scores[2]
    n_splits = len(spans)
    n_costs = len(costs)
    high_in = extremes[0]
    low_in = extremes[1]
    high_out = extremes[2]
    low_out = extremes[3]
    for index in range(len(masks)):
        mask = masks[index]
        whole = total(mask, pairs)
        score_conditions(mask, pairs, joint, spans, table, everything)
        for place in range(out.shape[1]):
            first = start + place
            split = bits[first]
            before = bits[max(first - 1, start)]
            met = unmet = added = lost = 0
            for word in range(len(mask)):
                met += count_bits(mask[word] & split[word])
                unmet += count_bits(mask[word] & ~split[word])
                added += count_bits(mask[word] & split[word] & ~before[word])
                lost += count_bits(mask[word] & ~split[word] & before[word])
            grows = place > 0 and lost == 0 and added < min(met, unmet)
            for word in range(len(mask)):
                if grows:
                    spare_mask[word] = mask[word] & split[word] & ~before[word]
                else:
                    spare_mask[word] = mask[word] & (split[word] if met <= unmet else ~split[word])
            score_conditions(spare_mask, pairs, joint, spans, table, counted)
            for second in range(n_splits):
                if grows:
                    inside[second] += counted[second]
                elif met <= unmet:
                    inside[second] = counted[second]
                else:
                    inside[second] = everything[second] - counted[second]
            for k in range(n_costs):
                high_in[k] = low_in[k] = high_out[k] = low_out[k] = 0.0
            for second in range(n_splits):
                subset = inside[second]
                rest = everything[second] - inside[second]
                for k in range(n_costs):
                    reward = subset.imag - costs[k] * subset.real
                    high_in[k] = reward if reward > high_in[k] else high_in[k]
                    low_in[k] = reward if reward < low_in[k] else low_in[k]
                    reward = rest.imag - costs[k] * rest.real
                    high_out[k] = reward if reward > high_out[k] else high_out[k]
                    low_out[k] = reward if reward < low_out[k] else low_out[k]
            near = everything[first]
            far = whole - everything[first]
            for k in range(n_costs):
                out[index, place, 0, k] = max(
                    high_in[k], near.imag - costs[k] * near.real - low_in[k]
                )
                out[index, place, 1, k] = max(
                    high_out[k], far.imag - costs[k] * far.real - low_out[k]
                )


@kernel
def score_pairs(
    first: int,
    bits: np.ndarray,
    pairs: np.ndarray,
    joint: JointCodes,
    spans: np.ndarray,
    spare_mask: np.ndarray,
    table: np.ndarray,
    out: np.ndarray,
) -> None:
    """out[first, j] = out[j, first] = each span's score on the rows of both bitsets, j >= first."""
    for j in range(first, len(bits)):
        for word in range(len(spare_mask)):
            spare_mask[word] = bits[first, word] & bits[j, word]
        score_conditions(spare_mask, pairs, joint, spans, table, out[first, j])
        for span in range(len(spans)):
            out[j, first, span] = out[first, j, span]


@kernel
def triple_rewards(
    i: int,
    bits: np.ndarray,
    pairs: np.ndarray,
    joint: JointCodes,
    spans: np.ndarray,
    spare_mask: np.ndarray,
    table: np.ndarray,
    scored: np.ndarray,
    costs: np.ndarray,
    cells: np.ndarray,
    best: np.ndarray,
    out: np.ndarray,
) -> None:
    """Raise out[p, q, a, b, cost], the best reward by two more splits on side a of bitset p and
    side b of bitset q >= p, by every triple of bitsets i <= j <= k. Side 0 is inside.

    Three bitsets make eight cells. One histogram scores every last split in one of them, and
    `scored`, from `score_pairs`, gives the others by subtraction. Each cell then serves all orders
    of the three. The last bitset and the last span are all rows.
    """
    count = len(bits) - 1
    last = len(spans) - 1
    for j in range(i, count):
        for k in range(j, count):
            for word in range(len(spare_mask)):
                spare_mask[word] = bits[i, word] & bits[j, word] & bits[k, word]
            score_conditions(spare_mask, pairs, joint, spans, table, cells[0])
            for s in range(last + 1):
                cells[1, s] = scored[i, j, s] - cells[0, s]
                cells[2, s] = scored[i, k, s] - cells[0, s]
                cells[3, s] = scored[i, i, s] - scored[i, j, s] - cells[2, s]
                cells[4, s] = scored[j, k, s] - cells[0, s]
                cells[5, s] = scored[j, j, s] - scored[i, j, s] - cells[4, s]
                cells[6, s] = scored[k, k, s] - scored[i, k, s] - cells[4, s]
                outside = scored[count, count, s] - scored[i, i, s]
                cells[7, s] = outside - cells[4, s] - cells[5, s] - cells[6, s]
            for cell in range(8):
                _best_stump(cells[cell], costs, best[cell], best[8])
            for a in range(2):
                for b in range(2):
                    _raise(out[i, j, a, b], best[4 * a + 2 * b], best[4 * a + 2 * b + 1])
                    _raise(out[i, k, a, b], best[4 * a + b], best[4 * a + 2 + b])
                    _raise(out[j, k, a, b], best[2 * a + b], best[4 + 2 * a + b])


@inner_kernel
def _best_stump(subsets: np.ndarray, costs: np.ndarray, high: np.ndarray, low: np.ndarray) -> None:
    """Into `high`: the most of nothing, all (the last subset), a subset, or all less a subset."""
    whole = subsets[len(subsets) - 1]
    for k in range(len(costs)):
        high[k] = low[k] = 0.0
    for index in range(len(subsets) - 1):
        weight = subsets[index].real
        value = subsets[index].imag
        if 0 < weight < whole.real:
            for k in range(len(costs)):
                reward = value - costs[k] * weight
                high[k] = reward if reward > high[k] else high[k]
                low[k] = reward if reward < low[k] else low[k]
    for k in range(len(costs)):
        high[k] = max(high[k], whole.imag - costs[k] * whole.real - low[k])


@inner_kernel
def _raise(best: np.ndarray, one: np.ndarray, other: np.ndarray) -> None:
    for k in range(len(best)):
        best[k] = max(best[k], one[k] + other[k])
