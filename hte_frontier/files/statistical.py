"""Stata, SPSS, SAS and R files, with their labels."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from dateutil import tz
from pandas.io.stata import StataReader

from ..base.frames import fold, listing
from ..errors import InputError, warn
from ..rules.source import Source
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
    """Extended and user-defined missing values arrive as missing."""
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
    value_labels = dict(meta.variable_value_labels)
    catalogs = [path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")]
    if kind == "sas" and (catalog := next(filter(Path.exists, catalogs), None)):
        formats = pyreadstat.read_sas7bcat(str(catalog))[1].value_labels
        value_labels = {c: formats[f] for c, f in meta.variable_to_label.items() if f in formats}
    table = Labelled(
        list(frame.columns),
        [frame[name] for name in frame.columns],
        {name: label for name, label in meta.column_names_to_labels.items() if label},
        value_labels,
        {name for name, measure in meta.variable_measure.items() if measure == "ordinal"},
        _clocks(meta.original_variable_types, _CLOCKS[kind]),
    )
    title = meta.file_label or ""
    if as_bytes:
        encoding = options.encoding or detected(_texts_of(table, title))
        table = Labelled(**_decoded(vars(table), encoding))
        title = _decoded(title, encoding)
    if options.copied:
        table.stored = replace(_stored(table, read, meta, kind), title=title)
    return table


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
    """By pandas: it is several times faster than ReadStat, which still supplies the labels. The
    file holds whole rows, so the columns at `places` are cut from a few of those at a time, and
    made `narrow` there."""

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
            with Reader(path, False, False, chunksize=_STATA_ROWS, compression=None) as reader:
                return (
                    reader.read() if places is None and not narrow else pd.concat(map(kept, reader))
                )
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
        texts += column.unique().tolist() if column.dtype.kind == "O" else []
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


def read_r(path: Path, kind: str, options: ReadOptions) -> Labelled:
    """A data frame from an .rds or .rda file. Nothing in the file is run."""
    import rdata

    parsed = rdata.parser.parse_data(path.read_bytes(), extension=f".{kind}")
    converter = rdata.conversion.SimpleConverter(default_encoding=options.encoding or "utf-8")
    converter.constructor_dict = {}

    def attributes(node: Any) -> Mapping[str, Any]:
        return rdata.conversion.convert_attrs(node, convert)

    def convert(node: Any) -> Any:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Missing constructor")  # classes are handled below
            return converter.convert(rdata.parser.RData(parsed.versions, parsed.extra, node))

    objects = {"": parsed.object} if kind == "rds" else {}
    node = parsed.object
    while kind == "rda" and node.tag is not None:
        objects[str(convert(node.tag))], node = node.value
    frames = {
        name: node
        for name, node in objects.items()
        if node.info.type.name == "VEC" and "data.frame" in attributes(node).get("class", ())
    }
    node = _chosen(frames, options.r_object if kind == "rda" else None)
    check_width(len(node.value))
    table = Labelled([], [])
    nested = []
    stored = []
    letters = {}
    declared_missing = []
    for name, column in zip(map(str, attributes(node).get("names", ())), node.value, strict=True):
        raw = None if column.info.type.name in ("VEC", "CPLX", "RAW") else _flat(convert(column))
        if raw is None:
            nested.append(name)
            continue
        about = attributes(column)
        table.names.append(name)
        values = _r_column(raw, about)
        is_declared = _declared_missing(values, about)
        table.columns.append(values.mask(is_declared) if is_declared.any() else values)
        if options.copied:
            stored.append(_r_stored(values, raw, about))
            tags = _tags(raw)
            if any(tags):
                letters[name] = pa.array(tags, pa.string())
            declared_missing += [name] if is_declared.any() else []
        if raw.dtype.kind == "b":
            table.held[name] = Source("boolean")
        if "Date" in about.get("class", ()):
            table.clocks[name] = "r days"
        if len(about.get("label", ())) == 1:
            table.variable_labels[name] = str(about["label"][0])
        if "labels" in about:
            table.value_labels[name] = _r_labels(column, attributes, convert)
    _leave_out(nested, options)
    if options.copied:
        cells = pa.table(stored, table.names)
        row_names = attributes(node).get("row.names", ())
        if np.asarray(row_names).dtype.kind in "OU":  # numbered rows have no names to lose
            cells = cells.add_column(0, "", pa.array(map(str, row_names), pa.string()))
        table.stored = Stored(
            cells,
            table.variable_labels,
            table.value_labels,
            table.clocks,
            letters=letters,
            declared_missing=declared_missing,
        )
    return table


def _flat(raw: Any) -> np.ndarray | None:
    """The column as a vector; None for a matrix."""
    if not isinstance(raw, np.ndarray) and hasattr(raw, "values") and hasattr(raw, "dims"):
        raw = raw.values
    return raw.reshape(-1) if isinstance(raw, np.ndarray) and raw.size == len(raw) else None


def _leave_out(nested: list[str], options: ReadOptions) -> None:
    named = set(map(fold, options.needed or ()))
    wanted = [name for name in nested if fold(name) in named]
    if wanted:
        raise InputError(f"Column {wanted[0]!r} is a list or a matrix. Drop or flatten it in R.")
    if nested:
        warn(f"Left out {listing(nested)}: a list or a matrix is no column of values.")


def _chosen(frames: dict[str, Any], wanted: str | None) -> Any:
    if not frames:
        raise InputError("The R file holds no data frame. Save one with saveRDS(data, file).")
    if wanted is None and len(frames) == 1:
        return next(iter(frames.values()))
    if wanted not in frames:
        raise InputError(
            f"The R file holds the data frames {listing(frames)}. Choose one with --r-object."
        )
    return frames[wanted]


def _r_column(raw: np.ndarray, about: Mapping[str, Any]) -> pd.Series:
    classes = set(about.get("class", ()))
    if raw.dtype.kind in "OUS":
        return pd.Series(raw, dtype=object)
    if "integer64" in classes:
        whole = raw.view(np.int64)
        return pd.Series(whole, dtype="Int64").mask(whole == np.iinfo(np.int64).min)
    values = pd.Series(np.ma.filled(raw.astype(float), np.nan)) + 0.0
    if "factor" in classes:
        levels = list(about["levels"])
        labels = values.map(
            {i: str(level) for i, level in enumerate(levels, 1) if level is not None}
        )
        kind = pd.CategoricalDtype([str(x) for x in levels if x is not None], "ordered" in classes)
        return labels.astype(object).astype(kind)
    if "POSIXct" in classes:
        # Without a zone of its own, R shows a time in the zone of the machine that reads it.
        return _r_times(raw).dt.tz_convert(_zone(about) or tz.tzlocal()).dt.tz_localize(None)
    return values


def _r_times(seconds: np.ndarray) -> pd.Series:
    """To the microsecond, which is as far as R's numbers hold a time."""
    numbers = np.ma.filled(seconds.astype(float), np.nan)
    known = np.isfinite(numbers)
    counted = np.round(np.where(known, numbers, 0) * 1e6).astype("datetime64[us]")
    return pd.Series(counted).where(known).dt.tz_localize("UTC")


def _zone(about: Mapping[str, Any]) -> str:
    return str(next(iter(about.get("tzone", ())), ""))


def _declared_missing(values: pd.Series, about: Mapping[str, Any]) -> pd.Series:
    """The cells that haven marks as SPSS's user-defined missing values."""
    listed = values.isin(list(about.get("na_values", ())))
    return listed | values.between(*about["na_range"]) if "na_range" in about else listed


def _r_stored(values: pd.Series, raw: np.ndarray, about: Mapping[str, Any]) -> pa.Array:
    """With the types and the time zone that `_r_column` does without."""
    if "POSIXct" in about.get("class", ()) and _zone(about):
        return pa.array(_r_times(raw).dt.tz_convert(_zone(about)))
    cells = pa.array(values, from_pandas=True)
    if values.dtype == float and raw.dtype.kind in "bi":
        return cells.cast(pa.bool_() if raw.dtype.kind == "b" else pa.int32())
    return cells


def _tags(raw: np.ndarray) -> list[str | None]:
    """Each cell's letter, if it is one of the missing values .a to .z. haven keeps that in the
    fifth byte of a NaN."""
    if raw.dtype.kind != "f":
        return [None] * len(raw)
    numbers = np.asarray(raw, dtype=float)
    tags = (numbers.view(np.uint64) >> 32 & 0xFF) * np.isnan(numbers)
    return [chr(tag) if tag else None for tag in tags.tolist()]


def _r_labels(column: Any, attributes: Any, convert: Any) -> dict[Any, str]:
    """haven's value labels: a vector of codes whose names are the labels."""
    node = column.attributes
    while convert(node.tag) != "labels":
        node = node.value[1]
    codes = node.value[0]
    names = attributes(codes).get("names", ())
    values = np.asarray(convert(codes))
    tagged = [tag or code for tag, code in zip(_tags(values), values.tolist(), strict=True)]
    return dict(zip(tagged, map(str, names), strict=False))
