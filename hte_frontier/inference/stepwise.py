"""Forward selection of the features that predict a target."""

from __future__ import annotations

import numpy as np

_MOST_PREDICTORS = 30  # only bounds the time
# The usual rule of thumb against overfitting a regression.
_ROWS_PER_PREDICTOR = 10


def predictors(features: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The indices of the features chosen, in a regression without an intercept.

    The path is orthogonal matching pursuit's. Each feature must raise the likelihood-ratio
    chi-square by 2 + ln(number of features): Akaike's (1974) penalty, and an allowance for the
    search. Norms and residuals below the small floors are rounding error.
    """
    norms, size = np.linalg.norm(features, axis=0), np.linalg.norm(target)
    real = np.flatnonzero(norms > 1e-9)
    most = min(_MOST_PREDICTORS, len(real), len(target) // _ROWS_PER_PREDICTOR)
    if not (most and size):
        return real[:0]
    regressors = features[:, real] / norms[real]
    gram, products = regressors.T @ regressors, regressors.T @ (target / size)
    chosen: list[int] = []
    left, unexplained = products, [1.0]
    for _ in range(most):
        best = int(np.abs(left).round(12).argmax())  # so that rounding error breaks no tie
        if abs(left[best]) < 1e-7:
            break
        chosen.append(best)
        slopes = np.linalg.solve(gram[np.ix_(chosen, chosen)], products[chosen])
        left = products - gram[:, chosen] @ slopes
        unexplained.append(max(1 - products[chosen] @ slopes, 1e-12))
    penalties = (2 + np.log(len(real))) * np.arange(len(unexplained))
    return np.sort(real[chosen[: np.argmin(len(target) * np.log(unexplained) + penalties)]])
