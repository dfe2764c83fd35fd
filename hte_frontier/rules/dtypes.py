"""pandas' less common types, as the numbers, dates or ordered labels that conditions compare.

| Type | Becomes |
|---|---|
| Arrow's types | The same as their NumPy or categorical counterparts |
| Intervals, and periods other than days | Ordered labels, as pandas prints them |
| Daily periods | Dates |
| Durations, times of day | Numbers, in `UNITS` |
"""

from __future__ import annotations

import datetime
from collections.abc import Iterable
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

# A rule's text has no units, so each type has one for all data: the one that people quote it in.
UNITS = {"duration": "days", "time": "hours since midnight"}
SECONDS_A_DAY = 86_400
SECONDS_AN_HOUR = 3_600
_KINDS = {"timedelta64": "duration", "timedelta": "duration", "datetime64": "date"}


def without_arrow(column: pd.Series) -> pd.Series:
    """An ordered dictionary becomes an ordered categorical."""
    if not isinstance(column.dtype, pd.ArrowDtype):
        return column
    values = column.array.__arrow_array__().to_pandas()
    return values.set_axis(column.index).rename(column.name)


def kind_of(values: pd.Series | pd.Index) -> str:
    """pandas' name for what the values are, with one name each for durations and dates."""
    kind = types.infer_dtype(values.dropna() if values.dtype == object else values, skipna=True)
    return _KINDS.get(kind, "date" if kind == "datetime" else kind)


def is_daily(values: pd.Series | pd.Index) -> bool:
    """Whether they are periods of one day."""
    return values.dtype == pd.PeriodDtype("D")


def comparable(column: pd.Series) -> pd.Series:
    """The column in a type of which `read_cells` keeps the order."""
    column = without_arrow(column)
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.categories
        return column.cat.rename_categories(named(levels)) if are_days(levels) else column
    kind = kind_of(column)
    if is_daily(column):
        return column.dt.to_timestamp()
    if kind == "duration":
        # The pandas export takes the same steps, so that the two round alike.
        return column.astype("timedelta64[us]").dt.total_seconds() / SECONDS_A_DAY
    if kind == "time":
        return column.map(_hours, na_action="ignore").astype(float)
    return _in_natural_order(column) if kind in ("interval", "period") else column


def _hours(time: datetime.time) -> float:
    """The hours since midnight, to the whole second, which is as far as every program prints a
    time."""
    return (time.hour * SECONDS_AN_HOUR + time.minute * 60 + time.second) / SECONDS_AN_HOUR


def _in_natural_order(column: pd.Series) -> pd.Series:
    codes, levels = pd.factorize(column)
    try:
        order = sorted(levels)
    except (TypeError, ValueError):  # months among quarters, say, have no one order
        return column
    factor = pd.Categorical.from_codes(codes, pd.Index(list(levels), dtype=object))
    ordered = factor.reorder_categories(pd.Index(order, dtype=object), ordered=True)
    return pd.Series(ordered, column.index, name=column.name)


def are_days(levels: pd.Index) -> bool:
    """Whether a category's levels are dates with no time of day."""
    return kind_of(levels) == "date" and all(
        not isinstance(level, datetime.datetime) or level.time() == datetime.time()
        for level in levels
    )


def named(levels: Iterable[Any]) -> list[Any]:
    """A category's levels, with days as rule text writes them: YYYY-MM-DD."""
    levels = pd.Index(list(levels), dtype=object, tupleize_cols=False)
    return [level.isoformat()[:10] for level in levels] if are_days(levels) else list(levels)


def is_number(item: Any) -> bool:
    return isinstance(item, Real | np.bool_ | Decimal)
