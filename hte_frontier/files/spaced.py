"""Text whose columns are set apart by runs of spaces or tabs: telling it, and splitting it.

Such a file cannot show an empty cell, and a space inside a value looks like the end of one. So a
row with too few or too many fields is refused: any guess would put cells under the wrong names.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise

from ..errors import InputError, warn
from .layout import ROW_NAMES, check_names, is_note, is_number, warn_of_notes, warn_of_title
from .settings import check_width
from .spellings import MISSING

# The number of the line on which a record ends, and its fields.
Record = tuple[int, list[str]]
Rows = Sequence[Sequence[str]]

# R's write.table puts a backslash before a quote in a string, and other programs double the quote.
_OPENED = r'"(?:\\"|""|[^"])*'
_QUOTED = rf'{_OPENED}"(?![^ \t])'
_FIELD = re.compile(rf"{_QUOTED}|'[^']*'(?![^ \t])|[^ \t]+")
_RULED_LINE = re.compile(r"[-= \t]*[-=]{3}[-= \t]*")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}( \d{3})+([.,]\d+)?")
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE_IN_WORDS = re.compile(rf"(?i)(\d\d?\.? {_MONTH}|{_MONTH}( \d\d?,?)?) \d{{4}}( \d\d?:.*)?")
_MOST_LINES_IN_A_VALUE = 50  # a quote that stays open for longer was never meant to be one
_MOST_NOTES = 30  # lines above or below the table; more are a second table, or damage


def records(lines: Iterable[str]) -> Iterator[Record]:
    """Each record. A blank line, or a ruled one such as `---- ---`, has no fields."""
    pending = ""
    start = 0
    from_a_page = False
    for number, line in enumerate(lines, 1):
        # A table that was copied from a web page is padded with no-break spaces.
        if number == 1:
            from_a_page = "\xa0" in line and '"' not in line
        if from_a_page:
            line = line.replace("\xa0", " ")
        if not pending:
            start = number
        whole = pending + line
        text = whole.rstrip("\r\n\x1a")
        if text.isascii() and '"' not in text and "'" not in text:
            yield number, [] if _RULED_LINE.fullmatch(text) else text.split()
            continue
        fields = _FIELD.findall(text)
        if not any(field[0] == '"' and not re.fullmatch(_QUOTED, field) for field in fields):
            pending = ""
            yield number, list(map(_unquoted, fields))
            continue
        pending = whole
        goes_on = re.search(rf"(?<![^ \t]){_OPENED}\Z", text)
        if not goes_on or number - start > _MOST_LINES_IN_A_VALUE:
            break
    if pending:
        raise InputError(
            f"Line {start} has a quote that is not closed before a space. Correct it, or give "
            "--delimiter if the columns are not set apart by spaces."
        )


def _unquoted(field: str) -> str:
    if field[0] == '"':
        return re.sub(r'\\"|""', '"', field[1:-1])
    return field[1:-1] if len(field) > 1 and field[0] == field[-1] == "'" else field


def is_spaced(lines: Sequence[str], rival: str | None) -> bool:
    """Whether the first lines of a file are such a table. `rival` is a delimiter that fits too."""
    rows: list[list[str]] = []
    texts: list[str] = []
    try:
        for number, row in records(lines):
            if row:
                rows.append(row)
                texts.append(lines[number - 1].strip("\r\n"))
    except InputError:  # the lines may end inside a quoted value, or be a CSV file's
        if len(rows) < len(lines) / 2:
            return False
    if len(rows) < 2:
        return False
    header = _header(rows)
    rows = rows[header:]
    texts = texts[header:]
    return _are_columns(rows, texts) if rival is None else _beats(rival, rows, texts)


def _beats(rival: str, rows: Rows, texts: Sequence[str]) -> bool:
    """Whether the rival delimiter is only part of the padding, or of the values."""
    width = _usual_width(rows)
    if width < 2 or len(rows[0]) not in (width, width - 1):
        return False
    bare = [re.sub(rf"(?<![^ \t]){_QUOTED}", "_", text) for text in texts]
    marked = [place for place, text in enumerate(bare) if rival in text]
    if not marked:
        return True
    if marked[0] > 0:  # under a title, the first line with a delimiter has the names
        return any(map(is_number, rows[marked[0]]))
    if rival != "\t" or len(rows[0]) != width:
        return False
    end = marked[-1] + 1  # notes may follow
    by_tabs = [text.strip().split("\t") for text in bare[:end]]
    cells = [tabbed for tabbed, row in zip(by_tabs, rows, strict=False) if len(row) == width]
    if len(cells) <= end / 2:
        return False
    if len(set(map(len, cells))) > 1:
        return len(cells) > max(Counter(map(len, by_tabs)).values())
    return any(map(_holds_several_numbers, zip(*cells[1:], strict=True)))


def _holds_several_numbers(cells: Sequence[str]) -> bool:
    parts = [cell.split() for cell in cells]
    several = all(len(words) > 1 and all(map(_is_value, words)) for words in parts)
    return several and not all(_THOUSANDS.fullmatch(cell.strip()) for cell in cells)


def _are_columns(rows: Rows, texts: Sequence[str]) -> bool:
    """Whether the lines are several columns, and not one column of text that has spaces."""
    names = rows[0]
    width = _usual_width(rows)
    lines = [text.strip() for text in texts[1:]]
    body = [row for row in rows[1:] if len(row) == width]
    if width < 2 or all(map(_DATE_IN_WORDS.fullmatch, lines)):
        return False
    if 2 * sum(bool(re.search(r'" +\S|\S +"', line)) for line in lines) > len(lines):
        return True
    if len(names) < 2:
        return False
    if all(map(_THOUSANDS.fullmatch, lines)):
        raise InputError(
            f"{lines[0]!r} could be one number or several. Give --delimiter ' ' if the columns "
            "are set apart by spaces, or --delimiter , if there is one column."
        )
    numeric = [all(map(_is_value, cells)) for cells in zip(*body, strict=True)]
    padded = 2 * sum(bool(re.search(r"\t|  ", text.strip())) for text in texts) > len(texts)
    if padded or 2 * sum(numeric) > width:
        return True
    counts = [len(set(cells)) for cells in zip(*body, strict=True)]
    if len(names) == width:
        # A word that is the same in every row is a unit or a prefix, as in "18 years".
        if any(numeric) and (min(counts) > 1 or width > 2):
            return True
        if width > 2 and len(body) == len(lines) and max(counts) <= len(body) / 2:
            return True  # categories, since each column's words recur
    elif any(numeric) and (len(names) > 2 or any(len(row) == len(names) for row in rows[1:])):
        return True  # ragged, and refused as that
    elif len(names) == width - 1 and numeric[0] and any(numeric[1:]):
        return True  # numbered rows
    warn(
        f"The file was read as one column, {texts[0].strip()[:40]!r}. If spaces set its columns "
        "apart, give --delimiter ' ', and put any value that has a space in double quotes."
    )
    return False


def _is_value(cell: str) -> bool:
    return cell in MISSING or is_number(cell)


def _usual_width(rows: Rows) -> int:
    counts = Counter(len(row) for row in rows[1:] or rows)
    return max(counts, key=lambda width: (counts[width], width == len(rows[0]), width))


def _header(rows: Rows) -> int:
    """The position of the names among rows that have fields. Titles stand above them."""
    width = _usual_width(rows)
    for place, row in enumerate(rows[:_MOST_NOTES]):
        if len(row) == width and any(map(_is_value, row)) and not is_note(row[0]):
            above = rows[place - 1] if place else []
            if any(" " in cell for cell in above) and place > 1:
                break  # a survey's question texts, with the names above them
            fits = len(_names(above, width)) in (width, width - 1)
            if fits and not any(map(is_number, above)):
                return place - 1
            if place:
                break
    return 0


def _names(header: Sequence[str], width: int) -> list[str]:
    """NumPy and gnuplot write the names as a comment."""
    return list(header[1:] if len(header) == width + 1 and header[0] == "#" else header)


def find_names(
    sample: Sequence[Record], given: int | None, *, quoted: bool
) -> tuple[int, list[str]]:
    """The position of the header among the first records, and a name for each field of a row.

    `quoted` says whether the file puts any text in quotes.
    """
    used = [place for place, (_, row) in enumerate(sample) if row and place + 1 >= (given or 0)]
    if given is not None and used[:1] != [given - 1]:
        raise InputError(f"Row {given} holds no column names. Correct --header-row.")
    if not used:
        raise InputError("The file holds no table.")
    rows = [sample[place][1] for place in used]
    check_width(max(map(len, rows)))
    start = 0 if given else _header(rows)
    if given is None:
        check_names(used[start] + 1, rows[start])
    if start:
        warn_of_title(used[start] + 1, " ".join(rows[0]))
    width = _usual_width(rows[start:])
    body = rows[start + 1 :]
    names = _names(rows[start], width)
    if len(names) == width - 1 and _start_with_row_names(body, width):
        if not quoted:
            _refuse_split_values([row for row in body if len(row) == width])
        warn(ROW_NAMES)
        names = ["", *names]
    return used[start], names


def _start_with_row_names(body: Rows, width: int) -> bool:
    """Row names all differ. A row as long as the header shows that the others are too long."""
    firsts = [row[0] for row in body if len(row) == width]
    short = any(len(row) == width - 1 and not is_note(row[0]) for row in body)
    return not short and len(set(firsts)) == len(firsts)


def _refuse_split_values(body: Rows) -> None:
    """Rows are also one field too long if each has a value of two words, such as New York. Then
    the second word tells the first."""
    for firsts, seconds in pairwise(zip(*body, strict=True)):
        words = all(cell.isalpha() and cell not in MISSING for cell in (*firsts, *seconds))
        if words and len(set(zip(firsts, seconds, strict=True))) == len(set(seconds)):
            raise InputError(
                "The header is one name short. Either the rows start with row names, or "
                f"'{firsts[0]} {seconds[0]}' is one value. Add a name for the first column, or "
                "put double quotes around each value that has a space."
            )


def regular(body: Iterable[Record], width: int) -> Iterator[Record]:
    """The records, less any notes at the end. Any other of another width is refused."""
    notes: list[Record] = []
    after_blank = False
    for line, row in body:
        if not row or (len(row) == width and not notes):
            yield line, row
        else:
            notes.append((line, row))
            wordy = 2 * sum(map(is_number, row)) < len(row)
            marked = is_note(row[0]) or (wordy and (after_blank or len(notes) > 1))
            data_follows = len(row) == width and not is_note(row[0])
            if not marked or data_follows or len(notes) > _MOST_NOTES:
                first_line, first_row = notes[0]
                raise _ragged(first_line, first_row, width)
        after_blank = not row
    if notes:
        warn_of_notes(len(notes), " ".join(notes[0][1]))


def _ragged(line: int, row: Sequence[str], width: int) -> InputError:
    return InputError(
        f"Line {line} has {len(row)} fields but the header has {width}, with columns set apart by "
        "spaces. Write NA in each empty cell and put double quotes around each name or value that "
        "has a space, or give --header-row or --delimiter."
    )
