"""Stata, for `generate` or `if`: on a .dta file's stored values, or on a text file as imported."""

from __future__ import annotations

import datetime
import re
from collections.abc import Sequence

from ...errors import warn
from .. import clocks, text
from .dialect import TIME_PLACES, Codes, Dialect, nested_choice


class Stata(Dialect):
    language = "Stata"
    everyone = "1"
    no_one = "0"

    def quoted_name(self, column: str) -> str:
        self.refuse_unless(bool(re.fullmatch(r"[^\W\d]\w{0,31}", column.strip())), column)
        return column.strip()

    def quoted(self, item: str) -> str:
        # Stata expands $name and `name' even inside quotes, and has no escapes.
        pieces = []
        for piece in re.findall(r'[^"$`\\]+|.', item, flags=re.DOTALL) or [""]:
            pieces += [piece] if piece.isprintable() else list(piece)
        spelled = []
        for piece in pieces:
            is_plain = piece.isprintable() and piece not in ('"', "$", "`", "\\")
            spelled.append(f'"{piece}"' if is_plain else f"uchar({ord(piece)})")
        return spelled[0] if len(spelled) == 1 else f"({' + '.join(spelled)})"

    def first_of(self, cases: Sequence[tuple[str, str]], otherwise: str) -> str:
        return nested_choice("cond", cases, otherwise)

    def missing(self, value: str, wanted: bool) -> str:
        return f"{'' if wanted else '!'}missing({value})"

    def among(self, value: str, items: Sequence[str], wanted: bool) -> str:
        tests = [f"{value} {'==' if wanted else '!='} {item}" for item in items]
        # inlist takes only 9 labels.
        return f"({' | '.join(tests)})" if wanted and tests[1:] else " & ".join(tests)

    def _imported_as_numbers(self) -> bool:
        """Whether Stata reads the column as numbers. `import delimited` makes a string of a column
        with anything but numbers and dots."""
        source = self.source
        words = source.strings or (source.reads == "number" and (source.edits or source.words))
        blanks = [word.strip() for word in source.blanks]
        return not words and all(re.fullmatch(r"|\.[a-z]?|-?[\d.]+", word) for word in blanks)

    @property
    def single(self) -> bool:
        """`import delimited` makes floats of fractions."""
        return self.source.single or (self.source.held == "cells" and self._imported_as_numbers())

    def number(self, equals: Sequence[float]) -> str:
        source = self.source
        read = self.name
        if source.held == "time":
            return self.hours([f"real(substr({read}, {at + 1}, 2))" for at in TIME_PLACES])
        if source.held != "text" and (source.held != "cells" or self._imported_as_numbers()):
            return read
        for old, new in source.edits:
            read = f"subinstr({read}, {self.quoted(old)}, {self.quoted(new)}, .)"
        read = f"real({read})"
        for word, value in self.spelled_out().items():
            if value is not None or re.search(r"\d", word):  # real() of other words is missing
                shown = "." if value is None else text.number(value)
                read = f"cond({self.name} == {self.quoted(word)}, {shown}, {read})"
        return read

    def labels(self, spellings: Sequence[str], codes: Codes, wanted: bool) -> str:
        """A variable holds either codes or strings, and comparing with the other is an error."""
        source = self.source
        numeric = any(not isinstance(code, str) for code in source.labelled.values())
        if numeric and (source.held != "cells" or self._imported_as_numbers()):
            items = [text.number(code) for code in codes if not isinstance(code, str)]
            unknown = [word for word in spellings if word not in (*source.blanks, *source.words)]
            if not items and unknown:  # a label that the file does not have
                return "0" if wanted else "1"
        else:
            words = [*spellings, *(code for code in codes if isinstance(code, str))]
            items = [self.quoted(word) for word in dict.fromkeys(words) if word]
        return self.among(self.name, items, wanted)

    def among_labels(self, spellings: list[str], numbers: list[str], wanted: bool) -> str:
        return self.labels(spellings, list(map(float, numbers)), wanted)

    def iso_day(self) -> str:
        places = zip(self.source.places or (0, 5, 8), (4, 2, 2), strict=True)
        parts = ' + "-" + '.join(f"substr({self.name}, {at + 1}, {size})" for at, size in places)
        return f"({parts})" if self.source.places else f"substr({self.name}, 1, 10)"

    def day(self, operator: str, day: datetime.date) -> str:
        if self.source.held in ("cells", "text"):
            return self.dated(operator, day)
        first = f"mdy({day.month}, {day.day}, {day.year})"
        if self.source.clock not in ("", "%td"):
            first = str(clocks.first_from(day, self.source.clock))
        return f"{self.name} {operator} {first}"

    def void(self, wanted: bool) -> str:
        source = self.source
        if source.held in ("cells", "text"):
            return self.labels(source.blanks, [], wanted)
        days = map(datetime.date.fromisoformat, source.void_days)
        codes = source.codes if source.clock else [clocks.first_from(day, "%td") for day in days]
        return self.among(self.name, list(map(text.number, codes)), wanted)

    def by_storage(self, if_numbers: str, if_dates: str) -> str:
        return if_numbers

    def caution(self) -> None:
        if self.source.held == "duration":
            warn(f"Stata has no durations. The export takes {self.column!r} for a number of days.")
        if self.source.held == "date" and not self.source.clock:
            warn(
                f"{self.column!r} did not come from a Stata file. The export takes it for a daily "
                "date (%td); if Stata holds it as a time (%tc), convert it with dofc()."
            )
