"""A sheet of an Excel or OpenDocument workbook, as columns."""

from __future__ import annotations

import datetime
from pathlib import Path
from typing import Any

import pyarrow as pa
from python_calamine import CalamineWorkbook

from ..base.frames import fold, listing
from ..errors import InputError
from ..rules import text
from ..rules.source import Source
from . import sheet_xml
from .columns import Labelled, Stored
from .layout import at_rows, data_rows
from .settings import ReadOptions
from .sheet_xml import Extent
from .surveys import find_heading

# A sheet takes some 50 bytes for each cell that it spans, filled or not.
MAX_CELLS = 100_000_000
# A sheet that spans more cells than this must have one in twenty filled.
_MOST_SPARSE_CELLS = 3_000_000
_SPARSEST = 20


def read_workbook(path: Path, options: ReadOptions) -> Labelled:
    """Cells that are numbers are never read back from text."""
    rows = _rows(path, options.sheet)
    start = [list(map(_spelled, row)) for row in rows[: 200 + (options.header_row or 0)]]
    heading = find_heading(start, options)
    body = rows[heading.end :]
    cells = [[row[j] for row in body] for j in range(len(heading.names))]
    columns = list(map(_column, cells))
    used = data_rows(columns)
    table = heading.table(at_rows(columns, used))
    cells = [[of_column[row] for row in used.tolist()] for of_column in cells]
    for name, column, of_column in zip(table.names, table.columns, cells, strict=True):
        table.held[name] = _held(_kinds(of_column), column)
    if options.copied:
        table.stored = Stored(pa.table(list(map(_stored, cells)), table.names), heading.labels)
    return table


def _rows(path: Path, wanted: str | int | None) -> list[list[Any]]:
    """The cells of the sheet that is wanted, or else of the only one with a table."""
    for extent in sheet_xml.ods_extents(path):  # all its sheets are read as the book opens
        _check_extent(extent)
    with path.open("rb") as stream:
        book = CalamineWorkbook.from_filelike(stream)
    names = book.sheet_names if wanted is None else [_sheet_name(book.sheet_names, wanted)]
    sheets = []
    for name in names:
        xml = sheet_xml.xlsx_sheet(path, name)
        _check_extent(sheet_xml.xlsx_extent(xml))
        errors = list(sheet_xml.error_cells(xml))
        sheets.append((book.get_sheet_by_name(name), errors))
    tables = [(sheet, errors) for sheet, errors in sheets if sheet.height > 1 and sheet.width > 1]
    if len(tables) > 1:
        listed = listing(sheet.name for sheet, _ in tables)
        raise InputError(f"The workbook has the sheets {listed}. Choose one with --sheet.")
    sheet, errors = (tables or sheets)[0]
    # A binary workbook's filled cells are known only to be fewer than its bytes.
    _check_extent(Extent(sheet.total_height + 1, sheet.total_width + 1, path.stat().st_size))
    rows = sheet.to_python(skip_empty_area=False)
    for row, column, error in errors:
        if row < len(rows) and column < len(rows[row]):
            rows[row][column] = error
    return rows


def _check_extent(extent: Extent) -> None:
    spanned = extent.rows * extent.columns
    if spanned > max(_MOST_SPARSE_CELLS, _SPARSEST * extent.filled):
        raise InputError(
            f"The sheet spans A1:{extent.corner}, but is nearly all empty. Delete the stray "
            "cells in its last row or column, or copy the table to a new workbook."
        )
    if spanned > MAX_CELLS:
        raise InputError(f"The sheet spans more than {MAX_CELLS:,} cells. Save it as CSV.")


def _kinds(cells: list[Any]) -> set[type]:
    return {type(cell) for cell in cells if cell != ""}


def _held(kinds: set[type], column: pa.ChunkedArray) -> Source:
    if kinds == {bool}:
        return Source("boolean")
    if kinds and kinds <= {datetime.date, datetime.datetime}:
        return Source("date", "date")
    return Source("cells", blanks=[""] * bool(column.null_count), strings=str in kinds)


def _sheet_name(names: list[str], wanted: str | int) -> str:
    by_name = {fold(name): name for name in names}
    by_number = {str(number): name for number, name in enumerate(names, 1)}
    found = (by_number if isinstance(wanted, int) else by_number | by_name).get(fold(str(wanted)))
    if found is None:
        raise InputError(f"There is no sheet {wanted!r}. The sheets are {listing(names)}.")
    return found


def _is_number(cell: Any) -> bool:
    return isinstance(cell, int | float) and not isinstance(cell, bool)


def _spelled(cell: Any) -> str:
    return text.number(cell) if _is_number(cell) else str(cell)


def _stored(cells: list[Any]) -> pa.Array:
    """In the cells' own type if they share one, and otherwise as text."""
    kinds = _kinds(cells)
    if kinds == {datetime.date, datetime.datetime}:  # a time at midnight arrives as a date
        cells = [cell and datetime.datetime.fromisoformat(cell.isoformat()) for cell in cells]
    elif len(kinds) > 1 and kinds != {int, float}:
        cells = list(map(_spelled, cells))
    return pa.array([None if cell == "" else cell for cell in cells])


def _column(cells: list[Any]) -> pa.ChunkedArray:
    if _kinds(cells) <= {int, float}:
        return pa.chunked_array(
            [[None if cell == "" else float(cell) for cell in cells]], pa.float64()
        )
    spelled = [_spelled(cell) for cell in cells]
    for index, cell in enumerate(cells):
        # Among text cells, a true 1.234 must not pass for a number with a thousands point.
        if _is_number(cell) and spelled[index][-4:-3] == "." and "e" not in spelled[index]:
            spelled[index] += "0"
    return pa.chunked_array([spelled], pa.string())
