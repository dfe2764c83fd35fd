"""How a column lies in the user's own file, so that an export can be written against that."""

from __future__ import annotations

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..errors import InputError
from . import dtypes, text

_ATTRIBUTE = "sources"


class FirstRows(NamedTuple):
    """The columns by which a panel's unit has its first row. That row must have a `treatment`, and
    meet the rule text `where`, if there is any."""

    unit: str
    time: str
    treatment: str
    where: str | None


@dataclass(frozen=True)
class Source:
    """The defaults say that nothing stands between the file and the rule.

    Attributes
    ----------
    held : "number", "boolean", "date" or "text" in a file with types; "cells" in a text file or a
        workbook, which each program types in its own way; "unknown" for a rule that met no file.
        Some exist only in pandas: "objects" for numbers that it cannot compare as they are, such as
        decimals; "printed" for values known by their text, such as bins; "duration" and "time".
    reads : what we made of it: "number", "date" or "label".
    name : the file's spelling of the column's name, if that is not ours.
    blanks, codes, void_days : the spellings, the numbers and the days that mean missing.
    words : other spellings, and the number or the label that each stands for.
    labelled : for each label, the code that the file stores.
    edits : replacements that turn the other spellings into plain numbers.
    places : where the year, the month and the day start in a date's text.
    clock : the unit of a Stata date's stored number.
    strings : whether a workbook holds the cells as text, whatever they spell.
    single : whether numbers are 4-byte floats.
    zone : the time zone of the dates, if they have one.
    obstacle : why no expression can read the column, if none can.
    panel : in a panel, where each unit's value was read. A file cannot say that, and so it is
        no part of the `document`.
    """

    held: str = "as is"
    reads: str = "number"
    name: str = ""
    blanks: list[str] = field(default_factory=list)
    codes: list[float] = field(default_factory=list)
    void_days: list[str] = field(default_factory=list)
    words: dict[str, float | str] = field(default_factory=dict)
    labelled: dict[str, float | str] = field(default_factory=dict)
    edits: list[list[str]] = field(default_factory=list)
    places: list[int] = field(default_factory=list)
    clock: str = ""
    strings: bool = False
    single: bool = False
    zone: str = ""
    obstacle: str = ""
    panel: FirstRows | None = None

    @classmethod
    def of(cls, column: pd.Series) -> Source:
        """The record of a column that is used as it is."""
        column = dtypes.without_arrow(column)
        levelled = isinstance(column.dtype, pd.CategoricalDtype)
        values = column.cat.categories if levelled else column
        kind = dtypes.kind_of(values)
        if kind == "boolean":
            return cls("boolean")
        if kind == "date" and (not levelled or dtypes.are_days(values)):
            return cls("date", "date", zone=str(getattr(values.dtype, "tz", None) or ""))
        if dtypes.is_daily(column):
            return cls("printed", "date", blanks=[""])
        if kind in dtypes.UNITS and not levelled:
            return cls(kind)
        if kind == "string":
            return cls("text", "label")
        if values.dtype == object and not all(map(dtypes.is_number, values.dropna())):
            blanks = [] if kind.startswith("mixed") else [""]
            return cls("printed", "label", blanks=blanks, words=_printings(column))
        if values.dtype.kind not in "iuf" and values.dtype != object:
            return cls("printed", "label", blanks=[""], words=_printings(column))
        plain = not levelled and values.dtype not in (object, np.float16)
        return cls("number" if plain else "objects", single=is_single(values))

    def document(self) -> dict[str, Any]:
        """As JSON holds it, without the defaults."""
        plain = asdict(Source())
        return {
            key: value
            for key, value in asdict(replace(self, panel=None)).items()
            if value != plain[key]
        }


# None stands for a result that was saved without this record.
Sources = Mapping[str, Source] | None


def in_first_rows(sources: Mapping[str, Source], panel: FirstRows) -> dict[str, Source]:
    return {name: replace(source, panel=panel) for name, source in sources.items()}


def panel_of(sources: Sources) -> FirstRows | None:
    """Where the columns were read, if they are those of a panel's units."""
    return next((source.panel for source in (sources or {}).values()), None)


def _printings(column: pd.Series) -> dict[str, float | str]:
    """The other ways in which pandas prints the values, each with its label."""
    if column.dtype == object:  # numbers among words
        pairs = [
            (str(item), text.number(item)) for item in column.dropna() if dtypes.is_number(item)
        ]
    elif isinstance(column.dtype, pd.CategoricalDtype):
        # The text of a whole column can differ from each value's: 2 days for 2 days 00:00:00, and
        # beside a missing cell (1.0, 2.0] for the bin (1, 2].
        pairs = [
            (spelling, text.number(item) if dtypes.is_number(item) else str(item))
            for distinct in (column.drop_duplicates(), column.cat.categories)
            for item, printed in zip(distinct, distinct.astype(str), strict=True)
            if not pd.isna(item)
            for spelling in (str(item), printed)
        ]
    else:
        pairs = []
    return {spelling: label for spelling, label in pairs if spelling != label}


def is_single(values: pd.Series | pd.Index) -> bool:
    """Whether they are 4-byte floats."""
    return str(values.dtype).lower() == "float32"


def attach(frame: pd.DataFrame, sources: Mapping[str, Source]) -> None:
    """Keep the records with the frame. They are one string, since pandas copies a frame's
    attributes at every step, and Parquet stores them."""
    frame.attrs[_ATTRIBUTE] = json.dumps({name: s.document() for name, s in sources.items()})


def note_merged(frame: pd.DataFrame, merged: Mapping[str, list[str]]) -> None:
    """For each of those columns, two spellings in its file that were read as one value."""
    frame.attrs.pop("merged", None)
    if merged:
        frame.attrs["merged"] = dict(merged)


def refuse_merged(frame: pd.DataFrame, name: str) -> None:
    """Refuse a column as an ID, or as a declared category, if its reading merged two spellings."""
    spellings = frame.attrs.get("merged", {}).get(name)
    if spellings:
        raise InputError(
            f"read_table took {' and '.join(map(repr, spellings))} in {name!r} for one value, "
            "which as an ID or a category they may not be. To keep them apart, read the file with "
            f"as_text={name!r}. If they are one, spell them alike in the file."
        )


def attached(frame: pd.DataFrame) -> dict[str, Source]:
    """The record of those of the frame's columns that have one."""
    documents = json.loads(frame.attrs.get(_ATTRIBUTE, "{}"))
    return {
        name: Source(**document) for name, document in documents.items() if name in frame.columns
    }
