"""Forward selection of the features that predict a target."""

from __future__ import annotations

import warnings

import numpy as np
from sklearn.linear_model import orthogonal_mp_gram

_MOST_PREDICTORS = 30  # only bounds the time
# The usual rule of thumb against overfitting a regression.
_ROWS_PER_PREDICTOR = 10


def predictors(features: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The indices of the features chosen, in a regression without an intercept.

    The path is orthogonal matching pursuit's. Each feature must raise the likelihood-ratio
    chi-square by 2 + ln(number of features): Akaike's (1974) penalty, and an allowance for the
    search. Norms and residuals below the small floors are rounding error.
    """
    norms = np.linalg.norm(features, axis=0)
    size = np.linalg.norm(target)
    real = np.flatnonzero(norms > 1e-9)
    most = min(_MOST_PREDICTORS, len(real), len(target) // _ROWS_PER_PREDICTOR)
    if not (most and size):
        return real[:0]
    regressors = features[:, real] / norms[real]
    gram = regressors.T @ regressors
    products = regressors.T @ (target / size)
    with warnings.catch_warnings():
        # It ends early where the features that are left are collinear with those chosen.
        warnings.filterwarnings("ignore", "Orthogonal matching pursuit ended prematurely")
        path = orthogonal_mp_gram(gram, products, n_nonzero_coefs=most, return_path=True)
    no_features = np.zeros((len(real), 1))
    slopes = np.hstack([no_features, path.reshape(len(real), -1)])  # (features, steps)
    unexplained = np.maximum(1 - products @ slopes, 1e-12)
    penalties = (2 + np.log(len(real))) * np.arange(len(unexplained))
    best = np.argmin(len(target) * np.log(unexplained) + penalties)
    return real[slopes[:, best] != 0]
