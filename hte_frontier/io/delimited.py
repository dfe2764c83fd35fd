"""CSV and its relatives, as columns of text."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import pyarrow as pa
from pyarrow import csv as arrow_csv

from ..errors import InputError, warn
from .encodings import inspect
from .layout import data_rows, find_header
from .settings import ReadOptions

# In order of preference: a decimal comma can look like a delimiter, but never the reverse.
_DELIMITERS = "\t;|,"
_SAMPLE_ROWS = 200


def read_delimited(
    path: Path, options: ReadOptions
) -> tuple[list[str], list[pa.ChunkedArray], str]:
    """The column names, the columns, and the delimiter."""
    encoding, quotes = inspect(path, options.encoding)
    with path.open(encoding=encoding, newline="") as stream:
        lines = stream.read(2**22).splitlines(keepends=True)
    count = _SAMPLE_ROWS + (options.header_row or 0)
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0]) if lines else None
    delimiter = options.delimiter or (declared[1] if declared else _sniff(lines[:count]))
    padded = f'{delimiter} "' in "".join(lines[:count])
    records = list(islice(_records(path, encoding, delimiter, padded), count))
    rows = [[] if declared and i == 0 else row for i, (_, row) in enumerate(records)]
    header = find_header(rows, options.header_row)
    names = rows[header]
    body = [row for row in rows[header + 1 :] if len(row) > 1]
    if body and all(len(row) == len(names) + 1 for row in body):
        names = _one_name_short(names, body)
    columns = None
    if quotes % 2 == 0 and not padded:
        columns = _read_regular(path, encoding, delimiter, records[header][0], len(names), quotes)
    if columns is None:
        rest = islice(_records(path, encoding, delimiter, padded), header + 1, None)
        columns = _read_ragged(rest, len(names))
    return names, data_rows(columns), delimiter


def _sniff(lines: list[str]) -> str:
    """The delimiter that gives the most rows one number of fields."""

    def agreement(delimiter: str) -> float:
        try:
            counts = Counter(len(row) for row in csv.reader(lines, delimiter=delimiter) if row)
        except csv.Error:
            return 0.0
        wide = [count for fields, count in counts.items() if fields > 1]
        return (max(wide) + sum(wide)) / counts.total() if wide else 0.0

    scores = {delimiter: agreement(delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=lambda delimiter: scores[delimiter])
    if scores[best] > 0.5:
        return best
    if agreement(" ") > 1.8:
        raise InputError("The columns seem to be set apart by spaces. If so, give --delimiter ' '.")
    return ","


def _records(
    path: Path, encoding: str, delimiter: str, padded: bool
) -> Iterator[tuple[int, list[str]]]:
    """Each record, with the number of the line on which it ends."""
    with path.open(encoding=encoding, newline="") as stream:
        lines = (line.rstrip("\x1a") for line in stream)  # DOS marks a file's end so
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=padded, strict=not padded)
        line = 0
        try:
            for row in reader:
                line = reader.line_num
                yield line, row
        except csv.Error as error:
            raise InputError(
                f"The row that starts on line {line + 1} cannot be read ({error}). Look for a "
                "quote "
                "that is not closed, or give --delimiter."
            ) from error


def _one_name_short(names: list[str], body: list[list[str]]) -> list[str]:
    """Rows one field longer than the header end in a delimiter, or start with R's row names."""
    if not any(row[-1].strip() for row in body):
        return names
    if len({row[0] for row in body}) < len(body):
        return names  # not row names; the first such row is refused by its line
    warn("The header is one name short, so the first column was read as R's row names.")
    return ["", *names]


def _read_regular(
    path: Path, encoding: str, delimiter: str, skipped: int, width: int, quotes: int
) -> list[pa.ChunkedArray] | None:
    """The fast way; None unless every row has the header's number of fields."""
    names = [str(index) for index in range(width)]
    try:
        table = arrow_csv.read_csv(
            pa.OSFile(str(path)),
            arrow_csv.ReadOptions(
                column_names=names, skip_rows=skipped, encoding=encoding.removesuffix("-sig")
            ),
            arrow_csv.ParseOptions(
                delimiter=delimiter, newlines_in_values=quotes > 0, ignore_empty_lines=False
            ),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    return table.columns


def _read_ragged(records: Iterator[tuple[int, list[str]]], width: int) -> list[pa.ChunkedArray]:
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
                last_full = line if len(row) > 2 else last_full
            row[:] = row[:width] + [""] * (width - len(row))
        for chunk, cells in zip(chunks, zip(*(row for _, row in batch), strict=True), strict=True):
            chunk.append(pa.array(cells, pa.string()))
    if short := [line for line in short if line <= last_full]:
        warn(
            f"{len(short):,} rows have fewer fields than the header (first on line {short[0]}). "
            "Their last cells were read as missing; check that the file is not cut off or shifted."
        )
    return [pa.chunked_array(chunk, pa.string()) for chunk in chunks]
