"""Covariates that give away the treatment or the outcome, and so cannot be baseline values."""

from __future__ import annotations

import numpy as np
from scipy import special

from ..base.arrays import means_by, sampled_rows
from ..base.frames import listing
from ..errors import InputError, warn
from ..rules.cells import Columns
from .sample import Sample

_ROWS = 50_000  # enough to see a leak
# All of the variance, up to rounding error.
_CERTAIN = 1 - 1e-9
# The chance of a false alarm, over all covariates. It is small since a leak can stop the run.
_BY_CHANCE = 1e-3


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
        if what == "treatment" and sample.positions is not None:
            continue  # whatever goes with the running variable predicts the side
        explained = {
            name: min(share, _explained(cells[name], unexplained, count))
            for name, share in explained.items()
            if share > suspect
        }
        if close := [name for name, share in explained.items() if share > suspect]:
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
