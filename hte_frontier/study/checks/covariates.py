"""Covariates that cannot be baseline values: those that give away the treatment or the outcome, and
those with values in one arm only, as a consequence of treatment has."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from ...base.arrays import means_by, sampled_rows
from ...base.frames import listing
from ...errors import InputError, warn
from ...rules import text
from ...rules.cells import Cells, Columns
from ..allocation import Allocation
from ..sample import Sample

_ROWS = 50_000  # enough to see a leak
# All of the variance, up to rounding error.
_CERTAIN = 1 - 1e-9
# The chance of a false alarm, over all covariates. It is small since a leak can stop the run.
_BY_CHANCE = 1e-3

_ONE_ARMED_BY_CHANCE = 0.001  # of a false alarm, over all covariates and values
# Where the chance of treatment is estimated, chances up to this one still count as overlap.
_MOST_UNEVEN = 0.95


def check_leaks(covariates: Columns, sample: Sample) -> None:
    """Refuse a covariate that determines either, and warn of one that comes close.

    Give it training rows only: held-out outcomes decide nothing.
    """
    rows = sampled_rows(len(sample), _ROWS)
    cells = {name: column.take(rows).values for name, column in covariates.cells.items()}
    sample = sample.take(rows)
    # What the design itself explains of treatment is no leak.
    arm_residuals = (sample.treated - sample.propensity) * sample.row_weights
    # The last figure is the share of variance that draws a warning. No baseline value should
    # predict a randomized treatment, while an earlier measure of the outcome can predict it well.
    for what, target, unexplained, suspect in (
        ("treatment", sample.treated * 1.0, arm_residuals, 0.3),
        ("outcome", sample.outcome, sample.outcome, 0.95),
    ):
        by_cluster = np.allclose(means_by(sample.units, target)[sample.units], target, 1e-9, 0)
        count = sample.n_units if by_cluster else len(sample)
        explained = {name: _explained(x, target, count) for name, x in cells.items()}
        suspect = max(suspect, _by_chance(count, len(cells)))
        certain = [name for name, share in explained.items() if share > _CERTAIN]
        # Of n units, a binary covariate matches a binary target by luck with chance 2^(1 - n).
        if certain and len(cells) * 2.0 ** (1 - count) < _BY_CHANCE:
            clusters = " If it marks groups that were assigned whole, name them in cluster."
            raise InputError(
                f"The {what} can be read off {listing(certain)}, which therefore cannot be "
                "a baseline covariate. Leave it out of the covariates."
                + clusters
                * (what == "treatment" and sample.cluster is None)
            )
        if what == "treatment" and sample.details and sample.details.arms_follow_covariates:
            continue
        explained = {
            name: min(share, _explained(cells[name], unexplained, count))
            for name, share in explained.items()
            if share > suspect
        }
        close = [name for name, share in explained.items() if share > suspect]
        if close:
            warn(
                f"{listing(close)} nearly gives away the {what} (it explains "
                f"{max(explained[name] for name in close):.0%} of its variance). If it was "
                "measured after assignment, leave it out: groups defined by it have no causal "
                "meaning."
            )


def _by_chance(count: int, tries: int) -> float:
    """The share that the best of several unrelated covariates could explain, with so few units.

    Under normality a null R^2 is Beta(1 / 2, (n - 2) / 2). This is its Bonferroni quantile.
    """
    return float(special.betaincinv(0.5, max(count - 2, 1) / 2, 1 - _BY_CHANCE / tries))


def _explained(values: np.ndarray, target: np.ndarray, count: int) -> float:
    """The share of the target's variance explained by the values' levels, or by their ranks.

    Levels need 20 of the `count` independent units each, so that chance explains only about 5%: a
    value for each school would explain any school's treatment. A correlation of ranks, or a perfect
    separation, also needs 20 rows, since fewer could show one by luck.
    """
    if np.ptp(target) == 0:
        return 0.0
    centred = target - target.mean()
    levels, codes = np.unique(values, return_inverse=True)  # missing cells are one level
    if len(levels) <= max(count // 20, 2):
        return float(
            np.sum(np.bincount(codes, centred) ** 2 / np.bincount(codes)) / (centred @ centred)
        )
    present = ~np.isnan(values)
    if present.sum() < 20 or np.ptp(target[present]) == 0 or np.ptp(codes[present]) == 0:
        return float(np.corrcoef(present, target)[0, 1] ** 2) if 0 < present.mean() < 1 else 0.0
    sides = np.unique(target[present])
    if len(sides) == 2:
        low, high = (values[present & (target == side)] for side in sides)
        if min(len(low), len(high)) >= 20 and (low.max() < high.min() or high.max() < low.min()):
            return 1.0
    ranks = np.unique(target[present], return_inverse=True)[1]
    return float(np.corrcoef(codes[present], ranks)[0, 1] ** 2)


class OneArmed(NamedTuple):
    """`values` says in words which of the column's values only one arm has."""

    column: str
    values: str
    among_treated: bool
    n_rows: int


def one_armed(covariates: Columns, allocation: Allocation, *, randomized: bool) -> list[OneArmed]:
    """For each covariate, the most surprising set of values that one arm lacks, if independent
    assignment could hardly have put all of their units into the other arm.

    The chance of that is the product of the units' chances of their arm. It is compared with a
    Bonferroni threshold.
    """
    chance, treated = allocation.assignment
    chance_of_arm = np.where(treated, chance, 1 - chance)
    minus_log_chance = -np.log(
        chance_of_arm if randomized else np.maximum(chance_of_arm, _MOST_UNEVEN)
    )
    found = []
    for name, cells in covariates.cells.items():
        # Two arms, and in each a set for each level and at most four others (see `_lacking`).
        tries = 2 * (len(cells.levels) + 4) * len(covariates.cells)
        most = np.log(tries / _ONE_ARMED_BY_CHANCE)
        best = []
        for arm in (True, False):
            for words, rows in _lacking(cells, allocation.treated != arm):
                evidence = minus_log_chance[np.unique(allocation.assigned[rows])].sum()
                if evidence > most:
                    most = evidence
                    best = [OneArmed(name, words, arm, int(rows.sum()))]
        found += best
    return found


def _lacking(cells: Cells, other_arm: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """Sets of values that the other arm lacks, and the rows that have them."""
    values = cells.values
    missing = np.isnan(values)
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
        lacking = counts * ~held
        if lacking.any():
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
