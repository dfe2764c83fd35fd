"""Which raw rows meet a condition."""

from __future__ import annotations

import operator
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Protocol

import numpy as np
import pandas as pd

from ..base.frames import as_frame, find_column, listing, too_long_for_floats, trimmed
from ..errors import InputError, warn
from . import dtypes, text
from .cells import Cells, Columns, day_number, read_cells, spread

COMPARE = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


class _Condition(Protocol):
    """`Condition` and `RuleSet` call on this file, so it knows them by their shape alone."""

    @property
    def column(self) -> str: ...

    @property
    def operator(self) -> str: ...

    @property
    def values(self) -> tuple[float | str, ...]: ...


class _RuleSet(Protocol):
    @property
    def rules(self) -> Sequence[Any]: ...

    @property
    def columns(self) -> Sequence[str]: ...

    @property
    def levels(self) -> Mapping[str, Collection[float | str]]: ...


class Rows:
    """A table that reads each column and matches each condition once, for many rule sets."""

    def __init__(self, data: Any) -> None:
        """`data` is a user's table, or `Columns` that were read already."""
        self.table: pd.DataFrame | None = None
        self._cells: dict[str, Cells] = {}
        if isinstance(data, Columns):
            self._frame = pd.DataFrame(columns=list(data.cells))  # for finding their names
            self._cells = dict(data.cells)
            self._size = len(data)
        else:
            self.table = self._frame = as_frame(data)
            self._size = len(self._frame)
        self._masks: dict[_Condition, np.ndarray] = {}
        self._checked: set[str] = set()

    @classmethod
    def of(cls, data: Any) -> Rows:
        return data if isinstance(data, Rows) else cls(data)

    def __len__(self) -> int:
        return self._size

    def meeting(self, condition: _Condition) -> np.ndarray:
        """The rows that meet one condition. The mask is shared, so do not change it."""
        if condition not in self._masks:
            cells = self._column(condition.column, condition.values)
            self._masks[condition] = _meets(condition, cells)
        return self._masks[condition]

    def covered(self, rule_set: _RuleSet) -> np.ndarray:
        """The rows that meet at least one rule."""
        covered = np.zeros(len(self), dtype=bool)
        for rule in rule_set.rules:
            meets = np.ones(len(self), dtype=bool)
            for condition in rule.conditions:
                meets &= self.meeting(condition)
            covered |= meets
        for column in rule_set.columns:
            if column in rule_set.levels and column not in self._checked:
                self._checked.add(column)
                known = rule_set.levels[column]
                cells = self._column(column, known)
                _refuse_merged_codes(column, cells, known)
                _warn_of_new_levels(column, cells, known)
        return covered

    def masks(self, rule_sets: Sequence[_RuleSet]) -> np.ndarray:
        """(rule sets, rows): who each covers."""
        covered = [self.covered(rule_set) for rule_set in rule_sets]
        return np.array(covered, dtype=bool).reshape(len(rule_sets), len(self))

    def _column(self, name: str, values: Collection[float | str]) -> Cells:
        """The column, to be compared with those values."""
        spelled = find_column(self._frame, name, "rule set's column")
        raw = self._frame[spelled]
        if spelled not in self._cells:
            self._cells[spelled] = read_cells(dtypes.comparable(raw))
        cells = self._cells[spelled]
        labelled = any(isinstance(value, str) for value in values)
        if labelled and cells.kind == "number" and dtypes.kind_of(raw) in dtypes.UNITS:
            return read_cells(dtypes.without_arrow(raw))  # times that were declared categorical
        if labelled and raw.dtype.kind in "iu" and too_long_for_floats(raw):
            return read_cells(raw.astype("string"))
        return cells


def _meets(condition: _Condition, cells: Cells) -> np.ndarray:
    present = ~np.isnan(cells.values)
    if condition.operator == "is missing":
        return ~present
    if condition.operator == "is not missing" or not present.any():
        return present
    values, targets = _comparable(condition, cells)
    if condition.operator in COMPARE:
        return COMPARE[condition.operator](values, targets[0])
    equal = np.isin(values, targets)
    return present & ~equal if condition.operator == "!=" else equal


def _comparable(condition: _Condition, cells: Cells) -> tuple[np.ndarray, list[float]]:
    """The cells and the condition's values on one numeric scale."""
    labels = [item for item in condition.values if isinstance(item, str)]
    if not labels:
        if cells.kind == "date":
            raise _mismatch(condition, "a number", "dates")
        return _numbers(condition, cells), [float(item) for item in condition.values]
    if cells.kind == "date" or condition.operator in COMPARE:
        if not all(map(text.is_date, labels)):
            raise _mismatch(condition, "a label", "dates")
        return _dates(condition, cells), [day_number(label) for label in labels]
    if cells.kind == "category" and isinstance(cells.levels[0], str):
        labels = [label if label in cells.levels else _respelled(label) for label in labels]
        return cells.values, [i for i, level in enumerate(cells.levels) if level in labels]
    # A column of codes such as "01" and "02" reads as numbers in a file with no other label.
    codes = [code for code in map(_number_or_none, labels) if code is not None]
    if not codes:
        raise _mismatch(condition, "a label", "numbers")
    return _numbers(condition, cells), codes


def _respelled(label: str) -> str:
    """A rule found on padded labels still holds for a file whose reader trimmed them, and one
    that names a day by its midnight holds for that day."""
    return re.sub(r"(?<=^\d{4}-\d\d-\d\d) 00:00:00([-+]\d\d:\d\d)?$", "", trimmed(label))


def _numbers(condition: _Condition, cells: Cells) -> np.ndarray:
    if cells.kind == "number":
        return cells.values
    words = [level for level in _seen(cells) if _number_or_none(level) is None]
    if words:
        raise _mismatch(condition, "a number", f"text such as {listing(words, 3)}")
    return spread(cells.values, np.array(list(map(_number_or_none, cells.levels)), dtype=float))


def _dates(condition: _Condition, cells: Cells) -> np.ndarray:
    if cells.kind == "date":
        return cells.values
    if cells.kind == "number" or not all(text.is_date(str(level)) for level in cells.levels):
        raise _mismatch(condition, "a date", "values that are not dates")
    return spread(cells.values, np.array([day_number(str(level)) for level in cells.levels]))


def _number_or_none(level: float | str) -> float | None:
    try:
        number = float(level)
    except ValueError:
        return None
    return None if np.isnan(number) else number


def _mismatch(condition: _Condition, wanted: str, found: str) -> InputError:
    return InputError(
        f"The condition {condition} compares with {wanted}, but the column holds {found}. "
        "Code the column as it was coded when the rule set was found."
    )


def _seen(cells: Cells) -> list[float | str]:
    distinct = np.unique(cells.values[~np.isnan(cells.values)])
    return [cells.levels[int(i)] for i in distinct] if cells.levels else distinct.tolist()


def _refuse_merged_codes(column: str, cells: Cells, known: Collection[float | str]) -> None:
    """Codes such as 1.1 and 1.10 cannot be matched with numbers, whichever side has them."""

    def collide(levels: Collection[float | str]) -> bool:
        numbers = [number for number in map(_number_or_none, levels) if number is not None]
        return len(set(numbers)) < len(numbers)

    if cells.kind == "number" and collide(known):
        raise InputError(
            f"Column {column!r} holds numbers, which cannot tell its codes apart as the rule set "
            f"does, such as 1.1 from 1.10. Read it as text: read_table(..., as_text={column!r})."
        )
    if collide(cells.levels) and not any(isinstance(level, str) for level in known):
        raise InputError(
            f"Column {column!r} writes one number in two ways, such as 1.1 and 1.10, and the rule "
            "set knows it as a number. Spell each code as it was where the rule set was found."
        )


def _warn_of_new_levels(column: str, cells: Cells, known: Collection[float | str]) -> None:
    numbers = set(map(_number_or_none, known)) - {None}
    known = {*known, *(_respelled(level) for level in known if isinstance(level, str))}
    new = [v for v in _seen(cells) if v not in known and _number_or_none(v) not in numbers]
    if new:
        warn(
            f"Column {column!r} has values that the training rows did not: {listing(new)}. "
            "They meet no '=' or 'in' condition on it, and every '!='."
        )
