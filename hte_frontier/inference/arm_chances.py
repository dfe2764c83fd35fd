"""Chances of treatment that follow the covariates, where weights may make up for unequal ones."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from .stepwise import predictors

_ROWS = 20_000  # enough to fit them


class ArmChances(NamedTuple):
    """A logit on the `chosen` features, and on the log odds of the design's chances."""

    chosen: np.ndarray
    slopes: np.ndarray
    intercept: float

    @classmethod
    def of(cls, features: np.ndarray, treated: np.ndarray, chance: np.ndarray) -> ArmChances | None:
        """None unless forward selection finds features that predict the arm."""
        rows = slice(None, None, len(chance) // _ROWS + 1)
        centred = features[rows] - features[rows].mean(axis=0)
        if not len(chosen := predictors(centred, (treated - chance)[rows])):
            return None
        from sklearn.linear_model import LogisticRegression

        regressors = np.column_stack([features[:, chosen], special.logit(chance)])
        scales = np.maximum(regressors.std(axis=0), 0.01)  # which keeps a constant column finite
        model = LogisticRegression(max_iter=1000).fit(regressors[rows] / scales, treated[rows])
        return cls(chosen, model.coef_[0] / scales, float(model.intercept_[0]))

    def __call__(self, features: np.ndarray, chance: np.ndarray) -> np.ndarray:
        """With odds of at most 99 either way."""
        regressors = np.column_stack([features[:, self.chosen], special.logit(chance)])
        return special.expit(self.intercept + regressors @ self.slopes).clip(0.01, 0.99)
