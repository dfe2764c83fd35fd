"""Reading more rows of a column in the way that was settled on some of them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..rules import dtypes, text
from ..rules.cells import Cells, read_cells, spread


class Translation(NamedTuple):
    """`meanings` has the number that each label stands for; None if the cells are their own."""

    meanings: dict[str, float] | None

    @classmethod
    def of(cls, column: pd.Series, read: np.ndarray) -> Translation:
        """From some rows, and the numbers that they were `read` as."""
        cells = read_cells(dtypes.comparable(column))
        if cells.kind != "category" and np.array_equal(cells.values, read, equal_nan=True):
            return cls(None)
        codes, labels = _labelled(cells)
        meanings = np.empty(len(labels) + 1)
        meanings[codes] = read
        return cls(dict(zip(labels, meanings.tolist(), strict=False)))

    def __call__(self, column: pd.Series) -> np.ndarray:
        """Plain numbers keep their narrow type. A label that was not seen raises `KeyError`."""
        plain = isinstance(column.dtype, np.dtype) and column.dtype.kind in "iuf"
        if self.meanings is None and plain and column.dtype != np.float16:
            return column.to_numpy()
        cells = read_cells(dtypes.comparable(column))
        if self.meanings is None:
            return cells.values
        codes, labels = _labelled(cells)
        return spread(codes, np.array([self.meanings[label] for label in labels]))


def _labelled(cells: Cells) -> tuple[np.ndarray, list[str]]:
    """Each row's place among the labels that occur, or -1; and those as text."""
    codes, values = pd.factorize(cells.values)
    labels = [cells.levels[int(value)] for value in values] if cells.levels else values.tolist()
    return codes, [label if isinstance(label, str) else text.number(label) for label in labels]
