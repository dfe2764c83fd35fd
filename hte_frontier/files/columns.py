"""One column of a file, from its stored values to what the analysis sees, with a record of that.

Codes for missing are matched first, on the numbers as stored. Dates and labels come after.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ..base.frames import listing, trimmed
from ..errors import InputError, warn
from ..rules import clocks, text
from ..rules.narrow import as_written
from ..rules.source import Source
from .missing import MissingCodes

Read = tuple[pd.Series, Source]


@dataclass(frozen=True)
class Stored:
    """A file's cells as it holds them, for a copy. Each mapping is by the columns' names there.

    Attributes
    ----------
    clocks : the unit of each column of numbers that stand for dates.
    formats : Stata's display formats.
    letters : for a column with Stata's or SAS's missing values .a to .z, each row's letter, if any.
    declared_missing : the columns with ordinary values that the file declares missing.
    title : the label of the whole file.
    decimal : the decimal mark of a text file, whose cells are all text; None for any other.
    doubtful : the columns of a text file whose marks could be decimal ones, or set off thousands.
    printed : as text, the columns of a type that only pandas knows, such as periods.
    """

    cells: pa.Table
    variable_labels: Mapping[str, str] = field(default_factory=dict)
    value_labels: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)
    clocks: Mapping[str, str] = field(default_factory=dict)
    formats: Mapping[str, str] = field(default_factory=dict)
    letters: Mapping[str, pa.Array] = field(default_factory=dict)
    declared_missing: Sequence[str] = ()
    title: str = ""
    decimal: str | None = None
    doubtful: Sequence[str] = ()
    printed: Mapping[str, pa.ChunkedArray] = field(default_factory=dict)


@dataclass
class Labelled:
    """Columns in order, and what the file says about them, by their names in the file.

    `clocks` names the unit of each column of numbers that stand for dates, and `held` says what
    the file holds where the column's type does not. `renamed` lists the names that we made up.
    `stored` has the same rows for a copy, if one is wanted.
    """

    names: list[str]
    columns: list[Any]
    variable_labels: dict[str, str] = field(default_factory=dict)
    value_labels: dict[str, Mapping[Any, str]] = field(default_factory=dict)
    ordinal: set[str] = field(default_factory=set)
    clocks: dict[str, str] = field(default_factory=dict)
    held: dict[str, Source] = field(default_factory=dict)
    renamed: set[str] = field(default_factory=set)
    stored: Stored | None = None


def made_up_name(position: int) -> str:
    """A name for a column that has none. R leaves the first so, when it holds the rows' names."""
    return "row_name" if position == 0 else f"column_{position + 1}"


def without_codes(
    name: str, column: pd.Series, source: Source, codes: MissingCodes, *, narrow: bool = False
) -> Read:
    """The column, with the user's codes for missing made missing. Unless they stay `narrow`, 4-byte
    floats become the numbers that they show."""
    words = codes.words(name)
    numbers = codes.numbers(name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _trimmed_levels(name, column, source, codes)
    if source.single and narrow and not words:
        return column, source
    if source.single:
        column = pd.Series(as_written(column.to_numpy(np.float32, na_value=np.nan)), copy=False)
        numbers = codes.single_numbers(name)
    if not words:
        return column, source
    if source.reads == "number":
        column = codes.without(name, column, column.isin(numbers))
        column = column.astype(np.float32) if source.single and narrow else column
        return column, replace(source, codes=numbers)
    coded = column.astype(str).isin(words)
    found = sorted(set(column[coded].astype(str)))
    if source.reads == "date":
        source = replace(source, void_days=[day[:10] for day in found])
    else:
        source = replace(source, blanks=[*source.blanks, *found], codes=numbers)
    return codes.without(name, column, coded), source


def _trimmed_levels(name: str, column: pd.Series, source: Source, codes: MissingCodes) -> Read:
    """A factor's levels lose their padding, and a blank one is missing, as in a text file."""
    levels = list(column.cat.categories)
    gone = {*codes.words(name), *codes.numbers(name)}
    cleaned = {level: trimmed(level) if isinstance(level, str) else level for level in levels}
    blanks = [level for level, clean in cleaned.items() if clean == "" or clean in gone]
    codes.without(name, column, column.isin([level for level in blanks if cleaned[level] != ""]))
    kept = {level: clean for level, clean in cleaned.items() if level not in blanks}
    if list(kept.values()) != levels:
        kind = pd.CategoricalDtype(list(dict.fromkeys(kept.values())), column.cat.ordered)
        column = column.astype(object).map(kept).astype(object).astype(kind)
    if source.reads != "label":
        return column, replace(source, codes=codes.numbers(name))
    words = {level: clean for level, clean in kept.items() if level != clean}
    return column, replace(source, blanks=list(map(str, blanks)), words=words)


def as_dates(name: str, column: pd.Series, source: Source, clock: str, *, needed: bool) -> Read:
    """Numbers that count the `clock`'s units, as dates. A number that is no date is refused if the
    column is `needed`, and otherwise keeps it as numbers."""
    stored = column.to_numpy(float, na_value=np.nan)
    times = clocks.times(stored, clock)
    beyond = np.flatnonzero(np.isnat(times) & ~np.isnan(stored))
    if beyond.size:
        if not needed:
            return column, source
        code = text.number(stored[beyond[0]])
        raise InputError(
            f"Column {name!r} holds dates, but {code} (data row {beyond[0] + 1}) is none. If it "
            f"means missing, pass --na-values {name}={code}."
        )
    void = clocks.times(np.array(source.codes, dtype=float), clock).astype("datetime64[D]")
    stata_clock = clock if clock in clocks.STATA else ""
    source = Source(
        held="date",
        reads="date",
        codes=source.codes if stata_clock else [],
        void_days=[str(day) for day in void if not np.isnat(day)],
        clock=stata_clock,
    )
    return pd.Series(times.astype("datetime64[us]")), source


def with_labels(
    name: str,
    column: pd.Series,
    source: Source,
    labels: Mapping[Any, str],
    codes: MissingCodes,
    *,
    ordered: bool,
    needed: bool,
) -> Read:
    """Codes as their labels, in the codes' order, unless only some have one."""
    spelled = labels
    labels = {code: trimmed(label) for code, label in labels.items()}
    void = _codes_for_missing(column, source, labels, codes.words(name))
    if source.held == "text":
        empty = [cell for cell in column.dropna().unique() if not cell.strip()]
        column = column.mask(column.isin(empty))
        source = replace(source, blanks=[*source.blanks, *empty, *void])
    else:
        numbers = [float(code) for code in void if not isinstance(code, str)]
        source = replace(source, codes=list(dict.fromkeys([*source.codes, *numbers])))
    column = codes.without(name, column, column.isin(void))
    blanks = [*source.blanks, *(spelled[code] for code in void if code in spelled)]
    source = replace(source, blanks=list(dict.fromkeys(blanks)))

    present = sorted(column.dropna().unique().tolist())
    named = [code for code in present if labels.get(code)]
    if len(named) < len(present) or not named:
        if named and needed:
            shown = [f"{_spelled(code)} = {labels[code]}" for code in named]
            warn(
                f"Only some values of {name!r} have labels ({listing(shown, 4)}), so its codes "
                "were kept. If a labelled code means missing, pass it to --na-values."
            )
        # Other programs may put the labels in, for the codes that have them.
        words = {spelled[code]: _stored(code) for code in present if code in spelled}
        words |= {spelled[code]: _stored(code) for code in void if source.held != "text"}
        return column, replace(source, words=words)

    levels = _distinct_levels({code: labels[code] for code in present})
    padded: dict[str, float | str] = {
        spelled[code]: level
        for code, level in levels.items()
        if level == labels[code] and level != spelled[code]
    }
    stored_codes = {level: _stored(code) for code, level in levels.items()}
    source = replace(source, reads="label", labelled=stored_codes, words=padded)
    return column.map(levels).astype(pd.CategoricalDtype(list(levels.values()), ordered)), source


def _codes_for_missing(
    column: pd.Series, source: Source, labels: Mapping[Any, str], words: list[str]
) -> list[Any]:
    """The stored values that the user's `words` for missing name, by their label or as they are."""
    void = [code for code, label in labels.items() if label in words or code in source.codes]
    if source.held == "text":
        void += [cell for cell in column.dropna().unique() if cell.strip() in words]
    return void


def _distinct_levels(labels: Mapping[Any, str]) -> dict[Any, str]:
    """Each code's label, followed by the code where several share one."""
    repeats = Counter(labels.values())
    return {
        code: label if repeats[label] == 1 else f"{label} ({_spelled(code)})"
        for code, label in labels.items()
    }


def _stored(code: Any) -> float | str:
    return code if isinstance(code, str) else float(code)


def _spelled(code: Any) -> str:
    return code if isinstance(code, str) else text.number(code)
