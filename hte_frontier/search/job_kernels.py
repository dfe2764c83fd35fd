"""The kernel that runs jobs and keeps the rule sets that beat the archive.

A *job* is an entry whose first rule is open: it may be empty, and each candidate completes it.
The candidates are every condition, every mined rule, or every rule of up to three of a few
conditions and their opposites (the table).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..base.compiling import kernel
from .bit_kernels import intersect, total, unite
from .joint_codes import JointCodes
from .score_kernels import expand_table, fill_table, flag_rows, score_conditions, score_rules

CONDITIONS = 0
MINED = 1
TABLE = 2


class Data(NamedTuple):
    """The rows. Pairs hold whole numbers, so their sums are exact in any order."""

    pairs: np.ndarray  # (rows,)
    bits: np.ndarray  # (conditions, words)
    everyone: np.ndarray  # (words,)
    joint: JointCodes
    spans: np.ndarray  # see score_conditions
    opposite: np.ndarray  # (conditions,) the condition met by just the other rows, or -1
    balance: np.ndarray  # (rows,) weight, and the row's contribution to the coverage gap
    least_rule: float  # least weight of one rule; 0 for any
    most_gap: float  # bound on the coverage gap; inf for none


class Candidates(NamedTuple):
    """Rules in order of length: those of length l are rules[starts[l - 1]:starts[l]]."""

    rules: np.ndarray  # (candidates, max_length), as positions in `names`
    starts: np.ndarray
    names: np.ndarray  # position -> condition, or -1
    bits: np.ndarray  # (candidates, words), for mined rules
    steps: np.ndarray  # see fill_table


class Staircase(NamedTuple):
    """The archive's frontier at each complexity, as steps: weights rising, means falling."""

    scale: float  # weight -> bin
    floor: np.ndarray  # (complexities, bins) a mean that no new point in the bin can be below
    first: np.ndarray  # (complexities, bins) the first stair at or after the bin
    weights: np.ndarray
    means: np.ndarray


class Finds(NamedTuple):
    """The best new point in each bin at each complexity."""

    pairs: np.ndarray  # (complexities, bins); zero for none
    origins: np.ndarray  # (complexities, bins, 1 + max_length): the job, the conditions added


class Scratch(NamedTuple):
    masks: np.ndarray  # (3, words)
    table: np.ndarray
    scores: np.ndarray  # after a call: what each candidate of the last job adds
    flags: np.ndarray  # (rows,) zeros
    cells: np.ndarray
    rule: np.ndarray  # (max_length,)


@kernel
def next_contender(
    scores: np.ndarray, start: int, stop: int, base: complex, scale: float, floor: np.ndarray
) -> int:
    """The first candidate from `start` whose mean clears its bin's floor, or `stop`."""
    for index in range(start, stop):
        pair = base + scores[np.uint64(index)]
        if pair.imag > floor[np.uint64(np.int64(pair.real * scale))] * pair.real:
            return index
    return stop


@kernel
def run_jobs(
    kind: int,
    jobs: np.ndarray,
    first_id: int,
    features: np.ndarray,
    data: Data,
    candidates: Candidates,
    staircase: Staircase,
    finds: Finds,
    scratch: Scratch,
) -> tuple[float, complex]:
    """Score each job's candidates and record in `finds` those that `staircase` does not dominate.

    Returns the work done, and the pair of the last job's closed rules. The constants in `work` are
    rough nanoseconds for each step; they decide only how a budget is spent.
    """
    bits = data.bits
    everyone = data.everyone
    pairs = data.pairs
    balance = data.balance
    mask = scratch.masks[0]
    opened = scratch.masks[1]
    spare = scratch.masks[2]
    scores = scratch.scores
    table = scratch.table
    rule = scratch.rule
    names = candidates.names
    rules = candidates.rules
    starts = candidates.starts
    found = finds.pairs
    origins = finds.origins
    stair_weights = staircase.weights
    stair_means = staircase.means
    first_stair = staircase.first
    check_cost = 2.0 * len(mask) + 0.1 * len(pairs)
    work = 0.0
    base = 0j
    for index in range(len(jobs)):
        job = jobs[index]
        complexity = unite(job[1:], bits, everyone, spare, mask)
        base = total(mask, pairs)
        gap = total(mask, balance).imag if data.most_gap < np.inf else 0.0
        open_length = intersect(job[0], bits, everyone, opened)
        complexity += open_length
        for word in range(len(mask)):
            mask[word] = opened[word] & ~mask[word]
        room = min(len(job) - complexity, len(rule) - open_length, len(starts) - 1)
        if room < 1:
            continue
        work += 300.0 + 0.4 * len(pairs) + 1.0 * starts[room]
        if kind == CONDITIONS:
            work += score_conditions(mask, pairs, data.joint, data.spans, table, scores)
        elif kind == MINED:
            work += score_rules(mask, pairs, candidates.bits, starts[room], table, scores)
        else:
            width = features.shape[1]
            flag_rows(mask, bits, features[index], data.opposite, scratch.flags, names)
            adds = fill_table(
                scratch.flags, pairs, width, room, candidates.steps, scratch.cells, table
            )
            expand_table(total(mask, pairs), width, room, table, scores)
            work += 0.6 * adds + 1.0 * width * len(pairs) + 1.0 * starts[room]
        if data.least_rule > 0:
            for slot in range(1, len(job)):
                intersect(job[slot], bits, everyone, spare)
                if total(spare, pairs).real < data.least_rule:
                    room = 0
        for length in range(1, room + 1):
            total_complexity = complexity + length
            stop = starts[length]
            floor = staircase.floor[total_complexity]
            at = starts[length - 1] - 1
            while True:
                at = next_contender(scores, at + 1, stop, base, staircase.scale, floor)
                if at == stop:
                    break
                work += 15.0
                pair = base + scores[at]
                cell = np.int64(pair.real * staircase.scale)
                stair = first_stair[total_complexity, cell]
                while stair_weights[stair] < pair.real:
                    stair += 1
                rival = found[total_complexity, cell]
                mean = pair.imag / pair.real
                if mean <= stair_means[stair]:
                    continue
                if rival.real > 0 and mean <= rival.imag / rival.real:
                    continue
                expressible = True
                for place in range(len(rule)):
                    rule[place] = names[rules[at, place]] if place < length else -1
                    expressible &= place >= length or rule[place] >= 0
                if not expressible:
                    continue
                if scores[at].real < data.least_rule:
                    work += check_cost
                    intersect(rule, bits, opened, spare)
                    if total(spare, pairs).real < data.least_rule:
                        continue
                if data.most_gap < np.inf:
                    work += check_cost
                    intersect(rule, bits, mask, spare)
                    if abs(gap + total(spare, balance).imag) > data.most_gap:
                        continue
                found[total_complexity, cell] = pair
                origins[total_complexity, cell, 0] = first_id + index
                for place in range(len(rule)):
                    origins[total_complexity, cell, 1 + place] = rule[place]
    return work, base
