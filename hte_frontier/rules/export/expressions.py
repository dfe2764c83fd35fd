"""A rule set as an expression in pandas, R, Stata or SQL, on the user's file as it is.

Each is true or false for every row, never missing: a missing cell meets only `is missing`. This
file works out what to test, and each `Dialect` how its language spells it.
"""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from ...base.frames import fold, listing
from ...base.validation import one_of
from ...errors import InputError, warn
from .. import text
from ..condition import ORDERINGS, Condition, Levels
from ..dtypes import UNITS
from ..matching import COMPARE
from ..narrow import as_written
from ..source import FirstRows, Source, Sources, panel_of
from .dialect import Dialect
from .pandas import Pandas
from .r import R
from .sql import Sql
from .stata import Stata

_DIALECTS: dict[str, type[Pandas | R | Stata | Sql]] = {
    "pandas": Pandas,
    "r": R,
    "stata": Stata,
    "sql": Sql,
}


def export(
    rules: Sequence[Sequence[Condition]], levels: Levels, sources: Sources, language: str
) -> str:
    """The expression; see `RuleSet.export`."""
    dialect = _dialect(language)
    if not rules:
        return dialect.no_one
    if not all(rules):
        return dialect.everyone
    names = dict.fromkeys(condition.column for rule in rules for condition in rule)
    columns = {
        name: dialect(name, source) for name, source in _sources(names, levels, sources).items()
    }
    spelled = [dialect.both.join(_test(c, columns[c.column]) for c in rule) for rule in rules]
    for column in columns.values():
        column.caution()
        column.caution_of_type()
    expression = dialect.either.join(f"({rule})" for rule in spelled)
    panel = panel_of(sources)
    return expression if panel is None else dialect.remarked.format(_rows_meant(panel), expression)


def _rows_meant(panel: FirstRows) -> str:
    """The comment that says which rows of a panel are meant. The user's names must not be able to
    end it."""
    among = "" if panel.where is None else f" where {panel.where}"
    remark = (
        f"Only for the first row of each unit: the earliest {panel.time} of each {panel.unit}"
        f"{among}. Give all its other rows that same mark."
    )
    return re.sub(r"[^\w .,:()<>=!-]", "?", remark.replace('"', ""))


def export_choice(
    cases: Sequence[tuple[str, str | float]], otherwise: str | float, language: str
) -> str:
    """The value of the first case whose test, an expression, holds."""
    dialect = _dialect(language)("arm", Source("as is"))

    def spelled(value: str | float) -> str:
        return dialect.quoted(value) if isinstance(value, str) else text.number(float(value))

    return dialect.first_of([(test, spelled(value)) for test, value in cases], spelled(otherwise))


def _dialect(language: str) -> type[Dialect]:
    if isinstance(language, str):
        language = language.lower()
    return _DIALECTS[one_of("language", language, _DIALECTS)]


def _sources(names: Iterable[str], levels: Levels, known: Sources) -> dict[str, Source]:
    """How each named column lies in its file, as far as that is `known`."""
    sources = {}
    if known is None:
        warn(
            "This result was saved without a record of how its file was read, so the export is "
            "for the table as hte-frontier read it. Codes for missing, numbers stored as text and "
            "dates that are not daily can differ in the file itself. Run the analysis again."
        )
    spellings = {fold(name): name for name in known or ()}
    for name in names:
        spelled = name if known and name in known else spellings.get(fold(name))
        if known and spelled:
            sources[name] = replace(known[spelled], name=known[spelled].name or spelled)
        else:
            stored = levels.get(name, {}).items()
            codes: dict[str, float | str] = {str(k): v for k, v in stored if v is not None}
            sources[name] = Source("as is" if known is None else "unknown", labelled=codes)
    absent = [name for name, source in sources.items() if source.held == "unknown"]
    if known and absent:
        warn(
            f"The saved result has no record of {listing(absent)}, so the export knows nothing of "
            "codes for missing or other spellings there."
        )
    return sources


def _test(condition: Condition, column: Dialect) -> str:
    """One condition as an expression, on what the file holds in its column."""
    source = column.source
    values = condition.values
    if source.obstacle:
        raise InputError(
            f"No expression can read {condition.column!r} in the file as it is: {source.obstacle}. "
            "Mark the rows with `hte-frontier apply`, or clean the column in the file."
        )
    if not values:
        wanted = condition.operator == "is missing"
        unseen = source.held in ("unknown", "as is")
        if unseen or source.reads == "label":
            return _label_missing(column, wanted)
        if source.reads == "date":
            return _day_missing(column, wanted)
        return _number_missing(column, wanted)
    labels = [value for value in values if isinstance(value, str)]
    if labels and source.held in UNITS:
        raise InputError(
            f"{condition} compares with a label. Give a number of {UNITS[source.held]}."
        )
    if labels and (condition.operator in ORDERINGS or source.reads == "date"):
        return _on_days(condition, labels, column)
    if labels and (source.reads == "label" or source.held in ("unknown", "as is")):
        return _on_labels(condition.operator, labels, column)
    try:
        return _on_numbers(condition.operator, list(map(float, values)), column)
    except ValueError as error:
        raise InputError(
            f"{condition} compares with a label, but the file holds numbers."
        ) from error


def _on_numbers(sign: str, values: list[float], column: Dialect) -> str:
    source = column.source
    number = column.number(values if sign not in ORDERINGS else [])
    if sign in ORDERINGS:
        cut = _beside_float(sign, values[0]) if column.single else values[0]
        test = column.compare(number, sign, text.number(cut))
        codes = [code for code in source.codes if COMPARE[sign](code, values[0])]
    else:
        test = column.among(number, _spelled_numbers(values, column), wanted=sign != "!=")
        codes = [code for code in source.codes if (code in values) == (sign != "!=")]
    uncoded = [column.among(number, _spelled_numbers(codes, column), wanted=False)] if codes else []
    return column.both.join([column.known(test, number), *uncoded])


def _spelled_numbers(values: list[float], column: Dialect) -> list[str]:
    """A 4-byte 2.3 equals 2.3 in some languages, and 2.299999952316284 in others."""
    widened = [float(np.float32(v)) for v in values if column.single and abs(v) < 1e38]
    return list(dict.fromkeys(map(text.number, [*values, *widened])))


def _beside_float(sign: str, cut: float) -> float:
    """A cut that leaves the 4-byte float for `cut` on the side where `cut` itself lies."""
    if abs(cut) > 1e38:
        return cut
    single = np.float32(cut)
    stored = float(single)
    on_its_side = COMPARE[sign](stored, cut) == COMPARE[sign](cut, cut)
    if on_its_side or as_written(np.array([single])) != cut:
        return cut
    # It must round to that float too, as pandas and DuckDB round it.
    past = stored + np.sign(stored - cut) * abs(float(np.spacing(single))) / 8
    shorter = (float(f"{past:.{digits}g}") for digits in range(8, 18))
    return next(c for c in shorter if np.float32(c) == single and (c - stored) * (stored - cut) > 0)


def _number_missing(column: Dialect, wanted: bool) -> str:
    number = column.number([])
    codes = _spelled_numbers(column.source.codes, column)
    coded = [column.among(number, codes, wanted)] if codes else []
    return _joined(column, [column.missing(number, wanted), *coded], either=wanted)


def _on_labels(sign: str, labels: list[str], column: Dialect) -> str:
    source = column.source
    spellings = [*labels, *(word for word, label in source.words.items() if label in labels)]
    codes = [source.labelled[label] for label in labels if label in source.labelled]
    test = column.labels(spellings, codes, wanted=sign != "!=")
    if sign == "!=":
        present = _label_missing(column, wanted=False)
    else:
        present = column.missing(column.name, wanted=False)
    return column.both.join([test, present])


def _label_missing(column: Dialect, wanted: bool) -> str:
    source = column.source
    codes = source.codes if source.labelled else []
    blank = column.labels(column.blanks(), codes, wanted)
    return _joined(column, [column.missing(column.name, wanted), blank], either=wanted)


def _on_days(condition: Condition, labels: list[str], column: Dialect) -> str:
    if not all(map(text.is_date, labels)):
        raise InputError(f"{condition} compares with a label, but the file holds dates.")
    days = list(map(datetime.date.fromisoformat, labels))
    sign = condition.operator
    if sign in ORDERINGS:  # a time of day must not tip the comparison
        day = _next(days[0]) if sign in ("<=", ">") else days[0]
        test = column.day("<" if "<" in sign else ">=", day)
    elif sign == "!=":
        outside = [[column.day("<", day), column.day(">=", _next(day))] for day in days]
        tests = [_joined(column, sides, either=True) for sides in outside]
        test = _joined(column, tests, either=False)
    else:
        within = [[column.day(">=", day), column.day("<", _next(day))] for day in days]
        tests = [_joined(column, sides, either=False) for sides in within]
        test = _joined(column, tests, either=True)
    return column.both.join([test, _day_missing(column, wanted=False)])


def _next(day: datetime.date) -> datetime.date:
    return min(day, datetime.date(9999, 12, 30)) + datetime.timedelta(1)


def _day_missing(column: Dialect, wanted: bool) -> str:
    tests = [column.missing(column.name, wanted), column.void(wanted)]
    return _joined(column, tests, either=wanted)


def _joined(column: Dialect, tests: list[str], *, either: bool) -> str:
    """The tests that are not empty, joined by OR if `either`, and otherwise by AND."""
    tests = list(filter(None, tests))
    if either and len(tests) > 1:
        return f"({column.either.join(tests)})"
    return column.both.join(tests)
