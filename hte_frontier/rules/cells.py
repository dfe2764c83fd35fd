"""A raw column as the numbers, days or labels that conditions compare."""

from __future__ import annotations

import datetime
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandas.api import types

from . import text
from .dtypes import comparable, is_number
from .narrow import Narrow
from .source import Source, is_single


@dataclass(frozen=True)
class Cells:
    """One column's cells. `narrow` holds numbers, days since 1970, or positions in `levels`.

    `unit` is that of numbers which we made from times, such as "days". The labels of a `personal`
    category each stand for a few rows, so they serve the models but appear in no result.
    """

    kind: Literal["number", "date", "category"]
    narrow: Narrow
    levels: tuple[float | str, ...] = ()
    ordered: bool = False
    unit: str = ""
    personal: bool = False

    @property
    def values(self) -> np.ndarray:
        """The cells as 8-byte floats, with NaN where missing. They are made at each call, so that a
        study never holds all of its columns so. For some rows, `take` them first."""
        return self.narrow.widened()

    def take(self, rows: np.ndarray | slice) -> Cells:
        """Those rows alone, with the levels of all."""
        return Cells(
            kind=self.kind,
            narrow=self.narrow.take(rows),
            levels=self.levels,
            ordered=self.ordered,
            unit=self.unit,
            personal=self.personal,
        )


@dataclass(frozen=True)
class Columns:
    """Covariates as they were read, once, for every later stage.

    `codes` holds the number that the file stores for each label, and `sources` how each column
    lies there.
    """

    cells: dict[str, Cells]
    n_rows: int
    codes: Mapping[str, Mapping[Any, float]] = field(default_factory=dict)
    sources: Mapping[str, Source] = field(default_factory=dict)

    @classmethod
    def of(cls, frame: pd.DataFrame) -> Columns:
        """Each column by its dtype, unchecked."""
        return cls(
            {name: read_cells(comparable(frame[name])) for name in frame.columns}, len(frame)
        )

    def __len__(self) -> int:
        return self.n_rows

    def take(self, rows: np.ndarray | slice) -> Columns:
        """The rows at the given positions alone."""
        count = len(range(self.n_rows)[rows] if isinstance(rows, slice) else rows)
        cells = {name: column.take(rows) for name, column in self.cells.items()}
        return replace(self, cells=cells, n_rows=count)

    def followed_by(self, other: Columns | None) -> Columns:
        """These rows and then those, which must be taken from the same columns."""
        if other is None:
            return self
        cells = {
            name: replace(column, narrow=column.narrow.followed_by(other.cells[name].narrow))
            for name, column in self.cells.items()
        }
        return replace(self, cells=cells, n_rows=len(self) + len(other))

    def nameable(self) -> Columns:
        """The columns whose values a result may name."""
        return self.without([name for name, column in self.cells.items() if column.personal])

    def without(self, names: Collection[str]) -> Columns:
        return replace(
            self,
            cells={name: column for name, column in self.cells.items() if name not in names},
            sources={name: source for name, source in self.sources.items() if name not in names},
        )


def read_cells(column: pd.Series) -> Cells:
    """Booleans are 0 and 1. Unordered levels are sorted, so that no file format orders them."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return as_category(column.cat.codes.to_numpy(), column.cat.categories, column.cat.ordered)
    if types.is_numeric_dtype(column.dtype):
        return Cells("number", Narrow.of(_numbers(column)))
    if types.is_datetime64_any_dtype(column.dtype):
        return Cells("date", Narrow.of(_days(column)))
    codes, uniques = pd.factorize(column.map(_hashable) if column.dtype == object else column)
    if all(map(is_number, uniques)):
        return Cells("number", Narrow.of(spread(codes, np.array(uniques, dtype=float))))
    if all(isinstance(item, datetime.date) for item in uniques):
        days = [day_number(item.isoformat()[:10]) for item in uniques]
        return Cells("date", Narrow.of(spread(codes, np.array(days))))
    return as_category(codes, uniques, ordered=False)


def _numbers(column: pd.Series) -> np.ndarray:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biu":
        return column.to_numpy()
    return column.to_numpy(dtype=np.float32 if is_single(column) else float, na_value=np.nan)


def spread(codes: np.ndarray, per_level: np.ndarray) -> np.ndarray:
    """Each row's entry of `per_level`; NaN where its code is -1 or NaN."""
    return np.append(per_level, np.nan)[np.nan_to_num(codes, nan=-1).astype(np.intp)]


def day_number(date: str) -> float:
    """Days since 1970 of a YYYY-MM-DD date."""
    return float(np.datetime64(date, "D").astype(np.int64))


def _days(column: pd.Series) -> np.ndarray:
    days = pd.DatetimeIndex(column).tz_localize(None).to_numpy().astype("datetime64[D]")
    return np.where(np.isnat(days), np.nan, days.astype(np.int64))


def _hashable(item: Any) -> Any:
    return str(item) if isinstance(item, list | dict | set | np.ndarray) else item


def as_category(codes: np.ndarray, uniques: Any, ordered: bool) -> Cells:
    """A category's cells, from each row's position in `uniques`, which is -1 or NaN where it is
    missing."""
    names: list[Any]
    if all(is_number(item) and np.isfinite(float(item)) for item in uniques):
        names = [float(item) for item in uniques]
    else:
        names = [text.number(item) if is_number(item) else str(item) for item in uniques]
    levels = tuple(dict.fromkeys(names) if ordered else sorted(set(names)))
    position = {level: index for index, level in enumerate(levels)}
    positions = np.array([position[level] for level in names], dtype=float)
    return Cells("category", Narrow.of(spread(codes, positions)), levels, bool(ordered))
