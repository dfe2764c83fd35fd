"""Values of a covariate that occur in one arm only, as those of a consequence of treatment do."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..rules import text
from ..rules.cells import Cells, Columns
from .design import Design

_BY_CHANCE = 0.001  # of a false alarm, over all covariates and values
# Where the chance of treatment is estimated, chances up to this one still count as overlap.
_MOST_UNEVEN = 0.95


class OneArmed(NamedTuple):
    """`values` says in words which of the column's values only one arm has."""

    column: str
    values: str
    among_treated: bool
    n_rows: int


def one_armed(covariates: Columns, design: Design, *, randomized: bool) -> list[OneArmed]:
    """For each covariate, the most surprising set of values that one arm lacks, if independent
    assignment could hardly have put all of their units into the other arm.

    The chance of that is the product of the units' chances of their arm. It is compared with a
    Bonferroni threshold.
    """
    chance, treated = design.assignment
    chance_of_arm = np.where(treated, chance, 1 - chance)
    minus_log_chance = -np.log(
        chance_of_arm if randomized else np.maximum(chance_of_arm, _MOST_UNEVEN)
    )
    found = []
    for name, cells in covariates.cells.items():
        # Two arms, and in each a set for each level and at most four others (see `_lacking`).
        tries = 2 * (len(cells.levels) + 4) * len(covariates.cells)
        most, best = np.log(tries / _BY_CHANCE), []
        for arm in (True, False):
            for words, rows in _lacking(cells, design.treated != arm):
                evidence = minus_log_chance[np.unique(design.assigned[rows])].sum()
                if evidence > most:
                    most, best = evidence, [OneArmed(name, words, arm, int(rows.sum()))]
        found += best
    return found


def _lacking(cells: Cells, other_arm: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Sets of values that the other arm lacks, and the rows that have them."""
    missing = np.isnan(values := cells.values)
    theirs = values[other_arm & ~missing]
    if not len(theirs):
        yield "has a value", ~missing
        return
    if missing.any() and not missing[other_arm].any():
        yield "is missing", missing
    if cells.kind == "category":
        held = np.bincount(theirs.astype(np.intp), minlength=len(cells.levels)) > 0
        counts = np.bincount(values[~missing].astype(np.intp), minlength=len(cells.levels))
        if held.sum() == 1:
            yield f"is not {_shown(cells, theirs[0])}", ~missing & (values != theirs[0])
        if (lacking := counts * ~held).any():
            yield f"is {_shown(cells, int(lacking.argmax()))}", values == lacking.argmax()
        return
    yield f"is above {_shown(cells, theirs.max())}", values > theirs.max()
    yield f"is below {_shown(cells, theirs.min())}", values < theirs.min()


def _shown(cells: Cells, value: float) -> str:
    if cells.personal:
        return "one label"
    if cells.kind == "date":
        return str(np.datetime64(int(value), "D"))
    level = cells.levels[int(value)] if cells.kind == "category" else float(f"{value:.6g}")
    return repr(level[:60]) if isinstance(level, str) else text.number(level)
