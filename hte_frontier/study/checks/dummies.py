"""0/1 columns that are the levels of one category, with one level left out."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection
from string import digits

import numpy as np

from ...base.arrays import sampled_rows
from ...base.frames import listing
from ...errors import warn
from ...rules.cells import Cells, Columns
from ...rules.conditions import filled_in_value
from ..labels import YES_NO, label_word

_ROWS = 50_000  # enough to see two columns overlap
# A column that should share this many rows with the others shares none about once in 1,000 tries.
_EXPECTED_OVERLAP = 7
_STEM = 3  # characters that start the names of one category's dummies, as in age18 and age25
_LEAST_OMITTED = 0.01  # of the rows, the default least share of a group


def check_dummies(covariates: Columns, used: Collection[str] | None = None) -> None:
    """Warn of dummies that exclude each other and leave a level out, as `drop_first` and R's
    `model.matrix` do. With `used`, only of those that include one of these columns."""
    covariates = covariates.take(sampled_rows(len(covariates), _ROWS))
    read = {name: _as_dummy(cells) for name, cells in covariates.cells.items()}
    dummies = {name: values for name, values in read.items() if values is not None}
    described = []
    for names in _exclusive_sets({name: values == 1 for name, values in dummies.items()}):
        omitted = np.all([dummies[name] == 0 for name in names], axis=0)
        relevant = used is None or set(names) & set(used)
        if relevant and omitted.mean() >= _LEAST_OMITTED and not _has_name(omitted, covariates):
            described.append(f"{listing(names, 12)} ({omitted.mean():.0%} of the rows have none)")
    if described:
        warn(
            "These columns exclude each other, as the dummies of one category do, and leave a "
            f"level out: {'; '.join(described)}. A rule needs a condition on each dummy to name "
            "that level, so a search can miss it. In their place, give one categorical covariate "
            "that holds each row's level; in pandas, with d for the dummies, it is "
            'd.idxmax(axis=1).where(d.any(axis=1), "other").'
        )


def _as_dummy(cells: Cells) -> np.ndarray | None:
    """The column as 0 and 1, if it is a dummy. Other values stand for missing cells."""
    values = cells.values
    if cells.kind == "category":
        words = [label_word(level) for level in cells.levels]
        pair = next((pair for pair in YES_NO if set(pair) == set(words)), None)
        if pair is None:
            return None
        return values if words[1] == pair[1] else 1 - values
    binary = ((values == 0) | (values == 1) | np.isnan(values)).all()
    is_dummy = cells.kind == "number" and (binary or filled_in_value(values) is not None)
    return values if is_dummy and (values == 1).any() else None


def _exclusive_sets(ones: dict[str, np.ndarray]) -> list[list[str]]:
    """Sets of columns of which no row has two, though chance would give many rows two.

    Unrelated columns can miss each other too. So columns that are named alike are gathered first,
    then neighbours, and last any others that would each have been expected to overlap the set.
    """
    names = list(ones)
    if len(names) < 2:
        return []
    matrix = np.array(list(ones.values()), dtype=np.float32)
    overlaps = matrix @ matrix.T
    n_rows = matrix.shape[1]
    counts = np.diag(overlaps).astype(float)

    def alike(members: list[int], other: int) -> bool:
        return _named_alike(names[members[0]], names[other])

    def expected_to_overlap(members: list[int], other: int, rows: int = _EXPECTED_OVERLAP) -> bool:
        return bool(counts[other] * counts[members].sum() / n_rows >= rows)

    def neighbour(members: list[int], other: int) -> bool:
        """A column too rare to share even a row or two excludes the others whatever it is."""
        return other - 1 in members and expected_to_overlap(members, other, rows=2)

    def beyond_chance(members: list[int]) -> bool:
        """No overlap has a chance of about exp(-expected), and any set could have been picked."""
        expected = (counts[members].sum() ** 2 - np.sum(counts[members] ** 2)) / 2 / n_rows
        return bool(expected >= _EXPECTED_OVERLAP + math.log(math.comb(len(names), len(members))))

    free = list(range(len(names)))
    sets = []
    # Two columns that are neither alike nor neighbours may be `male` and `pregnant`.
    # So it takes three such columns to make a set.
    for linked, fewest in ((alike, 2), (neighbour, 2), (expected_to_overlap, 3)):
        for first in list(free):
            if first not in free:
                continue
            members = _gathered([first], free, overlaps, linked)
            if len(members) >= fewest and beyond_chance(members):
                members = sorted(_gathered(members, free, overlaps, expected_to_overlap))
                sets.append(members)
                free = [index for index in free if index not in members]
    return [[names[member] for member in members] for members in sorted(sets)]


def _gathered(
    members: list[int],
    free: list[int],
    overlaps: np.ndarray,
    linked: Callable[[list[int], int], bool],
) -> list[int]:
    """The members, and in turn each free column that overlaps none so far and is linked to them."""
    members = list(members)
    for other in np.array(free)[~overlaps[np.ix_(members, free)].any(axis=0)].tolist():
        if not overlaps[other, members].any() and linked(members, other):
            members.append(other)
    return members


def _named_alike(one: str, other: str) -> bool:
    return one[:_STEM] == other[:_STEM] or one.rstrip(digits) == other.rstrip(digits)


def _has_name(rows: np.ndarray, covariates: Columns) -> bool:
    """Whether one value of some covariate marks just these rows."""
    first = rows.argmax()
    return any(
        np.array_equal(cells.values == cells.values[first], rows)
        for cells in covariates.cells.values()
    )
