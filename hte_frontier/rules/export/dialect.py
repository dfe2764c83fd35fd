"""What a language must be able to say about a column."""

from __future__ import annotations

import datetime
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

from ...errors import InputError, warn
from .. import clocks, text
from ..source import Source

Codes = Sequence[float | str]
TIME_PLACES = (0, 3, 6)  # where the hour, the minute and the second start in HH:MM:SS


def nested_choice(function: str, cases: Sequence[tuple[str, str]], otherwise: str) -> str:
    """`Dialect.first_of`, for a language with a function of (test, if true, if false)."""
    expression = otherwise
    for test, value in reversed(cases):
        expression = f"{function}({test}, {value}, {expression})"
    return expression


class Dialect(ABC):
    """One column in one language. Arguments named `value` and `test` are expressions. Where
    `wanted` is false, a method gives the opposite test."""

    language = ""
    both = " & "
    either = " | "
    everyone = ""
    no_one = ""
    remarked = "/* {} */ {}"  # a comment and an expression, as one expression
    # What a column of a type that only pandas has is once it has left pandas.
    held_as: ClassVar[dict[str, str]] = {"printed": "text", "objects": "number"}

    def __init__(self, column: str, source: Source) -> None:
        self.column = column
        self.printed = source.held == "printed"
        self.source = replace(source, held=self.held_as.get(source.held, source.held))
        self.name = self.quoted_name(source.name or column)

    @abstractmethod
    def quoted_name(self, column: str) -> str: ...

    @abstractmethod
    def quoted(self, item: str) -> str: ...

    @abstractmethod
    def missing(self, value: str, wanted: bool) -> str: ...

    @abstractmethod
    def among(self, value: str, items: Sequence[str], wanted: bool) -> str: ...

    @abstractmethod
    def number(self, equals: Sequence[float]) -> str:
        """The column as numbers, missing at its blanks, to be ordered or compared with `equals`."""

    @abstractmethod
    def among_labels(self, spellings: list[str], numbers: list[str], wanted: bool) -> str:
        """Whether a cell is one of these, whichever a program made of a labelled column."""

    @abstractmethod
    def iso_day(self) -> str:
        """The column as YYYY-MM-DD text."""

    @abstractmethod
    def by_storage(self, if_numbers: str, if_dates: str) -> str:
        """Programs differ in which of Stata's dates they leave as numbers."""

    @abstractmethod
    def first_of(self, cases: Sequence[tuple[str, str]], otherwise: str) -> str:
        """The value of the first (test, value) whose test holds."""

    @property
    def single(self) -> bool:
        """Whether the language may hold the column's numbers as 4-byte floats."""
        return self.source.single

    def compare(self, value: str, operator: str, other: str) -> str:
        return f"{value} {operator} {other}"

    def known(self, test: str, value: str) -> str:
        """The test, and false where the value is missing."""
        return f"{test}{self.both}{self.missing(value, wanted=False)}"

    def blanks(self) -> list[str]:
        return self.source.blanks

    def labels(self, spellings: Sequence[str], codes: Codes, wanted: bool) -> str:
        """Whether a cell has one of the spellings or codes; nothing if there are none."""
        if self.source.held == "as is":  # without a record, codes are for Stata alone
            codes = []
        words = list(dict.fromkeys([*spellings, *(c for c in codes if isinstance(c, str))]))
        numbers = [text.number(code) for code in codes if not isinstance(code, str)]
        return self.among_labels(words, numbers, wanted) if words or numbers else ""

    def day(self, operator: str, day: datetime.date) -> str:
        test = self.dated(operator, day)
        if not self.source.clock:
            return test
        first = str(clocks.first_from(day, self.source.clock))
        return self.by_storage(self.compare(self.stored(), operator, first), test)

    def dated(self, operator: str, day: datetime.date) -> str:
        return self.compare(self.iso_day(), operator, self.quoted(day.isoformat()))

    def stored(self) -> str:
        """A Stata date that is still a number."""
        return self.name

    def void(self, wanted: bool) -> str:
        """Whether a date stands for a missing one; nothing if none does."""
        source = self.source
        if source.blanks:
            return self.labels(source.blanks, source.codes, wanted)
        days = [self.quoted(day) for day in source.void_days or ["none"]]
        test = self.among(self.iso_day(), days, wanted)
        if source.clock and source.codes:
            codes = list(map(text.number, source.codes))
            return self.by_storage(self.among(self.stored(), codes, wanted), test)
        return test if source.void_days else ""

    def spelled_out(self) -> dict[str, float | None]:
        """The spellings of a column of numbers that edits do not turn into their number."""
        words = {w: v for w, v in self.source.words.items() if not isinstance(v, str)}
        return {**words, **dict.fromkeys(self.blanks())}

    def caution(self) -> None:  # noqa: B027
        """Warn of what the expression needs and cannot check."""

    def caution_of_type(self) -> None:
        """Say what the expression takes a type for that the language lacks."""
        if self.printed and self.held_as:
            warn(
                f"{self.column!r} has a type that {self.language} lacks. The export takes it as "
                "the text that pandas' to_csv writes."
            )

    def hours(self, parts: Sequence[str]) -> str:
        """A time of day, from expressions for its hour, minute and second."""
        hour, minute, second = parts
        return f"(({hour} * 3600 + {minute} * 60 + {second}) / 3600)"

    def refuse_unless(self, possible: bool, item: str) -> None:
        if not possible:
            raise InputError(
                f"{item!r} cannot be written in {self.language}. "
                "Rename it in the data and the rule."
            )
