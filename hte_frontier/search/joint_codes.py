"""Columns with few codes share one histogram, so that a row is added once for all of them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

# A joint histogram is cleared and summed however few rows fill it, so it may have one cell for so
# many of all rows. Job Corps' search and trees together are fastest near this.
_ROWS_A_CELL = 64
_MOST_CELLS = 256  # which one byte can number


class JointCodes(NamedTuple):
    """Places in a table of `size` cells, whose first part has each column's histogram.

    Column j has table[offsets[j]:offsets[j + 1]]: a zero, and then a cell for each code. A row
    is added at starts[g] + codes[row, g] for each group g of columns. Then each pair of `margins`
    names a cell of a joint histogram, and a column's cell that it counts towards.
    """

    codes: np.ndarray
    starts: np.ndarray
    margins: np.ndarray
    offsets: np.ndarray
    size: int


def joint_codes(codes: np.ndarray, n_codes: np.ndarray) -> JointCodes:
    """The layout of the histograms for (rows, columns) of codes."""
    offsets = np.append(0, np.cumsum(n_codes + 1))
    groups = _groups(codes, n_codes, min(len(codes) // _ROWS_A_CELL, _MOST_CELLS))
    starts = []
    margins = [np.empty((0, 2))]
    size = int(offsets[-1])
    for columns, cell in groups:
        if len(columns) == 1:
            starts.append(offsets[columns[0]] + 1)
            continue
        example = np.empty(int(cell.max()) + 1, dtype=np.intp)
        example[cell] = np.arange(len(cell))
        places = size + np.arange(len(example))
        margins += [np.column_stack([places, offsets[j] + 1 + codes[example, j]]) for j in columns]
        starts.append(size)
        size += len(example)
    # By joint cell, so that successive additions go to different cells and need not wait.
    in_order = sorted(np.concatenate(margins).tolist())
    return JointCodes(
        np.ascontiguousarray(np.column_stack([cell for _, cell in groups])),
        np.array(starts, dtype=np.uint64),
        np.array(in_order, dtype=np.uint32).reshape(-1, 2),
        offsets,
        size,
    )


def _groups(
    codes: np.ndarray, n_codes: np.ndarray, most: int
) -> list[tuple[list[int], np.ndarray]]:
    """Columns whose codes occur in at most so many combinations, with each row's number among
    those."""
    groups: list[tuple[list[int], np.ndarray]] = []
    for column in np.argsort(n_codes, kind="stable").tolist():
        if groups and n_codes[column] < most:
            columns, cell = groups[-1]
            crossed = cell.astype(np.intp) * n_codes[column] + codes[:, column]
            occurs = np.bincount(crossed) > 0
            if occurs.sum() <= most:
                groups[-1] = [*columns, column], (np.cumsum(occurs) - 1).astype(np.uint8)[crossed]
                continue
        groups.append(([column], codes[:, column]))
    return groups
