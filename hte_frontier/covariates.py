"""How each covariate is read, and the traps that real files hold."""

from __future__ import annotations

import fnmatch
import re
from collections.abc import Collection, Iterable, Set
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .errors import InputError, warn
from .frames import data_row, find_column, fold, listing
from .ordering import as_listed, by_number, split_orders
from .rules import text
from .rules.cells import Cells, read_cells
from .rules.conditions import filled_in_value
from .rules.source import Source, attach, attached

MAX_COLUMNS = 2_000
_MISSING_CODES = (-99, -999, -9999, -99999, -999999, 999, 9999, 99999, 999999)
ID_NAME = re.compile(
    r"(?i:(^|[\W_])(id|identifier)($|[\W_])|^(case|p|hh|row|person|resp|user)id$|^row(name)?$)"
    r"|[a-z](ID|Id)$"
)
_NUMBER = r"\s*[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?\s*"
READING_COLUMNS = ["column", "label", "read_as", "missing", "note"]


@dataclass(frozen=True)
class Covariates:
    """The usable columns, and a row for each named column that says how it was read."""

    frame: pd.DataFrame
    readings: pd.DataFrame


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


def read_covariates(
    frame: pd.DataFrame,
    *,
    categorical: Any = None,
    ordered: Any = None,
    positions: np.ndarray | None = None,
) -> Covariates:
    """Settle each column's type, and leave out (with a warning) those that no rule could use.

    `positions` are the rows' own in the user's table.
    """
    if not 0 < frame.shape[1] <= MAX_COLUMNS:
        raise InputError(
            f"There are {frame.shape[1]:,} covariates; name from 1 to {MAX_COLUMNS:,} of them."
        )
    as_levels = match_columns(frame, categorical, "categorical covariate")
    named, orders = split_orders(frame, ordered)
    as_ordered = [*match_columns(frame, named, "ordered covariate"), *orders]
    labels = frame.attrs.get("variable_labels", {})
    kept: dict[str, pd.Series] = {}
    rows, coded, filled, left_out = [], {}, [], []
    prints: dict[bytes, list[str]] = {}
    for name in frame.columns:
        column = frame[name].reset_index(drop=True)
        declared = name in as_levels or name in as_ordered
        if name in as_ordered:
            column = _in_order(name, column, orders.get(name))
        elif declared:
            column = _as_levels(column)
        else:
            column = _typed(name, column, positions)
        cells = read_cells(column)
        distinct = pd.unique(cells.values[~np.isnan(cells.values)])
        missing = int(np.isnan(cells.values).sum())
        twins = prints.setdefault(
            np.nan_to_num(cells.values[:: len(column) // 500 + 1]).tobytes(), []
        )
        why = _useless(name, cells, distinct, missing, declared)
        why = why or next(
            (f"same as {t!r}" for t in twins if _same(read_cells(kept[t]), cells)), ""
        )
        read_as, note = _described(cells, distinct), why
        if why:
            read_as = "left out"
            left_out.append(f"{name!r} ({why})")
        else:
            twins.append(name)
            kept[name] = column
            if cells.kind == "number" and (code := missing_code(distinct)) is not None:
                coded[name], note = code, f"{code} looks like a code for missing"
            elif cells.kind == "number" and (mean := filled_in_value(cells.values)) is not None:
                filled.append(name)
                read_as = "binary (0, 1)"
                note = f"{mean:.4g} in {np.sum(cells.values == mean):,} rows is neither 0 nor 1"
            elif name in as_ordered and cells.ordered:
                note = " < ".join(map(str, cells.levels[:12])) + " < ..." * (len(cells.levels) > 12)
        rows.append((name, labels.get(name, ""), read_as, missing, note))
    if left_out:
        more = f" and {len(left_out) - 8} more" if len(left_out) > 8 else ""
        warn(f"Left out of the covariates: {', '.join(left_out[:8])}{more}.")
    if filled:
        warn(
            f"In {listing(filled)}, one fraction stands among 0s and 1s, most likely a mean filled "
            "in for a missing answer. Like missing cells, those rows meet neither = 0 nor = 1."
        )
    warn_of_missing_codes(coded)
    if not kept:
        raise InputError(f"No usable covariate is left: {', '.join(left_out[:8])}. Name others.")
    usable = pd.DataFrame(kept, copy=False)
    if "value_codes" in frame.attrs:
        usable.attrs["value_codes"] = frame.attrs["value_codes"]
    recorded = attached(frame)
    attach(usable, {name: recorded.get(name) or Source.of(frame[name]) for name in kept})
    return Covariates(usable, pd.DataFrame(rows, columns=READING_COLUMNS))


def missing_code(distinct: np.ndarray) -> int | None:
    """A value such as -999 that lies at an end of the column, far from all others."""
    if len(distinct) < 2:
        return None
    for code in _MISSING_CODES:
        if code == (distinct.min() if code < 0 else distinct.max()):
            others = distinct[distinct != code]
            # Survey files also use the codes next to it, as in 998 for "don't know".
            others = others[np.abs(others - code) > 3]
            if len(others) and np.abs(others - code).min() > abs(code) / 2:
                return code
    return None


def warn_of_missing_codes(coded: dict[str, int]) -> None:
    """One warning for each code, naming the columns that hold it."""
    for code in dict.fromkeys(coded.values()):
        columns = [name for name, value in coded.items() if value == code]
        warn(
            f"{code} in {listing(columns)} looks like a code for a missing value, but was read as "
            f"a number. If it means missing, pass --na-values={code}, or COLUMN={code} for one "
            "column (na_values= in read_table)."
        )


def stray_words(column: pd.Series) -> tuple[np.ndarray, bool]:
    """The rows of a text column that are not numbers, and whether the rest make it numeric."""
    codes, uniques = pd.factorize(column.astype(str).where(column.notna()))
    numeric = np.asarray(pd.Series(uniques, dtype=str).str.fullmatch(_NUMBER), dtype=bool)
    words = np.flatnonzero((codes >= 0) & ~np.append(numeric, True)[codes])
    share = len(words) / (np.count_nonzero(codes >= 0) or 1)
    return words, bool(numeric.any() and share <= (0.5 if numeric.sum() > 20 else 0.05))


def _typed(name: str, column: pd.Series, positions: np.ndarray | None) -> pd.Series:
    """Text that spells numbers as numbers, other text as categories."""
    if pd.api.types.is_complex_dtype(column.dtype):
        raise InputError(f"Covariate {name!r} holds complex numbers. Leave it out.")
    if pd.api.types.is_timedelta64_dtype(column.dtype):
        raise InputError(f"Covariate {name!r} holds durations. Turn it into a number of days.")
    if str(column.dtype).lower() == "float32":
        return pd.Series(read_cells(column).values)
    if not (column.dtype == object or isinstance(column.dtype, pd.StringDtype)):
        return column
    cells = read_cells(column)
    if cells.kind != "category":
        return column
    words, numeric = stray_words(column)
    if numeric and len(words):
        raise InputError(
            f"Covariate {name!r} holds numbers, but also "
            f"{listing(dict.fromkeys(column.iloc[words]), 3)} "
            f"(first in {data_row(words[0], positions)}). Correct it, declare it missing with "
            "--na-values (na_values= in read_table), or name the column in --ordered or "
            "--categorical (ordered=, categorical=)."
        )
    if numeric and not any(re.match(r"0\d", str(level)) for level in cells.levels):
        return column.astype(object).where(column.notna(), np.nan).astype(float)
    return _categorical(cells)


def _as_levels(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.as_unordered()
    cells = read_cells(column)
    if cells.kind == "number":
        single = str(column.dtype).lower() == "float32"
        return (pd.Series(cells.values) if single else column).astype("category")
    return column if cells.kind == "date" else _categorical(cells)


def _in_order(name: str, column: pd.Series, order: list[Any] | None) -> pd.Series:
    is_factor = isinstance(column.dtype, pd.CategoricalDtype)
    if not is_factor and order is None and read_cells(column).kind != "category":
        return column
    column = column if is_factor else _as_levels(column).astype("category")
    levels = list(column.cat.categories)
    if order is not None:
        column = column.cat.remove_unused_categories()
        found: list[Any] | None = as_listed(name, list(column.cat.categories), order)
    elif column.cat.ordered or levels != sorted(levels, key=str):
        found = levels  # someone chose this order; an alphabetical one is only a default
    else:
        found = by_number(levels) or (levels if is_factor else None)
    if found is None:
        raise InputError(
            f"Covariate {name!r} is text whose order is not plain ({listing(levels, 5)}). Give it "
            f'from lowest to highest: --ordered "{name}=low<middle<high", or in Python '
            f"ordered={{{name!r}: [...]}}."
        )
    return column.cat.reorder_categories(found, ordered=True)


def _categorical(cells: Cells) -> pd.Series:
    codes = np.nan_to_num(cells.values, nan=-1).astype(int)
    return pd.Series(pd.Categorical.from_codes(codes, list(cells.levels)))


def _useless(name: str, cells: Cells, distinct: np.ndarray, missing: int, declared: bool) -> str:
    if not len(distinct):
        return "all missing"
    if len(distinct) == 1 and not missing:
        return "constant"
    if declared or cells.ordered or len(distinct) <= 50:
        return ""
    mostly_unique = len(distinct) > (len(cells.values) - missing) / 2
    named = ID_NAME.search(name) and (distinct == np.round(distinct)).all()
    is_id = mostly_unique if cells.kind == "category" else named and cells.kind == "number"
    return "looks like an ID" if is_id else ""


def _same(one: Cells, other: Cells) -> bool:
    alike = (one.kind, one.levels, one.ordered) == (other.kind, other.levels, other.ordered)
    return alike and np.array_equal(one.values, other.values, equal_nan=True)


def _described(cells: Cells, distinct: np.ndarray) -> str:
    if not len(distinct) or cells.kind == "date":
        return cells.kind
    if cells.kind == "category":
        return f"{'ordered ' * cells.ordered}category ({len(distinct):,} levels)"
    low, high = (text.number(float(f"{end:.6g}")) for end in (distinct.min(), distinct.max()))
    return f"binary ({low}, {high})" if len(distinct) == 2 else f"number ({low} to {high})"
