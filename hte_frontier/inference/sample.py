"""Rows of an experiment and its design, as the estimators need them."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np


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
    residuals = np.where(sample.treated, sample.outcome - treated, untreated - sample.outcome)
    return treated - untreated + residuals * sample.inverse_chances
