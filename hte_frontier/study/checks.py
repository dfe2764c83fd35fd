"""The checks of a study's design against its arms. They choose nothing, and only warn."""

from __future__ import annotations

from dataclasses import fields

from ..base.frames import find_column, match_columns
from .estimand_roles import design_columns
from .repeats import check_repeats
from .roles import Roles, column_names
from .study import Study
from .traps import check_propensity, check_weights

_COLUMN_ROLES = {field.name for field in fields(Roles)} - {
    *("covariates", "categorical", "ordered", "treated", "control", "where", "other_outcomes"),
    *("estimator", "prespecified", "labels", "estimand", "horizon", "design"),
    *("test_size", "seed"),
}


def check_design(study: Study, roles: Roles) -> None:
    """The weights, the propensity and the clusters, against the arms."""
    table, sample = study.table, study.sample
    if roles.frequency_weights is None:
        check_weights(sample)
    if sample.known:
        responding, given = study.responding or sample, roles.propensity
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
