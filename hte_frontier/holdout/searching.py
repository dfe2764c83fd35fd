"""The frontier's search, on a forest's ITEs or on supplied ones; and a second, small frontier on
the columns that the ITEs vary with.

To reach a given size, the whole frontier trims or pads a group by whatever column the ITEs' noise
favours. A reader takes such a condition for a finding. Rule sets from this frontier have none.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from sklearn.tree import DecisionTreeRegressor

from ..base import progress
from ..base.arrays import means_by, sampled_rows
from ..base.options import SearchOptions
from ..forests.categories import level_scores
from ..rules.conditions import ConditionSet, Refinements
from ..rules.matching import Rows
from ..search.allowed import conditions_for, fairness_group
from ..search.frontier import search_points
from ..search.points import Points
from ..study.provenance import plain
from ..study.study import Study
from ..study.supplied import SuppliedEffects

# Of the ITEs' variance. Columns that bear on nothing mostly took 1% or 2% on the tuning draws, and
# at 5% real but weak causes were lost.
_LEAST_IMPORTANCE = 0.03
# Enough leaves to account for nearly all of the ITEs' variance, and enough rows to fit them.
_LEAVES = 256
_LEAST_LEAF = 5
_ROWS = 20_000
_EFFORT = 0.2  # of the whole search's, since there are few columns


def search(
    conditions: ConditionSet,
    ite: np.ndarray,
    weights: np.ndarray,
    group: np.ndarray | None,
    options: SearchOptions,
    cost: np.ndarray | None = None,
) -> Points:
    """The frontier's points, with their options as a saved result holds them."""
    points = search_points(conditions, ite, weights, group=group, options=options, cost=cost)
    return replace(points, options=plain(points.options))


def supplied_conditions(table: SuppliedEffects, options: SearchOptions) -> ConditionSet:
    """The conditions for a search on supplied effects, which may take a category's levels in
    sets."""
    by_level = level_scores(table.covariates, options.sign * table.ite, table.weights)
    return conditions_for(table.covariates, options, table.raw, Refinements(by_level))


def search_supplied(table: SuppliedEffects, options: SearchOptions) -> Points:
    group = fairness_group(Rows(table.raw).masks, options)
    return search(supplied_conditions(table, options), table.ite, table.weights, group, options)


def relevant_columns(
    study: Study, conditions: ConditionSet, ite: np.ndarray, weights: np.ndarray
) -> list[str]:
    """The columns whose splits take at least _LEAST_IMPORTANCE of a regression tree's fit to the
    ITEs. A category's levels are put in the order of their means."""
    names = list(dict.fromkeys(condition.column for condition in conditions.conditions))
    rows = sampled_rows(len(ite), _ROWS)
    ite = ite[rows] / (np.abs(ite).max() or 1.0)
    weights = weights[rows]
    features = []
    for name, column in zip(names, dict.fromkeys(conditions.column.tolist()), strict=True):
        codes = conditions.codes[rows, column].astype(np.intp)
        cells = study.covariates.cells[name]
        if cells.kind == "category" and not cells.ordered:
            codes = np.argsort(np.argsort(means_by(codes, ite, weights), kind="stable"))[codes]
        features.append(codes)
    tree = DecisionTreeRegressor(
        max_leaf_nodes=_LEAVES, min_samples_leaf=_LEAST_LEAF, random_state=0
    )
    # Centred, so that equal ITEs leave no rounding error to be split.
    tree.fit(np.column_stack(features), ite - np.average(ite, weights=weights), weights)
    return [names[j] for j in np.flatnonzero(tree.feature_importances_ >= _LEAST_IMPORTANCE)]


def relevant_frontier(
    study: Study,
    conditions: ConditionSet,
    ite: np.ndarray,
    fair_to: np.ndarray | None,
    options: SearchOptions,
) -> Points | None:
    """The frontier on the relevant columns; None if every column is relevant, or none is."""
    kept = conditions.on(relevant_columns(study, conditions, study.per_cost(ite), study.spending))
    if len(kept) in (0, len(conditions)):
        return None
    lighter = replace(options, effort=max(_EFFORT * options.effort, 0.001))
    with progress.showing(None):
        weights = study.sample.row_weights
        return search(kept, ite, weights, group=fair_to, options=lighter, cost=study.cost)
