"""R, inside `with(data, ...)`."""

from __future__ import annotations

import datetime
from collections.abc import Sequence

from .. import text
from ..dtypes import SECONDS_A_DAY
from .dialect import TIME_PLACES, Dialect, nested_choice


class R(Dialect):
    language = "R"
    everyone = "TRUE"
    no_one = "FALSE"
    remarked = "(  # {}\n{})"

    def quoted_name(self, column: str) -> str:
        self.refuse_unless(bool(column), column)
        # Inside backticks R takes bytes, but no \u escapes.
        spelled = (
            c if c.isprintable() else "".join(f"\\x{b:02x}" for b in c.encode())
            for c in self._escaped(column, "`")
        )
        return f"`{''.join(spelled)}`"

    def quoted(self, item: str) -> str:
        return '"' + text.printable(self._escaped(item, '"')) + '"'

    def _escaped(self, item: str, quote: str) -> str:
        self.refuse_unless("\0" not in item, item)
        return item.replace("\\", "\\\\").replace(quote, "\\" + quote)

    def first_of(self, cases: Sequence[tuple[str, str]], otherwise: str) -> str:
        return nested_choice("ifelse", cases, otherwise)

    def missing(self, value: str, wanted: bool) -> str:
        return f"{'' if wanted else '!'}is.na({value})"

    def among(self, value: str, items: Sequence[str], wanted: bool) -> str:
        if len(items) == 1:
            return f"{value} {'==' if wanted else '!='} {items[0]}"
        test = f"{value} %in% c({', '.join(items)})"
        return test if wanted else f"(!{test})"

    def number(self, equals: Sequence[float]) -> str:
        source = self.source
        name = self.name
        words = self.spelled_out()
        if source.held == "duration":
            return self._days()
        if source.held == "time":
            parts = (f"substr(as.character({name}), {at + 1}, {at + 2})" for at in TIME_PLACES)
            return self.hours([f"as.numeric({part})" for part in parts])
        if source.held == "number" and not source.words:
            return name
        if not (source.held == "text" or source.strings or source.edits or set(words) - {"", "NA"}):
            return name
        spelled = read = f"as.character({name})"
        for old, new in source.edits:
            read = f"gsub({self.quoted(old)}, {self.quoted(new)}, {read}, fixed = TRUE)"
        read = f"suppressWarnings(as.numeric({read}))"
        for value in dict.fromkeys(words.values()):
            listed = ", ".join(
                self.quoted(word) for word, number in words.items() if number == value
            )
            shown = "NA" if value is None else text.number(value)
            read = f"replace({read}, {spelled} %in% c({listed}), {shown})"
        return f"(if (is.numeric({name}) || is.logical({name})) {name} else {read})"

    def _days(self) -> str:
        """A duration in days, from a difftime, or from pandas' text, such as 3 days 04:30:00."""
        seconds = f"p[1] * {SECONDS_A_DAY} + sum(p[2:4] * c(3600, 60, 1), na.rm = TRUE)"
        with_days = f'sub("^([0-9]+:)", "0 days \\\\1", {self.name})'
        parts = f'lapply(strsplit({with_days}, "[^-0-9.]+"), as.numeric)'
        parsed = f"vapply({parts}, function(p) {seconds}, 0)"
        timed = f'as.numeric(`units<-`({self.name}, "secs"))'
        return f"((if (is.character({self.name})) {parsed} else {timed}) / {SECONDS_A_DAY})"

    def among_labels(self, spellings: list[str], numbers: list[str], wanted: bool) -> str:
        name = f"as.character({self.name})" if self.source.reads == "date" else self.name
        by_label = self.among(name, [self.quoted(word) for word in spellings], wanted)
        if self.source.held == "as is" or not (numbers or self.source.labelled):
            return by_label
        by_code = self.among(f"unclass({self.name})", numbers, wanted)
        return self.by_storage(by_code, by_label)

    def iso_day(self) -> str:
        if self.source.held not in ("cells", "text"):
            return f'format({self.name}, "%Y-%m-%d")'
        spelled = f"as.character({self.name})"
        places = self.source.places
        if not places:
            return f"substr({spelled}, 1, 10)"
        ends = zip(places, (4, 2, 2), strict=True)
        parts = ", ".join(f"substr({spelled}, {at + 1}, {at + size})" for at, size in ends)
        typed = f'inherits({self.name}, c("Date", "POSIXt"))'
        return f'(if ({typed}) substr({spelled}, 1, 10) else paste({parts}, sep = "-"))'

    def dated(self, operator: str, day: datetime.date) -> str:
        if self.source.held in ("cells", "text"):
            return f'as.Date({self.iso_day()}, "%Y-%m-%d") {operator} as.Date("{day}")'
        return f'as.Date({self.iso_day()}) {operator} as.Date("{day}")'

    def by_storage(self, if_numbers: str, if_dates: str) -> str:
        return f"(if (is.numeric({self.name})) {if_numbers} else {if_dates})"
