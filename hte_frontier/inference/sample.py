"""Rows of an experiment and its design, as the estimators need them."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from .blocks import Blocks
from .regression import means_by

_SKEWED = 0.4


@dataclass(frozen=True)
class Sample:
    """One entry a row in each array.

    `propensity` is each row's chance of treatment under the design. It reweights a difference in
    means only where `unequal` says that it varies in a way that `strata` do not capture.
    With `scores` (doubly robust ones), an effect is their mean and not a difference in means.
    `adjustment` is taken off the outcome before the arms are compared.
    """

    outcome: np.ndarray
    treated: np.ndarray
    propensity: np.ndarray
    unequal: bool = False
    weights: np.ndarray | None = None
    cluster: np.ndarray | None = None
    strata: np.ndarray | None = None
    adjustment: np.ndarray | None = None
    scores: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.outcome)

    def take(self, rows: np.ndarray) -> Sample:
        """The given rows alone."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{k: v[rows] for k, v in values.items() if isinstance(v, np.ndarray)})

    @cached_property
    def units(self) -> np.ndarray:
        """The independent unit, a cluster or else a row, that each row belongs to, from 0 up."""
        if self.cluster is None:
            return np.arange(len(self))
        return np.unique(self.cluster, return_inverse=True)[1]

    @cached_property
    def n_units(self) -> int:
        return int(self.units.max(initial=-1)) + 1

    @cached_property
    def assigned(self) -> np.ndarray:
        """What treatment was assigned to: the clusters if none has both arms, or else the rows."""
        whole = np.isin(means_by(self.units, self.treated), (0, 1)).all()
        return self.units if whole else np.arange(len(self))

    @cached_property
    def assignment(self) -> tuple[np.ndarray, np.ndarray]:
        """For each of `assigned`: its chance of treatment, whatever its weight, and its arm."""
        treated = means_by(self.assigned, self.treated)
        if self.unequal:
            return means_by(self.assigned, self.propensity), treated == 1
        chance = np.full(len(treated), treated.mean())
        if self.blocks is not None:
            counts = self.blocks.counts
            shares = np.where(self.blocks.two_armed, counts[:, 1] / counts.sum(axis=1), chance[0])
            chance = means_by(self.assigned, shares[self.blocks.stratum])
        return chance, treated == 1

    @cached_property
    def blocks(self) -> Blocks | None:
        if self.strata is None:
            return None
        return Blocks(self.strata, self.treated, self.row_weights, self.assigned, self.units)

    @cached_property
    def terms(self) -> np.ndarray:
        """Labels each row's term of a variance: its pooled stratum, or else its unit."""
        if self.blocks is None or self.blocks.crossed:
            return self.units
        stratum = self.blocks.stratum
        return np.where(self.blocks.pooled[stratum], self.n_units + stratum, self.units)

    def by_unit(self, parts: np.ndarray) -> np.ndarray:
        """Rows' parts of an error as independent terms, one a unit."""
        if self.blocks is not None:
            parts = self.blocks.joined(parts, self.blocks.pooled)
        return np.bincount(self.units, parts, self.n_units)

    def centred(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Values less their weighted mean in the row's stratum, or overall without strata."""
        stratum = np.zeros(len(self), dtype=int) if self.blocks is None else self.blocks.stratum
        return values - means_by(stratum, values, weights)[stratum]

    @cached_property
    def skewed(self) -> bool:
        """Whether the response is clearly lopsided, within arms and strata."""
        residuals = self.centred(self.response, self.row_weights)
        residuals -= means_by(self.treated * 1, residuals)[self.treated * 1]
        return bool(abs(np.mean((residuals / (residuals.std() or 1.0)) ** 3)) > _SKEWED)

    @cached_property
    def row_weights(self) -> np.ndarray:
        return np.ones(len(self)) if self.weights is None else self.weights

    @cached_property
    def inverse_chances(self) -> np.ndarray:
        """One over the chance of the arm that each row got."""
        return 1 / np.where(self.treated, self.propensity, 1 - self.propensity)

    @cached_property
    def response(self) -> np.ndarray:
        return self.outcome if self.adjustment is None else self.outcome - self.adjustment


def doubly_robust_scores(sample: Sample, untreated: np.ndarray, treated: np.ndarray) -> np.ndarray:
    """AIPW scores from each row's predicted outcome without and with treatment."""
    residuals = sample.outcome - np.where(sample.treated, treated, untreated)
    if sample.blocks is not None:
        residuals = residuals - sample.blocks.levels(residuals, 0.0)
    return (
        treated - untreated + np.where(sample.treated, 1, -1) * residuals * sample.inverse_chances
    )
