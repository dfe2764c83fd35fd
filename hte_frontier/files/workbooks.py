"""A sheet of an Excel or OpenDocument workbook, as columns.

calamine reads the cells. The sheet's own XML shows two things more: its error cells, which calamine
hands over as empty, and how far it reaches, before calamine makes room for every cell up to there.
"""

from __future__ import annotations

import datetime
import posixpath
import re
import zipfile
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import pyarrow as pa
from python_calamine import CalamineWorkbook

from ..base.frames import fold, listing
from ..errors import InputError
from ..rules import text
from ..rules.source import Source
from .columns import Labelled, Stored
from .layout import at_rows, data_rows
from .settings import ReadOptions
from .surveys import find_heading

# A sheet takes some 50 bytes for each cell that it spans, filled or not.
MAX_CELLS = 100_000_000
# A sheet that spans more cells than this must have one in twenty filled.
_MOST_SPARSE_CELLS = 3_000_000
_SPARSEST = 20


def read_workbook(path: Path, options: ReadOptions) -> Labelled:
    """One sheet's table. Cells that are numbers are never read back from text."""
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
    for extent in ods_extents(path):  # all its sheets are read as the book opens
        _check_extent(extent)
    with path.open("rb") as stream:
        book = CalamineWorkbook.from_filelike(stream)
    names = book.sheet_names if wanted is None else [_sheet_name(book.sheet_names, wanted)]
    sheets = []
    for name in names:
        xml = xlsx_sheet(path, name)
        _check_extent(xlsx_extent(xml))
        errors = list(error_cells(xml))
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
    return Source("cells", blanks=[""] if column.null_count else [], strings=str in kinds)


def _sheet_name(names: list[str], wanted: str | int) -> str:
    by_name = {fold(name): name for name in names}
    by_number = {str(number): name for number, name in enumerate(names, 1)}
    known = by_number if isinstance(wanted, int) else by_number | by_name
    found = known.get(fold(str(wanted)))
    if found is None:
        raise InputError(f"There is no sheet {wanted!r}. The sheets are {listing(names)}.")
    return found


def _is_number(cell: Any) -> bool:
    return isinstance(cell, int | float) and not isinstance(cell, bool)


def _spelled(cell: Any) -> str:
    return text.number(cell) if _is_number(cell) else str(cell)


def _stored(cells: list[Any]) -> pa.Array:
    """A column for a copy: in the cells' own type if they share one, and otherwise as text."""
    kinds = _kinds(cells)
    if kinds == {datetime.date, datetime.datetime}:  # a time at midnight arrives as a date
        cells = [
            cell if cell == "" else datetime.datetime.fromisoformat(cell.isoformat())
            for cell in cells
        ]
    elif len(kinds) > 1 and kinds != {int, float}:
        cells = list(map(_spelled, cells))
    return pa.array([None if cell == "" else cell for cell in cells])


def _column(cells: list[Any]) -> pa.ChunkedArray:
    if _kinds(cells) <= {int, float}:
        numbers = [None if cell == "" else float(cell) for cell in cells]
        return pa.chunked_array([numbers], pa.float64())
    spelled = [_spelled(cell) for cell in cells]
    for index, cell in enumerate(cells):
        # Among text cells, a true 1.234 must not pass for a number with a thousands point.
        if _is_number(cell) and spelled[index][-4:-3] == "." and "e" not in spelled[index]:
            spelled[index] += "0"
    return pa.chunked_array([spelled], pa.string())


class Extent(NamedTuple):
    """The last row and the last column that hold a cell, from 1; and how many cells are filled."""

    rows: int
    columns: int
    filled: int

    @property
    def corner(self) -> str:
        """The last cell as a spreadsheet names it, such as AB12."""
        letters = ""
        number = self.columns
        while number:
            number, letter = divmod(number - 1, 26)
            letters = chr(ord("A") + letter) + letters
        return f"{letters}{self.rows}"


def xlsx_sheet(path: Path, sheet: str) -> bytes:
    """The sheet's XML; nothing in another kind of workbook."""
    if not zipfile.is_zipfile(path):
        return b""
    with zipfile.ZipFile(path) as book:
        part = _part_of(book, sheet)
        return book.read(part) if part is not None and part.endswith(".xml") else b""


def xlsx_extent(xml: bytes) -> Extent:
    """Cells that have only a format do not count."""
    letters = re.findall(rb' r="([A-Z]+)\d+"[^>/]*>\s*<[^/]', xml)
    if not letters:
        return Extent(0, 0, 0)
    end = xml.rfind(b"sheetData>")
    last_value = max(xml.rfind(closing, 0, end) for closing in (b"v>", b"is>"))
    last_cell = re.match(rb' r="[A-Z]*(\d+)', xml[xml.rfind(b' r="', 0, last_value) : last_value])
    columns = max(_column_number(column.decode()) for column in set(letters))
    return Extent(int(last_cell[1]) if last_cell else 0, columns, len(letters))


def ods_extents(path: Path) -> Iterator[Extent]:
    """The extent of each sheet of an OpenDocument file; none in another kind of workbook."""
    if not zipfile.is_zipfile(path):
        return
    with zipfile.ZipFile(path) as book:
        xml = book.read("content.xml") if "content.xml" in book.namelist() else b""
    for sheet in re.split(rb"<table:table[ >]", xml)[1:]:
        used = sheet.rpartition(b"value-type=")[0]
        rows = used.split(b"<table:table-row")[1:]
        widths = [_ods_count(row.rpartition(b"value-type=")[0], b"cell") for row in rows[:-1]]
        columns = max([*widths, *(_ods_count(row, b"cell") for row in rows[-1:])], default=0)
        yield Extent(_ods_count(used, b"row"), columns, used.count(b"office:value-type="))


def _ods_count(xml: bytes, kind: bytes) -> int:
    """The number of rows or cells. One element can stand for a run of like ones."""
    repeats = re.findall(rb'%s-repeated="(\d+)"' % (b"rows" if kind == b"row" else b"columns"), xml)
    return xml.count(b"<table:table-" + kind) + sum(int(count) - 1 for count in repeats)


def error_cells(xml: bytes) -> Iterator[tuple[int, int, str]]:
    """Row, column (both from 0) and text, such as #DIV/0!."""
    if b't="e"' not in xml and b"t='e'" not in xml:  # which spares most sheets a slow parse
        return
    for _, node in ElementTree.iterparse(BytesIO(xml)):
        place = re.fullmatch(r"([A-Z]+)(\d+)", node.get("r", ""))
        if place and node.get("t") == "e":
            error = node.findtext("{*}v") or "#VALUE!"
            yield int(place[2]) - 1, _column_number(place[1]) - 1, error
        if node.tag.endswith("}row"):
            node.clear()


def _column_number(letters: str) -> int:
    return sum(26**place * (ord(letter) - 64) for place, letter in enumerate(letters[::-1]))


def _part_of(book: zipfile.ZipFile, sheet: str) -> str | None:
    index = "xl/workbook.xml"
    links = "xl/_rels/workbook.xml.rels"
    if not {index, links} <= set(book.namelist()):
        return None
    targets = {node.get("Id"): node.get("Target", "") for node in ElementTree.XML(book.read(links))}
    for node in ElementTree.XML(book.read(index)).iterfind(".//{*}sheet"):
        ids = [value for key, value in node.items() if key.endswith("}id")]
        if node.get("name") == sheet and ids:
            part = posixpath.normpath(posixpath.join("/xl", targets.get(ids[0], "")))[1:]
            return part if part in book.namelist() else None
    return None
