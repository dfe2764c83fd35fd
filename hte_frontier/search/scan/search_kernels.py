"""The scan's search for one draw of the scores: the greatest merits at each complexity."""

from __future__ import annotations

import numpy as np

from ...base.compiling import add_row, bare_kernel, count_bits, inner_kernel, lowest_bit
from ..bit_kernels import ONE, intersect, prune, total, unite
from ..job_kernels import Data
from .arrays import LEVELS, Aim, Index, Layout, Noise, Work
from .merit_kernels import exact_merit, excess, pair_excess, rough_merit, screen, toll_of
from .table_kernels import cross, fill, gather, met, tabulate


@inner_kernel
def _offer(
    level: Index,
    merit: float,
    data: Data,
    layout: Layout,
    work: Work,
    merits: np.ndarray,
    leaders: np.ndarray,
) -> None:
    """Keep the candidate among its level's leaders, of which no two differ only in their cuts."""
    entry, key = work.entries[1], np.uint64(0)
    for slot in range(LEVELS):
        own = np.uint64(0)
        for place in range(LEVELS):
            if entry[slot, place] >= 0:
                own += layout.keys[entry[slot, place]]
        key += (own ^ (own >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    target = 0
    for k in range(merits.shape[1]):
        if work.keys[level, k] == key:
            target = k
            break
        if merits[level, k] < merits[level, target]:
            target = k
    if merit <= merits[level, target]:
        return
    if data.least_rule > 0:
        for slot in range(LEVELS):
            intersect(entry[slot], data.bits, data.everyone, work.masks[3])
            if total(work.masks[3], data.pairs).real < data.least_rule:
                return
    if data.most_gap < np.inf:
        unite(entry, data.bits, data.everyone, work.masks[4], work.masks[3])
        if abs(total(work.masks[3], data.balance).imag) > data.most_gap:
            return
    if level > 1:
        _copy(entry, work.entries[2])
        prune(work.entries[2:3], data.bits, data.everyone, work.masks[3:])
        for slot in range(LEVELS):
            for place in range(LEVELS):
                if work.entries[2, slot, place] != entry[slot, place]:
                    return
    _copy(entry, leaders[level, target])
    merits[level, target], work.keys[level, target] = merit, key
    for k in range(merits.shape[1]):
        merit = min(merit, merits[level, k])
    work.bars[level] = merit


@inner_kernel
def _copy(entry: np.ndarray, out: np.ndarray) -> None:
    for slot in range(LEVELS):
        for place in range(LEVELS):
            out[slot, place] = entry[slot, place]


@inner_kernel
def _complete(
    data: Data, layout: Layout, aim: Aim, work: Work, merits: np.ndarray, leaders: np.ndarray
) -> None:
    """Offer the job with each condition added to its first rule. O(rows x columns) / 2."""
    job, entry, table, spans = work.entries[0], work.entries[1], work.table, data.spans
    closed, mask, base = work.masks[0], work.masks[1], work.sums[1:]
    level = unite(job[1:], data.bits, data.everyone, work.masks[2], closed)
    length = intersect(job[0], data.bits, data.everyone, mask)
    if length >= aim.length:
        return
    level, lead = level + length, 0
    fill(base, 0.0)
    for index in range(len(mask)):
        mask[index] &= ~closed[index]
        lead += 2 * count_bits(mask[index]) - count_bits(data.everyone[index])
        word = closed[index]
        while word:
            add_row(base, 0, work.lanes, index * 64 + lowest_bit(word))
            word &= word - ONE
    if lead > 0:
        for index in range(len(mask)):
            mask[index] ^= data.everyone[index]
    tabulate(mask, work.lanes, data, table)
    if lead > 0:
        for cell in range(len(table)):
            for lane in range(4):
                table[cell, lane] = work.whole[cell, lane] - table[cell, lane]
    every = work.sums[0, 1], work.sums[0, 2], work.sums[0, 3]
    room = table[data.offsets[1] - 1, 0]
    toll = toll_of(job, layout.tolls)
    _copy(job, entry)
    for c in range(np.uint64(len(spans))):
        w, s, q, d = met(table, spans, c)
        if 1e-12 < w < room - 1e-12:
            sums = base[0, 0] + w, base[0, 1] + s, base[0, 2] + q, base[0, 3] + d
            bar, least = screen(work.bars[level] + toll + layout.tolls[c], aim)
            if not excess(sums[0], sums[1], sums[2], sums[3], every, bar) > least:
                continue
            merit = rough_merit(sums, every, aim) - toll - layout.tolls[c]
            if merit > work.bars[level]:
                entry[0, length] = c
                _offer(level, merit, data, layout, work, merits, leaders)


@inner_kernel
def _pairs(
    data: Data, layout: Layout, aim: Aim, work: Work, merits: np.ndarray, leaders: np.ndarray
) -> None:
    """Offer every AND and every OR of two conditions. O(rows x columns^2 + conditions^2) / 2."""
    spans, singles, below, size = data.spans, work.singles, work.below, len(work.table)
    every, entry = (work.sums[0, 1], work.sums[0, 2], work.sums[0, 3]), work.entries[1]
    tolls = layout.tolls
    for column in range(len(layout.usual)):
        cross(column, data, layout, work)
        start, first = data.offsets[column], layout.firsts[column]
        for k in range(data.offsets[column + 1] - start):
            gather(work.square[k * size :], spans, first, below[k])
        for a in range(first, layout.firsts[column + 1]):
            high, low = below[spans[a, 1] - start], below[spans[a, 0] - start]
            if spans[a, 3] > spans[a, 2]:
                last, gap = below[spans[a, 3] - start], below[spans[a, 2] - start]
                for lane in range(4):
                    for c in range(a, len(spans)):
                        below[-1, lane, c] = high[lane, c] + last[lane, c] - gap[lane, c]
                high = below[-1]
            own = singles[0, a], singles[1, a], singles[2, a], singles[3, a]
            bar, least = screen(work.bars[1] + tolls[a], aim)
            pair_excess(high, low, own, singles, a + 1, every, bar, tolls, work.excess)
            for c in range(a + 1, len(spans)):
                if not work.excess[np.uint64(c)] > least:
                    continue
                w, s = high[0, c] - low[0, c], high[1, c] - low[1, c]
                q, d = high[2, c] - low[2, c], high[3, c] - low[3, c]
                for either in range(2 if w < min(own[0], singles[0, c]) - 1e-12 else 0):
                    if either:
                        w, s = own[0] + singles[0, c] - w, own[1] + singles[1, c] - s
                        q, d = own[2] + singles[2, c] - q, own[3] + singles[3, c] - d
                    merit = rough_merit((w, s, q, d), every, aim) - tolls[a] - tolls[c]
                    if merit > work.bars[1] and (either or aim.length > 1):
                        fill(entry, -1.0)
                        entry[0, 0], entry[either, 1 - either] = a, c
                        _offer(np.int64(1), merit, data, layout, work, merits, leaders)


@inner_kernel
def _open(parent: np.ndarray, slot: Index, dropped: Index, job: np.ndarray) -> None:
    """The parent as a job: that rule comes first, without its condition at `dropped`."""
    fill(job, -1.0)
    closed = 1
    for own in range(LEVELS):
        at = 0
        for place in range(LEVELS):
            if parent[own, place] >= 0 and (own != slot or place != dropped):
                job[0 if own == slot else closed, at] = parent[own, place]
                at += 1
        closed += own != slot and at > 0


@inner_kernel
def _promising(table: np.ndarray, data: Data, layout: Layout, out: np.ndarray) -> None:
    """Conditions, on as many columns, whose rows stand out most among the rows of the table."""
    last = data.offsets[1] - 1
    for taken in range(len(out)):
        best, out[taken] = 0.0, -1
        for column in range(len(layout.usual)):
            first, stop = layout.firsts[column], layout.firsts[column + 1]
            for earlier in range(taken):
                stop = first if first <= out[earlier] < stop else stop
            for c in range(np.uint64(first), np.uint64(stop)):
                w, s, _, d = met(table, data.spans, c)
                w /= table[last, 0]
                variance = (1 - 2 * w) * d + w * w * table[last, 3]
                t = (s - w * table[last, 1]) / np.sqrt(variance) - layout.tolls[c]
                if 1e-9 < w < 1 - 1e-9 and t > best:
                    best, out[taken] = t, c


@inner_kernel
def _second_pairs(
    data: Data, layout: Layout, aim: Aim, work: Work, merits: np.ndarray, leaders: np.ndarray
) -> None:
    """Offer the leading AND of two conditions with another such rule, either half of which alone
    may only dilute the group."""
    job, starts = work.entries[0], work.entries[3, 0, : aim.beam]
    for k in range(merits.shape[1]):
        if leaders[1, k, 0, 1] >= 0:
            _open(leaders[1, k], np.int64(-1), np.int64(-1), job)
            _complete(data, layout, aim, work, merits, leaders)
            _promising(work.table, data, layout, starts)
            for c in starts:
                job[0, 0] = c
                if c >= 0:
                    _complete(data, layout, aim, work, merits, leaders)
            return


@inner_kernel
def _rank(merits: np.ndarray, leaders: np.ndarray, keys: np.ndarray, spare: np.ndarray) -> None:
    """Sort one level's leaders, the best first."""
    for i in range(len(merits)):
        for k in range(i + 1, len(merits)):
            if merits[k] > merits[i]:
                merits[i], merits[k], keys[i], keys[k] = merits[k], merits[i], keys[k], keys[i]
                _copy(leaders[i], spare)
                _copy(leaders[k], leaders[i])
                _copy(spare, leaders[k])


@bare_kernel
def scan_draws(
    times: np.ndarray,
    drawn: np.ndarray,
    data: Data,
    noise: Noise,
    layout: Layout,
    aim: Aim,
    work: Work,
    all_merits: np.ndarray,
    all_leaders: np.ndarray,
) -> None:
    """For each draw, the leaders of each complexity, the best first. Both start as nothing.

    One condition is enumerated, and two are with `all_pairs`. Beyond that, a beam of leaders each
    take one more condition, and then the best trades each of its conditions for any other.
    """
    lanes, job, parent = work.lanes, work.entries[0], work.entries[3]
    for draw in range(len(times)):
        merits, leaders = all_merits[draw], all_leaders[draw]
        for k in range(len(lanes)):
            lanes[k, 0], lanes[k, 1] = layout.shares[k], layout.signal[k]
            lanes[k, 2] = lanes[k, 3] = 0.0
        for row in range(len(noise.loads)):
            at, p, load = (
                np.uint64(noise.pattern[row]),
                np.uint64(noise.piece[row]),
                noise.rough[row],
            )
            lanes[at, 1] += load * times[draw, p]
            lanes[at, 2] += (load * drawn[draw, p]) ** 2
            lanes[at, 3] += load * load * noise.spread[p]
        tabulate(data.everyone, lanes, data, work.whole)
        for lane in range(4):
            work.sums[0, lane] = work.whole[data.offsets[1] - 1, lane]
        gather(work.whole, data.spans, np.int64(0), work.singles)
        for level in range(aim.complexity):
            work.bars[level] = -np.inf
            for k in range(merits.shape[1]):
                work.keys[level, k] = 0
            if level == 0:
                fill(job, -1.0)
                _complete(data, layout, aim, work, merits, leaders)
            elif level == 1 and aim.all_pairs:
                _pairs(data, layout, aim, work, merits, leaders)
            else:
                for k in range(merits.shape[1] if level == 1 else aim.beam):
                    for slot in range(-1, LEVELS if merits[level - 1, k] > -np.inf else -1):
                        if slot < 0 or leaders[level - 1, k, slot, 0] >= 0:
                            _open(leaders[level - 1, k], slot, np.int64(-1), job)
                            _complete(data, layout, aim, work, merits, leaders)
                if level == 3:
                    _second_pairs(data, layout, aim, work, merits, leaders)
                _rank(merits[level], leaders[level], work.keys[level], parent)
                _copy(leaders[level, 0], parent)
                for slot in range(LEVELS):
                    for place in range(LEVELS):
                        if parent[slot, place] >= 0:
                            _open(parent, slot, place, job)
                            _complete(data, layout, aim, work, merits, leaders)
            _rank(merits[level], leaders[level], work.keys[level], parent)
            # Deeper leaders differ little, so only the first half need be scored again.
            for k in range(merits.shape[1] if noise.dependent else 0):
                if level > 1 and 2 * k >= merits.shape[1]:
                    merits[level, k] = -np.inf
                elif merits[level, k] > -np.inf:
                    merits[level, k] = exact_merit(
                        leaders[level, k], times[draw], drawn[draw], data, noise, layout, aim, work
                    )
            work.bars[level] = np.inf  # it is closed
            _rank(merits[level], leaders[level], work.keys[level], parent)
