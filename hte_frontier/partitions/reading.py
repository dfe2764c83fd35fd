"""A long table and the roles of its columns, checked and turned into a sample and a layout."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..base.checks import number
from ..base.frames import citing_rows, find_column, match_columns
from ..errors import InputError, recording
from ..rules import RuleSet
from ..rules.cells import Columns
from ..study.arms import read_arms
from ..study.estimand_roles import check_combination, main_columns
from ..study.further import where_rule
from ..study.ordering import split_orders
from ..study.outcome import read_outcome
from ..study.prespecified import prespecified_columns
from ..study.roles import Roles
from ..study.sample import Sample
from ..study.study import (
    Response,
    Study,
    barred_columns,
    columns_read,
    covariate_names,
    covariates_at,
)
from ..study.translation import Translation
from ..study.variable_labels import variable_labels
from . import limits
from .layout import Layout, read_layout
from .limits import UnservedError
from .roster import Assigned, Roster
from .runners import Runner
from .sources import Source
from .survey import LongTable, Surveyed


@dataclass(frozen=True)
class Assignment:
    """How a row's chance of treatment is known: as `stated` for everyone, from a column that
    `varies`, or else by its stratum's `shares`."""

    shares: np.ndarray
    stated: float | None
    varies: bool
    known: bool

    def sample(self, rows: Assigned, cell: np.ndarray) -> Sample:
        """Those rows for a model, which takes strata as unequal chances."""
        chance = self.shares[cell // 2] if self.stated is None else np.full(len(cell), self.stated)
        unequal = self.varies or (self.stated is None and bool(np.ptp(self.shares) > 0))
        design = rows.treated, rows.chance if self.varies else chance, unequal, rows.weights
        return Sample(*design, known=self.known, outcome=rows.outcome)  # type: ignore[arg-type]


@dataclass(frozen=True)
class LongStudy:
    """`study` has the sampled rows that are usable, and `fold` their folds. `covariates` are those
    of all the surveyed rows, which show every level and extreme of the whole table."""

    table: LongTable
    roster: Roster
    layout: Layout
    assignment: Assignment
    study: Study
    fold: np.ndarray
    covariates: Columns
    outcomes: np.ndarray  # of the surveyed rows

    @property
    def surveyed(self) -> Study:
        """For naming groups, and no more: a study whose covariates are those of all those rows."""
        return replace(self.study, rows=np.arange(len(self.covariates)), covariates=self.covariates)

    def sizes(self) -> dict[str, Any]:
        """As `Study.sizes`, for the whole table."""
        layout, (n_control, n_treated) = self.layout, self.layout.counts.sum(axis=0).tolist()
        return self.study.sizes() | {
            "n": n_control + n_treated,
            "n_treated": n_treated,
            "n_control": n_control,
            "n_assigned": layout.n_assigned,
            "n_one_armed": layout.n_one_armed,
            "clusters": layout.n_clusters,
            "strata": len(layout.strata) if self.roster.strata else None,
            "n_sampled": len(self.study),
        }


def survey(
    source: Source, runner: Runner, roles: Roles, rule_sets: Sequence[RuleSet]
) -> tuple[LongTable, Surveyed]:
    """Only the columns that have a role, or that the rule sets name, are ever loaded."""
    check_combination(roles)
    header = source.header
    main, barred = main_columns(header, roles), barred_columns(header, roles)
    names = covariate_names(header, roles, barred)
    where = where_rule(header, roles.where, {main["outcome"]: "outcome"})
    in_groups = prespecified_columns(header, roles)
    read = [*main.values(), *names, *in_groups, *columns_read(header, rule_sets)]
    roster = _roster(header, roles)
    read += filter(None, [roster.propensity])
    in_where = columns_read(header, [] if where is None else [where])
    table = LongTable(source, runner, [*read, *roster.columns], where, in_where)
    listed, orders = split_orders(header[names], roles.ordered)
    as_labels = [main["treatment"], *orders, *in_groups]
    for declared in (roles.categorical, listed):
        as_labels += match_columns(header[names], declared, "declared covariate")
    return table, table.surveyed(dict.fromkeys(read), as_labels)


def _roster(header: pd.DataFrame, roles: Roles) -> Roster:
    def column(given: Any, role: str) -> str | None:
        return find_column(header, given, f"{role} column") if isinstance(given, str) else None

    main, given = main_columns(header, roles), roles.strata
    strata = [given] if isinstance(given, str) else given or []
    return Roster(
        outcome=main["outcome"],
        treatment=main["treatment"],
        weights=column(roles.weights, "weights"),
        propensity=column(roles.propensity, "propensity"),
        cluster=column(roles.cluster, "cluster"),
        strata=tuple(find_column(header, name, "strata column") for name in strata),
        translations={},
    )


def read_long(table: LongTable, surveyed: Surveyed, roles: Roles) -> LongStudy:
    """Rows that cannot be used are left out, with a warning."""
    frame, positions = surveyed.table, surveyed.positions
    roster, everyone = _roster(frame, roles), np.arange(len(frame))
    with citing_rows(positions):
        outcome = read_outcome(frame, roster.outcome)
        with recording(muted=True):  # its counts are those of the sample
            arm, arms = read_arms(frame, roster.treatment, roles.control, roles.treated)
        names = covariate_names(frame, roles, barred_columns(frame, roles))
        covariates = covariates_at(frame, roles, names, everyone)
    translations = {
        name: Translation.of(frame[name], cells.values)
        for name, cells in covariates.columns.cells.items()
    }
    for name, read in ((roster.outcome, outcome), (roster.treatment, arm)):
        translations[name] = Translation.of(frame[name], read)
    roster = replace(roster, translations=translations)
    if (
        min(np.sum((arm == side) & ~np.isnan(outcome)) for side in (0, 1))
        < limits.LEAST_SAMPLED_ARM
    ):
        rows_of = f"{limits.LEAST_SAMPLED_ARM} in {limits.SAMPLE:,} rows"
        raise UnservedError(f"an arm whose outcomes number under {rows_of}")
    others = frame[roster.treatment][np.isnan(arm)].dropna().unique()
    # The sample may hold a bad weight, but only the pass over all rows can name the first.
    roster = roster.with_means(frame[surveyed.sampled])
    layout = read_layout(table, roster, sorted(map(str, others)))
    rows, cell = layout.used(roster.assigned(frame))
    assignment = _assignment(layout, rows, roles)
    outcomes, kept = rows.outcome[rows.seen], surveyed.sampled[rows.rows]
    rows, cell = rows.take(kept), cell[kept]
    cluster = None if rows.cluster is None else pd.factorize(rows.cluster)[0]
    whole, seen = replace(assignment.sample(rows, cell), cluster=cluster), rows.seen
    response = None
    if layout.n_assigned > layout.counts.sum() + layout.n_one_armed:
        response = Response(frame, rows.rows, whole.with_outcome(1.0 * seen), whole)
    readings = covariates.readings  # a count of the sample's rows would mislead
    readings = readings.assign(note=[re.sub(r" in [\d,]+ rows", "", n) for n in readings.note])
    label = variable_labels(frame).get(roster.outcome) or roster.outcome
    usable = frame, rows.rows[seen], covariates.columns.take(rows.rows[seen]), readings
    study = Study(*usable, whole.take(seen), arms, label, None, None, response)
    fold = layout.numbered(rows, positions)[0][seen] % 2
    if not np.ptp(fold):
        raise InputError("The rows lie in too few clusters. Each arm needs at least two.")
    return LongStudy(table, roster, layout, assignment, study, fold, covariates.columns, outcomes)


def _assignment(layout: Layout, rows: Assigned, roles: Roles) -> Assignment:
    stated, varies = None, False
    if isinstance(roles.propensity, Real):
        stated = number("propensity", roles.propensity, 0, 1, strict=True)
    elif rows.chance is not None:
        chances = rows.chance[rows.seen]
        varies = bool(np.ptp(chances) > 0)
        stated = None if varies else float(chances[0])
    shares = layout.weights[:, 1] / layout.weights.sum(axis=1)
    return Assignment(shares, stated, varies, roles.propensity is not None)
