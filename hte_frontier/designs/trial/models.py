"""Predictions of an outcome that cannot be negative, whose mean may vary many times over."""

from __future__ import annotations

import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import PoissonRegressor

from ...base.arrays import sampled_rows
from ...base.matrices import Matrix, for_each_row, mapped, taken
from ...errors import library
from ...learners.standardizing import Tails

_ROWS = 20_000  # for one fit; more only cost time
_LEAST_MEAN = 0.02  # of everyone's, which keeps a prediction's logarithm finite
_MIXES = np.linspace(0, 1, 11)


def log_linear_blend(
    features: Matrix,
    outcome: np.ndarray,
    additive: np.ndarray,
    fold: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """The mix of the `additive` predictions and a Poisson regression's that has the least Poisson
    deviance. Both are cross-fitted.

    An additive model errs as much where the mean is small as where it is large, and so drowns the
    groups with small means. The regression's ridge penalty is that of a prior under which all the
    features together move the log mean by about 1.
    """
    mean = float(np.average(outcome, weights=weights))
    target = outcome / mean
    additive = np.maximum(additive / mean, _LEAST_MEAN)
    tails = Tails(features[sampled_rows(len(target), _ROWS)])
    dispersion = np.mean((target - additive) ** 2)
    predicted = np.ones(len(target))
    for left_out in np.unique(fold):
        rows = np.flatnonzero(fold != left_out)
        rows = rows[sampled_rows(len(rows), _ROWS)]
        if not target[rows].any():
            continue
        penalty = max(dispersion, 1e-3) * features.shape[1] / len(rows)
        model = PoissonRegressor(alpha=penalty, solver="newton-cholesky")
        with library("The Poisson regression", "Name fewer covariates."), warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # the mix judges its predictions
            model.fit(tails.standard(features[rows]), target[rows], weights[rows])
        standard = mapped(taken(features, fold == left_out), tails.standard)
        predicted[fold == left_out] = for_each_row(standard, model.predict)
    predicted = predicted.clip(_LEAST_MEAN, target.max())
    mixes = (additive + share * (predicted - additive) for share in _MIXES)
    return mean * min(mixes, key=lambda mix: weights @ (mix - target * np.log(mix)))
