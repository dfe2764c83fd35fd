"""Finding the table in a grid of text: its header, and the rows that are not data."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..errors import InputError, warn
from .settings import check_width

_NUMBER = re.compile(r"[-+$€£(\s]*[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?[%€)\s]*")
_NOTE_MARK = r"[*#†(`]|(notes?|sources?|quelle|anmerkung|hinweis|n\s*=)\b"
_NOTE = re.compile(rf"(?i){_NOTE_MARK}|\S+( +\S+){{3}}")
_TOTAL = re.compile(r"(?i)((grand )?totals?|sum|summe|gesamt|mean|average):?")
_MOST_FOOTNOTES = 30  # last rows that may be dropped as notes; more would risk dropping data
ROW_NAMES = "The header is one name short, so the first column was read as R's row names."


def _n_filled(row: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def is_number(cell: str) -> bool:
    """Whether the text is a number in any country's style, with or without a unit's sign."""
    return bool(_NUMBER.fullmatch(cell))


def is_note(word: str) -> bool:
    """Whether a line that starts with this word is a note or a total."""
    return bool(re.match(f"(?i){_NOTE_MARK}", word) or _TOTAL.fullmatch(word))


def _n_numbers(row: Sequence[str]) -> int:
    return sum(map(is_number, row))


def find_header(rows: Sequence[Sequence[str]], given: int | None) -> int:
    """The position of the header among the first rows of a file."""
    check_width(max(map(len, rows), default=0))
    if given is not None:
        if given > len(rows) or not _n_filled(rows[given - 1]):
            raise InputError(f"Row {given} holds no column names. Correct --header-row.")
        return given - 1
    used = [index for index, row in enumerate(rows) if _n_filled(row)]
    if not used:
        raise InputError("The file holds no table.")
    counts = Counter(_n_filled(rows[index]) for index in used)
    usual = max(counts, key=lambda count: (counts[count], count))
    place = next(p for p, index in enumerate(used) if _n_filled(rows[index]) > usual / 2)
    # A title can hold a few delimiters. The header below it is fuller, and has no numbers.
    while place + 1 < len(used):
        row = rows[used[place]]
        below = rows[used[place + 1]]
        later = [rows[index] for index in used[place + 2 : place + 12]]
        names_below = not _n_numbers(below) and later and all(map(_n_numbers, later))
        if not (names_below and _n_filled(below) > _n_filled(row)):
            break
        place += 1
    check_names(used[place] + 1, rows[used[place]])
    if place:
        warn_of_title(used[place] + 1, next(filter(None, map(str.strip, rows[used[0]]))))
    return used[place]


def check_names(number: int, header: Sequence[str]) -> None:
    """Refuse a row of data that stands where the header should."""
    if _n_numbers(header) > _n_filled(header) / 2:
        raise InputError(
            f"Row {number} holds numbers where column names should be. Add a header, or "
            "say which row it is with --header-row."
        )


def warn_of_title(header_number: int, title: str) -> None:
    warn(
        f"Took row {header_number} as the header and passed over the text above it "
        f"({title[:40]!r}). If that is wrong, give --header-row."
    )


def warn_of_notes(count: int, first: str) -> None:
    warn(
        f"Passed over {count} rows of notes or totals at the end.",
        cells=f"They start with {first[:40]!r}.",
    )


def blank_rows(columns: list[pa.ChunkedArray]) -> np.ndarray:
    """Which rows have nothing in any cell."""
    blank = np.ones(len(columns[0]), dtype=bool)
    for column in sorted(columns, key=lambda column: pa.types.is_string(column.type)):
        if not pa.types.is_string(column.type) and not column.null_count:
            return np.zeros_like(blank)
        rows = np.flatnonzero(blank)
        if not len(rows):
            break
        blank[rows] = _is_blank(column if len(rows) == len(blank) else column.take(rows))
    return blank


def data_rows(columns: list[pa.ChunkedArray]) -> np.ndarray:
    """The positions of the rows that are not blank, nor footnotes or a total at the end."""
    blank = blank_rows(columns)
    used = np.flatnonzero(~blank) if blank.any() else np.arange(len(blank))
    end = len(used)
    while end > max(len(used) - _MOST_FOOTNOTES, 1) and len(columns) > 1:
        if not _is_footnote(columns, used[end - 1], used[: end - 1]):
            break
        end -= 1
    if end < len(used):
        warn_of_notes(len(used) - end, next(filter(None, _cells(columns, used[end]))))
    if end and used[end - 1] >= end:
        warn(f"Passed over {used[end - 1] + 1 - end:,} blank rows among the data.")
    return used[:end]


def at_rows(columns: list[pa.ChunkedArray], rows: np.ndarray) -> list[pa.ChunkedArray]:
    """The columns at those ascending rows. If they are the first rows, nothing is copied."""
    if len(rows) and rows[-1] >= len(rows):
        return [column.take(rows) for column in columns]
    return [column[: len(rows)] for column in columns]


def _is_blank(column: pa.ChunkedArray) -> np.ndarray:
    if pa.types.is_string(column.type):
        column = pc.equal(pc.utf8_trim_whitespace(column), "")
        return pc.fill_null(column, True).to_numpy()
    return pc.is_null(column).to_numpy()


def _cells(columns: list[pa.ChunkedArray], row: int) -> list[str]:
    values = (column[int(row)].as_py() for column in columns)
    return ["" if value is None else str(value).strip() for value in values]


def _is_footnote(columns: list[pa.ChunkedArray], row: int, above: np.ndarray) -> bool:
    """Whether a last row is a note or a total, and no data like the rows `above` it."""
    cells = _cells(columns, row)
    place = next(index for index, cell in enumerate(cells) if cell)
    first_cell = cells[place]
    if _NUMBER.fullmatch(first_cell) or first_cell in ("NA", ".") or place > 1:
        return False
    earlier = [str(value) for value in columns[place].take(above[-200:]).to_pylist()]
    if first_cell in earlier:
        return False
    if _TOTAL.fullmatch(first_cell):
        return True
    if _n_filled(cells) > max(len(cells) / 2, 1) or (
        _n_numbers(cells) and not _NOTE.match(first_cell)
    ):
        return False
    set_apart = (np.diff(np.append(above[-5:], row)) > 1).any()
    return bool(set_apart or _NOTE.match(first_cell) or _n_numbers(earlier) > len(earlier) / 2)
