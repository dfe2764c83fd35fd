"""What a sheet's XML shows and calamine does not: its error cells, which calamine hands over as
empty, and how far it reaches, before calamine makes room for every cell up to there."""

from __future__ import annotations

import posixpath
import re
import zipfile
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree


class Extent(NamedTuple):
    """The last row and the last column that hold a cell, from 1; and how many cells are filled."""

    rows: int
    columns: int
    filled: int

    @property
    def corner(self) -> str:
        """As a spreadsheet names it, such as AB12."""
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
    """Of each sheet; none in another kind of workbook."""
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
    """Of rows or cells. One element can stand for a run of like ones."""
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
