"""A folder of Parquet files, as pieces that can be read one at a time."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
import pyarrow as pa
from pyarrow import dataset, parquet

from ..errors import InputError, warn
from .missing import MissingCodes
from .settings import ReadOptions

_KINDS = {
    "": pa.types.is_null,
    "4-byte floats": pa.types.is_float32,
    "numbers": lambda kind: pa.types.is_integer(kind) or pa.types.is_floating(kind),
    "truth values": pa.types.is_boolean,
    "text": lambda kind: pa.types.is_string(kind) or pa.types.is_large_string(kind),
    "ordered categories": lambda kind: pa.types.is_dictionary(kind) and kind.ordered,
    "categories": pa.types.is_dictionary,
    "times": pa.types.is_timestamp,
}


class Piece(NamedTuple):
    """One row group. `keys` are the columns that the file's folders give, as in year=2020."""

    path: str
    row_group: int
    n_rows: int
    keys: dict[str, Any]


class ParquetFolder:
    """The files are taken in the order of their names, with numbers in those read as numbers. Files
    whose names start with a dot or an underscore are passed over."""

    def __init__(self, folder: str | PathLike[str], na_values: Any = None) -> None:
        self._root, self._schemas = Path(folder).expanduser().resolve(), {}
        self.pieces: list[Piece] = []
        with _reading(self._root):
            fragments = list(dataset.dataset(self._root, partitioning="hive").get_fragments())
        if not fragments:
            raise InputError(f"The folder {str(folder)!r} holds no Parquet files.")
        for fragment in sorted(fragments, key=lambda one: _in_natural_order(one.path)):
            keys = dataset.get_partition_keys(fragment.partition_expression)
            with _reading(fragment.path), parquet.ParquetFile(fragment.path) as file:
                sizes = [file.metadata.row_group(k).num_rows for k in range(file.num_row_groups)]
                schema = file.schema_arrow
            if len(set(schema.names)) < len(schema.names):
                raise InputError(f"{fragment.path!r} has two columns of one name. Rename them.")
            keys = {name: value for name, value in keys.items() if name not in schema.names}
            self._schemas[fragment.path] = [*schema, *pa.RecordBatch.from_pylist([keys]).schema]
            self.pieces += [Piece(fragment.path, k, n, keys) for k, n in enumerate(sizes) if n]
        names = dict.fromkeys(field.name for fields in self._schemas.values() for field in fields)
        self.header = pd.DataFrame(columns=[n for n in names if not re.fullmatch("__.*__", n)])
        self.codes = MissingCodes(ReadOptions(na_values=na_values).na_values, list(self.header))
        if self.codes.by_pattern:
            self.header.attrs["read_options"] = {"na_values": self.codes.by_pattern}
            warn("Cells that hold one of na_values are read as missing, in every file.")

    def kinds(self) -> dict[str, dict[str, str]]:
        """For each file, what each of its columns holds, in words."""
        return {
            str(Path(path).relative_to(self._root)): {field.name: _kind(field) for field in fields}
            for path, fields in self._schemas.items()
        }


def _kind(field: pa.Field) -> str:
    return next((words for words, fits in _KINDS.items() if fits(field.type)), str(field.type))


def _in_natural_order(path: str) -> list[Any]:
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", path)]


@contextmanager
def _reading(path: str | Path) -> Iterator[None]:
    try:
        yield
    except (OSError, pa.ArrowInvalid) as error:
        raise InputError(
            f"Cannot read {str(path)!r} as Parquet ({str(error)[:300]}). The folder may hold only "
            "whole Parquet files, and every worker must reach it by the same path."
        ) from error


def load_pieces(pieces: list[Piece], columns: list[str], codes: MissingCodes) -> list[pd.DataFrame]:
    """Only those columns are read, and they keep their types."""
    frames = []
    for piece in pieces:
        stored = [name for name in columns if name not in piece.keys]
        with _reading(piece.path), parquet.ParquetFile(piece.path) as file:
            table = file.read_row_group(piece.row_group, stored, use_threads=False)
        frame = table.to_pandas(split_blocks=True, use_threads=False)
        frame = frame.reset_index(drop=not set(frame.index.names) & set(stored))
        frame = frame.reindex(range(piece.n_rows)).assign(**piece.keys)[columns]
        for name in filter(codes.words, columns):
            frame[name] = _without(frame[name], codes.words(name), codes.numbers(name))
        frames.append(frame)
    return frames


def _without(column: pd.Series, words: list[str], numbers: list[float]) -> pd.Series:
    if column.dtype.kind == "f":  # 4-byte floats hold a code only to their own precision
        return column.mask(column.isin(pd.Series(numbers, dtype=float).astype(column.dtype)))
    return column.mask(column.isin(numbers if column.dtype.kind in "iub" else [*words, *numbers]))
