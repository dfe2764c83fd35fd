"""A rule set as an expression in pandas, R, Stata or SQL.

Each is true or false for every row, never missing: a missing cell meets only `is missing`.
"""

from __future__ import annotations

import datetime
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence

from ..checks import one_of
from ..errors import InputError
from . import text
from .model import ORDERINGS, Condition, Levels, RuleSet, Value


def export(rule_set: RuleSet, language: str) -> str:
    """The expression; see `RuleSet.export`."""
    name = one_of(
        "language", language.lower() if isinstance(language, str) else language, _DIALECTS
    )
    dialect = _DIALECTS[name](rule_set.levels)
    if not rule_set.rules:
        return dialect.no_one
    if not all(rule.conditions for rule in rule_set.rules):
        return dialect.everyone
    rules = [dialect.both.join(map(dialect.condition, rule.conditions)) for rule in rule_set.rules]
    return dialect.either.join(f"({rule})" for rule in rules)


class _Dialect(ABC):
    both, either = " & ", " | "
    everyone, no_one = "", ""

    def __init__(self, levels: Levels) -> None:
        self.levels = levels

    @abstractmethod
    def name(self, column: str) -> str: ...

    @abstractmethod
    def label(self, item: str) -> str: ...

    @abstractmethod
    def date(self, day: datetime.date) -> str: ...

    @abstractmethod
    def missing(self, name: str, is_missing: bool) -> str: ...

    @abstractmethod
    def among(self, name: str, values: Sequence[str], is_among: bool) -> str: ...

    def compare(self, name: str, operator: str, value: str) -> str:
        return f"{name} {operator} {value}"

    def day(self, name: str) -> str:
        return name

    def value(self, column: str, item: Value) -> str:
        return self.label(item) if isinstance(item, str) else text.number(item)

    def condition(self, condition: Condition) -> str:
        name, operator = self.name(condition.column), condition.operator
        if not condition.values:
            return self.missing(name, operator == "is missing")
        if operator in ORDERINGS and isinstance(condition.value, str):
            day = datetime.date.fromisoformat(condition.value)
            if operator in ("<=", ">"):  # a time of day must not tip the comparison
                day = min(day, datetime.date(9999, 12, 30)) + datetime.timedelta(1)
            test = self.compare(self.day(name), "<" if "<" in operator else ">=", self.date(day))
        elif operator in ORDERINGS:
            test = self.compare(name, operator, text.number(condition.value))
        else:
            values = [self.value(condition.column, item) for item in condition.values]
            test = self.among(name, values, operator != "!=")
        return self.guarded(name, operator, test)

    def guarded(self, name: str, operator: str, test: str) -> str:
        return f"{test}{self.both}{self.missing(name, False)}"


class _Pandas(_Dialect):
    everyone = "df.assign(covered=True)['covered']"
    no_one = "df.assign(covered=False)['covered']"

    def name(self, column: str) -> str:
        return f"df[{column!r}]"

    def label(self, item: str) -> str:
        return repr(item)

    def date(self, day: datetime.date) -> str:
        return repr(day.isoformat())

    def missing(self, name: str, is_missing: bool) -> str:
        return f"{name}.{'isna' if is_missing else 'notna'}()"

    def among(self, name: str, values: Sequence[str], is_among: bool) -> str:
        if len(values) == 1:
            return self.compare(name, "==" if is_among else "!=", values[0])
        return f"{name}.isin([{', '.join(values)}])"

    def compare(self, name: str, operator: str, value: str) -> str:
        return f"({name} {operator} {value})"


class _R(_Dialect):
    everyone, no_one = "TRUE", "FALSE"

    def name(self, column: str) -> str:
        _refuse_unless(bool(column), "R", column)
        return _r_quoted(column, "`")

    def label(self, item: str) -> str:
        return _r_quoted(item, '"')

    def date(self, day: datetime.date) -> str:
        return f'as.Date("{day}")'

    def day(self, name: str) -> str:
        return f'as.Date(format({name}, "%Y-%m-%d"))'

    def missing(self, name: str, is_missing: bool) -> str:
        return f"{'' if is_missing else '!'}is.na({name})"

    def among(self, name: str, values: Sequence[str], is_among: bool) -> str:
        if len(values) == 1:
            return f"{name} {'==' if is_among else '!='} {values[0]}"
        return f"{name} %in% c({', '.join(values)})"


def _r_quoted(item: str, quote: str) -> str:
    _refuse_unless("\0" not in item, "R", item)
    escaped = item.replace("\\", "\\\\").replace(quote, "\\" + quote)
    if quote == '"':
        return f'"{text.printable(escaped)}"'
    # Inside backticks R takes bytes, but no \u escapes.
    spelled = (
        c if c.isprintable() else "".join(f"\\x{b:02x}" for b in c.encode()) for c in escaped
    )
    return f"`{''.join(spelled)}`"


class _Stata(_Dialect):
    everyone, no_one = "1", "0"

    def name(self, column: str) -> str:
        _refuse_unless(bool(re.fullmatch(r"[^\W\d]\w{0,31}", column)), "Stata", column)
        return column

    def value(self, column: str, item: Value) -> str:
        code = self.levels.get(column, {}).get(item)  # a labelled variable holds numbers
        return super().value(column, item if code is None else code)

    def label(self, item: str) -> str:
        # Stata expands $name and `name' even inside quotes, and has no escapes.
        pieces = re.findall(r'[^"$`\\]+|.', item, flags=re.DOTALL) or [""]
        pieces = [part for p in pieces for part in ([p] if p.isprintable() else p)]
        plain = [p.isprintable() and p not in ('"', "$", "`", "\\") for p in pieces]
        spelled = [
            f'"{p}"' if ok else f"uchar({ord(p)})" for p, ok in zip(pieces, plain, strict=True)
        ]
        return spelled[0] if len(spelled) == 1 else f"({' + '.join(spelled)})"

    def date(self, day: datetime.date) -> str:
        return f"mdy({day.month}, {day.day}, {day.year})"

    def missing(self, name: str, is_missing: bool) -> str:
        return f"{'' if is_missing else '!'}missing({name})"

    def among(self, name: str, values: Sequence[str], is_among: bool) -> str:
        if len(values) == 1:
            return f"{name} {'==' if is_among else '!='} {values[0]}"
        return f"({' | '.join(f'{name} == {value}' for value in values)})"  # inlist takes 9 labels


class _Sql(_Dialect):
    both, either = " AND ", " OR "
    everyone, no_one = "1 = 1", "1 = 0"

    def name(self, column: str) -> str:
        _refuse_unless(bool(column) and "\0" not in column, "SQL", column)
        return '"' + column.replace('"', '""') + '"'

    def label(self, item: str) -> str:
        _refuse_unless("\0" not in item, "SQL", item)
        return "'" + item.replace("'", "''") + "'"

    def date(self, day: datetime.date) -> str:
        return f"'{day}'"

    def missing(self, name: str, is_missing: bool) -> str:
        return f"{name} IS {'' if is_missing else 'NOT '}NULL"

    def among(self, name: str, values: Sequence[str], is_among: bool) -> str:
        if len(values) == 1:
            return f"{name} {'=' if is_among else '<>'} {values[0]}"
        return f"{name} IN ({', '.join(values)})"


def _refuse_unless(possible: bool, language: str, item: str) -> None:
    if not possible:
        raise InputError(
            f"{item!r} cannot be written in {language}. Rename it in the data and the rule."
        )


_DIALECTS: dict[str, type[_Pandas | _R | _Stata | _Sql]] = {
    "pandas": _Pandas,
    "r": _R,
    "stata": _Stata,
    "sql": _Sql,
}
