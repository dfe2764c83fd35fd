"""Stata, SPSS, SAS and R files, with their labels."""

from __future__ import annotations

import warnings
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, warn
from ..frames import listing
from ..rules import text
from .settings import ReadOptions, check_width


@dataclass
class Labelled:
    """Columns in order, and what the file says about them, by the file's own names."""

    names: list[str]
    columns: list[Any]
    variable_labels: dict[str, str] = field(default_factory=dict)
    value_labels: dict[str, Mapping[Any, str]] = field(default_factory=dict)
    ordinal: set[str] = field(default_factory=set)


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
    if kind == "stata":
        frame = _stata_rows(path, options.encoding)
    else:
        frame, meta = reader(str(path), dates_as_pandas_datetime=True, encoding=options.encoding)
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
    )


def _stata_rows(path: Path, encoding: str | None) -> pd.DataFrame:
    """By pandas: it is several times faster than ReadStat, which still supplies the labels."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Encountered %tC")  # it keeps such times as numbers
        frame = pd.read_stata(path, convert_categoricals=False, compression=None)
    with path.open("rb") as stream:
        start = stream.read(32)
    if not start.startswith(b"<") or b"<release>117" in start:
        # Before Stata 14 text was in the system's code page, which pandas takes for Latin-1.
        for name in frame.select_dtypes(["object", "string"]):
            accented = {word for word in frame[name].unique() if not word.isascii()}
            spelled = {w: w.encode("latin-1").decode(encoding or "cp1252") for w in accented}
            frame[name] = frame[name].replace(spelled) if spelled else frame[name]
    return frame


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
    table = Labelled([str(name) for name in attributes(node).get("names", ())], [])
    for name, column in zip(table.names, node.value, strict=True):
        about = attributes(column)
        values = _r_column(name, convert(column), about)
        table.columns.append(values)
        if len(about.get("label", ())) == 1:
            table.variable_labels[name] = str(about["label"][0])
        if "labels" in about:
            table.value_labels[name] = _r_labels(column, attributes, convert)
    return table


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


def _r_column(name: str, raw: Any, about: Mapping[str, Any]) -> pd.Series:
    classes = set(about.get("class", ()))
    if not isinstance(raw, np.ndarray) and hasattr(raw, "values") and hasattr(raw, "dims"):
        raw = raw.values
    if not isinstance(raw, np.ndarray) or raw.size != len(raw):
        raise InputError(f"Column {name!r} is a list or a matrix. Drop or flatten it in R.")
    raw = raw.reshape(-1)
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
    if "Date" in classes:
        return pd.to_datetime(values * 86_400, unit="s")
    if "POSIXct" in classes:
        zone = next(iter(about.get("tzone", ())), "") or "UTC"
        return (
            pd.to_datetime(values, unit="s", utc=True).dt.tz_convert(str(zone)).dt.tz_localize(None)
        )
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


def with_labels(
    name: str, column: pd.Series, labels: Mapping[Any, str], ordered: bool, options: ReadOptions
) -> tuple[pd.Series, dict[str, float]]:
    """Codes as their labels, in the codes' order, and each label's code where that is a number."""
    labels = {code: label.strip() for code, label in labels.items()}
    column = column.mask(
        column.isin([c for c, label in labels.items() if label in options.na_values])
    )
    present = sorted(column.dropna().unique().tolist())
    unlabelled = [code for code in present if not labels.get(code)]
    if len(unlabelled) == len(present):
        return column, {}
    if unlabelled:
        if options.needs(name):
            named = [f"{_spelled(code)} = {labels[code]}" for code in present if labels.get(code)]
            warn(
                f"Only some values of {name!r} have labels ({listing(named, 4)}), so its codes "
                "were "
                "kept. If a labelled code means missing, pass it to --na-values."
            )
        return column, {}
    repeats = Counter(labels[code] for code in present)
    levels = {
        code: labels[code] if repeats[labels[code]] == 1 else f"{labels[code]} ({_spelled(code)})"
        for code in present
    }
    kind = pd.CategoricalDtype(list(levels.values()), ordered)
    codes = {label: float(code) for code, label in levels.items() if not isinstance(code, str)}
    return column.map(levels).astype(kind), codes


def _spelled(code: Any) -> str:
    return code if isinstance(code, str) else text.number(code)
