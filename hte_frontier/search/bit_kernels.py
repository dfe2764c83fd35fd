"""Kernels on bitsets of rows, 64 rows to a uint64."""

from __future__ import annotations

import numpy as np

from ..base.compiling import kernel, lowest_bit

ONE = np.uint64(1)


@kernel
def intersect(rule: np.ndarray, bits: np.ndarray, within: np.ndarray, out: np.ndarray) -> int:
    """out = the rows of `within` that meet the rule; returns its length. O(length x words)."""
    for word in range(len(out)):
        out[word] = within[word]
    length = 0
    for condition in rule:
        if condition >= 0:
            length += 1
            for word in range(len(out)):
                out[word] &= bits[condition, word]
    return length


@kernel
def unite(
    rules: np.ndarray, bits: np.ndarray, everyone: np.ndarray, spare: np.ndarray, out: np.ndarray
) -> int:
    """out = the rows that meet any nonempty rule; returns the complexity. O(complexity x words)."""
    for word in range(len(out)):
        out[word] = 0
    complexity = 0
    for index in range(len(rules)):
        if rules[index, 0] >= 0:
            complexity += intersect(rules[index], bits, everyone, spare)
            for word in range(len(out)):
                out[word] |= spare[word]
    return complexity


@kernel
def total(mask: np.ndarray, pairs: np.ndarray) -> complex:
    """The sum of the pairs of the rows in `mask`. O(words + rows in it)."""
    result = 0j
    for index in range(len(mask)):
        word = mask[index]
        while word:
            result += pairs[np.uint64(index * 64 + lowest_bit(word))]
            word &= word - ONE
    return result


@kernel
def measure(
    entries: np.ndarray,
    bits: np.ndarray,
    everyone: np.ndarray,
    pairs: np.ndarray,
    chained: bool,
    spare: np.ndarray,
    out: np.ndarray,
) -> None:
    """out[e] = the sum of the pairs of the rows that entry e covers. `spare` is (4, words) zeros.

    When `chained`, each sum is the one before plus the rows that differ, which is several times
    faster on long data if neighbouring entries are alike.
    """
    now = spare[0]
    before = spare[1]
    joined = spare[2]
    left = spare[3]
    running = 0j
    for index in range(len(entries)):
        unite(entries[index], bits, everyone, joined, now)
        if chained:
            for word in range(len(now)):
                joined[word] = now[word] & ~before[word]
                left[word] = before[word] & ~now[word]
                before[word] = now[word]
            running += total(joined, pairs) - total(left, pairs)
        else:
            running = total(now, pairs)
        out[index] = running


@kernel
def _inside(inner: np.ndarray, outer: np.ndarray) -> bool:
    for word in range(len(inner)):  # noqa: SIM110 (numba has no all())
        if inner[word] & ~outer[word]:
            return False
    return True


@kernel
def prune(entries: np.ndarray, bits: np.ndarray, everyone: np.ndarray, spare: np.ndarray) -> None:
    """Drop, in place, each condition and then each rule without which an entry covers the same.

    A condition can go when the wider rule stays inside the entry's cover; a rule, when it lies
    inside the others. Rules stay left-aligned. O(complexity x (length + rules) x words) an entry.
    """
    covered = spare[0]
    attempt = spare[1]
    other = spare[2]
    for index in range(len(entries)):
        entry = entries[index]
        unite(entry, bits, everyone, attempt, covered)
        for slot in range(len(entry)):
            rule = entry[slot]
            last = -1
            for condition in rule:
                last += condition >= 0
            for place in range(last, -1, -1):
                if last == 0:
                    break
                dropped = rule[place]
                rule[place] = -1
                intersect(rule, bits, everyone, attempt)
                if _inside(attempt, covered):
                    rule[place] = rule[last]
                    rule[last] = -1
                    last -= 1
                else:
                    rule[place] = dropped
        for slot in range(len(entry)):
            first = entry[slot, 0]
            if first >= 0:
                entry[slot, 0] = -1
                unite(entry, bits, everyone, attempt, other)
                if _inside(covered, other):
                    for place in range(entry.shape[1]):
                        entry[slot, place] = -1
                else:
                    entry[slot, 0] = first
