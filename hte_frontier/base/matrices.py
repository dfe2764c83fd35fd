"""Matrices of 8-byte floats with a row for each of a study's, which on long data are never whole.

Ten million rows of fifty features would take 4 GB, and each step on them as much again. So a long
matrix is only a recipe for its rows. The functions here take either kind.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

LONG = 250_000  # rows; up to here a matrix is held whole, which is quicker
LEARNED_FROM = 100_000  # rows at most for one cross-fitted model, which bounds its time and memory
_ROWS_AT_ONCE = 8_192  # which stay in the processor's cache

Selection = slice | np.ndarray


class Deferred:
    """A matrix whose rows are worked out whenever they are asked for.

    It can be indexed by rows, or as `[:, j]`, and multiplied on either side. `of_column` is a
    quicker way to one column than working out all of them.
    """

    __array_ufunc__ = None  # so that NumPy leaves `array @ deferred` to `__rmatmul__`

    def __init__(
        self,
        n_rows: int,
        of_rows: Callable[[Selection], np.ndarray],
        of_column: Callable[[int], np.ndarray] | None = None,
    ) -> None:
        self._of_rows = of_rows
        self._of_column = of_column
        self.shape = n_rows, of_rows(slice(1)).shape[1]
        self.size = n_rows * self.shape[1]

    def __len__(self) -> int:
        return self.shape[0]

    def __array__(self, *_: Any, **__: Any) -> np.ndarray:
        raise TypeError("A long matrix is not to be held whole.")

    def __getitem__(self, key: Selection | tuple[slice, int]) -> np.ndarray:
        if not isinstance(key, tuple):
            is_mask = isinstance(key, np.ndarray) and key.dtype == bool
            return self._of_rows(np.flatnonzero(key) if is_mask else key)  # type: ignore[arg-type]
        rows, column = key
        if self._of_column is None:
            return for_each_row(self, lambda block: block[:, column].copy())[rows]
        return self._of_column(column)[rows]

    def __matmul__(self, right: np.ndarray) -> np.ndarray:
        return for_each_row(self, lambda block: block @ right)

    def __rmatmul__(self, left: np.ndarray) -> np.ndarray:
        return summed(self, lambda rows, block: left[..., rows] @ block)


Matrix = np.ndarray | Deferred


def matrix_of(
    n_rows: int,
    of_rows: Callable[[Selection], np.ndarray],
    of_column: Callable[[int], np.ndarray] | None = None,
) -> Matrix:
    """The matrix whose rows `of_rows` gives: whole if it is short, and otherwise deferred."""
    return Deferred(n_rows, of_rows, of_column) if n_rows > LONG else of_rows(slice(None))


def mapped(matrix: Matrix, change: Callable[[np.ndarray], np.ndarray]) -> Matrix:
    """The matrix after a change that treats each row by itself."""
    return matrix_of(len(matrix), lambda rows: change(matrix[rows]))


def taken(matrix: Matrix, rows: np.ndarray) -> Matrix:
    """The rows that a mask marks."""
    positions = np.flatnonzero(rows)
    return matrix_of(len(positions), lambda some: matrix[positions[some]])


def kept_as_singles(matrix: Matrix) -> Matrix:
    """The same matrix, made quick to read hundreds of times. If it is long, it is worked out once,
    and kept in 4-byte floats."""
    if not isinstance(matrix, Deferred):
        return matrix
    singles = np.empty(matrix.shape, dtype=np.float32)
    for rows in chunks(matrix):
        singles[rows] = matrix[rows]
    return Deferred(len(matrix), lambda rows: singles[rows].astype(float))


def chunks(matrix: Matrix) -> list[slice]:
    """The rows to take at a time: all of them, unless the matrix is long."""
    step = _ROWS_AT_ONCE if isinstance(matrix, Deferred) else max(len(matrix), 1)
    return [slice(start, start + step) for start in range(0, max(len(matrix), 1), step)]


def columns_of(matrix: Matrix) -> Iterator[np.ndarray]:
    return (matrix[:, column] for column in range(matrix.shape[1]))


def for_each_row(matrix: Matrix, function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """What a function that treats each row by itself gives for all of them."""
    return np.concatenate([function(matrix[rows]) for rows in chunks(matrix)])


def summed(matrix: Matrix, function: Callable[[slice, np.ndarray], np.ndarray]) -> np.ndarray:
    """A sum over all rows, from a function that gives it for some: their places, and their
    block."""
    parts = (function(rows, matrix[rows]) for rows in chunks(matrix))
    return sum(parts, start=next(parts))


def extremes(matrix: Matrix) -> tuple[np.ndarray, np.ndarray]:
    """Each column's least and greatest value."""
    lows = []
    highs = []
    for rows in chunks(matrix):
        block = matrix[rows]
        lows.append(block.min(axis=0))
        highs.append(block.max(axis=0))
    return np.min(lows, axis=0), np.max(highs, axis=0)
