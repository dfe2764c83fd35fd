"""`read_table`: a file in any supported format as one kind of DataFrame."""

from __future__ import annotations

import os
from collections import Counter
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from ..errors import HTEFrontierError, InputError, recording, warn
from ..frames import listing
from ..options import pick
from .delimited import read_delimited
from .settings import ReadOptions, check_width
from .sources import format_of, local_file
from .spellings import Typer
from .statistical import Labelled, read_r, read_statistical, with_labels

_BINARY_SUFFIXES = {".dta", ".sav", ".sas7bdat", ".xlsx", ".parquet", ".rds", ".rda", ".rdata"}


def read_table(
    source: Any,
    *,
    sheet: str | int | None = None,
    r_object: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    date_order: str | None = None,
    na_values: Any = None,
    needed: Any = None,
) -> pd.DataFrame:
    """Read CSV, TSV, Parquet, Excel, Stata, SPSS, SAS, .rds or .rda, compressed or not.

    The format is told by content. Where a file is ambiguous, the error names the option below
    that settles it. Labelled values become categories; `attrs["variable_labels"]` holds the
    columns' labels.

    Parameters
    ----------
    source : a path, an open file, or "-" for standard input.
    sheet : a workbook's sheet, by name or by number from 1.
    r_object : the data frame in an .rda file.
    encoding, delimiter, decimal : of a text file.
    header_row : the row that holds the column names, from 1.
    date_order : "dmy" or "mdy".
    na_values : further values that mean missing, such as [-999, "refused"].
    needed : names or patterns of the columns you will use. Any other column that is ambiguous
        stays text, and is no error.
    """
    options = pick(ReadOptions, locals())
    if not isinstance(source, str | os.PathLike) and not hasattr(source, "read"):
        raise InputError(f"read_table needs a path or an open file, not {type(source).__name__}.")
    name = Path(source).name if isinstance(source, str | os.PathLike) else "the file"
    with recording() as notes:
        try:
            with local_file(source) as path:
                kind = format_of(path)
                if kind == "text" and Path(name).suffix.lower() in _BINARY_SUFFIXES:
                    warn(f"{name!r} is not the format that its name says; it was read as text.")
                table, typer = _read(path, kind, options)
        except (HTEFrontierError, Warning, MemoryError):
            raise
        except OSError as error:
            raise InputError(f"Cannot read {name!r}: {error.strerror or error}.") from error
        except Exception as error:  # each format's library has errors of its own
            raise InputError(
                f"Cannot read {name!r} ({type(error).__name__}: {str(error)[:200]}). It may be "
                "damaged or cut off; save it again, or give --encoding if it is an old file."
            ) from error
        frame = _frame(table, typer, options)
    frame.attrs["notes"] = notes
    frame.attrs["read_options"] = {
        option: list(value) if option == "na_values" else value
        for option, value in vars(options).items()
        if value and option != "needed"
    }
    return frame


def _read(path: Path, kind: str, options: ReadOptions) -> tuple[Labelled, Typer]:
    """The file's columns, and what will type those that are still text."""
    for option, kinds in (
        ("sheet", ["workbook"]),
        ("r_object", ["rda"]),
        ("delimiter", ["text"]),
        ("header_row", ["text", "workbook"]),
    ):
        if getattr(options, option) is not None and kind not in kinds:
            raise InputError(f"{option} does not apply to a {kind} file. Leave it out.")
    if kind == "text":
        names, columns, delimiter, mark = read_delimited(path, options)
        return Labelled(names, columns), Typer(options, delimiter, mark)
    if kind == "workbook":
        from .workbooks import read_workbook

        return Labelled(*read_workbook(path, options)), Typer(options)
    if kind == "parquet":
        table = _read_parquet(path)
    else:
        table = (read_r if kind in ("rds", "rda") else read_statistical)(path, kind, options)
    return table, Typer(options, typed_file=True)


def _read_parquet(path: Path) -> Labelled:
    from pyarrow import parquet

    with parquet.ParquetFile(path) as file:
        check_width(len(file.schema_arrow))
        _check_distinct(file.schema_arrow.names)
    frame = pd.read_parquet(path)
    frame = frame.reset_index(drop=not any(frame.index.names))
    return Labelled([str(name) for name in frame.columns], [frame[name] for name in frame.columns])


def _check_distinct(names: list[str]) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"More than one column is named {listing(repeated)}. Rename them.")


def _frame(table: Labelled, typer: Typer, options: ReadOptions) -> pd.DataFrame:
    if not table.columns or not len(table.columns[0]):
        raise InputError("The file has column names but no rows.")
    spelled = [" ".join(name.replace("\ufeff", "").split()) for name in table.names]
    _check_distinct([name for name in spelled if name])
    own = dict(zip(spelled, table.names, strict=True))
    columns = {}
    for position, name in enumerate(spelled):
        column = table.columns.pop(0)
        if own[name] not in table.value_labels:
            column = _as_text(column)
        if not name:
            if isinstance(column, pa.ChunkedArray) and set(column.unique().to_pylist()) <= {
                "",
                None,
            }:
                continue
            name = "row_name" if position == 0 else f"column_{position + 1}"
            _check_distinct([*filter(None, spelled), name])
            if options.needs(name):
                warn(f"Column {position + 1} has no name, so it was named {name!r}.")
        columns[name] = column
    del column
    series, codes = {}, {}
    for name, values in typer.columns(columns).items():
        series[name] = _without(pd.Series(values, copy=False), options)
        if labels := table.value_labels.get(own.get(name, name)):
            ordered = own[name] in table.ordinal
            series[name], codes[name] = with_labels(name, series[name], labels, ordered, options)
    frame = pd.DataFrame(series, copy=False)
    labels = table.variable_labels
    frame.attrs["variable_labels"] = {n: labels[own[n]] for n in frame if own.get(n) in labels}
    frame.attrs["value_codes"] = {name: found for name, found in codes.items() if found}
    return frame


def _as_text(column: Any) -> Any:
    """A typed file's text column in the form that `Typer` takes; any other column as it is."""
    if isinstance(column, pd.Series) and pd.api.types.infer_dtype(column, skipna=True) == "string":
        return pa.table([pa.array(column, from_pandas=True)], ["text"])["text"].cast(pa.string())
    return column


def _without(column: pd.Series, options: ReadOptions) -> pd.Series:
    """The column with the user's codes for missing made missing."""
    if not options.na_values:
        return column
    if isinstance(column.dtype, pd.CategoricalDtype):
        gone = {*options.na_values, *options.na_numbers}
        return column.cat.remove_categories([c for c in column.cat.categories if c in gone])
    is_text = not pd.api.types.is_numeric_dtype(column.dtype)
    coded = (
        column.astype(str).isin(options.na_values) if is_text else column.isin(options.na_numbers)
    )
    return column.mask(coded) if coded.any() else column
