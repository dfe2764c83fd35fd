"""A table and its ITEs as what a search needs: covariates, conditions and a group to be fair to."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from . import progress
from .covariates import match_columns, read_covariates
from .errors import InputError
from .frames import as_frame, as_numbers, as_weights, find_column
from .level_sets import level_merits
from .options import SearchOptions
from .rules import RuleSet
from .rules.conditions import ConditionSet, Refinements, build_conditions


@dataclass(frozen=True)
class Effects:
    raw: pd.DataFrame
    covariates: pd.DataFrame
    ite: np.ndarray
    weights: np.ndarray

    def conditions(self, options: SearchOptions) -> ConditionSet:
        """For a search, which may take a category's levels in sets."""
        merits = level_merits(self.covariates, options.sign * self.ite, self.weights)
        return conditions_for(self.covariates, options, self.raw, Refinements(merits))


def read_effects(X: Any, ite: Any, weights: Any, **declared: Any) -> Effects:
    """The covariates, ITEs and weights of a call; a column named as either is no covariate."""
    frame = as_frame(X)
    if len(frame) < 2:
        raise InputError(f"The table has {len(frame)} rows; a search needs at least 2.")
    named = [find_column(frame, given) for given in (ite, weights) if isinstance(given, str)]
    effects, row_weights = as_numbers(ite, frame, "ite"), as_weights(weights, frame)
    covariates = read_covariates(frame.drop(columns=named), **declared)
    progress.show_readings(covariates.readings)
    return Effects(frame, covariates.frame, effects, row_weights)


def conditions_for(
    covariates: pd.DataFrame,
    options: SearchOptions,
    raw: pd.DataFrame,
    refinements: Refinements | None = None,
) -> ConditionSet:
    """The conditions on those covariates that are not forbidden."""
    forbidden = match_columns(raw, options.forbid, "forbidden column")
    allowed = covariates.drop(columns=forbidden, errors="ignore")
    if allowed.columns.empty:
        raise InputError("Every covariate is forbidden. Forbid fewer.")
    return build_conditions(allowed, n_cuts=options.n_cuts, refinements=refinements)


def fairness_group(frame: pd.DataFrame, options: SearchOptions) -> np.ndarray | None:
    """The rows of the group named by `fair_to`."""
    if options.fair_to is None:
        return None
    named = options.fair_to
    group = (named if isinstance(named, RuleSet) else RuleSet.parse(named)).covers(frame)
    if group.all() or not group.any():
        raise InputError(f"fair_to covers {'all' if group.any() else 'no'} rows. Name a part.")
    return group
