"""Fixed effects for categories with many small levels that are not the strata.

A penalized regression shrinks so many dummies towards 0, and every other slope with them. What it
misses is then left in the residuals of both the outcome and the treatment, which biases AIPW. A
level's leave-out mean is noisier, but has no such bias.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from ..base import matrices
from ..base.arrays import effective_count, sampled_rows
from ..base.matrices import Matrix, Selection
from ..rules.cells import Columns
from ..study.sample import Sample
from ..study.small_levels import level_codes
from .standardizing import Tails

# On each slope and dummy, in rows, which moves none that the data settle. Where covariates are
# collinear, as a total is with its parts, their rounding errors would otherwise be fitted with huge
# slopes, which cease to cancel in a new row that is clipped. A covariate that is constant within
# levels gets the slope of the levels' effects on it, so that offsets are net of it too.
_PENALTY = 0.01
# Levels of one unit form a level together from this many, by Kish's effective count. Fewer would
# pass their own effects to each other, which doubles the noise of two large clusters.
_LEAST_POOLED = 10


class _LevelTotals(NamedTuple):
    """For each level of a category: the sums of the weighted partial residuals, and of the
    weights."""

    residuals: np.ndarray
    weights: np.ndarray


class FixedEffects:
    """The weighted least squares regression of the outcome on the treatment, the `features` and a
    dummy for every level of the `names`.

    A row's *offset* is, summed over those categories, the mean partial residual of the other
    assignment units in its level. `offsets` has them for the rows learned from.
    """

    def __init__(
        self, covariates: Columns, names: Sequence[str], features: Matrix, sample: Sample
    ) -> None:
        self._labels = {name: covariates.cells[name].levels for name in names}
        self._tails = Tails(features[sampled_rows(len(sample), matrices.LONG)])
        levels = self._levels(covariates)
        regressors = self._regressors(features, sample)
        self._mean = float(np.average(sample.outcome, weights=sample.row_weights))
        weights = sample.row_weights
        self._slopes, self._effects = _least_squares(
            regressors, levels, sample.outcome - self._mean, weights
        )
        partials = self._partial_residuals(levels, regressors, sample)
        self._totals = [
            _LevelTotals(np.bincount(level, weights * partial), np.bincount(level, weights))
            for level, partial in zip(levels, partials, strict=True)
        ]
        self.offsets = self._leave_out_means(levels, partials, sample, with_training=False)

    def of(self, covariates: Columns, features: Matrix, sample: Sample) -> np.ndarray:
        """The offsets of other rows. As with strata, their means take in each other's residuals,
        since a level may have no rows among those learned from."""
        levels = self._levels(covariates)
        partials = self._partial_residuals(levels, self._regressors(features, sample), sample)
        return self._leave_out_means(levels, partials, sample, with_training=True)

    def _levels(self, covariates: Columns) -> list[np.ndarray]:
        """For each category: 0 for a missing cell, then the levels learned from, then new ones."""
        levels = []
        for name, known in self._labels.items():
            cells = covariates.cells[name]
            labels = dict.fromkeys([*known, *cells.levels])
            number = {label: i for i, label in enumerate(labels, start=1)}
            renumbered = np.array([0] + [number[label] for label in cells.levels])
            levels.append(renumbered[level_codes(cells)])
        return levels

    def _regressors(self, features: Matrix, sample: Sample) -> Matrix:
        def of_rows(rows: Selection) -> np.ndarray:
            block = features[rows]
            constant = np.ones(len(block))
            standard = self._tails.standard(block)
            amounts = self._tails.amounts(block)
            return np.column_stack([constant, sample.treated[rows], standard, amounts])

        return matrices.matrix_of(len(sample), of_rows)

    def _partial_residuals(
        self, levels: list[np.ndarray], regressors: Matrix, sample: Sample
    ) -> list[np.ndarray]:
        """For each category, the outcome net of all of the regression but that category."""
        fitted = [_at(values, level) for values, level in zip(self._effects, levels, strict=True)]
        residuals = sample.outcome - self._mean - regressors @ self._slopes - np.sum(fitted, axis=0)
        return [residuals + of_category for of_category in fitted]

    def _leave_out_means(
        self,
        levels: list[np.ndarray],
        partials: list[np.ndarray],
        sample: Sample,
        with_training: bool,
    ) -> np.ndarray:
        offsets = np.zeros(len(sample))
        for level, partial, totals in zip(levels, partials, self._totals, strict=True):
            means = _others_means(level, partial, sample, totals if with_training else None)
            # Only children, say, may differ from the rest. A row that is left without a mean
            # gets that of all levels.
            alone = np.isnan(means)
            sizes = np.bincount(level[alone], sample.row_weights[alone])
            if 0 < alone.sum() < len(alone) and round(effective_count(sizes)) >= _LEAST_POOLED:
                means[alone] = _others_means(alone.astype(int), partial, sample)[alone]
            offsets += np.nan_to_num(means - totals.residuals.sum() / totals.weights.sum())
        return offsets


def _others_means(
    level: np.ndarray,
    values: np.ndarray,
    sample: Sample,
    training: _LevelTotals | None = None,
) -> np.ndarray:
    """The weighted mean over the other assignment units in each row's level, and over any
    `training` rows in it; or NaN if there are none."""
    unit = np.unique(level + (level.max() + 1) * sample.assigned, return_inverse=True)[1]
    weights = sample.row_weights

    def of_others(terms: np.ndarray) -> np.ndarray:
        return np.bincount(level, terms)[level] - np.bincount(unit, terms)[unit]

    total = of_others(weights * values)
    weight = of_others(weights)
    if training is not None:
        total += _at(training.residuals, level)
        weight += _at(training.weights, level)
    return total / np.where(weight < 1e-9 * weights, np.nan, weight)


def _least_squares(
    regressors: Matrix, levels: list[np.ndarray], target: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, list[np.ndarray]]:
    """The regressors' slopes, of which the first is the intercept, and each category's effects.
    The normal equations take one pass over the rows, and are solved by conjugate gradients."""
    everyone = np.arange(len(target))
    marks = [scipy.sparse.csr_array((np.ones(len(target)), (everyone, level))) for level in levels]
    dummies = scipy.sparse.hstack(marks, format="csr")

    def products(rows: slice, block: np.ndarray) -> np.ndarray:
        weighted = np.column_stack([block, target[rows]]) * weights[rows, None]
        return np.vstack([block.T @ weighted, dummies[rows].T @ weighted])

    sums = matrices.summed(regressors, products)
    count = regressors.shape[1]
    among_dummies = dummies.T @ dummies.multiply(weights[:, None])
    gram = scipy.sparse.block_array(
        [[sums[:count, :-1], sums[count:, :-1].T], [sums[count:, :-1], among_dummies]]
    ).tocsr()
    gram += scipy.sparse.diags_array(_PENALTY * weights.mean() * (np.arange(gram.shape[0]) > 0))
    # Columns of one length, so that the iterations converge in a few dozen steps.
    norms = np.sqrt(gram.diagonal())
    scales = scipy.sparse.diags_array(1 / np.where(norms > 0, norms, 1.0))
    solution = scipy.sparse.linalg.cg(scales @ gram @ scales, scales @ sums[:, -1], rtol=1e-10)[0]
    slopes, effects = np.split(scales @ solution, [count])
    ends = np.cumsum([of_category.shape[1] for of_category in marks])
    return slopes, np.split(effects, ends[:-1])


def _at(by_level: np.ndarray, level: np.ndarray) -> np.ndarray:
    """0 for a level that was not learned from."""
    return np.append(by_level, 0.0)[np.minimum(level, len(by_level))]
