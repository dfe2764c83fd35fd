"""A table and the roles of its columns, checked and turned into a study."""

from __future__ import annotations

from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .checks import number
from .covariates import (
    READING_COLUMNS,
    Covariates,
    match_columns,
    missing_code,
    read_covariates,
    stray_words,
    warn_of_missing_codes,
)
from .errors import InputError, warn
from .frames import align, as_frame, as_numbers, as_weights, find_column, fold, listing
from .inference.sample import Sample
from .rules import text
from .rules.cells import Cells, read_cells, spread

# Spellings of (0, 1) that need no explaining.
_YES_NO = [("0", "1"), ("false", "true"), ("f", "t"), ("no", "yes"), ("n", "y")]
_ARMS = [*_YES_NO, *((c, t) for c in ("control", "untreated") for t in ("treated", "treatment"))]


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
    outcome = _outcome(table, names[0])
    arm, arms = _treatment(table, names[1], roles)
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


def _outcome(table: pd.DataFrame, name: str) -> np.ndarray:
    cells = read_cells(table[name])
    values = cells.values if cells.kind == "number" else _as_codes(table, name, cells, _YES_NO)
    if values is None:
        words = stray_words(table[name])[0]
        if len(words):
            raise InputError(
                f"The outcome {name!r} must hold numbers, but has "
                f"{listing(dict.fromkeys(map(str, table[name].iloc[words])), 3)} (first in data "
                "row "
                f"{words[0] + 1}). Correct it, or declare it missing with --na-values (na_values= "
                "in read_table)."
            )
        values = spread(cells.values, np.array(cells.levels, dtype=float))
    elif cells.kind == "category" and isinstance(cells.levels[0], str):
        firsts = np.unique(cells.values, return_index=True)[1][: min(len(cells.levels), 6)]
        read = [
            f"{table[name].iloc[i]!r} = {values[i]:g}" for i in firsts if values[i] == values[i]
        ]
        warn(f"The outcome {name!r} was read as numbers: {', '.join(read)}.")
    if (np.abs(values) > 1e100).any():
        raise InputError(
            f"The outcome {name!r} has infinite values. Correct them or drop the rows."
        )
    if (code := missing_code(pd.unique(values[~np.isnan(values)]))) is not None:
        warn_of_missing_codes({name: code})
    return values


def _as_codes(
    table: pd.DataFrame, name: str, cells: Cells, spellings: list[tuple[str, str]]
) -> np.ndarray | None:
    """Labels as numbers, where their spelling or the file's own codes settle that."""
    if cells.kind != "category":
        return None
    keys = [_key(level) for level in cells.levels]
    used = {keys[int(i)] for i in pd.unique(cells.values[~np.isnan(cells.values)])}
    for pair in spellings:
        if used <= set(pair):
            return spread(cells.values, np.array([key == pair[1] for key in keys], dtype=float))
    codes = table.attrs.get("value_codes", {}).get(name, {})
    if all(level in codes for level in cells.levels):
        return spread(cells.values, np.array([codes[level] for level in cells.levels], dtype=float))
    return None


def _key(label: Any) -> str:
    """A label for comparison, in which 1, 1.0, "1" and True are the same."""
    try:
        return text.number(float(label))
    except (TypeError, ValueError):
        return fold(str(label))


def _treatment(table: pd.DataFrame, name: str, roles: Roles) -> tuple[np.ndarray, tuple[str, str]]:
    """1, 0 or NaN for each row, and the labels of the controls and the treated."""
    cells = read_cells(table[name])
    present = ~np.isnan(cells.values)
    distinct = np.unique(cells.values[present])
    labels = [cells.levels[int(i)] if cells.levels else float(i) for i in distinct]
    shown = [label if isinstance(label, str) else text.number(label) for label in labels]
    if len(distinct) < 2:
        raise InputError(
            f"The treatment {name!r} needs two arms, but holds {listing(shown) or 'nothing'}."
        )
    if roles.treated is None and roles.control is None:
        arm = cells.values if cells.kind == "number" else _as_codes(table, name, cells, _ARMS)
        if arm is None or set(np.unique(arm[present])) != {0, 1}:
            raise InputError(
                f"The treatment {name!r} holds {listing(shown)}. Say which arms to compare with "
                "--treated and --control (treated= and control=)."
            )
    else:
        codes = table.attrs.get("value_codes", {}).get(name, {})
        arm = _named_arms(name, cells.values, dict(zip(distinct, shown, strict=True)), codes, roles)
    if not present.all():
        warn(f"Left out {np.sum(~present):,} rows with no value in the treatment {name!r}.")
    firsts = (cells.values[np.argmax(arm == side)] for side in (0, 1))
    control, treated = (shown[int(np.searchsorted(distinct, first))] for first in firsts)
    return arm, (control, treated)


def _named_arms(
    name: str, values: np.ndarray, labels: dict[float, str], codes: dict[str, float], roles: Roles
) -> np.ndarray:
    arm = np.full(len(values), np.nan)
    for side, wanted in enumerate((roles.control, roles.treated)):
        if wanted is None:
            continue
        key = {"true": "1", "false": "0"}.get(_key(wanted))
        fits = [value for value, label in labels.items() if _key(label) in (_key(wanted), key)]
        fits = fits or [v for v, label in labels.items() if _key(codes.get(label)) == _key(wanted)]
        if not fits:
            raise InputError(
                f"The treatment {name!r} has no {wanted!r}; it holds {listing(labels.values())}."
            )
        if (arm[np.isin(values, fits)] == 0).any():
            raise InputError("treated and control name the same arm.")
        arm[np.isin(values, fits)] = side
    others = np.isnan(arm) & ~np.isnan(values)
    if roles.treated is None or roles.control is None:
        if len(np.unique(values[others])) != 1:
            raise InputError(
                f"The treatment {name!r} holds {listing(labels.values())}. Give both --treated and "
                "--control (treated= and control=)."
            )
        arm[others] = roles.treated is None
    elif others.any():
        unused = [labels[value] for value in np.unique(values[others])]
        warn(f"Left out {others.sum():,} rows in other arms of {name!r}: {listing(unused)}.")
    return arm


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
    spellings = [*_YES_NO, ("test", "train")]
    marks = (
        cells.values
        if cells.kind == "number"
        else _as_codes(raw, given if isinstance(given, str) else "", cells, spellings)
    )
    if marks is None or not np.isin(marks, (0, 1)).all() or np.ptp(marks) == 0:
        raise InputError(
            "train must be 1 for training rows and 0 for held-out rows, with both present."
        )
    return marks == 1
