"""Stata, SPSS and SAS files, with their labels."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
from pandas.io.stata import StataReader

from ..errors import InputError
from .columns import Labelled, Stored
from .encodings import detected
from .narrowing import narrowed
from .settings import ReadOptions, check_width

_READERS = {
    "stata": "read_dta",
    "spss": "read_sav",
    "portable": "read_por",
    "sas": "read_sas7bdat",
    "xport": "read_xport",
}
_STORAGE = {
    "int8": pa.int8(),
    "int16": pa.int16(),
    "int32": pa.int32(),
    "float": pa.float32(),
    "double": pa.float64(),
}
_STATA_ROWS = 20_000  # at once, which are 160 MB in a file of a thousand 8-byte columns
# Display formats that mark a number as a date. Durations and times of day stay numbers of seconds.
_SAS_CLOCKS = {
    r"DATETIME|DATEAMPM|MDYAMPM|DT[A-Z]|([BE]|IS)8601D[TNZX]|NLDATM": "sas seconds",
    r"DATE|DDMMYY|MMDDYY|YYMM|MMYY|MONYY|YYMON|YYQ|WEEKDAT|WORDDAT|JULIAN|([BE]|IS)8601DA|NLDATE": (
        "sas days"
    ),
}
_SPSS_CLOCKS = {r"[AEJS]?DATE|YMDHMS|QYR|MOYR|WKYR": "spss"}
_CLOCKS = {
    "stata": {r"%-?d": "%td"} | {f"%-?t{unit}": f"%t{unit}" for unit in "cdwmqhy"},
    "spss": _SPSS_CLOCKS,
    "portable": _SPSS_CLOCKS,
    "sas": _SAS_CLOCKS,
    "xport": _SAS_CLOCKS,
}


def read_statistical(path: Path, kind: str, options: ReadOptions) -> Labelled:
    """A file of that `kind`. Extended and user-defined missing values arrive as missing."""
    import pyreadstat

    # Stata 13 and older name no encoding. Latin-1 keeps their bytes, which are decoded afterwards.
    as_bytes = kind == "stata" and (options.encoding is not None or not _declares_unicode(path))
    read = partial(getattr(pyreadstat, _READERS[kind]), str(path), disable_datetime_conversion=True)
    if as_bytes or (options.encoding is not None and kind != "portable"):
        read = partial(read, encoding="latin1" if as_bytes else options.encoding)
    meta = read(metadataonly=True)[1]
    check_width(meta.number_columns)
    names = meta.column_names
    n_rows = meta.number_rows or 0
    wanted = options.to_read(names, n_rows)
    if kind == "stata":
        places = None if wanted is None else [names.index(name) for name in wanted]
        frame = _stata_rows(path, places, narrow=options.narrows(n_rows), as_bytes=as_bytes)
    else:
        frame = read(usecols=wanted)[0]
    table = Labelled(
        names=list(frame.columns),
        columns=[frame[name] for name in frame.columns],
        variable_labels={
            name: label for name, label in meta.column_names_to_labels.items() if label
        },
        value_labels=_value_labels(path, kind, meta),
        ordinal={name for name, measure in meta.variable_measure.items() if measure == "ordinal"},
        clocks=_clocks(meta.original_variable_types, _CLOCKS[kind]),
    )
    title = meta.file_label or ""
    if as_bytes:
        encoding = options.encoding or detected(_texts_of(table, title))
        table = Labelled(**_decoded(vars(table), encoding))
        title = _decoded(title, encoding)
    if options.copied:
        table.stored = replace(_stored(table, read, meta, kind), title=title)
    return table


def _value_labels(path: Path, kind: str, meta: Any) -> dict[str, Mapping[Any, str]]:
    """Each column's labels. SAS keeps them in a catalog beside the file."""
    import pyreadstat

    catalogs = [path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")]
    catalog = next(filter(Path.exists, catalogs), None) if kind == "sas" else None
    if catalog is None:
        return dict(meta.variable_value_labels)
    formats = pyreadstat.read_sas7bcat(str(catalog))[1].value_labels
    return {name: formats[form] for name, form in meta.variable_to_label.items() if form in formats}


def _declares_unicode(path: Path) -> bool:
    with path.open("rb") as stream:
        release = re.search(rb"<release>(\d+)", stream.read(40))
    return release is not None and int(release[1]) >= 118


def _clocks(formats: Mapping[str, str | None], known: Mapping[str, str]) -> dict[str, str]:
    """For each column of dates, the unit of the first pattern that its format fits."""
    fitting = {
        name: [clock for pattern, clock in known.items() if re.match(pattern, form or "")]
        for name, form in formats.items()
    }
    return {name: clocks[0] for name, clocks in fitting.items() if clocks}


def _stata_rows(
    path: Path, places: list[int] | None, *, narrow: bool, as_bytes: bool
) -> pd.DataFrame:
    """A Stata file's rows, read by pandas: it is several times faster than ReadStat, which still
    supplies the labels. The file holds whole rows, so the columns at `places` are cut from a few of
    those at a time, and made `narrow` there."""

    class Reader(StataReader):
        def _set_encoding(self) -> None:
            """pandas takes no encoding, and ReadStat applies none to a long string."""
            self._encoding = "latin-1" if as_bytes else "utf-8"

    def kept(rows: pd.DataFrame) -> pd.DataFrame:
        rows = rows if places is None else rows.iloc[:, places]
        return pd.DataFrame({n: narrowed(rows[n]) for n in rows}) if narrow else rows.copy()

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", UnicodeWarning)  # it would go on in Latin-1
            with Reader(
                path,
                convert_dates=False,
                convert_categoricals=False,
                chunksize=_STATA_ROWS,
                compression=None,
            ) as reader:
                if places is None and not narrow:
                    return reader.read()
                return pd.concat(map(kept, reader))
    except (UnicodeWarning, UnicodeDecodeError) as error:
        raise _not_in("UTF-8") from error


def _not_in(encoding: str) -> InputError:
    return InputError(
        f"The Stata file's text is not in {encoding}. Give its code page with --encoding, such as "
        "cp1251."
    )


def _texts_of(table: Labelled, title: str) -> bytes:
    """The names, labels and cells that can show the encoding of a table read as Latin-1."""
    texts = [title, *table.names, *table.variable_labels.values()]
    for labels in table.value_labels.values():
        texts += labels.values()
    for column in table.columns:
        if column.dtype.kind == "O":
            texts += column.unique().tolist()
    return "\n".join(dict.fromkeys(t for t in texts if not str(t).isascii())).encode("latin-1")


def _decoded(part: Any, encoding: str) -> Any:
    """Text that was read as Latin-1, or any collection with such text, in its true encoding."""
    if isinstance(part, str):
        try:
            return part.encode("latin-1").decode(encoding)
        except UnicodeDecodeError as error:
            raise _not_in(encoding) from error
    if isinstance(part, Mapping):
        return {_decoded(key, encoding): _decoded(item, encoding) for key, item in part.items()}
    if isinstance(part, list | set):
        return type(part)(_decoded(item, encoding) for item in part)
    if isinstance(part, pd.Series) and part.dtype.kind == "O":
        accented = {w: _decoded(w, encoding) for w in part.unique() if not str(w).isascii()}
        return part.map(accented).fillna(part) if accented else part
    return part


def _stored(table: Labelled, read: Callable[..., Any], meta: Any, kind: str) -> Stored:
    """The table's numbers are `read` again by ReadStat, with the file's own missing values."""
    storage = meta.readstat_variable_types
    # pandas has read Stata's strings whole, where ReadStat would trim them.
    again = [name for name in meta.column_names if kind != "stata" or storage[name] != "string"]
    own_missing = {"user_missing": True} if kind in ("stata", "spss", "sas") else {}
    frame, about = read(usecols=again, **own_missing) if again else ({}, meta)
    columns = {}
    letters = {}
    formats = {}
    for own_name, name, column in zip(meta.column_names, table.names, table.columns, strict=True):
        column = frame.get(own_name, column)
        if kind == "stata":
            formats[name] = meta.original_variable_types[own_name]
        if storage[own_name] == "string":
            columns[name] = pa.array(column, pa.string(), from_pandas=True)
            continue
        if own_name in about.missing_user_values:
            is_letter = column.isin(about.missing_user_values[own_name])
            letters[name] = pa.array(column.where(is_letter), pa.string(), from_pandas=True)
            column = column.mask(is_letter)
        numbers = pa.array(column.astype(float), from_pandas=True)
        columns[name] = numbers.cast(_STORAGE[storage[own_name]])
    return Stored(
        pa.table(columns),
        table.variable_labels,
        table.value_labels,
        table.clocks,
        formats=formats,
        letters=letters,
        declared_missing=list(about.missing_ranges),
    )
