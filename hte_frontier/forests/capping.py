"""Capping extreme residuals for the forest, unless the effect's variation lies among them."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import chain

import numpy as np
import pandas as pd
from scipy import special

from ..base.matrices import Matrix, columns_of
from ..study.allocation import Allocation
from .protocol import ForestData, ForestSettings

# In standard deviations of the residuals. A lower cap removes more noise, and more of any effect
# that lies in the tail. About 1% of normal residuals exceed this one.
_CAP = 2.5
_FEW_VALUES = 10  # a target with no more has no tail
_TEST_SIZE = 0.05  # the chance, over all features, of withholding a harmless cap


@dataclass(frozen=True)
class Capped:
    """The target for the forest, what its ITEs then lack on average, and words for the record."""

    target: np.ndarray
    shift: float = 0.0
    notes: tuple[str, ...] = ()


def may_cap(data: ForestData, settings: ForestSettings) -> bool:
    """Whether the settings and the target call for `capped`, which needs a pilot forest."""
    default = "never" if settings.min_leaf else "auto"
    return (settings.cap or default) != "never" and len(pd.unique(data.target)) > _FEW_VALUES


def capped(
    data: ForestData, settings: ForestSettings, pilot: np.ndarray, features: Matrix
) -> Capped:
    """Winsorize the residuals around a `pilot` forest's ITEs, since a few huge outcomes would
    otherwise choose the splits. A large effect is then no outlier.

    `shift` is the average effect that the cap removes: the regression of the excess over the cap on
    the treatment's residual.
    """
    weights = data.allocation.row_weights
    treatment_residual = data.treatment_residual
    residuals = data.target - data.expected - pilot * treatment_residual
    cap = _CAP * residuals.std()
    excess = residuals - residuals.clip(-cap, cap)
    if not excess.any():
        return Capped(data.target)
    shift = np.sum(weights * excess * treatment_residual) / np.sum(weights * treatment_residual**2)
    tail_scores = weights * treatment_residual * (excess - shift * treatment_residual)
    forced = settings.cap == "always"
    if not forced and _tail_effect_varies(data.allocation, tail_scores, features, pilot):
        note = "residuals not capped, as the effect varies in their tail"
        return Capped(data.target, notes=(note,))
    note = f"{np.count_nonzero(excess):,} extreme residuals capped for the forest alone"
    return Capped(data.target - excess, float(shift), notes=(note,))


def _tail_effect_varies(
    allocation: Allocation, tail_scores: np.ndarray, features: Matrix, pilot: np.ndarray
) -> bool:
    """Whether the effect that a cap would take off rises or falls with any feature, or with
    the pilot's ITEs.

    For each feature x this is a score test: sum tail_scores (x - mean x) over its cluster-robust
    standard error, against a two-sided Bonferroni critical value.
    """
    critical_value = -special.ndtri(_TEST_SIZE / 2 / (features.shape[1] + 1))
    shares = allocation.row_weights / allocation.row_weights.sum()
    for feature in chain(columns_of(features), [pilot]):
        influence = tail_scores * (feature - shares @ feature)
        if abs(influence.sum()) > critical_value * np.linalg.norm(allocation.by_unit(influence)):
            return True
    return False
