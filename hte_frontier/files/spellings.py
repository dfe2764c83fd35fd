"""Columns of text as the numbers, dates, truth values or labels that they spell."""

from __future__ import annotations

import re
from concurrent.futures import ThreadPoolExecutor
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
from .narrowing import largest_size, narrowed
from .recipes import describe
from .settings import ReadOptions

MISSING = ("", "NA", ".", "NaN")
_THREADS = 2  # each holds a column twice over
# A spreadsheet's error cells, also in German, French and Spanish.
_ERROR = (
    r"^#(N/[AD]|NV|[¡¿]?(DIV/0|VALUE|REF|NAME|NUM|NULL|SPILL|CALC|WERT|BEZUG|ZAHL|VALEUR|NOM"
    r"|NOMBRE|NUL|NULO|VALOR)[!?])$"
)
# Missing among numbers, but possibly a real answer among labels.
_MISSING_NUMBER = r"(?i)^(n/?a|n\.a\.?|nan|<na>|null|\\n|\.[a-z])$"
# One word with a digit, or with a capital after a small letter: no one types these two ways.
_CODE = r"^\S*(\d|[a-z][A-Z])\S*$"
PADDED_CODE = r"^ *\d+\.\d+0 *$"  # such as 250.10
_YEAR_AND_MONTH = r"^ *((19|20)\d\d\.([1-9]|1[0-2]))? *$"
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

_TIME = (
    r"(?i)[ T,]+(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d+)?))?"
    r" ?(?P<half>[ap]m)? ?(?:z|utc|[-+]\d\d(?::?\d\d)?)?$"
)
_DATE_LIKE = re.compile(
    r"(?i)(\d{1,4}|[a-z]{3,9})[-./ ]*(\d{1,2}|[a-z]{3,9})[-./, ]+\d+|\d\d?[a-z]{3}\d+"
)
_CLEAR_DATES = ("%Y-%m-%d", "%d-%b-%Y", "%d-%B-%Y", "%b-%d-%Y", "%B-%d-%Y", "%d%b%Y", "%d-%b-%y")


@dataclass(frozen=True)
class TextStyle:
    """What a file's reader saw of how its text is written. A `typed_file` stores numbers and
    missing values as such. `decimal_mark` is that of the columns which are numbers already."""

    delimiter: str | None = None
    decimal_mark: str = ""
    typed_file: bool = False


@dataclass(frozen=True)
class _EitherMark:
    """A number, such as 1.234, whose mark could be a decimal one or set off thousands."""

    example: str


@dataclass
class _Ambiguous:
    """Numbers such as 1.234 or 1,234, which wait for what the other columns show."""

    column: pa.ChunkedArray
    example: str
    as_text: Any


class Typer:
    """Types the text columns of one file, which share a decimal mark.

    `sources` then says how each was read, and `coded` holds the user's codes that matched. For a
    column that may yet serve as an ID, `merged` has two spellings that were read as one. `doubtful`
    names the columns of numbers that stayed text, as their decimal mark is not known.
    """

    def __init__(self, options: ReadOptions, codes: MissingCodes, style: TextStyle) -> None:
        self._options = options
        self._delimiter = style.delimiter
        # A format that can store a missing value has no need of words for them.
        self._missing = pa.array([""] if style.typed_file else MISSING)
        self._codes = codes
        self._held = "text" if style.typed_file else "cells"
        self.sources: dict[str, Source] = {}
        self.coded: set[str] = set()
        self.merged: dict[str, list[str]] = {}
        self.doubtful: list[str] = []
        self._as_text: set[str] = set()
        self._marks_seen = set(style.decimal_mark)

    @property
    def decimal(self) -> str:
        """The file's decimal mark, as far as its columns have shown it."""
        return self._options.decimal or ("," if self._marks_seen == {","} else ".")

    def columns(self, columns: dict[str, Any], *, narrow: bool = False) -> dict[str, Any]:
        """The columns, typed, and if `narrow` with whole numbers in few bytes. Empties its argument
        as it goes, to free the text early."""
        names = list(columns)
        with ThreadPoolExecutor(_THREADS) as pool:
            quick = pool.map(lambda name: self._quickly(name, columns.pop(name), narrow), names)
            typed = dict(zip(names, quick, strict=True))
        for name, column in typed.items():
            if isinstance(column, pa.ChunkedArray):
                typed[name] = self._typed(name, column, self._options.decimal)
                pa.default_memory_pool().release_unused()
        for name, column in typed.items():
            if isinstance(column, _Ambiguous):
                typed[name] = self._settled(name, column)
        return typed

    def _quickly(self, name: str, column: Any, narrow: bool) -> Any:
        """Numbers, and text that spells them plainly, as an array. Any other column as it is."""
        if not isinstance(column, pa.ChunkedArray):
            return column
        is_text = pa.types.is_string(column.type)
        if is_text and self._stays_text(name, column):
            self._as_text.add(name)
            return column
        numbers = self._plain_numbers(name, column) if is_text else _as_numpy(column)
        if numbers is None:
            return column
        del column
        pa.default_memory_pool().release_unused()
        if not narrow:
            return numbers
        wide = numbers.astype(float) if numbers.dtype == np.float32 else numbers
        return narrowed(pd.Series(wide, copy=False))

    def _stays_text(self, name: str, column: pa.ChunkedArray) -> bool:
        """Whether it was asked for as text, or holds codes that numbers would misspell."""
        options = self._options
        if options.is_id(name) and pc.any(pc.match_substring_regex(column, PADDED_CODE)).as_py():
            return True
        return options.keeps_text(name) or (options.may_be_codes(name) and _are_months(column))

    def _typed(self, name: str, column: pa.ChunkedArray, decimal: str | None) -> Any:
        """A column of text as what it spells. Each distinct spelling is read once."""
        distinct, frequencies = pc.value_counts(column.drop_null()).flatten()
        words = self._words(name, distinct, frequencies.to_numpy())
        counts = frequencies.to_numpy() * words.notna().to_numpy()

        def by_row(values: pd.Series) -> Any:
            places = pc.fill_null(pc.index_in(column, distinct), -1)
            return values.array.take(places.to_numpy(), allow_fill=True)

        values = self._values(name, words, counts, decimal)
        if isinstance(values, _EitherMark):
            return _Ambiguous(column, values.example, as_text=by_row(words))
        spellings = pd.Series(distinct, dtype=words.dtype)
        if self._options.needs(name):
            self.sources[name] = describe(self._held, spellings, values)
        return pd.array(column, dtype=words.dtype) if values.equals(spellings) else by_row(values)

    def _words(self, name: str, spellings: pa.Array, counts: np.ndarray) -> pd.Series:
        """A column's distinct cells without their padding, or missing where they say so."""
        bare = pc.utf8_trim_whitespace(spellings)
        words = pd.Series(self._blanked(bare), dtype="string[pyarrow]")
        if self._options.is_id(name) or self._options.keeps_text(name):
            words = _with_namibia(name, words, pd.Series(bare, dtype=words.dtype))
        accented = _matches(words, r"\p{M}|[\x{1100}-\x{11ff}]")
        if accented.any():
            words[accented] = words[accented].map(trimmed)
        coded = words.isin(self._codes.words(name)).to_numpy()
        errors = _matches(words, _ERROR) & ~coded & (self._held == "cells")
        self._codes.lost[name] = int(counts[coded].sum())
        self.coded.update(words[coded])
        if errors.any() and self._options.needs(name):
            warn(
                f"Column {name!r} has {counts[errors].sum():,} error cells "
                f"({listing(sorted(set(words[errors])))}), which were read as missing."
            )
        return words.mask(coded | errors)

    def _values(
        self, name: str, words: pd.Series, counts: np.ndarray, decimal: str | None
    ) -> pd.Series | _EitherMark:
        """What each word stands for: numbers, truth values, dates or labels, tried in that
        order."""
        if name in self._as_text:
            return words
        values = self._numbers(name, words, counts, decimal)
        if isinstance(values, _EitherMark):
            return values
        if values is None:
            values = _truth_values(words)
        if values is None:
            values = self._dates(name, words)
        if values is None:
            labels = self._labels(name, words, counts)
            return self._with_codes_apart(name, words, labels, are_labels=True)
        if self._options.may_be_codes(name):
            return self._with_codes_apart(name, words, values, are_labels=False)
        return values

    def _with_codes_apart(
        self, name: str, words: pd.Series, values: pd.Series, *, are_labels: bool
    ) -> pd.Series:
        """The `values`, unless they merge words that are different codes: then the words."""
        may_be_codes = self._options.may_be_codes(name)
        twins = _twins(words, values)
        if twins.empty:
            return values
        example = twins[values[twins.index] == values[twins.index[0]]].tolist()[:2]
        if self._options.is_id(name) or (may_be_codes and _are_codes(words, twins, values)):
            warn(
                f"Column {name!r} was kept as text, since some of its cells differ only in how "
                "they are written. As an ID or a category, those are different values.",
                cells=f"Among them are {listing(example)}.",
            )
            return words.where(values.notna())
        if may_be_codes:
            self.merged[name] = example
        if are_labels:
            changed = twins[twins != values[twins.index]][:4]
            pairs = [f"{word!r} as {values[place]!r}" for place, word in changed.items()]
            warn(
                f"In column {name!r}, labels that differ only in letter case or spaces were "
                "merged.",
                cells=f"It reads {', '.join(pairs)}.",
            )
        return values

    def _blanked(self, column: Any) -> Any:
        missing = pc.is_in(column, self._missing)
        return pc.if_else(missing, None, column) if pc.any(missing).as_py() else column

    def _plain_numbers(self, name: str, column: pa.ChunkedArray) -> np.ndarray | None:
        """The usual case: numbers as a program writes them."""
        decimal = self._options.decimal
        mark = plain_mark(pc.drop_null(self._blanked(column[:200])).to_pylist(), decimal)
        if mark not in ("", "."):
            return None
        kind = pa.float64() if mark else pa.int64()
        cells = column
        numbers = _cast(column, kind)
        if numbers is None:
            cells = self._blanked(column)
            numbers = _cast(cells, kind)
        if numbers is None:
            return None
        if self._options.is_id(name):
            if pc.count_distinct(cells) != pc.count_distinct(numbers) or _has_long_ones(numbers):
                return None
        elif self._options.may_be_codes(name) and _may_hide_codes(cells, numbers):
            return None
        self._marks_seen.update(mark)
        plain = _as_numpy(numbers)
        gaps = np.flatnonzero(np.isnan(plain))
        blanks = pc.unique(column.take(gaps)).drop_null().to_pylist() if len(gaps) else []
        self.sources[name] = Source(self._held, blanks=blanks)
        return plain

    def _numbers(
        self, name: str, words: pd.Series, counts: np.ndarray, decimal: str | None
    ) -> pd.Series | _EitherMark | None:
        """The words as numbers; None if they are not numbers."""
        if not counts.any():
            return pd.Series(np.nan, index=words.index)
        skipped = _matches(words, _MISSING_NUMBER) | words.isin(MISSING).to_numpy()
        bare = words.mask(skipped).str.replace("−", "-")
        bare = bare.str.replace(r"^\((.*)\)$", r"-\1", regex=True)  # as accountants write a loss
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
        if _matches(digits, r"^\d+$").all() and _matches(digits, r"^(0\d|\d{16})").any():
            return None  # codes such as 01234, and IDs too long for a float
        marked = fits[mark] & _matches(bare, "[.,]")
        if decimal is None and marked.any():
            if np.array_equal(fits["."], fits[","]):
                return _EitherMark(str(bare[marked].iloc[0]))
            self._marks_seen.add(mark)
        thousands = "." if mark == "," else ","
        cleaned = bare.str.replace(f"[{thousands}]|{_GAPS}", "", regex=True)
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
        """Ambiguous numbers, read with the decimal mark that the file's other columns show."""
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
        self.doubtful.append(name)
        return doubt.as_text

    def _dates(self, name: str, words: pd.Series) -> pd.Series | None:
        """Dates, with any time of day as its clock showed it."""
        present = words.dropna()
        if not _DATE_LIKE.fullmatch(re.sub(_TIME, "", present.iloc[0])):
            return None
        days = words.str.replace(_TIME, "", regex=True).str.replace(r"[-./, ]+", "-", regex=True)

        def parsed(*other_formats: str) -> pd.Series | None:
            dates = pd.Series(pd.NaT, index=days.index, dtype="datetime64[us]")
            for form in (*_CLEAR_DATES, *other_formats):
                dates = dates.fillna(pd.to_datetime(days, format=form, errors="coerce"))
            return dates if dates.count() == len(present) else None

        dates = parsed()
        if dates is None:
            order = self._options.date_order
            readings = {
                "dmy": parsed("%d-%m-%Y", "%d-%m-%y"),
                "mdy": parsed("%m-%d-%Y", "%m-%d-%y"),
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
        return dates + _times_of_day(words)

    def _labels(self, name: str, words: pd.Series, counts: np.ndarray) -> pd.Series:
        """Labels that differ only in case or spacing take their most frequent spelling."""
        if not self._options.needs(name) or len(words) > 100_000:
            return words
        totals = pd.Series(counts).groupby(words).transform("sum").fillna(0)
        by_frequency = words.iloc[np.lexsort((words.fillna("").to_numpy(object), -totals))].dropna()
        usual = by_frequency.groupby(by_frequency.map(fold)).transform("first")
        return usual.reindex(words.index)

    def _refuse(self, name: str, problem: str) -> None:
        """Refuse a column that is needed. An ID is spared, since it needs no reading but its
        text."""
        if self._options.needs(name) and not self._options.is_id(name):
            full_stop = "." if problem[-1].isalpha() else ""
            raise InputError(f"Column {name!r} {problem}{full_stop}")


def plain_mark(cells: list[str], decimal: str | None) -> str | None:
    """The decimal mark ("" for whole numbers) if these cells are plain numbers beyond doubt."""
    joined = "".join(cells)
    mark = ""
    if "," in joined:
        mark = ","
    elif re.search("[.eE]", joined):
        mark = "."
    plain = re.compile(_PLAIN.replace(r"\.", ",") if mark == "," else _PLAIN, re.ASCII)
    if not cells or not all(map(plain.fullmatch, cells)):
        return None
    if any(re.fullmatch(r"0\d+|-?\d{16,}", cell) for cell in cells):
        return None
    if not mark:
        return mark
    if decimal is not None:
        return mark if mark == decimal else None
    doubtful = all(re.match(_EITHER_WAY, cell) for cell in cells)
    return None if doubtful else mark


def _cast(cells: pa.ChunkedArray, kind: pa.DataType) -> pa.ChunkedArray | None:
    try:
        return cells.cast(kind)
    except pa.ArrowInvalid:
        return None


def _are_months(column: pa.ChunkedArray) -> bool:
    """Whether they are such as 2019.9 and 2019.12, which as numbers would change places."""
    for cells in (column[:200], column):
        if not pc.all(pc.match_substring_regex(cells, _YEAR_AND_MONTH)).as_py():
            return False
    return bool(pc.any(pc.match_substring_regex(column, r"\.1\d")).as_py())


def _has_long_ones(numbers: pa.ChunkedArray) -> bool:
    """Whether some have too many digits for a float."""
    return largest_size(numbers) >= 1e15


def _may_hide_codes(cells: pa.ChunkedArray, numbers: pa.ChunkedArray) -> bool:
    """Whether the numbers lose what sets their cells apart, as for 07 and 7, or 1.1 and 1.10."""
    lengths = pc.binary_length(cells)
    if (pc.max(lengths).as_py() or 0) < 2:
        return False
    if pa.types.is_integer(numbers.type):
        padded = pc.and_(pc.starts_with(cells, "0"), pc.not_equal(numbers, 0))
        return bool(pc.any(padded).as_py()) or _has_long_ones(numbers)
    if pc.any(pc.match_substring_regex(cells[:200], r"^\d+[eE]\d+$")).as_py():
        return pc.count_distinct(cells) != pc.count_distinct(numbers)
    ends_in_zero = pc.ends_with(cells, "0")
    if not pc.any(ends_in_zero).as_py():
        return False
    decimals = pc.subtract(lengths, pc.find_substring(cells, "."))
    if pc.min(decimals) == pc.max(decimals):
        return False
    suspects = pc.is_in(numbers, pc.unique(numbers.filter(ends_in_zero)))
    return pc.count_distinct(cells.filter(suspects)) != pc.count_distinct(numbers.filter(suspects))


def _twins(words: pd.Series, values: pd.Series) -> pd.Series:
    """The distinct words that share their value with another."""
    distinct = words[values.notna()].drop_duplicates()
    return distinct[values[distinct.index].duplicated(keep=False)]


def _are_codes(words: pd.Series, twins: pd.Series, values: pd.Series) -> bool:
    """Whether the `twins` differ on purpose, as 1.1 and 1.10 or aB3 and Ab3 do among their like. A
    whole number is often written both with and without .0."""
    present = words[values.notna()]
    if values.dtype.kind == "f":
        bare = twins.str.removesuffix(".0")
        are_plain = bool(_matches(present, r"^[\d.eE]+$").all())
        return are_plain and not _twins(bare, values[bare.index]).empty
    return values.dtype == words.dtype and bool(_matches(present, _CODE).mean() > 0.5)


def _with_namibia(name: str, words: pd.Series, spelled: pd.Series) -> pd.Series:
    """Among codes of two capitals, such as those of countries, NA is one more."""
    is_na = (spelled == "NA").fillna(False) & words.isna()
    if not (is_na.any() and words.notna().any() and _matches(words.dropna(), "^[A-Z]{2}$").all()):
        return words
    warn(
        f"In column {name!r}, NA was read as a code like the others. If it means missing, pass "
        f"--na-values {name}=NA."
    )
    return words.mask(is_na, "NA")


def _times_of_day(words: pd.Series) -> np.ndarray:
    """The time since midnight that each date ends in, if any."""
    parts = pc.extract_regex(pa.array(words, pa.string()), _TIME)

    def number(part: str) -> np.ndarray:
        digits = pc.struct_field(parts, part).to_pandas()
        return np.nan_to_num(pd.to_numeric(digits).to_numpy(float))

    hour = number("hour")
    minute = number("minute")
    second = number("second")
    half = pc.utf8_lower(pc.struct_field(parts, "half")).to_pandas()
    hour = np.where(half.isin(["am", "pm"]), hour % 12 + 12 * (half == "pm"), hour)
    return np.round((3600 * hour + 60 * minute + second) * 1e6).astype("timedelta64[us]")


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
