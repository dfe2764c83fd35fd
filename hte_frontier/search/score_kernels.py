"""Kernels that score many candidates on the rows of one mask.

Each writes one pair a candidate to `out` and returns its work, in units of about a nanosecond on
a current core. Budgets count work, not time, so that a search is the same on every machine.
"""

from __future__ import annotations

import numpy as np

from ..base.compiling import add_at, count_bits, inner_kernel, kernel, lowest_bit
from .bit_kernels import ONE
from .joint_codes import JointCodes

SUBSETS = 256  # cells of the table that `score_rules` needs


@kernel
def score_conditions(
    mask: np.ndarray,
    pairs: np.ndarray,
    joint: JointCodes,
    spans: np.ndarray,
    table: np.ndarray,
    out: np.ndarray,
) -> float:
    """Score every condition from one histogram a column. O(rows x columns + conditions).

    Each column's part of `table` ends with running sums over its codes. `spans` holds each
    condition's two ranges of codes as positions in that table.
    """
    codes, starts, margins, offsets, size = joint
    n_columns = len(offsets) - 1
    for cell in range(size):
        table[cell] = 0
    rows = 0
    for index in range(len(mask)):
        word = mask[index]
        rows += count_bits(word)
        while word:
            row = np.uint64(index * 64 + lowest_bit(word))
            word &= word - ONE
            pair = pairs[row]
            for group in range(len(starts)):
                add_at(table, starts[group] + codes[row, group], pair)
    for index in range(len(margins)):
        add_at(table, margins[index, 1], table[margins[index, 0]])
    for column in range(n_columns):
        for cell in range(offsets[column] + 1, offsets[column + 1]):
            table[cell] += table[cell - 1]
    for i in range(len(spans)):
        out[i] = table[spans[i, 1]] - table[spans[i, 0]] + table[spans[i, 3]] - table[spans[i, 2]]
    return 0.5 * rows * (n_columns + 4) + 4.0 * len(spans)


@inner_kernel
def _subset(subsets: np.ndarray, word: np.uint64, four: int) -> complex:
    return subsets[np.uint64(16 * four) + ((word >> np.uint64(4 * four)) & np.uint64(15))]


@kernel
def score_rules(
    mask: np.ndarray,
    pairs: np.ndarray,
    rule_bits: np.ndarray,
    count: int,
    subsets: np.ndarray,
    out: np.ndarray,
) -> float:
    """Score the first `count` mined rules. O(rules x words).

    For each word, `subsets` gets the sum of every subset of each four rows in the mask. A rule then
    takes 16 look-ups, with no branch to mispredict.
    """
    rows = 0
    for rule in range(count):
        out[rule] = 0
    for index in range(len(mask)):
        word = mask[index]
        if word == 0:
            continue
        for row in range(64):
            start = 16 * (row // 4)
            known = 1 << (row % 4)
            pair = pairs[index * 64 + row] if (word >> np.uint64(row)) & ONE else 0j
            subsets[start] = 0
            for cell in range(start, start + known):
                subsets[cell + known] = subsets[cell] + pair
        for rule in range(count):
            covered = word & rule_bits[rule, index]
            low = 0j
            high = 0j
            rows += count_bits(covered)
            for four in range(8):
                low += _subset(subsets, covered, four)
                high += _subset(subsets, covered, four + 8)
            out[rule] += low + high
    return 0.6 * rows + 5.0 * count * len(mask)


@kernel
def flag_rows(
    mask: np.ndarray,
    bits: np.ndarray,
    features: np.ndarray,
    opposite: np.ndarray,
    flags: np.ndarray,
    names: np.ndarray,
) -> None:
    """Set bit f of flags[row] where the row is on the rarer side of condition features[f].

    names[2f] and names[2f + 1] become the conditions for flag f on and off, or -1 where no
    condition says that. Rare flags keep `fill_table` cheap. O(flags set).
    """
    for feature in range(len(features)):
        condition = features[feature]
        surplus = 0
        for index in range(len(mask)):
            surplus += 2 * count_bits(mask[index] & bits[condition, index]) - count_bits(
                mask[index]
            )
        flip = 1 if surplus > 0 else 0
        names[2 * feature + flip] = condition
        names[2 * feature + 1 - flip] = opposite[condition]
        invert = ~np.uint64(0) if flip else np.uint64(0)
        flag = ONE << np.uint64(feature)
        for index in range(len(mask)):
            word = mask[index] & (bits[condition, index] ^ invert)
            while word:
                flags[np.uint64(index * 64 + lowest_bit(word))] |= flag
                word &= word - ONE


@kernel
def fill_table(
    flags: np.ndarray,
    pairs: np.ndarray,
    width: int,
    length: int,
    steps: np.ndarray,
    cells: np.ndarray,
    table: np.ndarray,
) -> int:
    """Sum the pairs of the rows under every one, two and (if length is 3) three flags.

    Flag a is at table[a], flags a < b at table[width + C(b, 2) + a], and a < b < c at
    table[width + C(width, 2) + C(c, 3) + C(b, 2) + a]. A row with k flags costs C(k + 1, 3) adds
    or so; returns their number. Clears `flags`.

    A cell's position is a sum of one offset a flag, so a row's offsets go to cells[0:192] and its
    two-flag sums after them. `steps` says which two to add for each pair and triple in turn: flat
    loops, where nested ones would mispredict a branch every few adds.
    """
    doubles = width + width * (width - 1) // 2
    for cell in range(doubles + (width * (width - 1) * (width - 2) // 6 if length > 2 else 0)):
        table[cell] = 0
    adds = 0
    for row in range(len(flags)):
        word = flags[row]
        if word == 0:
            continue
        flags[row] = 0
        pair = pairs[row]
        k = 0
        while word:
            flag = lowest_bit(word)
            word &= word - ONE
            add_at(table, flag, pair)
            cells[k] = flag
            cells[64 + k] = width + (flag * (flag - 1) >> 1)
            cells[128 + k] = doubles - width + flag * (flag - 1) * (flag - 2) // 6
            k += 1
        n_doubles = k * (k - 1) >> 1
        for step in range(n_doubles):
            cell = cells[steps[0, step]] + cells[steps[1, step]]
            cells[np.uint64(192 + step)] = cell
            add_at(table, cell, pair)
        n_triples = n_doubles * (k - 2) // 3 if length > 2 else 0
        for step in range(n_triples):
            add_at(table, cells[steps[2, step]] + cells[steps[3, step]], pair)
        adds += k + n_doubles + n_triples
    return adds


@kernel
def expand_table(
    whole: complex, width: int, length: int, table: np.ndarray, out: np.ndarray
) -> None:
    """Score every rule of up to `length` flags, each on or off, by inclusion and exclusion.

    The rules come in the table's order, 2, 4 or 8 to a cell; within a cell, bit i of the position
    says that the i-th flag is off. `whole` is the sum over the mask. O(rules).
    """
    for a in range(width):
        out[2 * a] = table[a]
        out[2 * a + 1] = whole - table[a]
    cell = width
    at = 2 * width
    for b in range(width):
        for a in range(b):
            both = table[cell]
            out[at] = both
            out[at + 1] = table[b] - both
            out[at + 2] = table[a] - both
            out[at + 3] = whole - table[a] - table[b] + both
            cell += 1
            at += 4
    if length < 3:
        return
    for c in range(width):
        with_c = width + c * (c - 1) // 2
        without = 2 * width
        for b in range(c):
            for a in range(b):
                all_three = table[np.uint64(cell)]
                not_a = table[np.uint64(with_c + b)] - all_three
                not_b = table[np.uint64(with_c + a)] - all_three
                out[np.uint64(at)] = all_three
                out[np.uint64(at + 1)] = not_a
                out[np.uint64(at + 2)] = not_b
                out[np.uint64(at + 3)] = table[c] - all_three - not_a - not_b
                for signs in range(4):
                    rest = out[np.uint64(without + signs)] - out[np.uint64(at + signs)]
                    out[np.uint64(at + 4 + signs)] = rest
                cell += 1
                at += 8
                without += 4
