"""Tables and figures as strict JSON, in which null stands for a missing number, and back."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

_DTYPES: dict[str, Any] = {"bool": bool, "int": np.int64, "float": float, "text": str}


def _finite(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value


def figures_document(figures: Mapping[str, Any] | None) -> dict[str, Any] | None:
    return None if figures is None else {name: _finite(value) for name, value in figures.items()}


def with_nan(figures: Mapping[str, Any]) -> dict[str, Any]:
    return {name: np.nan if value is None else value for name, value in figures.items()}


def table_document(table: pd.DataFrame) -> dict[str, Any]:
    kinds = {"b": "bool", "i": "int", "f": "float"}
    return {
        name: {
            "type": kinds.get(column.dtype.kind, "text"),
            "values": list(map(_finite, column.tolist())),
        }
        for name, column in table.items()
    }


def restored_table(columns: Mapping[str, Any], required: str = "") -> pd.DataFrame:
    if absent := set(required.split()) - set(columns):
        raise KeyError(sorted(absent))
    if len({len(column["values"]) for column in columns.values()}) != 1:
        raise ValueError("a table's columns differ in length")
    return pd.DataFrame(
        {name: pd.Series(c["values"], dtype=_DTYPES[c["type"]]) for name, c in columns.items()}
    )
