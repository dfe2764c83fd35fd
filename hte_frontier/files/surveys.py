"""The rows that a survey's export puts between its column names and its data.

Qualtrics writes the questions' texts and then their import IDs, and SurveyMonkey the parts of each
question. Those two are known by their marks. Any other row counts as question texts only if none
of its cells could be an answer: a row that is kept by mistake is refused later, by its words, but
one that is dropped by mistake is a person lost.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any

from ..base.frames import fold
from ..errors import warn
from .columns import Labelled
from .layout import find_header, is_number
from .settings import ReadOptions
from .spellings import MISSING

Rows = Sequence[Sequence[str]]

_IMPORT_ID = re.compile(r"""\s*\{\s*["']ImportId["']\s*:""")
_WHOLE_ANSWER = {"response", "open-ended response"}  # SurveyMonkey's, for a question with no parts
_DATE_OR_TRUTH = re.compile(r"(?i)\s*(\d{1,4}[-./]\d\d?[-./]\d{1,4}\b.*|true|false)\s*")
# What stands in place of a number in a row of real data.
_NO_ANSWER = re.compile(
    r"(?i)^\W*$|^[<>≤≥~] ?(\d|lo[dq])|^[#.]\S+$|^(over|under|about) \d"
    r"|^(n\.?/?a\.?|nan|<na>|null|none|no|not|keine?)(\s|$)"
    r"|\b(refus|declin|unknown|unsure|missing|prefer not|rather not|do ?n.?t know|did ?n.?o?t"
    r"|lost to|withdr|dropped out|skipped|pending|absent|invalid|illegible|(less|more) than \d)"
)
_MOST_EXTRA_ROWS = 2  # the texts, and then IDs or units: no export that we know of has more
_WORDS_IN_A_SENTENCE = 3  # fewer could be a note in place of a number, such as "see file"


@dataclass(frozen=True)
class Heading:
    """The columns' names and labels. The data start at row `end`, counted from 0."""

    names: list[str]
    end: int
    labels: dict[str, str] = field(default_factory=dict)
    renamed: set[str] = field(default_factory=set)

    def table(self, columns: list[Any], names: list[str] | None = None) -> Labelled:
        return Labelled(names or self.names, columns, self.labels, renamed=self.renamed)


def find_heading(rows: Rows, options: ReadOptions) -> Heading:
    """The heading, from the first rows of a file."""
    # SurveyMonkey's first row is half empty, and would pass for a title.
    parted = options.header_row is None and rows and _is_parts_row(rows[0], rows[1:])
    header = find_header(rows, 1 if parted else options.header_row)
    return heading_at(header, list(rows[header]), rows, options)


def heading_at(header: int, names: list[str], rows: Rows, options: ReadOptions) -> Heading:
    """The heading whose names are in that row, with a warning if it has further rows."""
    places = [place for place in range(header + 1, len(rows)) if "".join(rows[place]).strip()]
    below = [_padded(rows[place], len(names)) for place in places]
    codes = {code.rpartition("=")[2] for listed in options.na_values.values() for code in listed}
    parted = _is_parts_row(names, below)
    count = 1 if parted else _count_extra_rows(names, below, {*MISSING, *codes} - {""})
    if not count:
        return Heading(names, header + 1)
    end = places[count - 1] + 1
    texts = [" ".join(cell.split()) for cell in below[0]]
    which = f"row {end}" if count == 1 else f"rows {places[0] + 1} to {end}"
    said = f"Passed over {which}, which a survey's export adds under the column names"
    if _is_import_row(texts):
        warn(f"{said} (import IDs).")
        return Heading(names, end)
    warn(f"{said} ({max(texts, key=len)[:40]!r}). The question texts are the variables' labels.")
    if parted:
        return _with_parts(names, texts, end)
    pairs = zip(names, texts, strict=False)
    labels = {name: text for name, text in pairs if text not in ("", name.strip())}
    return Heading(names, end, labels)


def _padded(row: Sequence[str], width: int) -> list[str]:
    return [*row, *("" for _ in range(len(row), width))]


def _count_extra_rows(names: Sequence[str], below: Rows, missing: Collection[str]) -> int:
    for place, row in enumerate(below[:_MOST_EXTRA_ROWS]):
        if _is_import_row(row):
            return place + 1
    count = 0
    while count < _MOST_EXTRA_ROWS and _is_text_row(names, below[count:], missing):
        count += 1
    return count


def _is_import_row(row: Sequence[str]) -> bool:
    filled = [cell for cell in row if cell.strip()]
    return 2 * sum(bool(_IMPORT_ID.match(cell)) for cell in filled) > len(filled)


def _is_typed(cell: str) -> bool:
    return is_number(cell) or bool(_DATE_OR_TRUTH.fullmatch(cell))


def _column(rows: Rows, place: int) -> list[str]:
    """The column's cells that are not missing."""
    cells = (row[place].strip() for row in rows if place < len(row))
    return [cell for cell in cells if cell not in MISSING]


def _is_text_row(names: Sequence[str], rows: Rows, missing: Collection[str]) -> bool:
    """Whether the first of the rows describes the columns, and cannot be a person's answers."""
    if len(rows) < 2:
        return False
    over_numbers = set()
    signs = 0
    over_categories = False
    for place, (name, cell) in enumerate(zip(names, map(str.strip, rows[0]), strict=False)):
        if not cell:
            continue
        if cell in missing or _is_typed(cell):
            return False
        answers = _column(rows[1:], place)
        asks = bool(re.search(r"\w.*[?:？]$", cell)) or _letters(cell) == _letters(name)
        # An answer recurs in its column, as an ID does but for its digits.
        if _shape(cell) in map(_shape, answers):
            return False
        if 2 * sum(map(_is_typed, answers)) > len(answers):
            if not asks and len(cell.split()) < 6 and _NO_ANSWER.search(cell):
                return False
            over_numbers.add(fold(cell))
            signs += asks
        elif 2 * len(set(answers)) <= len(answers):  # among free texts, it could be one more
            over_categories = True
            signs += asks
    if signs >= (1 if over_numbers else 2):
        return True
    # With no question in sight, it takes phrases where numbers belong.
    words = sorted(len(text.split()) for text in over_numbers)
    if len(words) > 1 and words[-2] > 1:
        return True
    return max(words, default=0) >= _WORDS_IN_A_SENTENCE and (over_categories or len(words) > 2)


def _letters(cell: str) -> str:
    return re.sub(r"[\W_]", "", cell).casefold()


def _shape(cell: str) -> str:
    return re.sub(r"\d+", "0", fold(cell))


def _is_parts_row(names: Sequence[str], rows: Rows) -> bool:
    """Whether the first of the rows is SurveyMonkey's second header."""
    if len(rows) < 2 or not rows[0]:
        return False
    cells = [fold(cell) for cell in rows[0]]
    marks = [
        place
        for place, cell in enumerate(cells)
        if cell in _WHOLE_ANSWER and cell not in map(fold, _column(rows[1:], place))
    ]
    # Every respondent has an ID, in the first column.
    no_id = not cells[0] and len(_column(rows[1:], 0)) > len(rows[1:]) / 2
    if no_id and names and _letters(names[0]) == "respondentid":
        return not any(map(_is_typed, cells[:2])) and any(cells)
    if not marks or not "".join(names[:1]).strip():
        return False
    certain = len(marks) > 1 or cells[marks[0]] != "response"
    return (certain and no_id) or ((certain or no_id) and not any(map(_is_typed, cells)))


def _with_parts(names: Sequence[str], parts: Sequence[str], end: int) -> Heading:
    """A question stands over the first of its columns alone, so each is named for its part too."""
    spelled = list(names)
    labels = {}
    question = ""
    for place, (name, part) in enumerate(zip(names, parts, strict=False)):
        question = " ".join(name.split()) or question
        if not part:
            continue
        label = question if fold(part) in _WHOLE_ANSWER else f"{question} - {part}"
        following = place + 1 < len(names) and not names[place + 1].strip() and parts[place + 1]
        if not name.strip() or (following and label != question):
            spelled[place] = f"{question} - {part}"
        labels[spelled[place]] = label
    return Heading(spelled, end, labels, set(spelled) - set(names))
