"""Capping extreme residuals for the forest, unless the effect's variation lies among them."""

from __future__ import annotations

from collections.abc import Callable
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..base.matrices import Matrix, columns_of
from ..learners.adjustment import Adjustment
from ..study.sample import Sample
from .protocol import ForestSettings

# In standard deviations of the residuals. A lower cap removes more noise, and more of any effect
# that lies in the tail. About 1% of normal residuals exceed this one.
_CAP = 2.5
_FEW_VALUES = 10  # an outcome with no more has no tail
_TEST_SIZE = 0.05  # the chance, over all features, of withholding a harmless cap


class Capped(NamedTuple):
    """The outcome for the forest, what its ITEs then lack on average, and words for the record."""

    outcome: np.ndarray
    shift: float = 0.0
    note: str = ""


def forest_outcome(
    training: Adjustment,
    settings: ForestSettings,
    features: Matrix | None,
    pilot: Callable[[], np.ndarray],
) -> Capped:
    """The outcome, capped if the settings and the data call for it. Only then is `pilot` asked for
    a small forest's ITEs. `features` are the forest's, if they are not the other models'."""
    sample = training.sample
    mode = settings.cap or ("never" if settings.min_leaf else "auto")
    if mode == "never" or len(pd.unique(sample.outcome)) <= _FEW_VALUES:
        return Capped(sample.outcome)
    features = training.features if features is None else features
    return capped(sample, training.expected_outcome, pilot(), features, always=mode == "always")


def capped(
    sample: Sample, expected: np.ndarray, pilot: np.ndarray, features: Matrix, *, always: bool
) -> Capped:
    """Winsorize the residuals r = Y - E[Y | X] - pilot (W - e), since a few huge outcomes would
    otherwise choose the splits.

    Residuals are taken around the pilot's ITEs, so a large effect is no outlier. `shift` is the
    average effect that the cap removes: the regression of the excess over the cap on W - e.
    """
    outcome = sample.outcome
    weights = sample.row_weights
    treatment_residual = sample.treated - sample.propensity
    residuals = outcome - expected - pilot * treatment_residual
    excess = residuals - residuals.clip(-_CAP * residuals.std(), _CAP * residuals.std())
    if not excess.any():
        return Capped(outcome)
    shift = np.sum(weights * excess * treatment_residual) / np.sum(weights * treatment_residual**2)
    tail_scores = weights * treatment_residual * (excess - shift * treatment_residual)
    if not always and _tail_effect_varies(sample, tail_scores, features, pilot):
        return Capped(outcome, note="residuals not capped, as the effect varies in their tail")
    note = f"{np.count_nonzero(excess):,} extreme residuals capped for the forest alone"
    return Capped(outcome - excess, float(shift), note)


def _tail_effect_varies(
    sample: Sample, tail_scores: np.ndarray, features: Matrix, pilot: np.ndarray
) -> bool:
    """Whether the effect that a cap would take off rises or falls with any feature, or with
    the pilot's ITEs.

    For each feature x this is a score test: sum tail_scores (x - mean x) over its cluster-robust
    standard error, against a two-sided Bonferroni critical value.
    """
    critical_value = -special.ndtri(_TEST_SIZE / 2 / (features.shape[1] + 1))
    shares = sample.row_weights / sample.row_weights.sum()
    for feature in chain(columns_of(features), [pilot]):
        influence = tail_scores * (feature - shares @ feature)
        if abs(influence.sum()) > critical_value * np.linalg.norm(sample.by_unit(influence)):
            return True
    return False
