"""How the size of the noise follows the covariates."""

from __future__ import annotations

import numpy as np

from ..base.arrays import means_by, sampled_rows
from ..base.matrices import Matrix, for_each_row
from ..inference.stepwise import predictors

_ROWS = 20_000  # enough to see any difference that matters
# The chi-square from which spreads are taken to differ. A group that misses a rare outcome's events
# by luck must come nowhere near it.
_CLEAR = 50
_MOST_BINS, _ROWS_A_BIN = 10, 100  # a variance from fewer rows would be rough
_LEAST_VARIANCE = 0.04  # of the mean, so that no row is taken to be all but free of noise


def relative_spreads(features: Matrix, squares: np.ndarray) -> np.ndarray | float:
    """Each row's standard deviation over everyone's, from its squared residual; or 1 for all.

    A regression of the squares' logarithm orders the rows, and the squares are averaged in bins of
    that order.
    """
    if not squares.mean() > 0:
        return 1.0
    rows, squares = sampled_rows(len(squares), _ROWS), squares / squares.mean()
    target, regressors = np.log(squares[rows] + _LEAST_VARIANCE), features[rows]
    target, regressors = target - target.mean(), regressors - regressors.mean(axis=0)
    chosen = predictors(regressors, target)
    slopes = np.linalg.lstsq(regressors[:, chosen], target, rcond=None)[0]
    fitted = regressors[:, chosen] @ slopes
    if not len(rows) * (fitted @ fitted) > _CLEAR * (target @ target):
        return 1.0
    # Rounded, so that rows with the same covariates share a bin.
    index = for_each_row(features, lambda block: block[:, chosen] @ slopes).round(9)
    count = min(len(squares) // _ROWS_A_BIN + 1, _MOST_BINS)
    place = np.searchsorted(np.quantile(index, np.arange(1, count) / count, method="lower"), index)
    return np.sqrt(np.maximum(means_by(place, squares), _LEAST_VARIANCE))[place]
