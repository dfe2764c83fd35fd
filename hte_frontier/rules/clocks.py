"""Dates that a file stores as a count of days, months or other units."""

from __future__ import annotations

import bisect
import datetime

import numpy as np

STATA = ("%tc", "%td", "%tw", "%tm", "%tq", "%th", "%ty")
# The start, and the units in a day.
_EVEN = {
    "%tc": ("1960-01-01", 86_400_000),
    "%td": ("1960-01-01", 1),
    "spss": ("1582-10-14", 86_400),
    "sas days": ("1960-01-01", 1),
    "sas seconds": ("1960-01-01", 86_400),
    "r days": ("1970-01-01", 1),
}
_MONTHS = {"%tm": 1, "%tq": 3, "%th": 6, "%ty": 12}
_FIRST = np.datetime64("0001-01-01")
_LAST = np.datetime64("9999-12-31")


def times(stored: np.ndarray, clock: str) -> np.ndarray:
    """The start of each period; NaT for a missing number, or one beyond the years 1 to 9999."""
    per_day = _EVEN[clock][1] if clock in _EVEN else 1
    known = np.abs(stored) < 4e6 * per_day
    stored = np.where(known, stored, 0.0)
    whole = np.floor(stored).astype(np.int64)
    if clock in _EVEN:
        elapsed = np.floor(stored * (86_400_000 / per_day)).astype("timedelta64[ms]")
        found = np.datetime64(_EVEN[clock][0], "ms") + elapsed
    elif clock == "%tw":  # every year has 52 weeks, the first of which starts on 1 January
        years = np.datetime64("1960", "Y") + whole // 52
        found = years.astype("datetime64[D]") + 7 * (whole % 52)
    else:
        start = np.datetime64("0000-01" if clock == "%ty" else "1960-01", "M")
        found = start + whole * _MONTHS[clock]
    days = found.astype("datetime64[D]")
    known &= (days >= _FIRST) & (days <= _LAST)
    return np.where(known, found.astype("datetime64[ms]"), np.datetime64("NaT", "ms"))


def first_from(day: datetime.date, clock: str) -> int:
    """The least stored number whose date is not before `day`."""
    if clock in _EVEN:
        start, per_day = _EVEN[clock]
        return (day - datetime.date.fromisoformat(start)).days * per_day
    count = 52 if clock == "%tw" else 12 // _MONTHS[clock]
    year = (day.year - (0 if clock == "%ty" else 1960)) * count
    starts = times(np.arange(year, year + count, dtype=float), clock)
    return year + bisect.bisect_left(list(starts), np.datetime64(day, "ms"))
