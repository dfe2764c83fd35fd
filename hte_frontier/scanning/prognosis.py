"""What predicts the outcome, since that is the likeliest to change the effect too.

These choices are made on the rows that are then tested. They cost the tests nothing, because each
arm is weighted by one over its variance: an estimate of a covariate's main effect is then
uncorrelated with that of its interaction, however the arms' spreads differ.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base.arrays import sampled_rows
from ..base.matrices import Matrix
from ..inference.scores import Scores
from ..inference.stepwise import predictors

FOR_PROGNOSTIC = 0.5  # of the prior weight; no covariate loses more than half of an even share
_ROWS = 50_000  # enough to find what predicts well


class Prognosis(NamedTuple):
    """Each covariate's prior weight, and each row's predicted outcome, less the mean."""

    weights: dict[str, float]
    predicted: np.ndarray


def prognosis(
    features: Matrix, owners: Sequence[str], outcome: np.ndarray, scores: Scores
) -> Prognosis:
    """`features` are centred, and `outcome` is net of the average effect.

    Half of the prior weight is spread evenly, and half over the covariates that forward selection
    finds to predict the outcome. Norms under 1e-9 are rounding error.
    """
    rows = sampled_rows(len(outcome), _ROWS)
    root = np.sqrt(scores.precisions[rows])
    regressors = features[rows] * root[:, None]
    target = outcome[rows] / (np.abs(outcome[rows]).max() or 1.0) * root
    norms = np.linalg.norm(regressors, axis=0)
    real = np.flatnonzero(norms > 1e-9)
    weights = dict.fromkeys(owners, 1 / len(set(owners)))
    if not (len(real) and np.linalg.norm(target) > 1e-9):
        return Prognosis(weights, np.zeros(len(outcome)))
    regressors, target = regressors[:, real] / norms[real], target / np.linalg.norm(target)
    if chosen := {owners[index] for index in real[predictors(regressors, target)]}:
        weights = {
            name: (1 - FOR_PROGNOSTIC) * even + FOR_PROGNOSTIC * (name in chosen) / len(chosen)
            for name, even in weights.items()
        }
    return Prognosis(
        weights,
        _leave_out_prediction(features, real, norms, regressors, target, scores.cluster, rows),
    )


def _leave_out_prediction(
    features: Matrix,
    real: np.ndarray,
    norms: np.ndarray,
    regressors: np.ndarray,
    target: np.ndarray,
    cluster: np.ndarray,
    rows: np.ndarray,
) -> np.ndarray:
    """A ridge prediction to which no outcome of the row's variance cluster contributes (Abadie,
    Chingos and West 2018). The penalty is worth one row for each feature."""
    gram = regressors.T @ regressors + np.eye(len(real)) * len(real) / len(regressors)
    contributions = np.linalg.solve(gram, regressors.T * target)
    predicted = np.zeros(len(cluster))
    for index, by_row in zip(real, contributions, strict=True):
        slopes = by_row.sum() - np.bincount(cluster[rows], by_row, cluster.max() + 1)
        predicted += features[:, index] * (slopes / norms[index])[cluster]
    return predicted
