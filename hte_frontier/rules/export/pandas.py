"""pandas, on a frame named `df`: the file as pandas reads it, or as `read_table` does."""

from __future__ import annotations

import datetime
from collections.abc import Sequence
from typing import ClassVar

from ...base.frames import listing
from ...errors import warn
from ..dtypes import SECONDS_A_DAY
from .dialect import TIME_PLACES, Dialect

# Labels to us, and missing to read_csv and read_excel.
_TAKEN_FOR_MISSING = {"None", "NULL", "null", "N/A", "n/a", "nan", "<NA>", "#NA", "-NaN", "-nan"}
_NOT_FLOATS = ("text", "cells", "boolean", "printed")


class Pandas(Dialect):
    language = "pandas"
    everyone = "df.assign(covered=True)['covered']"
    no_one = "df.assign(covered=False)['covered']"
    remarked = "(  # {}\n{})"
    held_as: ClassVar[dict[str, str]] = {}

    def quoted_name(self, column: str) -> str:
        return f"df[{column!r}]"

    def quoted(self, item: str) -> str:
        return repr(item)

    def first_of(self, cases: Sequence[tuple[str, str]], otherwise: str) -> str:
        masks = "".join(f".mask({test}, {value})" for test, value in reversed(cases))
        return f"df.assign(arm={otherwise})['arm'].astype(object){masks}"

    def missing(self, value: str, wanted: bool) -> str:
        return f"{value}.{'isna' if wanted else 'notna'}()"

    def compare(self, value: str, operator: str, other: str) -> str:
        return f"({value} {operator} {other})"

    def among(self, value: str, items: Sequence[str], wanted: bool) -> str:
        if len(items) == 1:
            return self.compare(value, "==" if wanted else "!=", items[0])
        return f"{'' if wanted else '~'}{value}.isin([{', '.join(items)}])"

    def number(self, equals: Sequence[float]) -> str:
        source = self.source
        name = self.name
        words = self.spelled_out()
        if source.held == "duration":
            return f"({name}.astype('timedelta64[us]').dt.total_seconds() / {SECONDS_A_DAY})"
        objects = f"{name}.astype(object).where({name}.notna())"  # NaN in place of pandas' NA
        if source.held == "time":
            hours = self.hours([f"int(str(v)[{at}:{at + 2}])" for at in TIME_PLACES])
            return f"{objects}.map(lambda v: {hours}, na_action='ignore').astype(float)"
        if source.held == "objects":
            return f"{objects}.astype(float)"
        if source.held == "number" and not source.words:
            return name
        if source.edits or source.words:
            edited = "".join(f".replace({old!r}, {new!r})" for old, new in source.edits)
            read = f"{words!r}.get(v, v{edited})" if words else f"v{edited}"
            cells = f"{name}.astype(object).map(lambda v: {read} if isinstance(v, str) else v)"
            return f"{cells}.astype(float)"
        if words:
            return f"{name}.mask({name}.isin({list(words)!r})).astype(float)"
        return f"{name}.astype(float)" if source.held in _NOT_FLOATS else name

    def among_labels(self, spellings: list[str], numbers: list[str], wanted: bool) -> str:
        name = f"{self.name}.astype(object).map(str)" if self.printed else self.name
        return self.among(name, [*map(repr, spellings), *numbers], wanted)

    def iso_day(self) -> str:
        spelled = f"{self.name}.astype(str).str"
        places = self.source.places
        if not places:
            return f"{spelled}[:10]"
        parts = (f"v[{at}:{at + size}]" for at, size in zip(places, (4, 2, 2), strict=True))
        joined = " + '-' + ".join(parts)
        return f"{self.name}.map(lambda v: {joined} if isinstance(v, str) else str(v)[:10])"

    def dated(self, operator: str, day: datetime.date) -> str:
        if self.source.held == "as is":
            return self.compare(self.name, operator, repr(day.isoformat()))
        return super().dated(operator, day)

    def by_storage(self, if_numbers: str, if_dates: str) -> str:
        return f"({if_numbers} if {self.name}.dtype.kind in 'fi' else {if_dates})"

    def caution(self) -> None:
        lost = sorted(_TAKEN_FOR_MISSING & set(self.source.words))
        if lost:
            warn(
                f"{listing(lost)} in {self.column!r} is a label, but pandas reads it as missing by "
                "default. Read the file with keep_default_na=False."
            )
