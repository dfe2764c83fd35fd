"""The user's codes for missing values: which columns they are for, and what they took."""

from __future__ import annotations

import contextlib
import fnmatch
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..base.frames import find_column, fold, listing, masked
from ..errors import warn
from ..rules.narrow import as_written

EVERY_COLUMN = "*"


class MissingCodes:
    """The codes for each column of one file. `lost` counts the cells that they took.

    `given` maps names or patterns of columns to codes. A code for every column that reads
    NAME=CODE is for that column alone, if the file has it.
    """

    def __init__(self, given: Mapping[str, Sequence[str]], names: Sequence[str]) -> None:
        self.by_pattern: dict[str, list[str]] = {}
        self.lost: Counter[str] = Counter()
        self._names = names
        self._unplaced = []  # codes such as NAME=CODE, whose NAME is no column's
        for pattern, codes in given.items():
            if pattern != EVERY_COLUMN and not self._columns(pattern):
                self._refuse(pattern)
            for code in codes:
                name, equals, value = code.partition("=")
                name = name.strip()
                if pattern == EVERY_COLUMN and equals and self._columns(name):
                    self.by_pattern.setdefault(name, []).append(value.strip())
                else:
                    self.by_pattern.setdefault(pattern, []).append(code)
                    if pattern == EVERY_COLUMN and equals:
                        self._unplaced.append(code)
        self._words: dict[str, list[str]] = {}
        for pattern, codes in self.by_pattern.items():
            for column in names if pattern == EVERY_COLUMN else self._columns(pattern):
                self._words[column] = list(dict.fromkeys([*self.words(column), *codes]))

    def _columns(self, pattern: str) -> list[str]:
        if pattern in self._names:
            return [pattern]
        return [name for name in self._names if fits(name, pattern)] if pattern else []

    def _refuse(self, name: str) -> None:
        """Raise the error for a column that the file lacks, with its hint."""
        find_column(pd.DataFrame(columns=list(self._names)), name, "column in na_values")

    def words(self, column: str) -> list[str]:
        return self._words.get(column, [])

    def numbers(self, column: str) -> list[float]:
        numbers = []
        for word in self.words(column):
            with contextlib.suppress(ValueError):
                numbers.append(float(word))
        return [number for number in dict.fromkeys(numbers) if np.isfinite(number)]

    def single_numbers(self, column: str) -> list[float]:
        """The codes as a column of 4-byte floats holds them, which may lose their last digits."""
        numbers = np.array([n for n in self.numbers(column) if abs(n) < 1e38], dtype=np.float32)
        return as_written(numbers).tolist()

    def without(self, name: str, column: pd.Series, coded: Any) -> pd.Series:
        """The column with those cells made missing, and counted."""
        count = int(np.sum(coded & column.notna()))
        if count:
            self.lost[name] += count
            return masked(column, coded)
        return column

    def report(self, needed: Sequence[str], seen: set[str]) -> None:
        """Say what each column lost. `seen` holds the words that matched a cell."""
        for code in sorted(set(self._unplaced) - seen):
            self._refuse(code.partition("=")[0].strip())
        if not self.by_pattern:
            return
        codes = listing(dict.fromkeys(c for codes in self.by_pattern.values() for c in codes))
        counts = [f"{name!r} {self.lost[name]:,}" for name in needed if self.lost[name]]
        n_columns = sum(count > 0 for count in self.lost.values())
        others = n_columns - len(counts)
        if others:
            counts.append(f"some in {others:,} unused {'column' if others == 1 else 'columns'}")
        if not counts:
            warn(f"No cell holds {codes}, so na_values changed nothing.")
            return
        message = f"Cells read as missing because of {codes}: {', '.join(counts)}."
        if EVERY_COLUMN in self.by_pattern and n_columns > 1:
            message += " If a code is meant for one column, give it as COLUMN=CODE."
        warn(message)


def fits(name: str, pattern: str) -> bool:
    """Whether a column has this name or fits this pattern, whatever their case and spaces."""
    return fold(name) == fold(pattern) or fnmatch.fnmatchcase(fold(name), fold(pattern))
