"""A raw column as the numbers, days or labels that conditions compare."""

from __future__ import annotations

import datetime
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandas.api import types

from . import text


@dataclass(frozen=True)
class Cells:
    """`values` holds numbers, days since 1970, or positions in `levels`; NaN where missing."""

    kind: Literal["number", "date", "category"]
    values: np.ndarray
    levels: tuple[float | str, ...] = ()
    ordered: bool = False


def read_cells(column: pd.Series) -> Cells:
    """Booleans are 0 and 1. Unordered levels are sorted, so that no file format orders them."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _category(column.cat.codes.to_numpy(), column.cat.categories, column.cat.ordered)
    if str(column.dtype).lower() == "float32":
        return Cells("number", as_written(column.to_numpy(dtype=np.float32, na_value=np.nan)))
    if types.is_numeric_dtype(column.dtype):
        return Cells("number", column.to_numpy(dtype=float, na_value=np.nan))
    if types.is_datetime64_any_dtype(column.dtype):
        return Cells("date", _days(column))
    codes, uniques = pd.factorize(column.map(_hashable) if column.dtype == object else column)
    if all(map(_is_number, uniques)):
        return Cells("number", spread(codes, np.array(uniques, dtype=float)))
    if all(isinstance(item, datetime.date) for item in uniques):
        days = [day_number(item.isoformat()[:10]) for item in uniques]
        return Cells("date", spread(codes, np.array(days)))
    return _category(codes, uniques, ordered=False)


def as_written(singles: np.ndarray) -> np.ndarray:
    """4-byte floats as the shortest decimals that they stand for: 2.3, and not 2.29999995."""
    values = singles.astype(float)
    rows = np.flatnonzero((values != np.round(values)) & (np.abs(values) > 1e-13))
    for digits in range(6, 10):
        scale = 10.0 ** (digits - 1 - np.floor(np.log10(np.abs(values[rows]))))
        rounded = np.round(values[rows] * scale) / scale
        same = rounded.astype(np.float32) == singles[rows]
        values[rows[same]], rows = rounded[same], rows[~same]
    return values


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


def _is_number(item: Any) -> bool:
    return isinstance(item, Real | np.bool_) or type(item).__name__ == "Decimal"


def _category(codes: np.ndarray, uniques: Any, ordered: bool) -> Cells:
    names: list[Any]
    if all(_is_number(item) and np.isfinite(float(item)) for item in uniques):
        names = [float(item) for item in uniques]
    else:
        names = [text.number(item) if _is_number(item) else str(item) for item in uniques]
    levels = tuple(dict.fromkeys(names) if ordered else sorted(set(names)))
    position = {level: index for index, level in enumerate(levels)}
    positions = np.array([position[level] for level in names], dtype=float)
    return Cells("category", spread(codes, positions), levels, bool(ordered))
