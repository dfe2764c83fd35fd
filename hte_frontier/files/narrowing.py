"""A long file's whole numbers in the least type that holds them. No value changes.

Readers give 8 bytes to every number of a text file, and to any whole number beside a missing cell.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..rules.narrow import Narrow

_EXACT_IN_SINGLES = 2**24
_ARROW_WHOLE = (pa.int8(), pa.int16(), pa.int32())
# For Arrow's `types_mapper`.
WITH_GAPS = dict(zip(_ARROW_WHOLE, (pd.Int8Dtype(), pd.Int16Dtype(), pd.Int32Dtype()), strict=True))


def narrowed(column: pd.Series) -> pd.Series:
    """Whole numbers in the least type that holds them. Any other column is left as it is, and so is
    one of 4-byte floats."""
    if column.dtype not in (np.float64, np.int64, np.int32, np.int16):
        return column
    narrow = Narrow.of(column.to_numpy())
    if narrow.stored.itemsize == 8:
        return column
    if narrow.missing is None:
        return pd.Series(narrow.stored, column.index, copy=False)
    with_gaps = pd.arrays.IntegerArray(narrow.stored, narrow.stored == narrow.missing)
    return pd.Series(with_gaps, column.index, copy=False)


def as_read(column: pd.Series) -> pd.Series:
    """A narrow column with NaN for its missing cells, as the readers have them."""
    has_mask = isinstance(column.array, pd.arrays.IntegerArray | pd.arrays.FloatingArray)
    if not has_mask or column.dtype in (pd.Int64Dtype(), pd.UInt64Dtype(), pd.Float32Dtype()):
        return column
    return pd.Series(column.to_numpy(float, na_value=np.nan), column.index, copy=False)


def narrow_columns(batches: Iterable[pa.RecordBatch], schema: pa.Schema) -> list[pa.ChunkedArray]:
    """Each batch is narrowed as it comes. A column then takes the widest type of any."""
    by_batch = [list(map(_narrow_array, batch.columns)) for batch in batches]
    columns = []
    for field in schema:
        parts = [of_batch.pop(0) for of_batch in by_batch]
        kinds = {part.type for part in parts} or {field.type}
        kind = max(kinds, key=lambda kind: kind.bit_width) if len(kinds) > 1 else kinds.pop()
        columns.append(pa.chunked_array([part.cast(kind) for part in parts], kind))
    return columns


def largest_size(numbers: pa.Array | pa.ChunkedArray) -> float:
    """The greatest absolute value; 0 if all are missing."""
    return max(abs(end or 0) for end in pc.min_max(numbers).as_py().values())


def _narrow_array(cells: pa.Array) -> pa.Array:
    """Numbers that were written with a decimal mark stay floats, since exports must know that."""
    if pa.types.is_string(cells.type):
        return cells
    size = largest_size(cells)
    if pa.types.is_integer(cells.type):
        fitting = (kind for kind in _ARROW_WHOLE if size < 2 ** (kind.bit_width - 1))
        return cells.cast(next(fitting, cells.type))
    is_whole = pc.all(pc.equal(pc.floor(cells), cells), min_count=0).as_py()
    return cells.cast(pa.float32()) if is_whole and size <= _EXACT_IN_SINGLES else cells
