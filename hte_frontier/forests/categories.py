"""Categories whose levels differ in their effects: the test of that, the order of their levels, and
each level's effect as a number that a tree can cut."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from ..base.arrays import means_by
from ..rules.cells import Cells, Columns
from .protocol import ForestData

# Stricter than the usual 5%, since each category is tested: fewer false alarms, at the cost of
# missing slight differences.
_SIZE = 0.01

_LEAST_LEVELS = 4  # with fewer, = and != name every set


def levels_differ(
    level: np.ndarray, values: np.ndarray, weights: np.ndarray, units: np.ndarray
) -> bool:
    """A chi-square test of sum over levels of total^2 / variance, on (levels - 1) degrees of
    freedom.

    A level's total is of the weighted, centred values, and its variance is the sum of its units'
    squared totals. That keeps a level of one unit, or of one huge value, from counting for much.
    """
    deviations = weights * (values - np.average(values, weights=weights))
    count = level.max() + 1
    keys, cell = np.unique(units * count + level, return_inverse=True)
    sums = np.bincount(cell, deviations)
    totals = np.bincount(keys % count, sums)
    squares = np.bincount(keys % count, sums**2)
    # A level whose variance is rounding error is left out.
    seen = squares > 1e-20 * np.sum((weights * values) ** 2)
    if seen.sum() < 2:
        return False
    return bool(special.chdtrc(seen.sum() - 1, np.sum(totals[seen] ** 2 / squares[seen])) < _SIZE)


def heterogeneous_categories(
    covariates: Columns, effects: np.ndarray, weights: np.ndarray, units: np.ndarray
) -> Iterator[tuple[str, Cells, np.ndarray]]:
    """Each such column's name, its cells, and its rows' levels (the last for a missing cell).

    The best of a category's many sets fits noise far better than one cut does, so `effects`, a
    measure of each row's, must differ between the levels beyond chance.
    """
    for name, cells in covariates.cells.items():
        if cells.kind == "category" and not cells.ordered and len(cells.levels) >= _LEAST_LEVELS:
            level = np.nan_to_num(cells.values, nan=len(cells.levels)).astype(np.intp)
            if levels_differ(level, effects, weights, units):
                yield name, cells, level


def level_scores(
    covariates: Columns,
    gains: np.ndarray,
    weights: np.ndarray,
    evidence: tuple[np.ndarray, np.ndarray] | None = None,
) -> dict[str, np.ndarray]:
    """For each category whose levels differ, its levels' mean gains. The best set of any size holds
    the best levels, so sets need only follow this order.

    `evidence` is each row's observed effect and its unit; without it the gains are taken as data.
    """
    effects, units = evidence or (gains, np.arange(len(gains)))
    return {
        name: means_by(level, gains, weights)
        for name, _, level in heterogeneous_categories(covariates, effects, weights, units)
    }


class _LevelMeans(NamedTuple):
    by_label: dict[float | str, float]
    of_missing: float


class LevelEffects:
    """A column for each category whose levels differ in their effects.

    On dummies a tree can only peel levels off one at a time, each too small to be worth a split.
    `training` (rows, such categories) has each row's level's mean score in the other folds, shrunk
    to the ATE.
    """

    def __init__(self, data: ForestData) -> None:
        weights = data.allocation.row_weights / data.allocation.row_weights.mean()
        scores = data.scores - np.average(data.scores, weights=weights)
        variance = np.mean(weights * scores**2)
        self._means: dict[str, _LevelMeans] = {}
        columns = []
        for name, cells, level in heterogeneous_categories(
            data.covariates, scores, weights, data.allocation.variance_clusters
        ):
            shape = data.fold.max() + 1, len(cells.levels) + 1  # (folds, levels)
            cell = np.ravel_multi_index((data.fold, level), shape)
            sums = np.bincount(cell, weights * scores, math.prod(shape)).reshape(shape)
            sizes = np.bincount(cell, weights, math.prod(shape)).reshape(shape)
            total = sums.sum(axis=0)
            size = sizes.sum(axis=0)
            prior = _prior_size(total[size > 0], size[size > 0], variance)
            in_other_folds = (total - sums) / (size - sizes + prior)
            columns.append(in_other_folds[data.fold, level])
            means = total / (size + prior)
            by_label = dict(zip(cells.levels, means[:-1], strict=True))
            self._means[name] = _LevelMeans(by_label, of_missing=means[-1])
        self.training = np.reshape(columns, (len(columns), len(data))).T

    def of(self, covariates: Columns) -> np.ndarray:
        """The same columns for new rows. A new level gets the ATE."""
        columns = []
        for name, means in self._means.items():
            cells = covariates.cells[name]
            of_levels = [means.by_label.get(label, 0.0) for label in cells.levels]
            known = np.append(of_levels, means.of_missing)
            columns.append(known[np.nan_to_num(cells.values, nan=-1).astype(np.intp)])
        return np.reshape(columns, (len(columns), len(covariates))).T


def _prior_size(totals: np.ndarray, sizes: np.ndarray, variance: float) -> float:
    """The k in a level's empirical Bayes mean, total / (size + k) (Efron and Morris 1973).

    k is the variance within levels over the method-of-moments variance between them, and at most
    the number of rows.
    """
    between = (np.sum(totals**2 / sizes) - (len(sizes) - 1) * variance) / sizes.sum()
    return float(variance / max(between, variance / sizes.sum()))
