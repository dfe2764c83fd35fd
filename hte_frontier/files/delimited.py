"""CSV and its relatives, as columns of plain numbers or of text."""

from __future__ import annotations

import codecs
import contextlib
import csv
import re
from collections import Counter
from collections.abc import Iterator
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import pyarrow as pa
from pyarrow import csv as arrow_csv

from ..errors import InputError, warn
from ..rules.source import Source
from . import spaced, surveys
from .columns import Labelled
from .encodings import NOT_A_TABLE, detected
from .layout import ROW_NAMES, at_rows, blank_rows, data_rows
from .narrowing import narrow_columns
from .settings import ReadOptions
from .spellings import MISSING, plain_mark

# In order of preference: a decimal comma can look like a delimiter, but never the reverse.
_DELIMITERS = "\t;|,"
# The delimiter and the header are told from this many rows: more are surer, and fewer are faster.
_SAMPLE_ROWS = 200
_BLOCK = 2**20  # bytes that are looked at together
_TELLING = 2**16  # bytes of lines beyond ASCII, which are enough to show an encoding


class Delimited(NamedTuple):
    """A text file's table. `decimal_mark` is that of the columns which were read as numbers, and is
    empty if they show none."""

    table: Labelled
    delimiter: str
    decimal_mark: str


class _TextFile(NamedTuple):
    """A file, and how it is written. It is `padded` if a space may stand between a delimiter and
    an opening quote."""

    path: Path
    encoding: str
    delimiter: str
    padded: bool = False
    n_quotes: int = 0


class _Body(NamedTuple):
    """The rows below the heading. A missing number is spelled `blank`."""

    names: list[str]
    columns: list[pa.ChunkedArray]
    decimal_mark: str = ""
    blank: str = ""


def read_delimited(path: Path, options: ReadOptions) -> Delimited:
    """The first rows show the delimiter and the header. Arrow then reads the rest, unless its rows
    are ragged or oddly quoted."""
    encoding, n_quotes = _inspect(path, options.encoding)
    n_sampled = _SAMPLE_ROWS + (options.header_row or 0)
    with path.open(encoding=encoding, newline="") as stream:
        lines = list(islice(stream, 10 * n_sampled))
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0]) if lines else None
    delimiter = options.delimiter or (declared[1] if declared else _sniff(lines[:n_sampled]))
    padded = delimiter != " " and f'{delimiter} "' in "".join(lines[:n_sampled])
    file = _TextFile(path, encoding, delimiter, padded=padded, n_quotes=n_quotes)
    if delimiter == " " and not _has_empty_cells(file):
        return Delimited(_read_spaced(file, n_sampled, options), delimiter, "")

    records = list(islice(_records(file), n_sampled))
    rows = [row for _, row in records]
    if declared and rows:
        rows[0] = []
    heading = surveys.find_heading(rows, options)
    names = heading.names
    sample = [row for row in rows[heading.end :] if len(row) > 1]
    if sample and all(len(row) == len(names) + 1 for row in sample):
        names = _one_name_short(names, sample)

    body = None
    if n_quotes % 2 == 0 and not padded:
        heading_lines, _ = records[heading.end - 1]
        # As many rows as lines of the sample's mean length would fill.
        n_rows = path.stat().st_size * len(lines) // sum(map(len, lines))
        body = _read_regular(file, names, sample, options, skip=heading_lines, n_rows=n_rows)
    if body is None:
        body = _Body(names, _read_ragged(islice(_records(file), heading.end, None), len(names)))
    table = heading.table(at_rows(body.columns, data_rows(body.columns)), body.names)
    for name, column in zip(body.names, table.columns, strict=True):
        if not pa.types.is_string(column.type):
            has_comma = body.decimal_mark == "," and pa.types.is_floating(column.type)
            table.held[name] = Source(
                "cells",
                blanks=[body.blank] if column.null_count else [],
                edits=[[",", "."]] if has_comma else [],
            )
    return Delimited(table, delimiter, body.decimal_mark)


def _inspect(path: Path, given: str | None) -> tuple[str, int]:
    """The file's encoding, and its number of double quotes. What is not text in it is refused."""
    quotes = 0
    telling = b""
    with path.open("rb") as stream:
        for block in iter(partial(stream.read, _BLOCK), b""):
            quotes += block.count(b'"') if b'"' in block else 0
            if b"\0" in block:  # as in UTF-16, whose lines do not end with a byte
                telling = block
            elif not block.isascii():
                lines = (block + stream.readline()).splitlines(keepends=True)
                telling += b"".join(line for line in lines if not line.isascii())
            if len(telling) >= _TELLING:
                break
    name = codecs.lookup(given or detected(telling)).name
    encoding = "utf-8-sig" if name == "utf-8" else name  # with a byte-order mark or without
    if not telling:
        return encoding, quotes
    try:
        return encoding, _count_quotes(path, encoding)
    except UnicodeError as error:
        raise InputError(
            f"The file is not valid {name} text throughout. Give its encoding with --encoding."
        ) from error


def _count_quotes(path: Path, encoding: str) -> int:
    quotes = 0
    with path.open("rb") as stream:
        for text in codecs.iterdecode(iter(partial(stream.read, _BLOCK), b""), encoding):
            if "\0" in text:
                raise InputError(NOT_A_TABLE)
            quotes += text.count('"') if '"' in text else 0
    return quotes


def _read_spaced(file: _TextFile, n_sampled: int, options: ReadOptions) -> Labelled:
    with file.path.open(encoding=file.encoding, newline="") as stream:
        records = spaced.records(stream)
        sample = list(islice(records, n_sampled))
        header, names = spaced.find_names(sample, options.header_row, quoted=file.n_quotes > 0)
        heading = surveys.heading_at(header, names, [row for _, row in sample], options)
        body = spaced.regular(chain(sample[heading.end :], records), len(names))
        columns = _read_ragged(body, len(names))
        return heading.table(at_rows(columns, data_rows(columns)))


def _has_empty_cells(file: _TextFile) -> bool:
    """Whether each single space ends a cell, and some cells are empty, as pandas writes them.

    Padding would not give every line of the file the header's number of cells.
    """
    with contextlib.suppress(InputError):
        rows = (row for _, row in _records(file) if row)
        names = next(rows, [])
        empty = False
        if "" in names[1:]:
            return False
        for row in rows:
            if len(row) != len(names) or any("\t" in cell for cell in row):
                return False
            named_cells = row if names[0] else row[1:]
            empty = empty or "" in named_cells
        return empty
    return False


def _usual_blank(sample: list[list[str]]) -> str:
    """The one spelling of a missing number that the fast way takes, so that exports know it."""
    seen: Counter[str] = Counter()
    for cells in zip(*sample, strict=False):
        if any(re.match(r"[-+]?[.,]?\d", cell) for cell in cells):
            seen.update(cell for cell in cells if cell in MISSING)
    return seen.most_common(1)[0][0] if seen else ""


def _sniff(lines: list[str]) -> str:
    """The delimiter that gives the most rows one number of fields; " " for runs of spaces."""

    def agreement(delimiter: str) -> float:
        try:
            counts = Counter(len(row) for row in csv.reader(lines, delimiter=delimiter) if row)
        except csv.Error:
            return 0.0
        wide = [count for fields, count in counts.items() if fields > 1]
        return (max(wide) + sum(wide)) / counts.total() if wide else 0.0

    scores = {delimiter: agreement(delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=lambda delimiter: scores[delimiter])
    rival = best if scores[best] > 0.5 else None
    return " " if spaced.is_spaced(lines, rival) else rival or ","


def _records(file: _TextFile) -> Iterator[tuple[int, list[str]]]:
    """Each record, with the number of the line on which it ends."""
    with file.path.open(encoding=file.encoding, newline="") as stream:
        lines = (line.rstrip("\x1a") for line in stream)  # DOS marks a file's end so
        reader = csv.reader(
            lines, delimiter=file.delimiter, skipinitialspace=file.padded, strict=not file.padded
        )
        line = 0
        try:
            for row in reader:
                line = reader.line_num
                yield line, row
        except csv.Error as error:
            raise InputError(
                f"The row that starts on line {line + 1} cannot be read ({error}). Look for a "
                "quote that is not closed, or give --delimiter."
            ) from error


def _one_name_short(names: list[str], body: list[list[str]]) -> list[str]:
    """Rows one field longer than the header end in a delimiter, or start with R's row names."""
    if not any(row[-1].strip() for row in body):
        return names
    if len({row[0] for row in body}) < len(body):
        return names  # not row names; the first such row is refused by its line
    warn(ROW_NAMES)
    return ["", *names]


def _marks(
    names: list[str], sample: list[list[str]], blank: str, options: ReadOptions
) -> list[str | None]:
    """Each column's `plain_mark`, if it can be converted as it is read. Codes must be seen as
    text."""
    full = [row for row in sample if len(row) == len(names)]
    marks: list[str | None] = []
    for place, name in enumerate(names):
        cells = [row[place] for row in full if row[place] != blank]
        may_be_codes = options.may_be_codes(name) and _look_like_codes(cells)
        if options.copied or options.keeps_text(name) or options.is_id(name) or may_be_codes:
            marks.append(None)
        else:
            marks.append(plain_mark(cells, options.decimal))
    return marks


def _look_like_codes(cells: list[str]) -> bool:
    """Whether the cells may be codes, as 07, 250.10 and 1E2 may. Numbers that all end in .0 have
    been floats already."""
    are_short = all(map(re.compile(r"\d+([.eE]\d{1,4})?").fullmatch, cells))
    return are_short and not all(cell.endswith(".0") for cell in cells)


def _read_regular(
    file: _TextFile,
    names: list[str],
    sample: list[list[str]],
    options: ReadOptions,
    *,
    skip: int,
    n_rows: int,
) -> _Body | None:
    """The fast way, from line `skip` on; None unless every row has the header's number of fields.

    Columns that are plain numbers in the `sample` are converted as they are read. If any of them
    holds something else further down, all are read again as text.
    """
    keys = [str(place) for place in range(len(names))]  # the names may be empty, or repeat
    reading = arrow_csv.ReadOptions(
        column_names=keys,
        skip_rows=skip,
        encoding=file.encoding.removesuffix("-sig"),
        block_size=4 * _BLOCK,
    )
    parsing = arrow_csv.ParseOptions(
        delimiter=file.delimiter, newlines_in_values=file.n_quotes > 0, ignore_empty_lines=False
    )
    wanted = options.to_read(names, n_rows)
    # The first columns show totals and footnotes.
    places = [j for j, name in enumerate(names) if wanted is None or name in wanted or j < 2]
    blank = _usual_blank(sample)
    marks = _marks(names, sample, blank, options)

    def read(type_of_mark: dict[str | None, Any], decimal_mark: str) -> _Body | None:
        types = [type_of_mark.get(mark, pa.string()) for mark in marks]
        converting = arrow_csv.ConvertOptions(
            column_types=dict(zip(keys, types, strict=True)),
            include_columns=[keys[j] for j in places],
            null_values=[blank],
            decimal_point=decimal_mark or ".",
        )
        try:
            with pa.OSFile(str(file.path)) as stream:
                if options.narrows(n_rows):
                    with arrow_csv.open_csv(stream, reading, parsing, converting) as batches:
                        columns = narrow_columns(batches, batches.schema)
                else:
                    columns = arrow_csv.read_csv(stream, reading, parsing, converting).columns
        except pa.ArrowInvalid:
            return None
        return _Body([names[j] for j in places], columns, decimal_mark, blank)

    decimal_mark = next(filter(None, marks), "")
    body = read({decimal_mark: pa.float64(), "": pa.int64()}, decimal_mark)
    # Once converted, a row of NAs, which is data, looks like a blank row, which is not.
    if body is not None and not blank_rows(body.columns).any():
        return body
    del body  # before the text takes its own memory
    return read({}, "")


def _read_ragged(records: Iterator[tuple[int, list[str]]], width: int) -> list[pa.ChunkedArray]:
    """The slow way, as text. A short row is filled with empty cells, and a long one is refused."""
    chunks: list[list[pa.Array]] = [[] for _ in range(width)]
    short: list[int] = []
    last_full = 0
    while batch := list(islice(records, 20_000)):
        for line, row in batch:
            if any(cell.strip() for cell in row[width:]):
                raise InputError(
                    f"Line {line} has {len(row)} fields but the header has {width}. Quote any "
                    "value that holds the delimiter, or give --delimiter or --header-row."
                )
            if len(row) >= width:
                last_full = line
            elif any(cell.strip() for cell in row):
                short.append(line)
                if len(row) > 2:  # a shorter one at the end may be a footnote
                    last_full = line
            row[:] = row[:width] + [""] * (width - len(row))
        by_column = zip(*(row for _, row in batch), strict=True)
        for chunk, cells in zip(chunks, by_column, strict=True):
            chunk.append(pa.array(cells, pa.string()))
    short = [line for line in short if line <= last_full]
    if short:
        warn(
            f"{len(short):,} rows have fewer fields than the header (first on line {short[0]}). "
            "Their last cells were read as missing; check that the file is not cut off or shifted."
        )
    return [pa.chunked_array(chunk, pa.string()) for chunk in chunks]
