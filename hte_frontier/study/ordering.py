"""Putting a covariate's labels in order: as the user lists them, or by the numbers in them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Any

import pandas as pd

from ..base.frames import find_column, fold, listing
from ..errors import InputError
from .labels import label_key

_NUMBER = r"(?<![\w.])-?\d+(?:,\d{3})*(?:\.\d+)?"
_BELOW = r"<|≤|\b(?:under|below|less|fewer|up to)\b"
_ABOVE = r">|≥|\+|\b(?:over|above|more|older|plus|at least)\b"
_FILLER = rf"{_BELOW}|{_ABOVE}|\b(?:than|or|and|to)\b|\d[\d,.]*|[-–—=$€£%()\[\],]"


def split_orders(frame: pd.DataFrame, ordered: Any) -> tuple[list[Any], dict[str, list[Any]]]:
    """The names and patterns given alone, and the columns that come with their levels.

    Those are a dict's items, or text such as "school=low<middle<high".
    """
    if isinstance(ordered, Mapping):
        items = list(ordered.items())
    else:
        several = isinstance(ordered, Iterable) and not isinstance(ordered, str)
        given = ordered if several else [] if ordered is None else [ordered]
        items = [
            _parsed(frame, name) for name in (sorted(given) if isinstance(given, Set) else given)
        ]
    orders = {}
    for name, levels in items:
        if levels is not None:
            if isinstance(levels, str | Set) or not isinstance(levels, Iterable):
                raise InputError(f"The order of {name!r} must be a list, from lowest to highest.")
            orders[find_column(frame, str(name), "ordered covariate")] = list(levels)
    return [name for name, levels in items if levels is None], orders


def _parsed(frame: pd.DataFrame, name: Any) -> tuple[Any, list[str] | None]:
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
    if absent := [level for level in levels if label_key(level) not in places]:
        raise InputError(
            f"The order of {name!r} lacks {listing(absent)}. List every level, or declare those "
            "that have no place missing with --na-values."
        )
    return sorted(levels, key=lambda level: places[label_key(level)])


def by_number(labels: Sequence[Any]) -> list[Any] | None:
    """Labels such as "under 5", "5-9" and "10+" in order; None unless their numbers settle it."""
    keys, units = {}, set()
    for label in labels:
        spelled = re.sub(r"[$€£]", "", fold(str(label)))
        if not (number := re.search(_NUMBER, spelled)):
            return None
        side = bool(re.search(_ABOVE, spelled)) - bool(re.search(_BELOW, spelled))
        keys[label] = float(number[0].replace(",", "")), side
        units.add(" ".join(word.rstrip("s") for word in re.sub(_FILLER, " ", spelled).split()))
    # "6 months" is not more than "1 year".
    if len(units - {""}) > 1 or len(set(keys.values())) < len(keys):
        return None
    return sorted(labels, key=keys.__getitem__)
