"""The checks of the weights, the propensity and the clusters against the arms. They choose nothing,
and only warn."""

from __future__ import annotations

from dataclasses import fields

import numpy as np
from scipy import special

from ...base.frames import find_column, match_columns
from ...errors import warn
from ..allocation import Allocation
from ..roles import Roles, column_names, design_columns
from ..sample import Sample
from ..study import Study
from .balance import departure_z
from .clusters import check_repeats

_COLUMN_ROLES = {field.name for field in fields(Roles)} - {
    *("covariates", "categorical", "ordered", "treated", "control", "where", "other_outcomes"),
    *("estimator", "prespecified", "labels", "estimand", "horizon", "design"),
    *("test_size", "seed"),
}

_MISMATCH_P = 0.001  # the usual level for a sample-ratio mismatch, shared by the tests below
_BINS = 10  # of the propensity, as in Hosmer and Lemeshow (1980)


def check_allocation(study: Study, roles: Roles) -> None:
    """The weights, the propensity and the clusters, against the arms."""
    table = study.table
    sample = study.sample
    if roles.frequency_weights is None:
        check_weights(sample)
    if sample.known:
        responding = study.responding or sample
        given = roles.propensity
        assigned = responding if study.response is None else study.response.whole
        name = f"The propensity {given!r}" if isinstance(given, str) else "The propensity"
        name = f"propensity={given:g}" if isinstance(given, float) else name
        check_propensity(responding if isinstance(assigned, str) else assigned, responding, name)
    # Under frequency weights, a cell's events and non-events are two rows.
    if roles.frequency_weights is not None or not sample.has_arms:
        return
    named = (
        column for role in _COLUMN_ROLES for column in column_names(getattr(roles, role), table)
    )
    in_roles = {find_column(table, column, "column") for column in named}
    in_roles |= set(match_columns(table, roles.other_outcomes, "other outcome"))
    if study.screen is not None:
        in_roles |= {find_column(table, name) for name in design_columns(roles).values()}
        return study.screen.check_clusters(in_roles)
    labels = table[find_column(table, roles.treatment, "treatment")]
    check_repeats(study, in_roles, labels.nunique())


def check_weights(sample: Sample) -> None:
    """Warn of weights that seem to be counts of people, or to repeat the propensity."""
    weights = sample.weights
    if weights is None or np.ptp(weights) == 0:
        return
    sizes = np.unique(weights)
    # Rows can only stand for several people if outcomes repeat, as on a scale of up to 20 points;
    # most counts also run from 1 up.
    countable = len(np.unique(sample.outcome)) <= 20 or sizes[0] == 1
    if countable and len(sizes) > 2 and (sizes == np.round(sizes)).all():
        warn(
            "The weights are whole numbers and look like counts. weights are sampling weights: "
            "each row is one observation, however large its weight. If a row stands for that many "
            "people, give the column as frequency_weights, or the standard errors are too large."
        )
    inverse = np.log(sample.inverse_chances)
    # A correlation of 0.99 leaves room for weights that were rounded or trimmed.
    if sample.unequal and np.ptp(inverse) and np.corrcoef(np.log(weights), inverse)[0, 1] > 0.99:
        warn(
            "The weights are the inverse of the propensity, so with both the chance of treatment "
            "is corrected for twice. Drop one of them."
        )


def check_propensity(assigned: Allocation, responding: Allocation, name: str) -> None:
    """Warn if the arms could not have come from the stated propensity, which `name` describes.

    `assigned` has the rows that lack an outcome too, where their design is known.
    """
    mismatch = _mismatch(assigned)
    if mismatch:
        warn(
            f"{name} does not fit the arms: {mismatch}. Either it is not each row's chance of "
            "treatment, or rows were lost or added after assignment (a sample-ratio mismatch). "
            "Effects, gains and the choice of group can then be wrong. Correct the propensity, "
            "or drop it if the chance was the same for all; and find out whether rows are missing."
        )
    elif len(responding) < len(assigned) and (mismatch := _mismatch(responding)):
        warn(
            f"{name} fits the arms as they were assigned, but not the rows that have an outcome: "
            f"{mismatch}. The arms lost different shares of their rows, which can bias effects "
            "and gains. Give the chance of treatment among the rows with an outcome, or drop "
            "propensity if it was the same for all; and see Lee's bounds."
        )


def _mismatch(allocation: Allocation) -> str:
    """In words, the clearest way in which the treated share departs from the propensity, if one is
    significant: over all rows, on either side of its median, within a tenth of its range, or in its
    slope on the propensity."""
    chance = allocation.propensity
    sets = [np.ones(len(allocation), dtype=bool)]
    if allocation.unequal:
        edges = np.unique(np.quantile(chance, np.arange(1, _BINS) / _BINS, method="lower"))
        bins = np.searchsorted(edges, chance)
        upper = chance > np.median(chance)
        sets += [upper, ~upper, *(bins == number for number in range(len(edges) + 1))]
    sets = [rows for rows in sets if rows.any()]
    z = [abs(departure_z(allocation, 1.0 * rows)) for rows in sets]
    slope = abs(
        departure_z(allocation, chance - np.average(chance, weights=allocation.row_weights))
    )
    # Half of the level goes to the test on all rows, which is the one to report if it rejects.
    critical = -special.ndtri(_MISMATCH_P / 4 / np.array([1, len(sets) + 1]))
    if z[0] < critical[0] and max(*z, slope * allocation.unequal) < critical[1]:
        return ""
    rows = sets[0 if z[0] >= critical[0] else 1 + int(np.argmax(z[1:]))]
    seen, stated = (
        np.average(values[rows], weights=allocation.row_weights[rows])
        for values in (allocation.treated, chance)
    )
    digits = 1 if abs(seen - stated) > 0.005 else 3  # enough to tell them apart
    low = chance[rows].min()
    high = chance[rows].max()
    span = f"{low:.3g}" if low == high else f"from {low:.3g} to {high:.3g}"
    whose = "rows" if rows.all() else f"rows in which it is {span}"
    return (
        f"{seen:.{digits}%} of the {rows.sum():,} {whose} are treated"
        f"{', by weight' * (allocation.weights is not None)}, where it implies {stated:.{digits}%} "
        f"(two-sided p < {_MISMATCH_P:g})"
    )
