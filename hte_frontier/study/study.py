"""A table and the roles of its columns, checked and turned into a study."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..base.designs import Panel, as_design
from ..base.frames import as_frame, find_column, match_columns
from ..errors import InputError, warn
from ..rules import RuleSet
from ..rules.cells import Columns
from ..rules.matching import Rows
from ..rules.source import FirstRows, in_first_rows, note_merged
from .arms import read_arms
from .covariates import READING_COLUMNS, Covariates, read_covariates
from .cutoff import read_cutoff
from .design import Design
from .design_reading import Screen
from .estimand_roles import (
    check_combination,
    design_columns,
    main_columns,
    read_scores,
    read_spells,
    refuse_negative,
    score_columns,
)
from .further import later_columns, read_cost, read_takeup, read_train, rows_where
from .outcome import read_outcome
from .panel import read_panel
from .roles import RoleReader, Roles, read_design, with_both_arms
from .sample import Sample
from .small_levels import confounding_category, strata_with
from .variable_labels import variable_labels, with_labels


@dataclass(frozen=True)
class Response:
    """All rows that were assigned an arm. The sample's outcome is 1 where they have an outcome.

    `whole` has the full design and the outcomes, missing ones too; or it says why there is none.
    """

    table: pd.DataFrame
    rows: np.ndarray
    sample: Sample
    whole: Sample | str

    def raw_masks(self, rule_sets: Sequence[RuleSet]) -> np.ndarray:
        return _masks(self.table, self.rows, rule_sets)

    def covariates(self, like: Columns) -> Columns:
        """The same covariates, read for these rows."""
        categories = [name for name, cells in like.cells.items() if cells.kind == "category"]
        raw = self.table[list(like.cells)].iloc[self.rows]
        note_merged(raw, {})  # the user did not declare all these categories
        return read_covariates(raw, categorical=categories, positions=self.rows).columns

    def take(self, rows: np.ndarray) -> Response | None:
        """Those rows alone; None if they all have an outcome."""
        if self.sample.outcome[rows].all():
            return None
        whole = self.whole if isinstance(self.whole, str) else self.whole.take(rows)
        return Response(self.table, self.rows[rows], self.sample.take(rows), whole)


@dataclass(frozen=True)
class Study:
    """The usable rows, each as often as its frequency weight says.

    `rows` holds their positions in `table`, which is the user's. `response` is None
    where every assigned row has an outcome. `responding` has all the rows with an outcome, where
    strata with one arm were left out of them. `absorbed` is a confounder that AIPW made strata of.

    In a panel a row is a unit, read at its first row of the table. A panel or a cutoff has a
    `screen` for the columns of rules, and a cutoff has the rows `around` it, to twice the
    bandwidth.
    """

    table: pd.DataFrame
    rows: np.ndarray
    covariates: Columns
    readings: pd.DataFrame
    sample: Sample
    arms: tuple[str, str]  # control, treated
    outcome_label: str
    ite: np.ndarray | None
    train: np.ndarray | None
    response: Response | None
    cost: np.ndarray | None = None
    responding: Design | None = None
    n_in_one_armed_strata: int = 0
    absorbed: str | None = None
    screen: Screen | None = None
    around: Study | None = None

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def takeup(self) -> np.ndarray | None:
        return self.sample.takeup

    @property
    def spending(self) -> np.ndarray:
        """Each row's weight in a budget."""
        return self.sample.row_weights * (1.0 if self.cost is None else self.cost)

    def sizes(self) -> dict[str, Any]:
        """What a paper says of the rows that were used, and of those that were not."""
        sample, kept = self.sample, len(self) + self.n_in_one_armed_strata
        return {
            "n_assigned": kept if self.response is None else len(self.response.rows),
            "n_one_armed": self.n_in_one_armed_strata,
            "clusters": None if sample.cluster is None else sample.n_units,
            "strata": None if sample.strata is None else len(np.unique(sample.strata)),
            "absorbed": self.absorbed,
        }

    def per_cost(self, effects: np.ndarray) -> np.ndarray:
        return effects if self.cost is None else effects / self.cost

    def masks(self, rule_sets: Sequence[RuleSet]) -> np.ndarray:
        """Who each rule set covers, by the covariates as they were read."""
        return Rows(self.covariates).masks(rule_sets)

    def raw_masks(self, rule_sets: Sequence[RuleSet]) -> np.ndarray:
        """Who each rule set covers, by any column of the table, whether a covariate or not."""
        return _masks(self.table, self.rows, rule_sets)

    def take(self, rows: np.ndarray) -> Study:
        """The rows at the given positions alone."""
        return replace(
            self,
            rows=self.rows[rows],
            covariates=self.covariates.take(rows),
            sample=self.sample.take(rows),
            ite=None if self.ite is None else self.ite[rows],
            cost=None if self.cost is None else self.cost[rows],
            train=None,
            response=None,
            responding=None,
            screen=None,
            around=None,
        )


def build_study(data: Any, roles: Roles) -> Study:
    """Read each role's column. Rows that cannot be used are left out, with a warning."""
    check_combination(roles)
    study = _read_study(with_labels(as_frame(data), roles.labels), roles)
    modelled = roles.estimator == "aipw" and roles.propensity is None and roles.scores is None
    modelled &= roles.design is None
    if not (modelled and (name := confounding_category(study.covariates, study.sample))):
        return study
    warn(
        f"{name!r} predicts treatment, and its levels are too many and too small for a model. So "
        "they serve as strata, and the arms are compared within each."
    )
    stratified = replace(roles, strata=strata_with(study.table, roles, name))
    return replace(_read_study(study.table, stratified), absorbed=name)


def _read_study(table: pd.DataFrame, roles: Roles) -> Study:
    main = main_columns(table, roles)
    barred = barred_columns(table, roles)
    chosen = covariate_names(table, roles, barred)
    later = {column: role for column, role in barred.items() if role != "treatment"}
    kept = rows_where(table, roles.where, later)
    outcome, arm, arms = _outcomes_and_arms(table, roles, main, kept)
    label = variable_labels(table).get(name := main.get("outcome", "the outcome")) or name
    if roles.design is not None:
        return _by_design(table, roles, chosen, outcome, arm, arms, label)
    assigned = RoleReader(table, np.flatnonzero(~np.isnan(arm))).people(roles.frequency_weights)
    rows = _with_outcome(assigned, outcome, arm)
    if "treatment" in main and len(np.unique(arm[rows])) < 2:
        names = " and ".join(map(repr, main.values()))
        raise InputError(f"Both arms need rows with an outcome; check {names}.")
    response = None
    if len(rows) < len(assigned):
        response = _response(RoleReader(table, assigned), table, roles, outcome, arm)
    compared = with_both_arms(RoleReader(table, rows), roles.strata, arm[rows] == 1)
    responding = None
    if not compared.all() and roles.propensity is not None:
        with suppress(InputError):  # the rows left out need have no propensity
            responding = read_design(RoleReader(table, rows), roles, arm[rows] == 1)
    rows = rows[compared]
    reader = RoleReader(table, rows)
    sample = _read_sample(reader, table, roles, outcome[rows], arm[rows] == 1)
    covariates = covariates_at(table, roles, chosen, rows)
    return Study(
        table,
        rows,
        covariates.columns,
        covariates.readings,
        sample,
        arms,
        label,
        ite=reader.numbers(roles.ite, "ite"),
        train=read_train(reader, table, roles.train),
        response=response,
        responding=responding,
        n_in_one_armed_strata=int(np.sum(~compared)),
        cost=read_cost(reader, table, roles.cost, barred),
    )


def covariates_at(
    table: pd.DataFrame, roles: Roles, names: list[str], rows: np.ndarray
) -> Covariates:
    if not names:
        return Covariates(Columns({}, len(rows)), pd.DataFrame(columns=READING_COLUMNS))
    raw = table[names] if np.array_equal(rows, np.arange(len(table))) else table[names].iloc[rows]
    return read_covariates(
        raw, categorical=roles.categorical, ordered=roles.ordered, positions=rows
    )


def _by_design(
    table: pd.DataFrame,
    roles: Roles,
    names: list[str],
    outcome: np.ndarray,
    arm: np.ndarray,
    arms: tuple[str, str],
    label: str,
) -> Study:
    """A panel's or a cutoff's study. Covariates that could make a false finding are left out."""
    design = as_design(roles.design)
    read: Any = read_panel if isinstance(design, Panel) else read_cutoff
    rows, sample, screen, wider, train = read(table, roles, design, outcome, arm)
    reader, covariates = RoleReader(table, rows), covariates_at(table, roles, names, rows)
    barred, disputed = screen.verdict(covariates.columns, in_given_rules=False)
    if disputed and sample.histories is not None:
        columns = covariates.columns.without(set(covariates.columns.cells) - set(disputed))
        sample = replace(sample, histories=replace(sample.histories, disputed=columns))
    if barred and len(barred) == len(covariates.columns.cells):
        name, reason = next(iter(barred.items()))
        raise InputError(f"No covariate can define a group: {name!r} {reason}.")
    readings = covariates.readings.copy()
    for name, reason in barred.items():
        warn(f"Left out of the covariates: {name!r} {reason}.")
        readings.loc[readings.column == name, ["read_as", "note"]] = (
            "left out",
            f"it {reason.split('. ')[0]}",
        )
    columns = covariates.columns.without(barred)
    if isinstance(design, Panel) and sample.histories.period is None:
        where = None if roles.where is None else str(roles.where)
        panel = FirstRows(design.unit, design.time, roles.treatment, where)
        columns = replace(columns, sources=in_first_rows(columns.sources, panel))
    study = Study(
        *(table, rows, columns, readings, sample, arms, label),
        ite=reader.numbers(roles.ite, "ite"),
        train=read_train(reader, table, roles.train) if train is None else train,
        response=None,
        screen=screen,
    )
    if wider is None:
        return study
    around = replace(study.take(rows[:0]), rows=wider[0], sample=wider[1])
    return replace(study, around=around)


def _read_sample(
    reader: RoleReader, table: pd.DataFrame, roles: Roles, outcome: np.ndarray, treated: np.ndarray
) -> Sample:
    design = read_design(reader, roles, treated)
    given = read_scores(reader, roles.scores) | read_spells(reader, table, roles, outcome)
    if roles.outcome is None or roles.treatment is None:
        outcome, given["has_outcome"] = given["scores"], False
    if roles.estimand == "ratio":
        remedy = 'A ratio of means then has no meaning: use estimand="difference".'
        refuse_negative(outcome, reader.rows, f"The outcome {roles.outcome!r}", remedy)
    takeup = read_takeup(reader, table, roles.takeup)
    return Sample(**vars(design), outcome=outcome, takeup=takeup, **given)


def barred_columns(table: pd.DataFrame, roles: Roles) -> dict[str, str]:
    """The columns that were not known before assignment, and so define no group, by role."""
    main = main_columns(table, roles)
    barred = {column: role for role, column in main.items()} | later_columns(table, roles, main)
    for given in [] if roles.scores is None else score_columns(roles.scores):
        if isinstance(given, str):
            column = find_column(table, given, "scores column")
            if barred.setdefault(column, "scores column") != "scores column":
                raise InputError(f"{column!r} is given as both the {barred[column]} and scores.")
    return barred


def _outcomes_and_arms(
    table: pd.DataFrame, roles: Roles, main: dict[str, str], kept: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray, tuple[str, str]]:
    """For each row of the table; NaN outside `kept`, whose cells are not read. What scores stand in
    for is 0. Without arms an outcome only lends its name."""
    rows, (outcome, arm) = slice(None) if kept is None else kept, np.full((2, len(table)), np.nan)
    part = table if kept is None else table[list(main.values())].iloc[kept]
    read = len(main) == 2 or roles.scores is None
    outcome[rows] = read_outcome(part, main["outcome"], kept) if read else 0
    arm[rows], arms = 0, ("", "")
    if "treatment" in main:
        arm[rows], arms = read_arms(part, main["treatment"], roles.control, roles.treated)
    return outcome, arm, arms


def columns_read(table: pd.DataFrame, rule_sets: Sequence[RuleSet]) -> list[str]:
    """The table's columns that the rule sets name, each once."""
    named = (name for rule_set in rule_sets for name in rule_set.columns)
    return list(dict.fromkeys(find_column(table, name, "rule set's column") for name in named))


def _masks(table: pd.DataFrame, rows: np.ndarray, rule_sets: Sequence[RuleSet]) -> np.ndarray:
    return Rows(table[columns_read(table, rule_sets)].iloc[rows]).masks(rule_sets)


def _with_outcome(assigned: np.ndarray, outcome: np.ndarray, arm: np.ndarray) -> np.ndarray:
    lacking = np.isnan(outcome[assigned])
    counts = (
        np.bincount(arm[rows].astype(np.intp), minlength=2)
        for rows in (assigned[lacking], assigned)
    )
    warn_of_missing_outcomes(*counts)
    return assigned[~lacking]


def warn_of_missing_outcomes(lacking: np.ndarray, assigned: np.ndarray) -> None:
    """Each has the number of controls, and of treated rows."""
    if lacking.any():
        rates = lacking / np.maximum(assigned, 1)
        warn(
            f"Left out {lacking.sum():,} rows with no outcome ({rates[1]:.1%} of the treated, "
            f"{rates[0]:.1%} of the controls). Estimates apply to rows whose outcome is observed. "
            "The rates can differ within a group: see response_treated and response_control."
        )


def _response(
    reader: RoleReader, table: pd.DataFrame, roles: Roles, outcome: np.ndarray, arm: np.ndarray
) -> Response:
    """Rows that were lost often have no weight, cluster or stratum, so none is demanded."""
    rows, treated = reader.rows, arm[reader.rows] == 1
    sample = Sample(
        treated,
        np.full(len(rows), treated.mean()),
        outcome=1.0 * ~np.isnan(outcome[rows]),
        cluster=reader.labels(roles.cluster, "cluster", strict=False),
        strata=reader.labels(roles.strata, "strata", strict=False),
    )
    try:
        design = read_design(reader, roles, treated, strict=False)
    except InputError as error:
        return Response(table, rows, sample, str(error))
    whole = Sample(**vars(design), outcome=outcome[rows])
    return Response(table, rows, whole.with_outcome(sample.outcome), whole)


def covariate_names(table: pd.DataFrame, roles: Roles, later: dict[str, str]) -> list[str]:
    barred, design = dict(later), []
    for role in ("ite", "train", "cluster", "weights", "frequency_weights", "propensity"):
        if isinstance(getattr(roles, role), str):
            column = find_column(table, getattr(roles, role), f"{role} column")
            if later.get(column) in ("outcome", "treatment"):
                raise InputError(f"{column!r} is given as both the {barred[column]} and {role}.")
            design.append(column)
            if role in ("ite", "train"):
                barred[column] = f"{role} column"
    for role, name in design_columns(roles).items():
        design.append(column := find_column(table, name, f"{role} column"))
        if later.get(column) in ("outcome", "treatment"):
            raise InputError(f"{column!r} is given as both the {barred[column]} and {role}.")
    chosen = match_columns(table, roles.covariates, "covariate", skip=[*barred, *design])
    for column in set(chosen) & set(barred):
        raise InputError(f"{column!r} is the {barred[column]}, so it cannot be a covariate.")
    return chosen
