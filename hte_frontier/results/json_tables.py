"""Tables and figures as strict JSON, in which null stands for a missing number, and back."""

from __future__ import annotations

import base64
import math
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

_DTYPES: dict[str, Any] = {"bool": bool, "int": np.int64, "float": float, "text": str}
_KINDS = {"b": "bool", "i": "int", "f": "float"}
_PACKED = {"bool": "u1", "int": "<i8", "float": "<f8"}
_PACKED_FROM = 10_000  # values; a shorter column stays a list, which is larger but can be read
_MOST_PACKED = 10**8  # values; it bounds the memory that a damaged count can claim, at 800 MB


def _finite(value: Any) -> Any:
    """An unbounded interval's ends are "inf" and "-inf"."""
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def figures_document(figures: Mapping[str, Any] | None) -> dict[str, Any] | None:
    return None if figures is None else {name: _finite(value) for name, value in figures.items()}


def with_nan(figures: Mapping[str, Any]) -> dict[str, Any]:
    unwritable = {None: np.nan, "inf": np.inf, "-inf": -np.inf}
    return {
        name: unwritable.get(value, value) if isinstance(value, str | None) else value
        for name, value in figures.items()
    }


def table_document(table: pd.DataFrame) -> dict[str, Any]:
    return {name: _column_document(column) for name, column in table.items()}


def _column_document(column: pd.Series) -> dict[str, Any]:
    """A long column of numbers is packed: its little-endian bytes, deflated, in base 64. Whole
    numbers are first replaced by their differences."""
    kind = _KINDS.get(column.dtype.kind, "text")
    if kind == "text" or len(column) < _PACKED_FROM:
        return {"type": kind, "values": list(map(_finite, column.tolist()))}
    values = np.diff(column.to_numpy(), prepend=0) if kind == "int" else column.to_numpy()
    # Measured floats do not deflate, and trying would only take time. Stored as they are, they
    # also bound what a sound file can inflate to, which `table_kinds.py` relies on.
    packed = zlib.compress(values.astype(_PACKED[kind]).tobytes(), int(kind != "float"))
    return {"type": kind, "count": len(column), "packed": base64.b64encode(packed).decode()}


def _restored_column(column: Mapping[str, Any]) -> pd.Series:
    kind = column["type"]
    if "packed" not in column:
        return pd.Series(column["values"], dtype=_DTYPES[kind])
    count = column["count"]
    stored = np.dtype(_PACKED[kind])
    if not 0 < count <= _MOST_PACKED:
        raise ValueError(f"a column claims {count} values")
    inflater = zlib.decompressobj()
    try:
        content = inflater.decompress(
            base64.b64decode(column["packed"]), count * stored.itemsize + 1
        )
    except zlib.error as error:
        raise ValueError(error) from error
    if not inflater.eof or len(content) != count * stored.itemsize:
        raise ValueError("a packed column has another length than it claims")
    values = np.frombuffer(content, stored).astype(_DTYPES[kind])
    return pd.Series(np.cumsum(values) if kind == "int" else values)


def length_of(column: Mapping[str, Any]) -> int:
    """As a column's document states it."""
    return column["count"] if "packed" in column else len(column["values"])


def inflated_size(column: Mapping[str, Any]) -> int:
    """In bytes; 0 for a column that is not packed."""
    return column["count"] * np.dtype(_PACKED[column["type"]]).itemsize if "packed" in column else 0


def restored_table(columns: Mapping[str, Any]) -> pd.DataFrame:
    return pd.DataFrame({name: _restored_column(column) for name, column in columns.items()})
