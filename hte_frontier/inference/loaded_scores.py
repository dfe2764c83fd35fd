"""The scan's scores where each is a known loading times a residual, as in panels and at cutoffs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..base.arrays import means_by, ratio_or_zero
from ..base.matrices import Matrix
from ..study.sample import Sample
from .scores import Scores
from .variance_tree import tree_variances

_LEAST_LOADING = 1e-6  # of the greatest, so that a row that has no part can still be divided by


class Pooled(NamedTuple):
    """One entry a row. A group's sum of `values`, over its sum of `shares`, is its effect less
    everyone's.

    Attributes
    ----------
    loadings : the row's weight on its residual, signed so that an effect raises all of its arm.
    expected : the size that its loading would have on average, given its covariates.
    spreads : its residual's relative standard deviation.
    residuals : the values with the spread that fitting took from them.
    """

    values: np.ndarray
    shares: np.ndarray
    loadings: np.ndarray
    expected: np.ndarray
    spreads: np.ndarray | float
    residuals: np.ndarray


@dataclass(frozen=True, kw_only=True)
class LoadedScores(Scores):
    """`design_weights` are the loadings, which at a cutoff take both signs. `restored` is what the
    fit took from each value."""

    restored: np.ndarray
    expected: np.ndarray

    @classmethod
    def from_pooled(cls, pooled: Pooled, sample: Sample, features: Matrix) -> LoadedScores:
        unit = float(np.abs(pooled.values).max()) or 1.0
        loadings, expected = (
            np.where(np.abs(v) > (least := _LEAST_LOADING * np.abs(v).max()), v, least or 1.0)
            for v in (pooled.loadings, pooled.expected)
        )
        return cls(
            values=pooled.values / unit,
            unit=unit,
            weights=pooled.shares / pooled.shares.sum(),
            design_weights=loadings,
            arm=sample.treated.astype(np.intp),
            chance=np.full(len(sample), np.nan),  # `expected` serves in its place
            inflation=np.ones(len(sample)),
            cluster=sample.units,
            by_leaf=tree_variances(
                features, pooled.residuals / unit, np.abs(expected) * pooled.spreads
            ),
            spreads=pooled.spreads,
            expected=expected * np.linalg.norm(loadings) / np.linalg.norm(expected),
            restored=(pooled.residuals - pooled.values) / unit,
        )

    @cached_property
    def residuals(self) -> np.ndarray:
        return self.values + self.restored

    @cached_property
    def reassigned(self) -> np.ndarray:
        """Each row's squared residual at its expected loading, so that the many controls speak for
        a group's few treated rows. The noisier arm's are scaled down to the arms' mean."""
        squares, weights = (self.residuals / self.design_weights) ** 2, self.design_weights**2
        by_arm = means_by(self.arm, squares, weights)
        ratios = ratio_or_zero(np.average(squares, weights=weights), by_arm).clip(max=1)
        return squares * ratios[self.arm] * self.expected**2

    def net_of(self, mask: np.ndarray) -> Scores:
        """By least squares, since loadings of both signs can add up to nothing."""
        cell, loadings = 2 * mask + self.arm, self.design_weights
        means = means_by(cell, self.values / loadings, loadings**2)
        return replace(self, values=self.values - loadings * means[cell], by_leaf=0 * self.by_leaf)
