"""Stata, SPSS, SAS and R files, with their labels."""

from __future__ import annotations

import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from dateutil import tz
from pandas.io.stata import StataReader

from ..base.frames import fold, listing
from ..errors import InputError, warn
from ..rules.source import Source
from .columns import Labelled
from .narrowing import narrowed
from .settings import ReadOptions, check_width

_STATA_ROWS = 20_000  # at once, which are 160 MB in a file of a thousand 8-byte columns
# Display formats that mark a number as a date. Durations and times of day stay numbers of seconds.
_SAS_CLOCKS = {
    r"DATETIME|DATEAMPM|MDYAMPM|DT[A-Z]|([BE]|IS)8601D[TNZX]|NLDATM": "sas seconds",
    r"DATE|DDMMYY|MMDDYY|YYMM|MMYY|MONYY|YYMON|YYQ|WEEKDAT|WORDDAT|JULIAN|([BE]|IS)8601DA|NLDATE": (
        "sas days"
    ),
}
_CLOCKS = {
    "stata": {r"%-?d": "%td"} | {f"%-?t{unit}": f"%t{unit}" for unit in "cdwmqhy"},
    "spss": {r"[AEJS]?DATE|YMDHMS|QYR|MOYR|WKYR": "spss"},
    "sas": _SAS_CLOCKS,
    "xport": _SAS_CLOCKS,
}


def read_statistical(path: Path, kind: str, options: ReadOptions) -> Labelled:
    """Extended and user-defined missing values arrive as missing."""
    import pyreadstat

    reader: Any = {
        "stata": pyreadstat.read_dta,
        "spss": pyreadstat.read_sav,
        "sas": pyreadstat.read_sas7bdat,
        "xport": pyreadstat.read_xport,
    }[kind]
    meta = reader(str(path), metadataonly=True, encoding=options.encoding)[1]
    check_width(meta.number_columns)
    read = options.to_read(meta.column_names, meta.number_rows or 0)
    if kind == "stata":
        places = None if read is None else [meta.column_names.index(name) for name in read]
        narrow = options.narrows(meta.number_rows or 0)
        frame = _stata_rows(path, options.encoding, places, narrow)
    else:
        how = {"disable_datetime_conversion": True, "encoding": options.encoding, "usecols": read}
        frame, meta = reader(str(path), **how)
    value_labels = dict(meta.variable_value_labels)
    catalogs = [path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")]
    if kind == "sas" and (catalog := next(filter(Path.exists, catalogs), None)):
        formats = pyreadstat.read_sas7bcat(str(catalog))[1].value_labels
        value_labels = {c: formats[f] for c, f in meta.variable_to_label.items() if f in formats}
    return Labelled(
        list(frame.columns),
        [frame[name] for name in frame.columns],
        {name: label for name, label in meta.column_names_to_labels.items() if label},
        value_labels,
        {name for name, measure in meta.variable_measure.items() if measure == "ordinal"},
        _clocks(meta.original_variable_types, _CLOCKS[kind]),
    )


def _clocks(formats: Mapping[str, str | None], known: Mapping[str, str]) -> dict[str, str]:
    """For each column of dates, the unit of the first pattern that its format fits."""
    fitting = {
        name: [clock for pattern, clock in known.items() if re.match(pattern, form or "")]
        for name, form in formats.items()
    }
    return {name: clocks[0] for name, clocks in fitting.items() if clocks}


def _stata_rows(
    path: Path, encoding: str | None, places: list[int] | None, narrow: bool
) -> pd.DataFrame:
    """By pandas: it is several times faster than ReadStat, which still supplies the labels. The
    file holds whole rows, so the columns at `places` are cut from a few of those at a time, and
    made `narrow` there."""

    class Reader(StataReader):
        def _set_encoding(self) -> None:
            """pandas takes no encoding, and calls this once it knows the file's version."""
            self.recoded = encoding or (None if self._format_version >= 118 else "cp1252")
            # Latin-1 keeps the bytes, and is far faster than a code page applied to every cell.
            self._encoding = "latin-1" if self.recoded else "utf-8"

    def kept(rows: pd.DataFrame) -> pd.DataFrame:
        rows = rows if places is None else rows.iloc[:, places]
        return pd.DataFrame({n: narrowed(rows[n]) for n in rows}) if narrow else rows.copy()

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error", UnicodeWarning)  # it would go on in Latin-1
            with Reader(path, False, False, chunksize=_STATA_ROWS, compression=None) as reader:
                whole = places is None and not narrow
                frame = reader.read() if whole else pd.concat(map(kept, reader))
        return _recoded(frame, reader.recoded) if reader.recoded else frame
    except (UnicodeWarning, UnicodeDecodeError) as error:
        raise InputError(
            f"The Stata file's text is not in {encoding or 'the encoding of its version'}. Give "
            "its code page with --encoding, such as cp1251."
        ) from error


def _recoded(frame: pd.DataFrame, encoding: str) -> pd.DataFrame:
    def spelled(words: Any) -> dict[str, str]:
        return {w: w.encode("latin-1").decode(encoding) for w in words if not w.isascii()}

    for name in frame.select_dtypes(["object", "string"]):
        if accented := spelled(frame[name].unique()):
            frame[name] = frame[name].map(accented).fillna(frame[name])
    return frame.rename(columns=spelled(frame.columns))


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

    objects, node = {"": parsed.object} if kind == "rds" else {}, parsed.object
    while kind == "rda" and node.tag is not None:
        objects[str(convert(node.tag))], node = node.value
    frames = {
        name: node
        for name, node in objects.items()
        if node.info.type.name == "VEC" and "data.frame" in attributes(node).get("class", ())
    }
    node = _chosen(frames, options.r_object if kind == "rda" else None)
    check_width(len(node.value))
    table, nested = Labelled([], []), []
    for name, column in zip(map(str, attributes(node).get("names", ())), node.value, strict=True):
        raw = None if column.info.type.name in ("VEC", "CPLX", "RAW") else _flat(convert(column))
        if raw is None:
            nested.append(name)
            continue
        about = attributes(column)
        table.names.append(name)
        table.columns.append(_r_column(raw, about))
        if raw.dtype.kind == "b":
            table.held[name] = Source("boolean")
        if "Date" in about.get("class", ()):
            table.clocks[name] = "r days"
        if len(about.get("label", ())) == 1:
            table.variable_labels[name] = str(about["label"][0])
        if "labels" in about:
            table.value_labels[name] = _r_labels(column, attributes, convert)
    _leave_out(nested, options)
    return table


def _flat(raw: Any) -> np.ndarray | None:
    """The column as a vector; None for a matrix."""
    if not isinstance(raw, np.ndarray) and hasattr(raw, "values") and hasattr(raw, "dims"):
        raw = raw.values
    return raw.reshape(-1) if isinstance(raw, np.ndarray) and raw.size == len(raw) else None


def _leave_out(nested: list[str], options: ReadOptions) -> None:
    named = set(map(fold, options.needed or ()))
    if wanted := [name for name in nested if fold(name) in named]:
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
        zone = str(next(iter(about.get("tzone", ())), "")) or tz.tzlocal()
        times = pd.to_datetime(values, unit="s", utc=True)
        return times.dt.tz_convert(zone).dt.tz_localize(None)
    values = values.mask(values.isin(list(about.get("na_values", ()))))
    return values.mask(values.between(*about["na_range"])) if "na_range" in about else values


def _r_labels(column: Any, attributes: Any, convert: Any) -> dict[Any, str]:
    """haven's value labels: a vector of codes whose names are the labels."""
    node = column.attributes
    while convert(node.tag) != "labels":
        node = node.value[1]
    codes = node.value[0]
    names = attributes(codes).get("names", ())
    return dict(zip(np.asarray(convert(codes)).tolist(), map(str, names), strict=False))
