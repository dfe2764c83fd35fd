"""A panel's periods, and the row by which each of its units belongs to a group."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from ..base.frames import listing
from ..errors import InputError
from . import dtypes
from .cells import read_cells, spread

# 2001Q3, 2001m11, 2001.10, 2001-07 or 2001-07-15
_YEAR_FIRST = re.compile(r"(\d{4})\D{1,2}(\d{1,2})(?:-(\d\d))?")


def period_numbers(column: pd.Series, name: str) -> np.ndarray:
    """Numbers in the order of the periods, with NaN for a missing one. Times keep their hours."""
    is_dated = dtypes.kind_of(column) == "date" or column.dtype.kind in "mM"
    if is_dated or isinstance(column.dtype, pd.PeriodDtype):
        codes, distinct = pd.factorize(column, sort=True)
        return spread(codes, np.arange(len(distinct), dtype=float))
    cells = read_cells(dtypes.comparable(column))
    if cells.kind == "number":
        _refuse_months_as_decimals(pd.unique(cells.values), name)
    if cells.kind != "category" or cells.ordered or not isinstance(cells.levels[0], str):
        return cells.values
    labels = [str(level).strip() for level in cells.levels]
    if all(label.isdecimal() for label in labels):
        return spread(cells.values, np.array(labels, dtype=float))
    parts = [_YEAR_FIRST.fullmatch(label) for label in labels]
    if not all(parts):
        raise InputError(
            f"The time {name!r} holds labels ({listing(labels, 4)}), whose order is not known. "
            "Give numbers, dates, or a category with ordered levels."
        )
    order = [1e4 * int(part[1]) + 100 * int(part[2]) + int(part[3] or 0) for part in parts if part]
    return spread(cells.values, np.array(order))


def _refuse_months_as_decimals(times: np.ndarray, name: str) -> None:
    """As numbers, 2019.12 comes before 2019.3, and 2019.10 cannot be told from 2019.1."""
    hundredths = set(np.round(100 * (times[np.isfinite(times)] % 1), 2).tolist())
    early = hundredths & set(range(20, 100, 10))
    late = hundredths & {11, 12}
    if early and late and hundredths <= {10, *early, *late}:
        raise InputError(
            f"The time {name!r} holds numbers that look like a year and a month, in which December "
            "comes before February. Give dates, or text such as 2019m2 and 2019m12."
        )


def first_rows(unit: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Each unit's earliest row, and the first of any that tie. Units are numbered from 0."""
    earliest = np.full(unit.max(initial=-1) + 1, np.inf)
    np.minimum.at(earliest, unit, time)
    first = np.empty(len(earliest), dtype=np.intp)
    opening = np.flatnonzero(time == earliest[unit])[::-1]
    first[unit[opening]] = opening
    return first


def first_of_own_unit(unit: pd.Series, time: pd.Series, usable: np.ndarray) -> np.ndarray:
    """For each row, its unit's earliest `usable` row, or else its earliest of any. A row that has
    no unit stands alone."""
    number = pd.factorize(unit)[0]
    alone = number < 0
    number[alone] = number.max() + 1 + np.arange(alone.sum())
    periods = np.nan_to_num(period_numbers(time, str(time.name)), nan=np.inf, posinf=np.inf)
    has_usable = np.bincount(number, usable) > 0
    periods[has_usable[number] & ~usable] = np.inf
    return first_rows(number, periods)[number]
