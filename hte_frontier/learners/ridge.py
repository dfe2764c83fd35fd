"""Ridge regression, with its penalty chosen by leave-one-out.

It gives the fit of scikit-learn's `RidgeCV`, against which it is tested. That one would add up to a
tenth to a small scan's time.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..base.arrays import sampled_rows

# From almost no shrinkage to almost total, in steps of half a decade.
_PENALTIES = np.logspace(-1, 5, 13)
# From the first number of rows, the penalty is chosen on the second. Choosing it costs far
# more than a fit, and the best one does not grow with the rows.
_LONG = 20_000
_PENALTY_ROWS = 5_000


class Linear(NamedTuple):
    """A fitted regression."""

    intercept: float
    slopes: np.ndarray

    def __call__(self, features: np.ndarray) -> np.ndarray:
        return self.intercept + features @ self.slopes


def ridge(features: np.ndarray, target: np.ndarray, weights: np.ndarray) -> Linear:
    """The intercept bears no penalty."""
    centre = weights @ features / weights.sum()
    mean = weights @ target / weights.sum()
    root = np.sqrt(weights)
    centred = (features - centre) * root[:, None]
    response = (target - mean) * root
    if len(target) < _LONG:
        slopes = _leave_one_out(centred, response, weights / weights.sum())[1]
    else:
        some = sampled_rows(len(target), _PENALTY_ROWS)
        share = weights[some] / weights[some].sum()
        x, y = (v[some] - share @ v[some] for v in (features, target))
        penalty = _leave_one_out(x * root[some, None], y * root[some], share)[0]
        gram = centred.T @ centred + penalty * np.eye(len(centre))
        slopes = np.linalg.solve(gram, response @ centred)
    return Linear(float(mean - centre @ slopes), slopes)


def _leave_one_out(
    centred: np.ndarray, response: np.ndarray, by_mean: np.ndarray
) -> tuple[float, np.ndarray]:
    """The best penalty, and its slopes. A row's error without it is its residual over 1 less its
    leverage (Golub, Heath and Wahba 1979), of which the intercept gives `by_mean`."""
    if centred.shape[1] <= len(centred):
        values, axes = np.linalg.eigh(centred.T @ centred)
    else:
        _, singular, transposed = np.linalg.svd(centred, full_matrices=False)
        values = singular**2
        axes = transposed.T
    components = centred @ axes
    inverses = 1 / (values.clip(0)[:, None] + _PENALTIES)
    coefficients = (response @ components)[:, None] * inverses
    residuals = response[:, None] - components @ coefficients
    errors = residuals / (1 - by_mean[:, None] - components**2 @ inverses)
    best = int(np.argmin(np.sum(errors**2, axis=0)))
    return float(_PENALTIES[best]), axes @ coefficients[:, best]
