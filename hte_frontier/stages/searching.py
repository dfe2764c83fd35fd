"""The conditions that the options allow, and the search over them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ..base.frames import match_columns
from ..base.options import SearchOptions
from ..cate.level_sets import level_merits
from ..errors import InputError
from ..rules import RuleSet
from ..rules.cells import Columns
from ..rules.conditions import ConditionSet, Refinements, build_conditions
from ..rules.matching import Rows
from ..search.frontier import search_points
from ..search.points import Points
from ..study.supplied import Effects
from .provenance import plain


def conditions_for(
    covariates: Columns,
    options: SearchOptions,
    table: pd.DataFrame,
    refinements: Refinements | None = None,
) -> ConditionSet:
    """The conditions on those covariates that are not forbidden. `table` is the user's."""
    allowed = covariates.without(match_columns(table, options.forbid, "forbidden column"))
    if not allowed.cells:
        raise InputError("Every covariate is forbidden. Forbid fewer.")
    return build_conditions(
        allowed, n_cuts=options.n_cuts, refinements=refinements, n_jobs=options.n_jobs
    )


def fairness_group(
    masks: Callable[[Sequence[RuleSet]], np.ndarray], options: SearchOptions
) -> np.ndarray | None:
    """The rows of the group named by `fair_to`."""
    if options.fair_to is None:
        return None
    named = options.fair_to
    [group] = masks([named if isinstance(named, RuleSet) else RuleSet.parse(named)])
    if group.all() or not group.any():
        raise InputError(f"fair_to covers {'all' if group.any() else 'no'} rows. Name a part.")
    return group


def search(
    conditions: ConditionSet,
    ite: np.ndarray,
    weights: np.ndarray,
    group: np.ndarray | None,
    options: SearchOptions,
    cost: np.ndarray | None = None,
) -> Points:
    """The frontier's points, with their options as a saved result holds them."""
    points = search_points(conditions, ite, weights, group, options, cost)
    return replace(points, options=plain(points.options))


def supplied_conditions(table: Effects, options: SearchOptions) -> ConditionSet:
    """For a search on supplied effects, which may take a category's levels in sets."""
    merits = level_merits(table.covariates, options.sign * table.ite, table.weights)
    return conditions_for(table.covariates, options, table.raw, Refinements(merits))


def search_supplied(table: Effects, options: SearchOptions) -> Points:
    group = fairness_group(Rows(table.raw).masks, options)
    return search(supplied_conditions(table, options), table.ite, table.weights, group, options)
