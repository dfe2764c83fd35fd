"""A panel's rows, each with its unit and period."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..base.frames import listing
from ..errors import warn
from ..rules.panels import first_rows
from .roles import RoleReader


class LongRows:
    """`rows` are positions in the table. `seen` marks those with an outcome, whose times make the
    `calendar`. Units and periods are numbered from 0."""

    def __init__(
        self,
        table: pd.DataFrame,
        rows: np.ndarray,
        unit: np.ndarray,
        time: np.ndarray,
        seen: np.ndarray,
    ) -> None:
        self.table, self.rows, self.unit, self.time, self.seen = table, rows, unit, time, seen
        self.calendar = np.sort(pd.unique(time[seen]))
        self.n_units, self.n_periods = int(unit.max(initial=-1)) + 1, len(self.calendar)
        self.period = np.searchsorted(self.calendar, time).clip(max=max(self.n_periods - 1, 0))

    @cached_property
    def _cell(self) -> np.ndarray:
        return self.unit * self.n_periods + self.period

    def _totals(self, values: np.ndarray | None) -> np.ndarray:
        totals = np.bincount(self._cell[self.seen], values, self.n_units * self.n_periods)
        return totals.reshape(self.n_units, self.n_periods)

    @cached_property
    def counts(self) -> np.ndarray:
        """(units, periods): the rows with an outcome."""
        return self._totals(None)

    def by_unit_and_period(self, outcome: np.ndarray) -> np.ndarray:
        """(units, periods): the mean outcome, or NaN."""
        return self._totals(outcome[self.seen]) / np.where(self.counts, self.counts, np.nan)

    @cached_property
    def _first(self) -> np.ndarray:
        return first_rows(self.unit, self.time)

    @property
    def first_rows(self) -> np.ndarray:
        """Each unit's earliest row, as a position in the table."""
        return self.rows[self._first]

    def _differs(self, given: Any, other: np.ndarray) -> bool:
        """Whether any row's value is not that of the `other` row."""
        column = RoleReader(self.table, self.rows).series(given, "panel's")
        if not (isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"):
            column = pd.Series(
                pd.factorize(column.astype(str) if column.dtype == object else column)[0]
            )
        values = column.to_numpy()
        return not np.array_equal(values, values[other], equal_nan=values.dtype.kind == "f")

    @cached_property
    def _first_of_unit(self) -> np.ndarray:
        return self._first[self.unit]

    def changes_within_units(self, given: Any) -> bool:
        """Of a column's name, or a value for each row of the table."""
        return self._differs(given, self._first_of_unit)

    def changes_within_periods(self, name: str) -> bool:
        """Whether the rows of one unit and period ever differ in it."""
        one_row = np.zeros(self.n_units * self.n_periods, dtype=np.intp)
        one_row[self._cell] = np.arange(len(self.rows))
        return self._differs(name, one_row[self._cell])


def warn_of_changes(changing: Iterable[Any]) -> None:
    """Each is a column's name, or a value for each row."""
    if names := [given if isinstance(given, str) else "<values>" for given in changing]:
        verbs = ("changes", "it is") if len(names) == 1 else ("change", "they are")
        warn(
            f"{listing(names)} {verbs[0]} over time, so {verbs[1]} read in each unit's first "
            "period, before its treatment."
        )
