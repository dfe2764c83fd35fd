"""Labels: of columns, and of values. They are compared by what they say, read as the numbers that
they stand for, and put in order."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any

import numpy as np
import pandas as pd

from ..base.frames import find_column, fold, listing
from ..errors import InputError
from ..rules import text
from ..rules.cells import Cells, spread

# Spellings of (0, 1) that need no explaining.
YES_NO = [("0", "1"), ("false", "true"), ("f", "t"), ("no", "yes"), ("n", "y")]

_NUMBER = r"(?<![\w.])-?\d+(?:,\d{3})*(?:\.\d+)?"
_BELOW = r"<|≤|\b(?:under|below|less|fewer|up to)\b"
_ABOVE = r">|≥|\+|\b(?:over|above|more|older|plus|at least)\b"
_FILLER = rf"{_BELOW}|{_ABOVE}|\b(?:than|or|and|to)\b|\d[\d,.]*|[-–—=$€£%()\[\],]"


def with_labels(table: pd.DataFrame, labels: Any) -> pd.DataFrame:
    """The same columns, labelled. The user's table is not changed."""
    if labels is None:
        return table
    if not isinstance(labels, Mapping) or not all(isinstance(v, str) for v in labels.values()):
        raise InputError('labels takes words for each column, as in {"inc": "Household income"}.')
    given = {find_column(table, str(name), "labelled column"): labels[name] for name in labels}
    labelled = table.copy(deep=False)
    labelled.attrs = table.attrs | {"variable_labels": variable_labels(table) | given}
    return labelled


def variable_labels(table: pd.DataFrame) -> dict[str, str]:
    return dict(table.attrs.get("variable_labels", {}))


def as_codes(
    table: pd.DataFrame, name: str, cells: Cells, spellings: list[tuple[str, str]]
) -> np.ndarray | None:
    """Labels as numbers, where their spelling or the file's value codes settle that."""
    if cells.kind != "category":
        return None
    keys = [label_word(level) for level in cells.levels]
    used = {keys[int(i)] for i in pd.unique(cells.values[~np.isnan(cells.values)])}
    for pair in spellings:
        if used <= set(pair):
            return spread(cells.values, np.array([key == pair[1] for key in keys], dtype=float))
    codes = table.attrs.get("value_codes", {}).get(name, {})
    if all(level in codes for level in cells.levels):
        return spread(cells.values, np.array([codes[level] for level in cells.levels], dtype=float))
    return None


def label_word(label: Any) -> str:
    """`label_key`, without the code that Stata's numlabel puts first, as in "1. Yes"."""
    return re.sub(r"^\W*\d+[.:)\]] *(?=[^\W\d])", "", label_key(label))


def label_key(label: Any) -> str:
    """A label for comparison, in which 1, 1.0, "1" and True are the same."""
    try:
        return text.number(float(label))
    except (TypeError, ValueError):
        return fold(str(label))


def split_orders(frame: pd.DataFrame, ordered: Any) -> tuple[list[Any], dict[str, list[Any]]]:
    """The names and patterns given alone, and the columns that come with their levels.

    Those are a dict's items, or text such as "school=low<middle<high".
    """
    if isinstance(ordered, Mapping):
        items = list(ordered.items())
    elif ordered is None:
        items = []
    elif isinstance(ordered, str) or not isinstance(ordered, Iterable):
        items = [_parsed(frame, ordered)]
    else:
        names = sorted(ordered) if isinstance(ordered, Set) else ordered
        items = [_parsed(frame, name) for name in names]
    orders = {}
    for name, levels in items:
        if levels is not None:
            if isinstance(levels, str | Set) or not isinstance(levels, Iterable):
                raise InputError(f"The order of {name!r} must be a list, from lowest to highest.")
            orders[find_column(frame, str(name), "ordered covariate")] = list(levels)
    return [name for name, levels in items if levels is None], orders


def _parsed(frame: pd.DataFrame, name: Any) -> tuple[Any, list[str] | None]:
    """The column and the levels of text such as "school=low<high". A bare name has no levels."""
    if not isinstance(name, str) or name in frame.columns or "=" not in name:
        return name, None
    column, _, levels = name.partition("=")
    # A label can itself start with <, as in <18<18-64<65+ or none<<1 year.
    return column.strip(), [level.strip() for level in re.findall(r"(\s*<?[^<]+)<?", levels)]


def as_listed(name: str, levels: Sequence[Any], order: Sequence[Any]) -> list[Any]:
    """The levels in the user's order, which must name each of them once."""
    places = {label_key(level): place for place, level in enumerate(order)}
    if len(places) < len(order):
        raise InputError(f"The order of {name!r} names a level twice.")
    absent = [level for level in levels if label_key(level) not in places]
    if absent:
        raise InputError(
            f"The order of {name!r} lacks {listing(absent)}. List every level, or declare those "
            "that have no place missing with --na-values."
        )
    return sorted(levels, key=lambda level: places[label_key(level)])


def by_number(labels: Sequence[Any]) -> list[Any] | None:
    """Labels such as "under 5", "5-9" and "10+" in order; None unless their numbers settle it."""
    keys = {}
    units = set()
    for label in labels:
        spelled = re.sub(r"[$€£]", "", fold(str(label)))
        number = re.search(_NUMBER, spelled)
        if not number:
            return None
        side = bool(re.search(_ABOVE, spelled)) - bool(re.search(_BELOW, spelled))
        keys[label] = float(number[0].replace(",", "")), side
        units.add(" ".join(word.rstrip("s") for word in re.sub(_FILLER, " ", spelled).split()))
    # "6 months" is not more than "1 year".
    if len(units - {""}) > 1 or len(set(keys.values())) < len(keys):
        return None
    return sorted(labels, key=keys.__getitem__)
