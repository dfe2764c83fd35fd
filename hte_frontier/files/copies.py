"""A user's rows, written again with every cell as it was stored, as CSV, Parquet or Stata's."""

from __future__ import annotations

import csv
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import parquet

from ..base.frames import EXACT_IN_DOUBLES, listing
from ..errors import InputError, warn
from ..rules import clocks
from .columns import Stored, made_up_name
from .spellings import MISSING
from .writing import written_whole

_ROWS_AT_ONCE = 20_000  # as Python's strings
_LONGS = -2_147_483_647, 2_147_483_620  # Stata keeps the numbers above for missing values
_STATA_EPOCH = np.datetime64("1960-01-01")
_STATA_KEYWORDS = """_all _b byte _coef _cons double float if in int long _n _N _pi _pred _rc _se
    _skip strL using with"""
_LONGEST_NAME = 32  # characters, in Stata
_LONGEST_LABEL = 80


def write_copy(stored: Stored, path: Path) -> None:
    """Write the cells in the format that the path's ending names, which must be one of
    `WRITERS`."""
    if stored.declared_missing:
        warn(
            f"The values that the file declares missing in {listing(stored.declared_missing)} were "
            "copied as they are stored. The copy's format cannot declare them."
        )
    with written_whole(path) as scratch:
        WRITERS[path.suffix.lower()](stored, scratch)


def with_columns(stored: Stored, added: Mapping[str, Any], labels: Mapping[str, str]) -> Stored:
    """The stored cells with further columns at their end, and their labels."""
    cells = stored.cells
    taken = [name for name in added if name in cells.column_names]
    if taken:
        raise InputError(f"The file already has the columns {listing(taken)}. Rename or drop them.")
    for name, values in added.items():
        cells = cells.append_column(name, pa.array(values))
    return replace(stored, cells=cells, variable_labels={**stored.variable_labels, **labels})


def _write_text(stored: Stored, path: Path, delimiter: str) -> None:
    names = stored.cells.column_names
    columns = []
    for name, cells in zip(names, stored.cells.columns, strict=True):
        words = _as_text(_dated(stored.printed.get(name, cells), stored.clocks.get(name)))
        if name in stored.letters:
            letters = pc.binary_join_element_wise(".", pc.utf8_lower(stored.letters[name]), "")
            words = pc.coalesce(words, letters)
        columns.append(words)
    if stored.decimal is None:
        _warn_of_formulas(names, columns)
    with path.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream, delimiter=delimiter)
        writer.writerow(names)
        for start in range(0, len(stored.cells), _ROWS_AT_ONCE):
            some = (words[start : start + _ROWS_AT_ONCE].to_numpy().tolist() for words in columns)
            writer.writerows(zip(*some, strict=True))


def _warn_of_formulas(names: list[str], columns: list[pa.ChunkedArray]) -> None:
    """Warn of text that a spreadsheet would run. A quote in front would keep such text from
    running, but would change the user's cell."""
    formula = r"^\s*(=|[-+@].*[A-Za-z]\s*[(|])"
    holding = [pc.any(pc.match_substring_regex(words, formula)).as_py() for words in columns]
    live = [name for name, holds in zip(names, holding, strict=True) if holds]
    if live:
        warn(
            f"A spreadsheet would run some text in {listing(live)} as a formula. Import those "
            "columns as text, or write .dta or .parquet."
        )


def _write_parquet(stored: Stored, path: Path) -> None:
    names = _names(stored)
    columns = []
    for name, cells in zip(stored.cells.column_names, stored.cells.columns, strict=True):
        columns.append(_dated(_typed(stored, name, cells), stored.clocks.get(name)))
    if stored.letters:
        warn(
            f"Parquet has one missing value, which replaces .a to .z in {listing(stored.letters)}."
        )
    fields = zip(stored.cells.schema, names, columns, strict=True)
    schema = [field.with_name(name).with_type(cells.type) for field, name, cells in fields]
    parquet.write_table(pa.table(columns, pa.schema(schema, stored.cells.schema.metadata)), path)


class _StataColumn(NamedTuple):
    """A column as Stata will hold it. `letters` are those of the missing values .a to .z that it
    holds or labels."""

    values: pd.Series
    display_format: str
    label: str
    value_labels: dict[Any, str]
    letters: list[str]


def _write_stata(stored: Stored, path: Path) -> None:
    """For Stata 14 and later, which hold Unicode."""
    import pyreadstat

    names = _stata_names(_names(stored))
    columns = {
        name: _stata_column(stored, own_name, cells, name=name)
        for own_name, name, cells in zip(
            stored.cells.column_names, names, stored.cells.columns, strict=True
        )
    }
    items = columns.items()
    pyreadstat.write_dta(
        pd.DataFrame({name: column.values for name, column in items}),
        str(path),
        file_label=stored.title[:_LONGEST_LABEL],
        column_labels={name: column.label[:_LONGEST_LABEL] for name, column in items},
        version=14,
        variable_value_labels={name: c.value_labels for name, c in items if c.value_labels},
        missing_user_values={name: column.letters for name, column in items if column.letters},
        variable_format={name: c.display_format for name, c in items if c.display_format},
    )


def _stata_column(
    stored: Stored, own_name: str, cells: pa.ChunkedArray, *, name: str
) -> _StataColumn:
    """The column that its file calls `own_name`, and that Stata will call `name`."""
    cells = _typed(stored, own_name, stored.printed.get(own_name, cells))
    labels = stored.value_labels.get(own_name, {})
    if pa.types.is_dictionary(cells.type) and _is_text(cells.type.value_type):
        factor = cells.combine_chunks()
        cells = pa.chunked_array([pc.add(factor.indices, 1)])
        labels = dict(enumerate(factor.dictionary.to_pylist(), 1))
    if not stored.formats:  # Stata's own dates stay its numbers
        cells = _dated(cells, stored.clocks.get(own_name))
    values, display_format = _for_stata(cells)
    letters = set()
    if own_name in stored.letters:
        kinds = pd.Series(pc.utf8_lower(stored.letters[own_name]).to_numpy(zero_copy_only=False))
        is_letter = kinds.str.isalpha().eq(True)  # SAS has ._ too
        values = values.astype(object).mask(is_letter, kinds)
        letters = set(kinds[is_letter].unique())
    value_labels = _stata_labels(name, labels, is_text=values.dtype == "string")
    letters.update(filter(_is_letter, value_labels))
    return _StataColumn(
        values=values,
        display_format=stored.formats.get(own_name, display_format),
        label=stored.variable_labels.get(own_name, own_name if own_name != name else ""),
        value_labels=value_labels,
        letters=sorted(letters),
    )


WRITERS: dict[str, Callable[[Stored, Path], None]] = {
    ".csv": partial(_write_text, delimiter=","),
    ".tsv": partial(_write_text, delimiter="\t"),
    ".parquet": _write_parquet,
    ".dta": _write_stata,
}


def _names(stored: Stored) -> list[str]:
    """The columns' names, with one made up for each that lacks one."""
    names = stored.cells.column_names
    return [name if name.strip() else made_up_name(place) for place, name in enumerate(names)]


def _is_text(kind: pa.DataType) -> bool:
    return kind in (pa.string(), pa.large_string(), pa.string_view())


def _dated(cells: pa.ChunkedArray, clock: str | None) -> pa.ChunkedArray:
    """Numbers that count days or seconds as dates, if each is exactly one. A year stays a year."""
    if clock in (None, "%ty") or _is_text(cells.type):
        return cells
    numbers = cells.cast(pa.float64()).to_numpy()
    times = clocks.times(numbers, clock)
    if np.count_nonzero(~np.isnat(np.unique(times))) < np.sum(~np.isnan(np.unique(numbers))):
        return cells
    dates = pa.chunked_array([pa.array(times, from_pandas=True)])
    is_daily = pc.all(pc.equal(pc.floor_temporal(dates, unit="day"), dates)).as_py()
    return dates.cast(pa.date32()) if is_daily else dates


def _as_text(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """Each value with all its digits, and no more."""
    kind = cells.type
    if pa.types.is_dictionary(kind):
        return _as_text(cells.cast(kind.value_type))
    if pa.types.is_floating(kind) and _are_whole(cells, below=2**63):
        return cells.cast(pa.int64()).cast(pa.string())
    if pa.types.is_timestamp(kind) or pa.types.is_time(kind):
        return pc.replace_substring_regex(cells.cast(pa.string()), r"\.0+($|[-+Z])", r"\1")
    is_plain = pa.types.is_primitive(kind) and not pa.types.is_duration(kind)
    if is_plain or _is_text(kind) or pa.types.is_decimal(kind):
        return cells.cast(pa.string())
    words = [None if value is None else str(value) for value in cells.to_pylist()]
    return pa.chunked_array([words], pa.string())


def _are_whole(numbers: pa.ChunkedArray, below: float) -> bool:
    numbers = numbers.cast(pa.float64(), safe=False)
    is_whole = pc.and_(pc.equal(pc.floor(numbers), numbers), pc.less(pc.abs(numbers), float(below)))
    return bool(pc.all(is_whole, min_count=0).as_py())


def _typed(stored: Stored, name: str, cells: pa.ChunkedArray) -> pa.ChunkedArray:
    """A text file's column as numbers, if its cells are plain ones that lose nothing by it. Any
    other column stays as it is."""
    if stored.decimal is None or not _is_text(cells.type):
        return cells
    words = pc.if_else(pc.is_in(cells, pa.array(MISSING)), None, cells)
    distinct = pc.unique(words).drop_null()
    point = re.escape(stored.decimal)
    plain = rf"^-?((0|[1-9]\d*)({point}\d+)?|{point}\d+)([eE][-+]\d+)?$"
    if name in stored.doubtful or not pc.all(pc.match_substring_regex(distinct, plain)).as_py():
        return pc.if_else(pc.equal(cells, ""), None, cells)
    is_whole = pc.all(pc.match_substring_regex(distinct, r"^(0|-?[1-9]\d{0,17})$")).as_py()
    numbers = pc.replace_substring(words, ",", ".").cast(pa.int64() if is_whole else pa.float64())
    # No float has over 17 digits, and codes such as 1.1 and 1.10 would become one.
    is_long = pc.any(pc.match_substring_regex(distinct, rf"^-?\d{{16}}|[1-9]({point}?\d){{19}}"))
    if not is_whole and (is_long.as_py() or pc.count_distinct(numbers).as_py() < len(distinct)):
        return pc.if_else(pc.equal(cells, ""), None, cells)
    return numbers


def _for_stata(cells: pa.ChunkedArray) -> tuple[pd.Series, str]:
    """The column and its display format. What no number of Stata's can hold exactly is text."""
    kind = cells.type
    if pa.types.is_dictionary(kind):
        return _for_stata(cells.cast(kind.value_type))
    if pa.types.is_boolean(kind) or pa.types.is_null(kind):
        return _for_stata(cells.cast(pa.int8()))
    if pa.types.is_decimal(kind) and kind.precision <= 15:
        return _for_stata(_as_text(cells).cast(pa.float64()))
    if pa.types.is_date(kind) or pa.types.is_timestamp(kind):
        local = pc.local_timestamp(cells) if getattr(kind, "tz", None) else cells
        unit = "D" if pa.types.is_date(kind) else "ms"
        shown_as = "%td" if pa.types.is_date(kind) else "%tc"
        times = local.to_numpy()
        counted = times.astype(f"datetime64[{unit}]")
        is_exact = np.array_equal(counted, times, equal_nan=True)
        if is_exact and pc.count_distinct(local) == pc.count_distinct(cells):
            elapsed = (counted - _STATA_EPOCH).astype(float)
            return pd.Series(elapsed).mask(np.isnat(times)), shown_as
    elif pa.types.is_integer(kind) and _are_whole(cells, below=EXACT_IN_DOUBLES):
        if not _are_whole(cells, below=_LONGS[1]):
            return pd.Series(cells.cast(pa.float64()).to_numpy()), "%17.0f"
        numbers = cells.cast(pa.int32())
        return numbers.to_pandas(integer_object_nulls=True), ""
    elif pa.types.is_floating(kind) and not pc.any(pc.is_inf(cells.cast(pa.float64()))).as_py():
        return pd.Series(cells.cast(pa.float64()).to_numpy()), ""
    return pd.Series(pc.fill_null(_as_text(cells), "").to_numpy(), dtype="string"), ""


def _is_letter(code: Any) -> bool:
    return isinstance(code, str) and re.fullmatch("[a-z]", code) is not None


def _stata_labels(name: str, labels: Mapping[Any, str], is_text: bool) -> dict[Any, str]:
    """Stata labels only whole numbers, and its missing values .a to .z."""
    kept: dict[Any, str] = {}
    candidates = {} if is_text else labels
    for code, label in candidates.items():
        if isinstance(code, str):
            if _is_letter(code.lower()):
                kept[code.lower()] = label
        elif float(code).is_integer() and _LONGS[0] <= code <= _LONGS[1]:
            kept[int(code)] = label
    if len(kept) < len(labels):
        warn(f"Stata labels only whole numbers, so other values of {name!r} lost their labels.")
    return kept


def _stata_names(names: list[str]) -> list[str]:
    """Each name as it is if Stata allows it, and otherwise the nearest one that is free."""

    def allowed(name: str) -> str:
        name = re.sub(r"\W", "_", name.strip())
        is_taken = name in _STATA_KEYWORDS.split() or re.match(r"\d|str\d+$", name)
        return (f"v{name}" if is_taken else name)[:_LONGEST_NAME]

    used = {name for name in names if allowed(name) == name}
    renamed = {}
    for name in names:
        if allowed(name) != name:
            new = allowed(name)
            count = 1
            while new in used:
                count += 1
                new = f"{allowed(name)[: _LONGEST_NAME - 6]}_{count}"
            used.add(new)
            renamed[name] = new
    if renamed:
        warn(f"Stata does not allow {listing(renamed)}, which became {listing(renamed.values())}.")
    return [renamed.get(name, name) for name in names]
