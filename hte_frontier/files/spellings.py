"""Columns of text as the numbers, dates, truth values or labels that they spell."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..base.frames import fold, listing, trimmed
from ..errors import InputError, warn
from ..rules.source import Source
from .missing import MissingCodes
from .narrowing import narrowed
from .records import describe
from .settings import ReadOptions

MISSING = ("", "NA", ".", "NaN")
# A spreadsheet's error cells, also in German, French and Spanish.
_ERROR = (
    r"^#(N/[AD]|NV|[¡¿]?(DIV/0|VALUE|REF|NAME|NUM|NULL|SPILL|CALC|WERT|BEZUG|ZAHL|VALEUR|NOM"
    r"|NOMBRE|NUL|NULO|VALOR)[!?])$"
)
# Missing among numbers, but possibly a real answer among labels.
_MISSING_NUMBER = r"(?i)^(n/?a|n\.a\.?|nan|<na>|null|\\n|\.[a-z])$"
_TRUTH = {"true": 1, "false": 0, "wahr": 1, "falsch": 0, "vrai": 1, "faux": 0}

_CURRENCY = r"US\$|R\$|[$€£¥₹]|EUR|USD|GBP|CHF"
_GAPS = "[ '’\u00a0\u202f\u2009]"
_PLAIN = r"^[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?$"
_STYLES = {
    decimal: rf"^[-+]?((\d+|[1-9]\d{{0,2}}(([{group}]|{_GAPS})\d{{3}})+{lakhs})([{decimal}]\d*)?"
    rf"|[{decimal}]\d+)([eE][-+]?\d+)?$"
    for decimal, group, lakhs in ((".", ",", r"|[1-9]\d?(,\d\d)+,\d{3}"), (",", ".", ""))
}
_EITHER_WAY = r"^[-+]?(\d+|[1-9]\d{0,2}[.,]\d{3})$"

_TIME = r"(?i)[ T,]+\d{1,2}:\d\d(:\d\d(\.\d+)?)? ?([ap]m)? ?(z|utc|[-+]\d\d:?\d\d)?$"
_DATE_LIKE = re.compile(
    r"(?i)(\d{1,4}|[a-z]{3,9})[-./ ]*(\d{1,2}|[a-z]{3,9})[-./, ]+\d+|\d\d?[a-z]{3}\d+"
)
_CLEAR_DATES = ("%Y-%m-%d", "%d-%b-%Y", "%d-%B-%Y", "%b-%d-%Y", "%B-%d-%Y", "%d%b%Y", "%d-%b-%y")


@dataclass
class _Ambiguous:
    """Numbers such as 1.234 or 1,234, which wait for what the other columns show."""

    column: pa.ChunkedArray
    example: str
    as_text: Any


class Typer:
    """Types the text columns of one file, which share a decimal mark.

    `sources` then says how each was read, and `coded` holds the user's codes that matched.
    """

    def __init__(
        self,
        options: ReadOptions,
        codes: MissingCodes,
        delimiter: str | None = None,
        marks_seen: str = "",
        *,
        typed_file: bool = False,
    ) -> None:
        self._options, self._delimiter = options, delimiter
        # A format that can store a missing value has no need of words for them.
        self._missing = pa.array(MISSING[:1] if typed_file else MISSING)
        self._codes, self._held = codes, "text" if typed_file else "cells"
        self.sources: dict[str, Source] = {}
        self.coded: set[str] = set()
        self._marks_seen = set(marks_seen)

    def columns(self, columns: dict[str, Any], *, narrow: bool = False) -> dict[str, Any]:
        """The columns, typed, and if `narrow` with whole numbers in few bytes. Empties its argument
        as it goes, to free the text early."""
        typed = {}
        for name in list(columns):
            column = columns.pop(name)
            if isinstance(column, pa.ChunkedArray):
                is_text = pa.types.is_string(column.type)
                column = self._typed(name, column) if is_text else _as_numpy(column)
                if narrow and isinstance(column, np.ndarray):
                    wide = column.astype(float) if column.dtype == np.float32 else column
                    column = narrowed(pd.Series(wide, copy=False))
                pa.default_memory_pool().release_unused()
            typed[name] = column
        for name, column in typed.items():
            if isinstance(column, _Ambiguous):
                typed[name] = self._settled(name, column)
        return typed

    def _typed(self, name: str, column: pa.ChunkedArray, decimal: str | None = None) -> Any:
        decimal = decimal or self._options.decimal
        plain = self._plain_numbers(column, decimal)
        if plain is not None:
            blanks = pc.unique(pc.filter(column, pc.is_in(column, self._missing))).to_pylist()
            self.sources[name] = Source(self._held, blanks=blanks)
            return plain
        encoded = pc.dictionary_encode(column).combine_chunks()
        codes = pc.fill_null(encoded.indices, -1).to_numpy()
        bare = self._blanked(pc.utf8_trim_whitespace(encoded.dictionary))
        words = pd.Series(bare, dtype="string[pyarrow]")
        if (accented := _matches(words, r"\p{M}|[\x{1100}-\x{11ff}]")).any():
            words[accented] = words[accented].map(trimmed)
        counts = np.bincount(codes[codes >= 0], minlength=len(words))
        coded = words.isin(self._codes.words(name)).to_numpy()
        errors = _matches(words, _ERROR) & ~coded & (self._held == "cells")
        self._codes.lost[name] = int(counts[coded].sum())
        self.coded.update(words[coded])
        if errors.any() and self._options.needs(name):
            warn(
                f"Column {name!r} has {counts[errors].sum():,} error cells "
                f"({listing(sorted(set(words[errors])))}), which were read as missing."
            )
        words = words.mask(coded | errors)
        counts *= words.notna().to_numpy()
        values = self._numbers(name, words, counts, decimal)
        if isinstance(values, str):
            return _Ambiguous(column, values, pd.array(words).take(codes, allow_fill=True))
        if values is None:
            values = _truth_values(words)
        if values is None:
            values = self._dates(name, words)
        if values is None:
            values = self._labels(name, words, counts)
        spellings = pd.Series(encoded.dictionary, dtype=words.dtype)
        if self._options.needs(name):
            self.sources[name] = describe(self._held, spellings, values)
        if values.equals(spellings):
            return pd.array(column, dtype=words.dtype)
        return values.array.take(codes, allow_fill=True)

    def _blanked(self, column: Any) -> Any:
        missing = pc.is_in(column, self._missing)
        return pc.if_else(missing, None, column) if pc.any(missing).as_py() else column

    def _plain_numbers(self, column: pa.ChunkedArray, decimal: str | None) -> np.ndarray | None:
        """The usual case, quickly: numbers as a program writes them."""
        mark = plain_mark(pc.drop_null(self._blanked(column[:200])).to_pylist(), decimal)
        if mark not in ("", "."):
            return None
        try:
            numbers = pc.cast(self._blanked(column), pa.float64() if mark else pa.int64())
        except pa.ArrowInvalid:
            return None
        self._marks_seen.update(mark)
        return _as_numpy(numbers)

    def _numbers(
        self, name: str, words: pd.Series, counts: np.ndarray, decimal: str | None
    ) -> pd.Series | str | None:
        """The words as numbers; an example if they are ambiguous; None if they are not numbers."""
        if not counts.any():
            return pd.Series(np.nan, index=words.index)
        skipped = _matches(words, _MISSING_NUMBER) | words.isin(MISSING).to_numpy()
        bare = (
            words.mask(skipped).str.replace("−", "-").str.replace(r"^\((.*)\)$", r"-\1", regex=True)
        )
        percent = _matches(bare, "%$")
        units = set(bare[_matches(bare, _CURRENCY)].str.extract(f"({_CURRENCY})")[0])
        bare = bare.str.replace(f"{_GAPS}*({_CURRENCY}|%$){_GAPS}*", "", regex=True)
        fits = {mark: _matches(bare, _STYLES[mark]) for mark in (decimal or ".,")}
        mark = max(fits, key=lambda mark: counts[fits[mark]].sum())
        infinite = _matches(bare, r"(?i)^[-+]?inf(inity)?$")
        stray = bare.notna().to_numpy() & ~fits[mark] & ~infinite
        if counts[fits[mark]].sum() <= counts[stray].sum():
            return None
        digits = bare[fits[mark]]
        if _matches(digits, r"^\d+$").all() and _matches(digits, r"^(0\d|\d{17})").any():
            return None  # codes such as 01234, and IDs too long for a float
        marked = fits[mark] & _matches(bare, "[.,]")
        if decimal is None and marked.any():
            if np.array_equal(fits["."], fits[","]):
                return str(bare[marked].iloc[0])
            self._marks_seen.add(mark)
        cleaned = bare.str.replace(f"[{'.' if mark == ',' else ','}]|{_GAPS}", "", regex=True)
        cleaned = cleaned.str.replace(",", ".").where(fits[mark] | infinite)
        if len(units) > 1 or 0 < percent.sum() < _matches(cleaned, "[1-9]").sum():
            self._refuse(name, f"mixes units ({listing(sorted(units) or ['%', 'none'])}). Use one")
            return words
        if stray.any():
            # Left as text, but spelled plainly, so that using the column names the stray words.
            return cleaned.where(~stray, words)
        numbers = pd.Series(pc.cast(pa.array(cleaned), pa.float64()).to_numpy(zero_copy_only=False))
        if self._options.needs(name):
            if percent.any():
                warn(f"Column {name!r} is in percent, and was read without the sign: 45% is 45.")
            if (skipped & (counts > 0)).any():
                warn(f"In column {name!r}, {listing(words[skipped].dropna())} was read as missing.")
        return numbers

    def _settled(self, name: str, doubt: _Ambiguous) -> Any:
        marks = self._marks_seen
        if not marks and self._delimiter != ";" and "." in doubt.example:
            marks = {"."}
        if len(marks) == 1:
            return self._typed(name, doubt.column, next(iter(marks)))
        self._refuse(
            name,
            f"holds numbers such as {doubt.example}, where the mark could be a decimal mark or set "
            "off thousands. Give the file's decimal mark with --decimal . or --decimal ,",
        )
        return doubt.as_text

    def _dates(self, name: str, words: pd.Series) -> pd.Series | None:
        """Dates, by the day: a time of day is dropped, as conditions compare days."""
        present = words.dropna()
        if not _DATE_LIKE.fullmatch(re.sub(_TIME, "", present.iloc[0])):
            return None
        days = words.str.replace(_TIME, "", regex=True).str.replace(r"[-./, ]+", "-", regex=True)

        def parsed(*formats: str) -> pd.Series | None:
            dates = pd.Series(pd.NaT, index=days.index, dtype="datetime64[us]")
            for form in formats:
                dates = dates.fillna(pd.to_datetime(days, format=form, errors="coerce"))
            return dates if dates.count() == len(present) else None

        dates = parsed(*_CLEAR_DATES)
        if dates is None:
            order = self._options.date_order
            readings = {
                "dmy": parsed(*_CLEAR_DATES, "%d-%m-%Y", "%d-%m-%y"),
                "mdy": parsed(*_CLEAR_DATES, "%m-%d-%Y", "%m-%d-%y"),
            }
            fitting = [d for key, d in readings.items() if d is not None and order in (None, key)]
            if len(fitting) == 2 and not fitting[0].equals(fitting[1]):
                self._refuse(
                    name,
                    f"holds dates such as {present.iloc[0]}, which could start with the day or the "
                    "month. Give --date-order dmy or --date-order mdy",
                )
                return None
            if not fitting:
                if _matches(present, r"^\d+[-./]\d+[-./]\d+$").mean() > 0.9:
                    self._refuse(
                        name,
                        "looks like dates, but no one order of day, month and year fits them all. "
                        "Correct them, or check --date-order",
                    )
                return None
            dates = fitting[0]
        if self._options.needs(name) and not _matches(present, r"\d{4}").all():
            warn(f"Column {name!r} has two-digit years, which were read as 1969 to 2068.")
        return dates

    def _labels(self, name: str, words: pd.Series, counts: np.ndarray) -> pd.Series:
        """Labels that differ only in case or spacing take their most frequent spelling."""
        if not self._options.needs(name) or len(words) > 100_000:
            return words
        totals = pd.Series(counts).groupby(words).transform("sum").fillna(0)
        by_frequency = words.iloc[np.lexsort((words.fillna("").to_numpy(object), -totals))].dropna()
        usual = by_frequency.groupby(by_frequency.map(fold)).transform("first")
        changed = by_frequency[usual != by_frequency].drop_duplicates().index
        if len(changed):
            pairs = [f"{words[i]!r} as {usual[i]!r}" for i in changed[:4]]
            warn(
                f"In column {name!r}, labels that differ only in letter case or spaces were "
                f"merged: {', '.join(pairs)}{', and more' * (len(changed) > 4)}."
            )
        return usual.reindex(words.index)

    def _refuse(self, name: str, problem: str) -> None:
        if self._options.needs(name):
            raise InputError(f"Column {name!r} {problem}{'.' * problem[-1].isalpha()}")


def plain_mark(cells: list[str], decimal: str | None) -> str | None:
    """The decimal mark ("" for whole numbers) if these cells are plain numbers beyond doubt."""
    joined = "".join(cells)
    mark = "," if "," in joined else "." if re.search("[.eE]", joined) else ""
    plain = re.compile(_PLAIN.replace(r"\.", ",") if mark == "," else _PLAIN, re.ASCII)
    if not cells or not all(map(plain.fullmatch, cells)):
        return None
    if any(re.fullmatch(r"0\d+|-?\d{16,}", cell) for cell in cells):
        return None
    doubtful = all(re.match(_EITHER_WAY, cell) for cell in cells)
    return None if mark and (doubtful if decimal is None else decimal != mark) else mark


def _as_numpy(numbers: pa.ChunkedArray) -> np.ndarray:
    """A copy that the user can write to; Arrow's buffers are read-only."""
    chunks = [chunk.to_numpy(zero_copy_only=False) for chunk in numbers.chunks]
    return np.concatenate(chunks) if chunks else np.empty(0)


def _matches(words: pd.Series, pattern: str) -> np.ndarray:
    found = pc.match_substring_regex(pa.array(words, pa.large_string()), pattern)
    return np.asarray(pc.fill_null(found, False), dtype=bool)


def _truth_values(words: pd.Series) -> pd.Series | None:
    lowered = words.str.lower()
    if not lowered.dropna().isin(list(_TRUTH)).all():
        return None
    return lowered.astype(object).map(_TRUTH).astype(float)
