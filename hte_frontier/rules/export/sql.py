"""SQL, for `WHERE`, in the forms that SQLite, DuckDB and PostgreSQL share."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from typing import ClassVar

from ...errors import InputError, warn
from .. import text
from ..dtypes import SECONDS_A_DAY
from .dialect import TIME_PLACES, Dialect

_TRUTH = {"true": 1.0, "false": 0.0}  # how a database spells a column that it took for booleans


class Sql(Dialect):
    """A column that a database may or may not have typed is read through its text."""

    language = "SQL"
    both = " AND "
    either = " OR "
    everyone = "1 = 1"
    no_one = "1 = 0"
    held_as: ClassVar[dict[str, str]] = {"printed": "text"}  # decimals may arrive as text

    def quoted_name(self, column: str) -> str:
        self.refuse_unless(bool(column) and "\0" not in column, column)
        return '"' + column.replace('"', '""') + '"'

    def quoted(self, item: str) -> str:
        self.refuse_unless("\0" not in item, item)
        return "'" + item.replace("'", "''") + "'"

    def first_of(self, cases: Sequence[tuple[str, str]], otherwise: str) -> str:
        whens = " ".join(f"WHEN {test} THEN {value}" for test, value in cases)
        return f"CASE {whens} ELSE {otherwise} END" if cases else otherwise

    def missing(self, value: str, wanted: bool) -> str:
        return f"{value} IS {'' if wanted else 'NOT '}NULL"

    def among(self, value: str, items: Sequence[str], wanted: bool) -> str:
        if len(items) == 1:
            return f"{value} {'=' if wanted else '<>'} {items[0]}"
        return f"{value} {'' if wanted else 'NOT '}IN ({', '.join(items)})"

    def known(self, test: str, value: str) -> str:
        return f"COALESCE({test}, FALSE)" if "CASE " in value else super().known(test, self.name)

    def blanks(self) -> list[str]:
        # PostgreSQL and DuckDB count NaN as greater than any number.
        blanks = ["", "NaN"] if self.source.held == "unknown" else self.source.blanks
        return list(dict.fromkeys([*blanks, "nan"])) if "NaN" in blanks else blanks

    def _text(self) -> str:
        if self.source.held == "unknown":
            return f"TRIM(CAST({self.name} AS TEXT))"
        return self.name if self.source.held == "as is" else f"CAST({self.name} AS TEXT)"

    def number(self, equals: Sequence[float]) -> str:
        source = self.source
        words = self.spelled_out()
        spelled = self._text()
        if source.held == "duration":
            seconds = f"EXTRACT(EPOCH FROM CAST({self.name} AS INTERVAL))"
            return f"(CAST({seconds} AS DOUBLE PRECISION) / {SECONDS_A_DAY})"
        if source.held == "time":
            parts = (f"SUBSTR({spelled}, {at + 1}, 2)" for at in TIME_PLACES)
            return self.hours([f"CAST({part} AS DOUBLE PRECISION)" for part in parts])
        if source.held == "boolean":
            return f"CAST({self.name} AS INTEGER)"
        if source.held in ("number", "as is") and not words:
            return self.name
        yes_or_no = source.held == "unknown" and equals and set(equals) <= {0, 1}
        if yes_or_no or any(word.strip().lower() in _TRUTH for word in source.words):
            spelled = f"LOWER({spelled})"
            words = {word.lower(): value for word, value in words.items()} | _TRUTH
        # SQLite's text of a number has 15 digits, so the column itself is cast where it can be.
        read = spelled if source.edits or any(v is not None for v in words.values()) else self.name
        for old, new in source.edits:
            read = f"REPLACE({read}, {self.quoted(old)}, {self.quoted(new)})"
        read = f"CAST({read} AS DOUBLE PRECISION)"
        cases = " ".join(
            f"WHEN {self.quoted(word)} THEN {'NULL' if value is None else text.number(value)}"
            for word, value in words.items()
        )
        return f"CASE {spelled} {cases} ELSE {read} END" if cases else read

    def among_labels(self, spellings: list[str], numbers: list[str], wanted: bool) -> str:
        labelled = self.source.labelled
        codes = {_as_text(code): label for label, code in labelled.items()}
        if self.source.held != "as is" and any(codes.get(name, name) != name for name in labelled):
            raise InputError(
                f"In {self.column!r} a label is spelled like another label's code, and SQL cannot "
                "tell which a table holds. Mark the rows with `hte-frontier apply`."
            )
        if self.source.held == "unknown":
            spellings = [word.strip(" ") for word in spellings]
        floats = [f"{number}.0" for number in numbers if number.lstrip("-").isdigit()]
        items = dict.fromkeys([*spellings, *numbers, *floats])
        return self.among(self._text(), list(map(self.quoted, items)), wanted)

    def iso_day(self) -> str:
        spelled = f"CAST({self.name} AS TEXT)"
        places = self.source.places
        if not places:
            return f"SUBSTR({spelled}, 1, 10)"
        ends = zip(places, (4, 2, 2), strict=True)
        parts = " || '-' || ".join(f"SUBSTR({spelled}, {at + 1}, {size})" for at, size in ends)
        return self.by_storage(parts, f"SUBSTR({spelled}, 1, 10)")

    def dated(self, operator: str, day: datetime.date) -> str:
        if self.source.held in ("cells", "text") or self.source.clock:
            return super().dated(operator, day)
        return f"{self.name} {operator} '{day}'"

    def stored(self) -> str:
        return f"CAST({self._text()} AS DOUBLE PRECISION)"

    def by_storage(self, if_numbers: str, if_dates: str) -> str:
        return f"CASE WHEN {self._text()} LIKE '____-__-__%' THEN {if_dates} ELSE {if_numbers} END"

    def caution(self) -> None:
        if self.source.held == "duration":
            warn(f"The export takes {self.column!r} for an INTERVAL, a type that SQLite lacks.")
        if self.source.zone:
            warn(
                f"The days of {self.column!r} are those in {self.source.zone}. Give the database's "
                "session that time zone."
            )


def _as_text(code: float | str) -> str:
    return code if isinstance(code, str) else text.number(code)
