"""A data frame from R's .rds and .rda files, with haven's labels and missing values."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
from dateutil import tz

from ..base.frames import fold, listing
from ..errors import InputError, warn
from ..rules.source import Source
from .columns import Labelled, Stored
from .settings import ReadOptions, check_width


class _RFile:
    """A parsed file, whose nodes are converted one at a time. Nothing in it is run."""

    def __init__(self, path: Path, kind: str, encoding: str | None) -> None:
        import rdata

        self._kind = kind
        self._parsed = rdata.parser.parse_data(path.read_bytes(), extension=f".{kind}")
        self._converter = rdata.conversion.SimpleConverter(default_encoding=encoding or "utf-8")
        self._converter.constructor_dict = {}

    def value(self, node: Any) -> Any:
        import rdata

        whole = rdata.parser.RData(self._parsed.versions, self._parsed.extra, node)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Missing constructor")  # `_r_column` reads classes
            return self._converter.convert(whole)

    def attributes(self, node: Any) -> Mapping[str, Any]:
        import rdata

        return rdata.conversion.convert_attrs(node, self.value)

    def data_frames(self) -> dict[str, Any]:
        """Their nodes, by name. The one object of an .rds file has no name."""
        node = self._parsed.object
        objects = {}
        if self._kind == "rds":
            objects[""] = node
        else:
            while node.tag is not None:  # a linked list of named objects
                first, rest = node.value
                objects[str(self.value(node.tag))] = first
                node = rest
        return {
            name: node
            for name, node in objects.items()
            if node.info.type.name == "VEC"
            and "data.frame" in self.attributes(node).get("class", ())
        }


class _RColumn(NamedTuple):
    """A column's node, its cells as R stores them and as we read them, and its attributes.
    `declared_missing` marks the cells that haven has as SPSS's user-defined missing values."""

    name: str
    node: Any
    raw: np.ndarray
    values: pd.Series
    declared_missing: pd.Series
    about: Mapping[str, Any]


def read_r(path: Path, kind: str, options: ReadOptions) -> Labelled:
    """A data frame from an .rds or .rda file."""
    file = _RFile(path, kind, options.encoding)
    frame = _chosen(file.data_frames(), options.r_object if kind == "rda" else None)
    check_width(len(frame.value))
    columns = _columns(file, frame, options)
    table = Labelled(names=[], columns=[])
    for name, node, raw, values, declared_missing, about in columns:
        table.names.append(name)
        table.columns.append(values.mask(declared_missing) if declared_missing.any() else values)
        if raw.dtype.kind == "b":
            table.held[name] = Source("boolean")
        if "Date" in about.get("class", ()):
            table.clocks[name] = "r days"
        if len(about.get("label", ())) == 1:
            table.variable_labels[name] = str(about["label"][0])
        if "labels" in about:
            table.value_labels[name] = _r_labels(file, node)
    if options.copied:
        table.stored = _copy(table, columns, row_names=file.attributes(frame).get("row.names", ()))
    return table


def _columns(file: _RFile, frame: Any, options: ReadOptions) -> list[_RColumn]:
    """Those of the frame's columns that are plain vectors."""
    columns = []
    nested = []
    names = map(str, file.attributes(frame).get("names", ()))
    for name, node in zip(names, frame.value, strict=True):
        raw = None if node.info.type.name in ("VEC", "CPLX", "RAW") else _flat(file.value(node))
        if raw is None:
            nested.append(name)
            continue
        about = file.attributes(node)
        values = _r_column(raw, about)
        declared = _declared_missing(values, about)
        columns.append(_RColumn(name, node, raw, values, declared_missing=declared, about=about))
    _leave_out(nested, options)
    return columns


def _copy(table: Labelled, columns: list[_RColumn], row_names: Any) -> Stored:
    """The same columns as they are stored."""
    cells = pa.table([_r_stored(c.values, c.raw, c.about) for c in columns], table.names)
    if np.asarray(row_names).dtype.kind in "OU":  # numbered rows have no names to lose
        cells = cells.add_column(0, "", pa.array(map(str, row_names), pa.string()))
    letters = {}
    for column in columns:
        tags = _tags(column.raw)
        if any(tags):
            letters[column.name] = pa.array(tags, pa.string())
    return Stored(
        cells,
        variable_labels=table.variable_labels,
        value_labels=table.value_labels,
        clocks=table.clocks,
        letters=letters,
        declared_missing=[column.name for column in columns if column.declared_missing.any()],
    )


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
    """An R vector as a pandas column, by its class. Whole numbers and truth values become
    floats."""
    classes = set(about.get("class", ()))
    if raw.dtype.kind in "OUS":
        return pd.Series(raw, dtype=object)
    if "integer64" in classes:
        whole = raw.view(np.int64)
        return pd.Series(whole, dtype="Int64").mask(whole == np.iinfo(np.int64).min)
    values = pd.Series(np.ma.filled(raw.astype(float), np.nan)) + 0.0
    if "factor" in classes:
        levels = list(about["levels"])
        label_of = {code: str(level) for code, level in enumerate(levels, 1) if level is not None}
        labels = values.map(label_of)
        kind = pd.CategoricalDtype([str(x) for x in levels if x is not None], "ordered" in classes)
        return labels.astype(object).astype(kind)
    if "POSIXct" in classes:
        # Without a zone of its own, R shows a time in the zone of the machine that reads it.
        return _r_times(raw).dt.tz_convert(_zone(about) or tz.tzlocal()).dt.tz_localize(None)
    return values


def _r_times(seconds: np.ndarray) -> pd.Series:
    """R's seconds as times in UTC, to the microsecond, which is as far as R's numbers hold a
    time."""
    numbers = np.ma.filled(seconds.astype(float), np.nan)
    known = np.isfinite(numbers)
    counted = np.round(np.where(known, numbers, 0) * 1e6).astype("datetime64[us]")
    return pd.Series(counted).where(known).dt.tz_localize("UTC")


def _zone(about: Mapping[str, Any]) -> str:
    return str(next(iter(about.get("tzone", ())), ""))


def _declared_missing(values: pd.Series, about: Mapping[str, Any]) -> pd.Series:
    """The cells that haven marks as SPSS's user-defined missing values."""
    listed = values.isin(list(about.get("na_values", ())))
    if "na_range" not in about:
        return listed
    low, high = about["na_range"]
    return listed | values.between(low, high)


def _r_stored(values: pd.Series, raw: np.ndarray, about: Mapping[str, Any]) -> pa.Array:
    """A column for a copy, with the types and the time zone that `_r_column` does without."""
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
        return [None for _ in raw]
    numbers = np.asarray(raw, dtype=float)
    tags = (numbers.view(np.uint64) >> 32 & 0xFF) * np.isnan(numbers)
    return [chr(tag) if tag else None for tag in tags.tolist()]


def _r_labels(file: _RFile, column: Any) -> dict[Any, str]:
    """haven's value labels: a vector of codes whose names are the labels."""
    node = column.attributes
    while file.value(node.tag) != "labels":
        node = node.value[1]
    codes = node.value[0]
    names = file.attributes(codes).get("names", ())
    values = np.asarray(file.value(codes))
    tagged = [tag or code for tag, code in zip(_tags(values), values.tolist(), strict=True)]
    return dict(zip(tagged, map(str, names), strict=False))
