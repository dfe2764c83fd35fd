"""How each covariate is read, and the traps that real files hold."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..base.arrays import distinct_values
from ..base.frames import ID_NAME, data_row, listing, match_columns, too_long_for_floats
from ..base.options import FEWEST_SHOWN
from ..errors import InputError, warn
from ..rules import dtypes, text
from ..rules.cells import Cells, Columns, as_category, read_cells, spread
from ..rules.conditions import filled_in_value
from ..rules.narrow import Narrow
from ..rules.source import Source, attached, is_single, refuse_merged
from .labels import as_listed, by_number, split_orders

# Bounds the time and memory of a search. A wider table is more likely a mistake.
MAX_COLUMNS = 2_000
_MISSING_CODES = (-99, -999, -9999, -99999, -999999, 999, 9999, 99999, 999999)
_NUMBER = r"\s*[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?\s*"
# The words of a column's name that say it holds people's names: one of each list, or one alone.
_NAME_WORDS = (
    r"(sur|fore|nick|user|[fl]|vor|nach)?names?|e?mail|(pr[ée])?nom|nombres?|apellidos?|nome"
)
_PERSON_WORDS = (
    r"(first|last|full|given|family|middle|maiden|person|resp(ondent)?|participant|subject|patient"
    r"|student|pupil|child|hh|household|head|mother|father|parent|spouse|teacher|doctor|owner"
    r"|enumerator|interviewer|employee|worker|customer|client|member|applicant|beneficiary)s?"
)
_FEW_LEVELS = 10  # so many labels are a category's, whatever the column is called
READING_COLUMNS = ["column", "label", "read_as", "missing", "note"]


@dataclass(frozen=True)
class Covariates:
    """The usable columns, and a row for each named column that says how it was read."""

    columns: Columns
    readings: pd.DataFrame


def read_covariates(
    frame: pd.DataFrame,
    *,
    categorical: Any = None,
    ordered: Any = None,
    positions: np.ndarray | None = None,
) -> Covariates:
    """Settle each column's type, and leave out (with a warning) those that no rule could use.

    `positions` are the rows' positions in the user's table.
    """
    if not 0 < frame.shape[1] <= MAX_COLUMNS:
        raise InputError(
            f"There are {frame.shape[1]:,} covariates; name from 1 to {MAX_COLUMNS:,} of them."
        )
    as_levels = match_columns(frame, categorical, "categorical covariate")
    named, orders = split_orders(frame, ordered)
    as_ordered = [*match_columns(frame, named, "ordered covariate"), *orders]
    for name in as_levels:
        refuse_merged(frame, name)
    labels = frame.attrs.get("variable_labels", {})
    kept: dict[str, Cells] = {}
    rows = []
    coded = {}
    filled = []
    left_out = []
    recorded = attached(frame)
    sources = {}
    fingerprints: dict[bytes, list[str]] = {}
    for name in frame.columns:
        column = dtypes.without_arrow(frame[name].reset_index(drop=True))
        declared = name in as_levels or name in as_ordered
        _check_type(name, column)
        source = recorded.get(name) or Source.of(column)
        kind = dtypes.kind_of(column)
        unit = dtypes.UNITS.get(kind, "")
        if (name in orders and (unit or kind == "date")) or (name in as_levels and unit):
            column, source = _by_label(column, source)
            unit = ""
        if name in as_levels and column.dtype.kind in "iu" and too_long_for_floats(column):
            column = column.astype("string")
            source = Source("printed", "label", blanks=[""])
        cells = replace(read_cells(dtypes.comparable(column)), unit=unit)
        if name in as_ordered:
            cells = _in_order(name, column, cells, orders.get(name))
        elif declared:
            cells = _as_levels(cells)
        else:
            cells = _typed(name, column, cells, positions)
            if cells.kind == "number" and name in recorded and source.reads == "label":
                source = Source(source.held, name=source.name, blanks=source.blanks)
        values = cells.values
        distinct = distinct_values(values)
        missing = int(np.isnan(values).sum())
        # About 500 cells pick out the possible duplicates, which are then compared in full.
        lookalikes = fingerprints.setdefault(
            np.nan_to_num(values[:: len(column) // 500 + 1]).tobytes(), []
        )
        why = _useless(name, cells, distinct, missing, declared)
        why = why or next((f"same as {t!r}" for t in lookalikes if _same(kept[t], cells)), "")
        read_as = _described(cells, distinct)
        note = why
        if why:
            read_as = "left out"
            left_out.append(f"{name!r} ({why})")
        else:
            lookalikes.append(name)
            cells = replace(
                cells, personal=not declared and _is_personal(name, cells, len(distinct))
            )
            kept[name] = cells
            sources[name] = source
            if cells.personal:
                read_as = "names"
                note = "it defines no group"
                warn(
                    f"{name!r} looks like people's names, or like other labels of a few rows each. "
                    "So it is adjusted for, but defines no group. To search it all the same, name "
                    "it in --categorical (categorical=)."
                )
            elif cells.unit:
                note = f"in {cells.unit}"
                warn(f"Covariate {name!r} holds {kind}s, which rules give {note}.")
            elif cells.kind == "number" and (code := missing_code(distinct)) is not None:
                coded[name] = code
                note = f"{code} looks like a code for missing"
            elif cells.kind == "number" and (mean := filled_in_value(values)) is not None:
                filled.append(name)
                read_as = "binary (0, 1)"
                note = f"{mean:.4g} in {np.sum(values == mean):,} rows is neither 0 nor 1"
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
    usable = Columns(kept, len(frame), frame.attrs.get("value_codes", {}), sources)
    return Covariates(usable, pd.DataFrame(rows, columns=READING_COLUMNS))


def missing_code(values: np.ndarray) -> int | None:
    """A value such as -999 that lies at an end of the column, far from all others."""
    least = values.min(initial=0)
    greatest = values.max(initial=0)
    for code in _MISSING_CODES:
        if code == (least if code < 0 else greatest):
            # Survey files also use the codes next to it, as in 998 for "don't know".
            others = values[np.abs(values - code) > 3]
            # A real value this extreme would seldom be more than half its size from all others.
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
    # Over 20 distinct numbers are hardly labels, so up to half of the cells may be words. With
    # fewer the column may be a category, and only rare words count as stray.
    return words, bool(numeric.any() and share <= (0.5 if numeric.sum() > 20 else 0.05))


def _typed(name: str, column: pd.Series, cells: Cells, positions: np.ndarray | None) -> Cells:
    """Text that spells numbers as numbers."""
    is_text = column.dtype == object or isinstance(column.dtype, pd.StringDtype)
    if cells.kind != "category" or not is_text:
        return cells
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
        numbers = spread(cells.values, np.array(cells.levels, dtype=float))
        return Cells("number", Narrow.of(numbers))
    return cells


def _check_type(name: str, column: pd.Series) -> None:
    if pd.api.types.is_complex_dtype(column.dtype):
        raise InputError(f"Covariate {name!r} holds complex numbers. Leave it out.")


def _by_label(column: pd.Series, source: Source) -> tuple[pd.Series, Source]:
    """Dates or durations that the user calls levels are known by their text, not as amounts."""
    column = column.astype("category")
    as_text = Source.of(column)
    return column, source if as_text.reads == "date" else as_text


def _as_levels(cells: Cells) -> Cells:
    if cells.kind == "number":
        codes, distinct = pd.factorize(cells.values)
        return as_category(codes, distinct, ordered=False)
    return cells if cells.kind == "date" else as_category(cells.values, cells.levels, ordered=False)


def _in_order(name: str, column: pd.Series, cells: Cells, order: list[Any] | None) -> Cells:
    is_factor = isinstance(column.dtype, pd.CategoricalDtype)
    if order is None and (cells.kind != "category" or cells.ordered):
        return cells
    if is_factor:
        factor = column.array
    elif cells.kind == "category":
        factor = pd.Categorical.from_codes(
            np.nan_to_num(cells.values, nan=-1).astype(int), list(cells.levels)
        )
    else:
        factor = pd.Categorical(cells.values if is_single(column) else column)
    levels = list(factor.categories)
    if order is not None:
        factor = factor.remove_unused_categories()
        found: list[Any] | None = as_listed(name, list(factor.categories), order)
    elif factor.ordered or levels != sorted(levels, key=str):
        found = levels  # someone chose this order; an alphabetical one is only a default
    else:
        found = by_number(levels) or (levels if is_factor else None)
    if found is None:
        raise InputError(
            f"Covariate {name!r} is text whose order is not plain ({listing(levels, 5)}). Give it "
            f'from lowest to highest: --ordered "{name}=low<middle<high", or in Python '
            f"ordered={{{name!r}: [...]}}."
        )
    return as_category(factor.reorder_categories(found).codes, dtypes.named(found), ordered=True)


def _useless(name: str, cells: Cells, distinct: np.ndarray, missing: int, declared: bool) -> str:
    if not len(distinct):
        return "all missing"
    if len(distinct) == 1 and not missing:
        return "constant"
    # Up to 50 values make a plausible category, such as states, even in a small table.
    if declared or cells.ordered or len(distinct) <= 50:
        return ""
    mostly_unique = len(distinct) > (len(cells.narrow.stored) - missing) / 2
    named = ID_NAME.search(name) and (distinct == np.round(distinct)).all()
    is_id = mostly_unique if cells.kind == "category" else named and cells.kind == "number"
    return "looks like an ID" if is_id else ""


def _is_personal(name: str, cells: Cells, n_levels: int) -> bool:
    """Whether a category's labels may be people's names: by what the column is called, or since
    most rows have one that few others share."""
    if cells.kind != "category" or cells.ordered or n_levels <= _FEW_LEVELS:
        return False
    words = re.sub(r"[\W\d_]+|\bof\b|\bthe\b", "", name.lower().replace("_", " "))
    if re.fullmatch(f"({_PERSON_WORDS})*({_NAME_WORDS})({_PERSON_WORDS})*", words):
        return True
    are_full_names = np.mean([" " in str(level) for level in cells.levels]) > 0.5
    if are_full_names and re.fullmatch(f"({_PERSON_WORDS})+", words):
        return True
    values = cells.values
    counts = np.bincount(values[~np.isnan(values)].astype(np.intp))
    return n_levels > 2 * _FEW_LEVELS and counts[counts < FEWEST_SHOWN].sum() > counts.sum() / 2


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
