"""Tables and vectors from the Python API, as pandas and NumPy, without touching the originals."""

from __future__ import annotations

import difflib
import fnmatch
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence, Set
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError

ID_NAME = re.compile(
    r"(?i:(^|[\W_])(id|identifier)($|[\W_])|^(case|p|hh|row|person|resp|user)id$|^row(name)?$)"
    r"|[a-z](ID|Id)$"
)
EXACT_IN_DOUBLES = 2**53  # from here on, floats cannot tell whole numbers apart
_WITH_GAPS = {"int64": pd.Int64Dtype(), "uint64": pd.UInt64Dtype()}
_cited: ContextVar[np.ndarray | None] = ContextVar("cited", default=None)


def as_frame(data: Any) -> pd.DataFrame:
    """A pandas view of a pandas or polars frame, a dict of columns or an array (x0, x1, ...)."""
    if isinstance(data, pd.DataFrame):
        frame = data
    elif type(data).__module__.startswith("polars") and hasattr(data, "columns"):
        frame = _from_polars(data)
    elif isinstance(data, np.ndarray) and data.dtype.names:
        frame = pd.DataFrame(data)
    elif isinstance(data, np.ndarray) and data.ndim == 2:
        frame = pd.DataFrame(data, columns=[f"x{j}" for j in range(data.shape[1])]).infer_objects()
    elif isinstance(data, Mapping):
        try:
            frame = pd.DataFrame(data)
        except ValueError as error:
            raise InputError(f"The dict does not hold columns of one length: {error}.") from error
    else:
        raise InputError(
            f"Expected a table (a pandas or polars DataFrame, or a 2-D NumPy array), got "
            f"{type(data).__name__}. Read a file with hte_frontier.read_table(path). Only scan and "
            "evaluate take a Dask DataFrame or a folder of Parquet files."
        )
    names = [str(name) for name in frame.columns]
    check_distinct(names)
    if any(not isinstance(name, str) for name in frame.columns):
        frame = frame.set_axis(names, axis=1)
    return frame


def check_distinct(names: Iterable[str]) -> None:
    """Refuse columns that share a name."""
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise InputError(f"More than one column is named {listing(repeated)}. Rename them.")


def _from_polars(data: Any) -> pd.DataFrame:
    data = data.collect() if hasattr(data, "collect") else data
    frame = from_arrow(data.to_arrow())
    for name, dtype in data.schema.items():
        if type(dtype).__name__ == "Enum":
            frame[name] = frame[name].cat.set_categories(list(dtype.categories), ordered=True)
    return frame


def from_arrow(table: Any, **options: Any) -> pd.DataFrame:
    """An Arrow table's `to_pandas`, with its names as text. That would make floats of whole numbers
    beside a missing cell, which merges long IDs."""
    frame = table.to_pandas(**options).rename(columns=str)
    for name, kind in frame.dtypes.items():
        stored = str(table.schema.field(name).type) if kind == np.float64 else ""
        if stored in _WITH_GAPS and too_long_for_floats(frame[name]):
            frame[name] = _WITH_GAPS[stored].__from_arrow__(table[name])
    return frame


def too_long_for_floats(numbers: pd.Series) -> bool:
    """Whether they reach the size at which floats can no longer tell whole numbers apart."""
    present = numbers.dropna() if numbers.hasnans else numbers
    return len(present) > 0 and max(int(present.max()), -int(present.min())) >= EXACT_IN_DOUBLES


def masked(column: pd.Series, gone: Any) -> pd.Series:
    """The column with the `gone` cells missing, and with long IDs still apart."""
    if column.dtype.kind in "iu" and too_long_for_floats(column):
        column = column.convert_dtypes()
    return column.mask(gone)


def typed_frame(rows: Sequence[Mapping[str, Any]], kinds: Mapping[str, type]) -> pd.DataFrame:
    """The rows as a frame with those columns and types. This is ten times as fast as converting a
    frame's types."""
    cells = {name: [row.get(name, np.nan) for row in rows] for name in kinds}
    columns: dict[str, Any] = {
        name: pd.Series(cells[name], dtype=str) if kind is str else np.array(cells[name], kind)
        for name, kind in kinds.items()
    }
    return pd.DataFrame(columns)


def data_row(position: int, rows: np.ndarray | None) -> str:
    """A row as the user's table counts it. `rows` holds the positions there of the rows kept."""
    position = position if rows is None else rows[position]
    cited = _cited.get()
    return f"data row {(position if cited is None else cited[position]) + 1}"


@contextmanager
def citing_rows(positions: np.ndarray) -> Iterator[None]:
    """In the block, the table at hand holds the rows at these positions of the user's."""
    token = _cited.set(positions)
    try:
        yield
    finally:
        _cited.reset(token)


def as_numbers(
    values: Any, frame: pd.DataFrame, what: str, rows: np.ndarray | None = None
) -> np.ndarray:
    """One finite number for each row of `frame`, from values or the name of a column."""
    if isinstance(values, str):
        name = find_column(frame, values, f"{what} column")
        what = f"{what} ({values!r})"
        values = frame[name]
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series):
        values = align(values, frame, what)
    try:
        if isinstance(values, pd.Series):
            values = values.to_numpy(dtype=float, na_value=np.nan)
        numbers = np.array(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must hold numbers: {error}.") from error
    if numbers.ndim > 1 and numbers.size == len(numbers):
        numbers = numbers.reshape(-1)
    if numbers.shape != (len(frame),):
        raise InputError(
            f"{what} needs one number for each of the {len(frame):,} rows, "
            f"but has shape {numbers.shape}."
        )
    bad = np.flatnonzero(~np.isfinite(numbers))
    if len(bad):
        raise InputError(
            f"{what} is missing or infinite in {len(bad):,} rows, first in "
            f"{data_row(bad[0], rows)}. Fill those values or drop the rows."
        )
    return numbers


def as_weights(values: Any, frame: pd.DataFrame, rows: np.ndarray | None = None) -> np.ndarray:
    """A positive weight for each row; ones if `values` is None."""
    if values is None:
        return np.ones(len(frame))
    weights = as_numbers(values, frame, "weights", rows)
    bad = np.flatnonzero(weights <= 0)
    if len(bad):
        raise InputError(
            f"weights must be above 0, but {len(bad):,} are not (first in "
            f"{data_row(bad[0], rows)}). Drop the rows that should not count."
        )
    return weights


def align(series: pd.Series, frame: pd.DataFrame, what: str) -> pd.Series:
    """`series` in the order of `frame`'s rows; refused where the labels do not settle the order."""
    if series.index.equals(frame.index):
        return series
    if series.index.is_unique and frame.index.is_unique and len(series) == len(frame):
        positions = series.index.get_indexer(frame.index)
        if (positions >= 0).all():
            return series.iloc[positions]
    raise InputError(
        f"The index of {what} does not match the index of the table. Give both the same index, "
        "or pass .to_numpy() to match the rows by position."
    )


def find_column(frame: pd.DataFrame, name: str, what: str = "column") -> str:
    """The frame's spelling of `name`, forgiving letter case and stray spaces if only one fits."""
    if name in frame.columns:
        return name
    folded = {column: fold(column) for column in frame.columns}
    alike = [column for column, key in folded.items() if key == fold(str(name))]
    if len(alike) == 1:
        return alike[0]
    close = alike or difflib.get_close_matches(str(name), list(folded), n=3)
    hint = f"Did you mean {listing(close)}?" if close else f"The columns are {listing(folded)}."
    raise InputError(f"The {what} {name!r} is not in the data. {hint}")


def match_columns(
    frame: pd.DataFrame, names: Any, what: str, skip: Collection[str] = ()
) -> list[str]:
    """The columns for a name or a list of names and patterns. No pattern matches one in `skip`."""
    if isinstance(names, str) or not isinstance(names, Iterable):
        names = [] if names is None else [names]
    if isinstance(names, Set):  # its order would change from run to run
        names = sorted(names, key=str)
    matched: list[str] = []
    for name in map(str, names):
        if name in frame.columns or not re.search(r"[*?]", name):
            matched.append(find_column(frame, name, what))
            continue
        fits = [c for c in frame.columns if fnmatch.fnmatchcase(fold(c), fold(name))]
        if not set(fits) - set(skip):
            raise InputError(
                f"No {what} matches the pattern {name!r}. The columns are {listing(frame.columns)}."
            )
        matched += [column for column in fits if column not in skip]
    return list(dict.fromkeys(matched))


def fold(text: str) -> str:
    """Text without its letter case and stray spaces."""
    return " ".join(trimmed(text).split()).casefold()


def trimmed(label: str) -> str:
    """The label without padding, and with each accented letter as one character, as a keyboard
    types it."""
    return unicodedata.normalize("NFC", label.strip())


def listing(items: Iterable[Any], most: int = 8) -> str:
    """A few quoted items for a message."""
    items = [item.item() if isinstance(item, np.generic) else item for item in items]
    shown = ", ".join(repr(item[:60] if isinstance(item, str) else item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"
