"""A column of numbers in few bytes, from which the 8-byte floats come back exactly."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_WHOLE_TYPES = (np.int8, np.uint8, np.int16, np.int32)
_GLANCE = 64  # cells, among which most columns of fractions show one
_ROWS_AT_ONCE = 16_384  # which stay in the processor's cache
# Below this a 4-byte float is taken as it is, since powers of ten over 1e22 are not exact.
_TINY = 1e-13
# A value is rounded to a multiple of one over its scale. The first scale changes no 4-byte float,
# and the others keep from -1 to 22 decimals.
_SCALES = np.append(2.0**150, 10.0 ** np.arange(-1.0, 23))


class Narrow(NamedTuple):
    """Whole numbers are `stored` in the least type that holds them, with `missing` for a missing
    cell. 4-byte floats stay so, with the place in `_SCALES` of each one's `rounding`."""

    stored: np.ndarray
    missing: int | None = None
    rounding: np.ndarray | None = None

    @classmethod
    def of(cls, values: np.ndarray) -> Narrow:
        """NaN is missing. An array that is narrow already is not copied."""
        if values.dtype.kind in "biu" and values.dtype.itemsize == 1:
            return cls(values)
        whole = cls._of_whole_numbers(values)
        if whole is not None:
            return whole
        if values.dtype == np.float32:
            return cls(values, rounding=_rounding(values))
        return cls(values)

    @classmethod
    def _of_whole_numbers(cls, values: np.ndarray) -> Narrow | None:
        if not len(values) or _has_fraction(values[:_GLANCE]) or _has_fraction(values):
            return None
        gaps = np.isnan(values)
        low = float(np.fmin.reduce(values))
        high = float(np.fmax.reduce(values))
        for kind in _WHOLE_TYPES:
            limits = np.iinfo(kind)
            if limits.min <= low and high < limits.max:
                if not gaps.any():
                    return cls(values.astype(kind, copy=False))
                stored = np.full(len(values), limits.max, dtype=kind)
                np.copyto(stored, values, casting="unsafe", where=~gaps)
                return cls(stored, limits.max)
        return None

    def widened(self) -> np.ndarray:
        """As 8-byte floats. Do not change them: those of a wide column are the user's own."""
        if self.rounding is not None:
            return _rounded(self.stored, self.rounding)
        values = self.stored.astype(float, copy=False)
        if self.missing is not None:
            values[self.stored == self.missing] = np.nan
        return values

    def take(self, rows: np.ndarray | slice) -> Narrow:
        rounding = None if self.rounding is None else self.rounding[rows]
        return Narrow(self.stored[rows], self.missing, rounding)

    def followed_by(self, other: Narrow) -> Narrow:
        if self.rounding is None or other.rounding is None:
            return Narrow.of(np.append(self.widened(), other.widened()))
        rounding = np.append(self.rounding, other.rounding)
        return Narrow(np.append(self.stored, other.stored), rounding=rounding)


def as_written(singles: np.ndarray) -> np.ndarray:
    """4-byte floats as the shortest decimals that they stand for: 2.3, and not 2.29999995."""
    return _rounded(singles, _rounding(singles))


def _has_fraction(values: np.ndarray) -> bool:
    return values.dtype.kind == "f" and bool((np.floor(values) < values).any())


def _rounded(singles: np.ndarray, rounding: np.ndarray) -> np.ndarray:
    values = singles.astype(float)
    for start in range(0, len(values), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        some = values[rows]
        scales = _SCALES.take(rounding[rows])
        some *= scales
        np.rint(some, out=some)
        some /= scales
    return values


def _rounding(singles: np.ndarray) -> np.ndarray:
    """For each value, the place in `_SCALES` that rounds it to the fewest digits, from six to nine,
    from which it comes back."""
    rounding = np.zeros(len(singles), dtype=np.uint8)
    for start in range(0, len(singles), _ROWS_AT_ONCE):
        some = singles[start : start + _ROWS_AT_ONCE]
        found = rounding[start : start + _ROWS_AT_ONCE]  # a view, which is filled below
        sizes = np.abs(some, dtype=float)
        waiting = (np.floor(some) < some) & (sizes > _TINY)
        # Six digits are 5 - log10(size) decimals, and the scale for -1 of those has place 1.
        place = (7 - np.floor(np.log10(np.where(waiting, sizes, 1.0)))).astype(np.uint8)
        for further in range(4):
            if not waiting.any():
                break
            with np.errstate(over="ignore"):
                comes_back = _rounded(some, place + further).astype(np.float32) == some
            found += (place + further) * (waiting & comes_back)
            waiting &= ~comes_back
    return rounding
