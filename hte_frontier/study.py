"""A table and the roles of its columns, checked and turned into a study."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .attrition import Response
from .coding import YES_NO, as_codes, read_arms, read_outcome
from .covariates import (
    READING_COLUMNS,
    Covariates,
    match_columns,
    read_covariates,
)
from .design import Columns, read_propensity, with_both_arms
from .errors import InputError, warn
from .frames import as_frame, find_column
from .inference.sample import Sample
from .rules.cells import read_cells
from .traps import check_repeats, check_weights


@dataclass(frozen=True)
class Roles:
    """See `analyze`. From `cluster` on, each is a column's name or a value for each row."""

    outcome: str
    treatment: str
    covariates: Any = None
    categorical: Any = None
    ordered: Any = None
    treated: Any = None
    control: Any = None
    cluster: Any = None
    weights: Any = None
    strata: Any = None
    propensity: Any = None
    ite: Any = None
    train: Any = None
    scores: Any = None
    frequency_weights: Any = None


@dataclass(frozen=True)
class Study:
    """The usable rows, each as often as its frequency weight says.

    `rows` holds their positions in the user's table, and `raw` their cells. `response` is None
    where every assigned row has an outcome.
    """

    raw: pd.DataFrame
    rows: np.ndarray
    covariates: pd.DataFrame
    readings: pd.DataFrame
    sample: Sample
    arms: tuple[str, str]  # control, treated
    outcome_label: str
    known_propensity: bool
    ite: np.ndarray | None
    train: np.ndarray | None
    response: Response | None

    def __len__(self) -> int:
        return len(self.rows)

    def take(self, rows: np.ndarray) -> Study:
        """The rows at the given positions alone."""
        return replace(
            self,
            raw=self.raw.iloc[rows],
            rows=self.rows[rows],
            covariates=self.covariates.iloc[rows],
            sample=self.sample.take(rows),
            ite=None if self.ite is None else self.ite[rows],
            train=None,
            response=None,
        )


def build_study(data: Any, roles: Roles) -> Study:
    """Read each role's column. Rows that cannot be used are left out, with a warning."""
    table = as_frame(data)
    if not isinstance(roles.outcome, str) or not isinstance(roles.treatment, str):
        raise InputError("outcome and treatment must be the names of columns.")
    names = (
        find_column(table, roles.outcome, "outcome"),
        find_column(table, roles.treatment, "treatment"),
    )
    if names[0] == names[1]:
        raise InputError(f"{names[0]!r} is given as both the outcome and the treatment.")
    chosen = _covariate_names(table, roles, names)
    outcome = read_outcome(table, names[0])
    arm, arms = read_arms(table, names[1], roles.control, roles.treated)
    assigned = _people(table, roles.frequency_weights, np.flatnonzero(~np.isnan(arm)))
    rows = _with_outcome(assigned, outcome, arm)
    if len(np.unique(arm[rows])) < 2:
        raise InputError(
            f"Both arms need rows with an outcome; check {names[0]!r} and {names[1]!r}."
        )
    response = None
    if len(rows) < len(assigned):
        response = _response(Columns(table, assigned), table, roles, outcome, arm)
    rows = rows[with_both_arms(Columns(table, rows), roles.strata, arm[rows] == 1)]
    raw = table if np.array_equal(rows, np.arange(len(table))) else table.iloc[rows]
    columns = Columns(table, rows)
    sample = _sample(columns, roles, outcome[rows], arm[rows] == 1)
    covariates = Covariates(
        pd.DataFrame(index=range(len(rows))), pd.DataFrame(columns=READING_COLUMNS)
    )
    if chosen:
        covariates = read_covariates(
            raw[chosen], categorical=roles.categorical, ordered=roles.ordered, positions=rows
        )
    if roles.frequency_weights is None:
        check_weights(sample)
        check_repeats(sample, covariates.frame, raw)
    return Study(
        raw,
        rows,
        covariates.frame,
        covariates.readings,
        sample,
        arms,
        outcome_label=table.attrs.get("variable_labels", {}).get(names[0], names[0]),
        known_propensity=roles.propensity is not None,
        ite=columns.numbers(roles.ite, "ite"),
        train=_train(columns, raw, roles.train),
        response=response,
    )


def _people(table: pd.DataFrame, frequency_weights: Any, rows: np.ndarray) -> np.ndarray:
    counts = Columns(table, rows).counts(frequency_weights)
    return rows if counts is None else np.repeat(rows, counts)


def _with_outcome(assigned: np.ndarray, outcome: np.ndarray, arm: np.ndarray) -> np.ndarray:
    lacking = np.isnan(outcome[assigned])
    if lacking.any():
        sides = (lacking[arm[assigned] == side] for side in (1, 0))
        rates = [side.sum() / max(len(side), 1) for side in sides]
        warn(
            f"Left out {lacking.sum():,} rows with no outcome ({rates[0]:.1%} of the treated, "
            f"{rates[1]:.1%} of the controls). Estimates apply to rows whose outcome is observed. "
            "The rates can differ within a group: see response_treated and response_control."
        )
    return assigned[~lacking]


def _sample(columns: Columns, roles: Roles, outcome: np.ndarray, treated: np.ndarray) -> Sample:
    weights = columns.weights(roles.weights)
    cluster, strata = (
        columns.labels(roles.cluster, "cluster"),
        columns.labels(roles.strata, "strata"),
    )
    propensity = read_propensity(columns, roles.propensity, treated, strata, weights)
    return Sample(
        outcome,
        treated,
        propensity,
        roles.propensity is not None and bool(np.ptp(propensity) > 0),
        weights,
        cluster,
        strata,
        scores=columns.numbers(roles.scores, "scores"),
    )


def _response(
    columns: Columns, table: pd.DataFrame, roles: Roles, outcome: np.ndarray, arm: np.ndarray
) -> Response:
    """Rows that were lost often have no weight, cluster or stratum, so none is demanded."""
    rows, treated = columns.rows, arm[columns.rows] == 1
    sample = Sample(
        1.0 * ~np.isnan(outcome[rows]),
        treated,
        np.full(len(rows), treated.mean()),
        cluster=columns.labels(roles.cluster, "cluster", strict=False),
        strata=columns.labels(roles.strata, "strata", strict=False),
    )
    return Response(table.iloc[rows], sample)


def _covariate_names(table: pd.DataFrame, roles: Roles, names: tuple[str, str]) -> list[str]:
    barred = dict(zip(names, ("outcome", "treatment"), strict=True))
    design = []
    for role in ("ite", "train", "scores", "cluster", "weights", "frequency_weights", "propensity"):
        if isinstance(getattr(roles, role), str):
            column = find_column(table, getattr(roles, role), f"{role} column")
            if column in names:
                raise InputError(f"{column!r} is given as both the {barred[column]} and {role}.")
            design.append(column)
            if role in ("ite", "train", "scores"):
                barred[column] = f"{role} column"
    chosen = match_columns(table, roles.covariates, "covariate", skip=[*barred, *design])
    for column in set(chosen) & set(barred):
        raise InputError(f"{column!r} is the {barred[column]}, so it cannot be a covariate.")
    return chosen


def _train(columns: Columns, raw: pd.DataFrame, given: Any) -> np.ndarray | None:
    if given is None:
        return None
    cells = read_cells(columns.series(given, "train"))
    spellings = [*YES_NO, ("test", "train")]
    marks = (
        cells.values
        if cells.kind == "number"
        else as_codes(raw, given if isinstance(given, str) else "", cells, spellings)
    )
    if marks is None or not np.isin(marks, (0, 1)).all() or np.ptp(marks) == 0:
        raise InputError(
            "train must be 1 for training rows and 0 for held-out rows, with both present."
        )
    return marks == 1
