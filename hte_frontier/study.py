"""A table and the roles of its columns, checked and turned into a study."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .checks import number
from .coding import YES_NO, as_codes, read_arms, read_outcome
from .covariates import (
    READING_COLUMNS,
    Covariates,
    match_columns,
    read_covariates,
)
from .errors import InputError, warn
from .frames import align, as_frame, as_numbers, as_weights, find_column
from .inference.sample import Sample
from .rules.cells import read_cells


@dataclass(frozen=True)
class Roles:
    """See `analyze`. Each of `cluster` to `scores` is a column's name or a value for each row."""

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


@dataclass(frozen=True)
class Study:
    """The usable rows. `rows` holds their positions in the user's table, and `raw` their cells."""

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
        )


def build_study(data: Any, roles: Roles) -> Study:
    """Read each role's column. Rows with no outcome or no arm are left out, with a warning."""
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
    lacking = np.isnan(outcome) & ~np.isnan(arm)
    if lacking.any():
        rates = [lacking[arm == side].mean() for side in (1, 0)]
        warn(
            f"Left out {lacking.sum():,} rows with no outcome ({rates[0]:.1%} of the treated, "
            f"{rates[1]:.1%} of the controls). Estimates apply to rows whose outcome is observed."
        )
    rows = np.flatnonzero(~np.isnan(outcome) & ~np.isnan(arm))
    treated = arm[rows] == 1
    if treated.all() or not treated.any():
        raise InputError(
            f"Both arms need rows with an outcome; check {names[0]!r} and {names[1]!r}."
        )
    raw = table if len(rows) == len(table) else table.iloc[rows]

    def given(role: str) -> Any:
        value = getattr(roles, role)
        if value is None or isinstance(value, str | Real):
            return value
        if isinstance(value, pd.Series):
            return align(value, table, role).iloc[rows]
        if np.ndim(value) == 0 or len(value) != len(table):
            raise InputError(
                f"{role} must name a column, or hold a value for each of {len(table):,} rows."
            )
        return np.asarray(value)[rows]

    def numbers(role: str) -> np.ndarray | None:
        return None if given(role) is None else as_numbers(given(role), raw, role)

    weights = None if roles.weights is None else as_weights(given("weights"), raw)
    cluster, strata = (_labels(raw, given(role), role) for role in ("cluster", "strata"))
    propensity = _propensity(raw, given("propensity"), treated, strata)
    unequal = roles.propensity is not None and np.ptp(propensity) > 0
    sample = Sample(
        outcome[rows],
        treated,
        propensity,
        unequal,
        weights,
        cluster,
        strata,
        scores=numbers("scores"),
    )
    covariates = Covariates(
        pd.DataFrame(index=range(len(rows))), pd.DataFrame(columns=READING_COLUMNS)
    )
    if chosen:
        covariates = read_covariates(
            raw[chosen], categorical=roles.categorical, ordered=roles.ordered
        )
    return Study(
        raw,
        rows,
        covariates.frame,
        covariates.readings,
        sample,
        arms,
        outcome_label=table.attrs.get("variable_labels", {}).get(names[0], names[0]),
        known_propensity=roles.propensity is not None,
        ite=numbers("ite"),
        train=_train(raw, given("train")),
    )


def _covariate_names(table: pd.DataFrame, roles: Roles, names: tuple[str, str]) -> list[str]:
    barred = dict(zip(names, ("outcome", "treatment"), strict=True))
    design = []
    for role in ("ite", "train", "scores", "cluster", "weights", "propensity"):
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


def _series(raw: pd.DataFrame, given: Any, role: str) -> pd.Series:
    if isinstance(given, str):
        return raw[find_column(raw, given, f"{role} column")]
    if np.ndim(given) != 1:
        raise InputError(f"{role} must name one column, or hold one value for each row.")
    return pd.Series(given)


def _labels(raw: pd.DataFrame, given: Any, role: str) -> np.ndarray | None:
    """Whole numbers for clusters or strata, in order of first appearance."""
    if given is None:
        return None
    codes = pd.factorize(_series(raw, given, role))[0]
    if (codes < 0).any():
        raise InputError(
            f"{role} is missing in {np.sum(codes < 0):,} rows. Fill it in or drop those rows."
        )
    return codes


def _propensity(
    raw: pd.DataFrame, given: Any, treated: np.ndarray, strata: np.ndarray | None
) -> np.ndarray:
    if isinstance(given, Real):
        chance = number("propensity", given, 0, 1, strict=True)
        return np.full(len(raw), chance)
    if given is not None:
        chances = as_numbers(given, raw, "propensity")
        if not ((chances > 0) & (chances < 1)).all():
            raise InputError(
                "propensity must lie strictly between 0 and 1. Drop the rows that could only "
                "have been in one arm."
            )
        return chances
    if strata is None:
        return np.full(len(raw), treated.mean())
    rates = np.bincount(strata, treated) / np.bincount(strata)
    lone = np.flatnonzero(((rates == 0) | (rates == 1))[strata])
    if len(lone):
        raise InputError(
            f"{len(np.unique(strata[lone])):,} strata hold one arm only ({len(lone):,} rows, first "
            f"data row {lone[0] + 1}). Merge or drop them, or give the design's propensity."
        )
    return rates[strata]


def _train(raw: pd.DataFrame, given: Any) -> np.ndarray | None:
    if given is None:
        return None
    cells = read_cells(_series(raw, given, "train"))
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
