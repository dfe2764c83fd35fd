"""Fixed effects for categories with many small levels that are not the strata.

A penalized regression shrinks so many dummies towards 0, and every other slope with them. What it
misses is then left in the residuals of both the outcome and the treatment, which biases AIPW. A
level's leave-out mean is noisier, but has no such bias.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy

from ..rules.cells import Columns
from ..study.sample import Sample
from ..study.small_levels import level_codes
from .tails import Tails


class FixedEffects:
    """The weighted least squares regression of the outcome on the treatment, the `features` and a
    dummy for every level of the `names`.

    A row's *offset* is, summed over those categories, the mean partial residual of the other
    assignment units in its level. `offsets` has them for the rows learned from.
    """

    def __init__(
        self, covariates: Columns, names: Sequence[str], features: np.ndarray, sample: Sample
    ) -> None:
        self._labels = {name: covariates.cells[name].levels for name in names}
        self._tails = Tails(features)
        levels, regressors = self._levels(covariates), self._regressors(features, sample)
        rows, root = np.arange(len(sample)), np.sqrt(sample.row_weights)
        dummies = [scipy.sparse.csr_array((root, (rows, level))) for level in levels]
        design = scipy.sparse.hstack(
            [scipy.sparse.csr_array(regressors * root[:, None]), *dummies]
        ).tocsr()
        # Columns of one length, so that the iterations converge in a few dozen steps.
        norms = np.sqrt(design.multiply(design).sum(axis=0))
        norms[norms == 0] = 1.0
        self._mean = float(np.average(sample.outcome, weights=sample.row_weights))
        target = (sample.outcome - self._mean) * root
        solution = scipy.sparse.linalg.lsqr(
            design.multiply(1 / norms).tocsr(), target, atol=1e-10, btol=1e-10
        )[0]
        ends = np.cumsum([regressors.shape[1], *(level.max() + 1 for level in levels)])
        self._slopes, *self._effects = np.split(solution / norms, ends[:-1])
        self._totals = [
            (np.bincount(level, sample.row_weights * partial), np.bincount(level, root**2))
            for level, partial in zip(
                levels, self._partial_residuals(levels, regressors, sample), strict=True
            )
        ]
        self.offsets = self._leave_out_means(levels, regressors, sample, with_training=False)

    def of(self, covariates: Columns, features: np.ndarray, sample: Sample) -> np.ndarray:
        """The offsets of other rows. As with strata, their means take in each other's residuals,
        since a level may have no rows among those learned from."""
        given = self._levels(covariates), self._regressors(features, sample), sample
        return self._leave_out_means(*given, with_training=True)

    def _levels(self, covariates: Columns) -> list[np.ndarray]:
        """For each category: 0 for a missing cell, then the levels learned from, then new ones."""
        levels = []
        for name, known in self._labels.items():
            cells = covariates.cells[name]
            number = {label: i for i, label in enumerate(dict.fromkeys([*known, *cells.levels]), 1)}
            levels.append(np.array([0, *map(number.get, cells.levels)])[level_codes(cells)])
        return levels

    def _regressors(self, features: np.ndarray, sample: Sample) -> np.ndarray:
        standard, amounts = self._tails.standard(features), self._tails.amounts(features)
        return np.column_stack([np.ones(len(sample)), sample.treated, standard, amounts])

    def _partial_residuals(
        self, levels: list[np.ndarray], regressors: np.ndarray, sample: Sample
    ) -> list[np.ndarray]:
        """For each category, the outcome net of all of the regression but that category."""
        fitted = [_at(values, level) for values, level in zip(self._effects, levels, strict=True)]
        residuals = sample.outcome - self._mean - regressors @ self._slopes - np.sum(fitted, axis=0)
        return [residuals + of_category for of_category in fitted]

    def _leave_out_means(
        self, levels: list[np.ndarray], regressors: np.ndarray, sample: Sample, with_training: bool
    ) -> np.ndarray:
        offsets, weights = np.zeros(len(sample)), sample.row_weights
        partials = self._partial_residuals(levels, regressors, sample)
        for level, partial, totals in zip(levels, partials, self._totals, strict=True):
            unit = np.unique(level + (level.max() + 1) * sample.assigned, return_inverse=True)[1]
            above, below = (
                np.bincount(level, values)[level]
                - np.bincount(unit, values)[unit]
                + with_training * _at(total, level)
                for values, total in zip((weights * partial, weights), totals, strict=True)
            )
            # A level of one unit has no others, and gets the mean of all levels.
            alone = below < 1e-9 * weights
            usual = totals[0].sum() / totals[1].sum()
            offsets += np.where(alone, 0.0, above / np.where(alone, 1.0, below) - usual)
        return offsets


def _at(by_level: np.ndarray, level: np.ndarray) -> np.ndarray:
    """0 for a level that was not learned from."""
    return np.append(by_level, 0.0)[np.minimum(level, len(by_level))]
