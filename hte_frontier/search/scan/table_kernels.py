"""Running sums of lanes by code, from which any condition's or pair's lanes follow at once."""

from __future__ import annotations

import numpy as np

from ...base.compiling import add_row, inner_kernel, lowest_bit
from ..bit_kernels import ONE
from ..job_kernels import Data
from .arrays import Index, Layout, Work


@inner_kernel
def fill(array: np.ndarray, value: float) -> None:
    for i in range(len(array)):
        for lane in range(4):
            array[i, lane] = value


@inner_kernel
def _accumulate(table: np.ndarray, offsets: np.ndarray, first: Index, start: Index) -> None:
    """Running sums within each column from `first` on, in the table that begins at `start`."""
    for column in range(first, len(offsets) - 1):
        for cell in range(start + offsets[column] + 1, start + offsets[column + 1]):
            add_row(table, cell, table, cell - 1)


@inner_kernel
def tabulate(mask: np.ndarray, lanes: np.ndarray, data: Data, table: np.ndarray) -> None:
    """Running sums of the mask's lanes over each column's codes, laid out as in
    `score_conditions`. O(rows x columns)."""
    codes, offsets = data.codes, data.offsets
    fill(table, 0.0)
    for index in range(len(mask)):
        word = mask[index]
        while word:
            row = index * 64 + lowest_bit(word)
            word &= word - ONE
            for column in range(codes.shape[1]):
                add_row(table, offsets[column] + 1 + codes[np.uint64(row), column], lanes, row)
    _accumulate(table, offsets, np.int64(0), np.int64(0))


@inner_kernel
def met(table: np.ndarray, spans: np.ndarray, c: int) -> tuple[float, float, float, float]:
    """The lanes of the table's rows that meet a condition."""
    a, b, x, y = spans[c, 0], spans[c, 1], spans[c, 2], spans[c, 3]
    return (
        table[b, 0] - table[a, 0] + table[y, 0] - table[x, 0],
        table[b, 1] - table[a, 1] + table[y, 1] - table[x, 1],
        table[b, 2] - table[a, 2] + table[y, 2] - table[x, 2],
        table[b, 3] - table[a, 3] + table[y, 3] - table[x, 3],
    )


@inner_kernel
def cross(column: int, data: Data, layout: Layout, work: Work) -> None:
    """For each code k of the column, the table of the rows with a lower code, at k x cells, for
    this column and the later ones. Its most frequent code comes by subtraction."""
    codes, offsets, square, cells = data.codes, data.offsets, work.square, len(work.table)
    count, usual = offsets[column + 1] - offsets[column] - 1, layout.usual[column]
    for k in range(count + 1):
        fill(square[k * cells + offsets[column] : (k + 1) * cells], 0.0)
    for row in range(len(codes)):
        if codes[row, column] != usual:
            start = (codes[row, column] + 1) * cells + 1
            for other in range(np.uint64(column), np.uint64(codes.shape[1])):
                add_row(square, start + offsets[other] + codes[row, other], work.lanes, row)
    for k in range(1, count + 1):
        _accumulate(square, offsets, column, k * cells)
        for cell in range(offsets[column], cells):
            add_row(square, k * cells + cell, square, (k - 1) * cells + cell)
    for cell in range(np.uint64(offsets[column]), np.uint64(cells)):
        for lane in range(4):
            work.table[cell, lane] = work.whole[cell, lane] - square[count * cells + cell, lane]
    for k in range(usual + 1, count + 1):
        for cell in range(offsets[column], cells):
            add_row(square, k * cells + cell, work.table, cell)


@inner_kernel
def gather(square: np.ndarray, spans: np.ndarray, first: Index, out: np.ndarray) -> None:
    """out[lane, c] = the lane of the table's rows that meet condition c, from `first` on."""
    for c in range(np.uint64(first), np.uint64(len(spans))):
        out[0, c], out[1, c], out[2, c], out[3, c] = met(square, spans, c)
