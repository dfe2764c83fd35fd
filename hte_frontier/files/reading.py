"""`read_table`: a file in any supported format as one kind of DataFrame."""

from __future__ import annotations

import json
import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from ..base.catalogue import READING, documented
from ..base.frames import check_distinct, from_arrow, match_columns
from ..base.options import pick
from ..errors import HTEFrontierError, InputError, recording, warn
from ..rules import dtypes
from ..rules.source import Source, attach, note_merged
from .columns import Labelled, Stored, as_dates, made_up_name, with_labels, without_codes
from .delimited import read_delimited
from .folders import opened
from .missing import EVERY_COLUMN, MissingCodes
from .narrowing import WITH_GAPS, as_read, narrowed
from .r_data import read_r
from .settings import ReadOptions, check_width
from .spellings import TextStyle, Typer
from .statistical import read_statistical
from .unpacking import format_of, local_file

_BINARY_SUFFIXES = {
    ".dta",
    ".sav",
    ".por",
    ".sas7bdat",
    ".xlsx",
    ".parquet",
    ".rds",
    ".rda",
    ".rdata",
}


@documented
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
    as_text: Any = None,
) -> pd.DataFrame:
    """Read CSV, TSV, Parquet, Excel, Stata, SPSS, SAS, .rds or .rda, compressed or not.

    The format is told by content. Where a file is ambiguous, the error names the option below
    that settles it.

    Parameters
    ----------
    source : str, path or file
        A path, an open file, or "-" for standard input.
    na_values : list or dict, optional
        Further values that mean missing, such as [-999, "refused"]; or for some columns alone, such
        as {"smoker": 99, "base_*": [-8, -9]}, where "*" stands for all.
    needed : str or list of str, optional
        Names or patterns of the columns you will use. Any other column that is ambiguous stays
        text, and is no error.
    as_text : str or list of str, optional
        Names or patterns of columns of text, such as IDs, to keep as they are written.

    Returns
    -------
    pandas.DataFrame
        The table. Labelled values become categories, and `attrs["variable_labels"]` holds the
        columns' labels.

    Examples
    --------
    >>> import io
    >>> import hte_frontier as hf
    >>> file = io.BytesIO(b'''age;income
    ... 19;1200,5
    ... 23;-999
    ... ''')
    >>> hf.read_table(file, na_values=[-999]).income.tolist()
    [1200.5, nan]
    """
    return read_file(source, pick(ReadOptions, locals()))[0]


def read_for_analysis(source: Any, ids: Sequence[str] = (), **given: Any) -> pd.DataFrame:
    """As `read_table` for a command, which knows its `ids`. A large file's unused columns are not
    read, and a long one's numbers are held in narrow types."""
    return read_file(source, ReadOptions(**given, ids=ids, lean=True))[0]


def read_file(source: Any, options: ReadOptions) -> tuple[pd.DataFrame, Stored | None]:
    """As `read_table`; and, if the options say `copied`, the same rows as they are stored."""
    if not isinstance(source, str | os.PathLike) and not hasattr(source, "read"):
        raise InputError(f"read_table needs a path or an open file, not {type(source).__name__}.")
    name = Path(source).name if isinstance(source, str | os.PathLike) else "the file"
    with recording() as notes:
        try:
            with local_file(source) as path:
                kind = format_of(path)
                if kind == "text" and Path(name).suffix.lower() in _BINARY_SUFFIXES:
                    warn(f"{name!r} is not the format that its name says; it was read as text.")
                table, style = _read(path, kind, options)
        except (HTEFrontierError, Warning, MemoryError):
            raise
        except OSError as error:
            raise InputError(f"Cannot read {name!r}: {error.strerror or error}.") from error
        except Exception as error:  # each format's library raises different exceptions
            raise InputError(
                f"Cannot read {name!r} ({type(error).__name__}: {str(error)[:200]}). It may be "
                "damaged or cut off; save it again, or give --encoding if it is an old file."
            ) from error
        frame, stored = _frame(table, style, options)
    frame.attrs["notes"] = notes
    return frame, stored


def _read(path: Path, kind: str, options: ReadOptions) -> tuple[Labelled, TextStyle]:
    """The file's columns, and how those that are still text are written."""
    for option, kinds in (
        ("sheet", ["workbook"]),
        ("r_object", ["rda"]),
        ("delimiter", ["text"]),
        ("header_row", ["text", "workbook"]),
    ):
        if getattr(options, option) is not None and kind not in kinds:
            raise InputError(f"{option} does not apply to a {kind} file. Leave it out.")
    if kind == "text":
        table, delimiter, mark = read_delimited(path, options)
        if options.copied:
            cells = pa.table(table.columns, table.names)
            table.stored = Stored(cells, table.variable_labels, decimal=".")
        return table, TextStyle(delimiter=delimiter, decimal_mark=mark)
    if kind == "workbook":
        from .workbooks import read_workbook

        return read_workbook(path, options), TextStyle()
    if kind == "parquet":
        table = _read_parquet(path, options)
    elif kind in ("rds", "rda"):
        table = read_r(path, kind, options)
    else:
        table = read_statistical(path, kind, options)
    return table, TextStyle(typed_file=True)


def _read_parquet(path: Path, options: ReadOptions) -> Labelled:
    with opened(path) as file:
        check_width(len(file.schema_arrow))
        check_distinct(file.schema_arrow.names)
        n_rows = file.metadata.num_rows
        wanted = options.to_read(file.schema_arrow.names, n_rows)
        cells = file.read(wanted, use_pandas_metadata=True)
    if options.narrows(n_rows):
        frame = from_arrow(cells, types_mapper=WITH_GAPS.get, split_blocks=True)
    else:
        frame = from_arrow(cells)
    frame = frame.reset_index(drop=not any(frame.index.names))
    table = Labelled([str(name) for name in frame.columns], [frame[name] for name in frame.columns])
    if options.copied:
        printed = {
            name: pa.chunked_array([column.astype(str).where(column.notna())], pa.string())
            for name, column in frame.items()
            if dtypes.kind_of(column) in ("period", "interval")
        }
        table.stored = Stored(_with_counted_index(cells, frame), printed=printed)
    for name, column in zip(table.names, table.columns, strict=True):
        # Parquet has NaN beside null, and databases take it for a number.
        if pd.api.types.is_float_dtype(column.dtype) and column.hasnans:
            table.held[name] = replace(Source.of(column), blanks=["NaN"])
    return table


def _with_counted_index(cells: pa.Table, frame: pd.DataFrame) -> pa.Table:
    """pandas stores an index such as 1, 2, 3 only as a note. If it has a name, it is a column."""
    if frame.columns[0] in cells.column_names:
        return cells
    about = cells.schema.pandas_metadata | {"index_columns": []}
    cells = cells.add_column(0, frame.columns[0], pa.array(frame.iloc[:, 0]))
    return cells.replace_schema_metadata(cells.schema.metadata | {b"pandas": json.dumps(about)})


def _named_columns(table: Labelled, options: ReadOptions) -> tuple[dict[str, Any], dict[str, str]]:
    """The columns by our names for them, and the file's name for each."""
    if not table.columns or not len(table.columns[0]):
        raise InputError("The file has column names but no rows.")
    spelled = [" ".join(name.replace("\ufeff", "").split()) for name in table.names]
    check_distinct([name for name in spelled if name])
    file_names = dict(zip(spelled, table.names, strict=True))
    columns = {}
    for position, name in enumerate(spelled):
        column = table.columns.pop(0)
        if file_names[name] not in table.value_labels:
            column = _as_text(column)
        if not name:
            if _is_empty(column):
                continue
            name = made_up_name(position)
            check_distinct([*filter(None, spelled), name])
            if options.needs(name):
                warn(f"Column {position + 1} has no name, so it was named {name!r}.")
        columns[name] = column
    return columns, file_names


def _is_empty(column: Any) -> bool:
    return isinstance(column, pa.ChunkedArray) and set(column.unique().to_pylist()) <= {"", None}


def _frame(
    table: Labelled, style: TextStyle, options: ReadOptions
) -> tuple[pd.DataFrame, Stored | None]:
    """The file's columns as a typed frame, whose attributes say how it was read."""
    columns, file_names = _named_columns(table, options)
    if options.as_text:  # a misspelled name is an error
        match_columns(pd.DataFrame(columns=list(columns)), options.as_text, "column in as_text")
    codes = MissingCodes(options.na_values, list(columns))
    narrow = options.narrows(len(next(iter(columns.values()), ())))
    typer = Typer(options, codes, style)
    typed = typer.columns(columns, narrow=narrow)
    series = {}
    sources = {}
    for name in list(typed):
        series[name], sources[name] = _finished(
            name,
            pd.Series(typed.pop(name), copy=False),
            typer.sources.get(name),
            table=table,
            file_name=file_names.get(name, ""),
            codes=codes,
            needed=options.needs(name),
            narrow=narrow,
        )
    blanks = {word.strip() for source in sources.values() for word in source.blanks}
    codes.report(list(filter(options.needs, series)), seen=typer.coded | blanks)

    frame = pd.DataFrame(series, copy=False)
    titles = table.variable_labels
    frame.attrs["variable_labels"] = {
        name: titles[file_names[name]] for name in frame if file_names.get(name) in titles
    }
    frame.attrs["value_codes"] = {
        name: source.labelled
        for name, source in sources.items()
        if source.held == "number" and source.labelled
    }
    attach(frame, {name: source for name, source in sources.items() if options.needs(name)})
    frame.attrs["read_options"] = _recorded(options, codes.by_pattern)
    note_merged(frame, typer.merged)
    if table.stored is not None and table.stored.decimal is not None:
        doubtful = [file_names.get(name, "") for name in typer.doubtful]
        return frame, replace(table.stored, decimal=typer.decimal, doubtful=doubtful)
    return frame, table.stored


def _finished(
    name: str,
    column: pd.Series,
    typed: Source | None,
    *,
    table: Labelled,
    file_name: str,
    codes: MissingCodes,
    needed: bool,
    narrow: bool,
) -> tuple[pd.Series, Source]:
    """A typed column less the codes for missing, and then as dates or labels if its file says so.
    `typed` is what the typing of its text showed."""
    if narrow:
        column = as_read(column)
    source = _source(column, table.held.get(file_name), typed)
    stays_numbers = file_name not in table.clocks and file_name not in table.value_labels
    column, source = without_codes(name, column, source, codes, narrow=narrow and stays_numbers)
    labels = table.value_labels.get(file_name)
    if file_name in table.clocks and source.held == "number":
        column, source = as_dates(name, column, source, table.clocks[file_name], needed=needed)
    elif labels:
        ordered = file_name in table.ordinal
        column, source = with_labels(
            name, column, source, labels, codes, ordered=ordered, needed=needed
        )
    if not file_name or file_name in table.renamed:
        source = replace(source, obstacle="it has no name there")
    if narrow:
        column = narrowed(column)
    return column, replace(source, name="" if file_name == name else file_name)


def _recorded(options: ReadOptions, codes: dict[str, list[str]]) -> dict[str, Any]:
    """The options that repeat the reading. `codes` are by the columns that they were for."""
    given = {name: getattr(options, name) for name in READING} | {"as_text": list(options.as_text)}
    given["na_values"] = codes[EVERY_COLUMN] if list(codes) == [EVERY_COLUMN] else codes
    return {name: value for name, value in given.items() if value}


def _source(column: pd.Series, held: Source | None, typed: Source | None) -> Source:
    """A column's record, from what the file says of a column, and what typing its text showed."""
    if held is None or typed is None:
        return held or typed or Source.of(column)
    # A workbook's dates and truth values pass through text, but are none.
    return held if held.held != "cells" else replace(typed, strings=held.strings)


def _as_text(column: Any) -> Any:
    """A typed file's text column in the form that `Typer` takes; any other column as it is."""
    if isinstance(column, pd.Series) and pd.api.types.infer_dtype(column, skipna=True) == "string":
        return pa.table([pa.array(column, from_pandas=True)], ["text"])["text"].cast(pa.string())
    return column
