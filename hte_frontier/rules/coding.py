"""Rows as one-byte codes: how a column's values get them, and which rows a rule set covers."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import accumulate
from typing import NamedTuple

import numpy as np

# A rule set, as the indices of each rule's conditions.
Rules = tuple[tuple[int, ...], ...]


class Coder(NamedTuple):
    """A value that reaches k of the `cuts` gets `codes[k]`, and a missing one gets `missing`."""

    cuts: np.ndarray
    codes: np.ndarray
    missing: int

    @classmethod
    def of(cls, cuts: Iterable[float], codes: Iterable[int], missing: int) -> Coder:
        return cls(np.fromiter(cuts, float), np.fromiter(codes, np.uint8), missing)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        codes = self.codes[np.searchsorted(self.cuts, values, side="right")]
        codes[np.isnan(values)] = self.missing
        return codes


class Spans(NamedTuple):
    """Condition i is met by the rows whose code in `column[i]` lies in [a, b) or in [c, d), where
    a, b, c, d = `spans[i]`."""

    column: np.ndarray
    spans: np.ndarray

    def meeting(self, codes: np.ndarray, index: int) -> np.ndarray:
        """The rows that meet one condition. `codes` is (columns, rows)."""
        column = codes[self.column[index]]
        a, b, c, d = self.spans[index].tolist()
        met = (column >= a) & (column < b)
        if d > c:
            met |= (column >= c) & (column < d)
        return met

    def covered(self, codes: np.ndarray, rules: Rules) -> np.ndarray:
        covered = np.zeros(codes.shape[1], dtype=bool)
        for rule in rules:
            meets = np.ones(len(covered), dtype=bool)
            for index in rule:
                meets &= self.meeting(codes, index)
            covered |= meets
        return covered


class Part(NamedTuple):
    """The rows that meet all the conditions `within`, and that `outside` does not cover; or,
    `inverted`, all others."""

    within: tuple[int, ...] = ()
    outside: Rules = ()
    inverted: bool = False

    def mask(self, spans: Spans, codes: np.ndarray) -> np.ndarray:
        inside = spans.covered(codes, (self.within,)) & ~spans.covered(codes, self.outside)
        return ~inside if self.inverted else inside


class Crossing(NamedTuple):
    """A part of the rows, to be summed by the codes of the column `first` (or as one, if that is
    -1), and by those of each of the other `columns`. If `binned`, it is summed by bin too."""

    part: Part
    first: int
    columns: tuple[int, ...]
    binned: bool

    def starts(self, n_codes: np.ndarray) -> np.ndarray:
        """Where each of the `columns` starts in the table, and last its width."""
        counts = n_codes.tolist()
        return np.array([0, *accumulate(counts[column] + 1 for column in self.columns)])

    def shape(self, n_codes: np.ndarray) -> tuple[int, int]:
        """The shape of its table. Each way, a column's codes follow a cell that stays empty."""
        height = 2 if self.first < 0 else n_codes[self.first] + 1
        return int(height), int(self.starts(n_codes)[-1])
