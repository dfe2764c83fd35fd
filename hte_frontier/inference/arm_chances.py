"""Chances of treatment that follow the covariates, where weights may make up for unequal ones."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special
from sklearn.linear_model import LogisticRegression

from ..base.arrays import sampled_rows
from ..base.matrices import Matrix
from .stepwise import predictors

_ROWS = 20_000  # enough to fit them


class ArmChances(NamedTuple):
    """A logit on the `chosen` features, and on the log odds of the design's chances."""

    chosen: np.ndarray
    slopes: np.ndarray
    intercept: float

    @classmethod
    def of(cls, features: Matrix, treated: np.ndarray, chance: np.ndarray) -> ArmChances | None:
        """None unless forward selection finds features that predict the arm."""
        rows = sampled_rows(len(chance), _ROWS)
        some = features[rows]
        if not len(chosen := predictors(some - some.mean(axis=0), (treated - chance)[rows])):
            return None
        log_odds = special.logit(chance)
        spreads = [*(features[:, column].std() for column in chosen), log_odds.std()]
        scales = np.maximum(spreads, 0.01)  # which keeps a constant column finite
        regressors = np.column_stack([some[:, chosen], log_odds[rows]])
        model = LogisticRegression(max_iter=1000).fit(regressors / scales, treated[rows])
        return cls(chosen, model.coef_[0] / scales, float(model.intercept_[0]))

    def __call__(self, features: Matrix, chance: np.ndarray) -> np.ndarray:
        """With odds of at most 99 either way."""
        log_odds = self.intercept + self.slopes[-1] * special.logit(chance)
        for column, slope in zip(self.chosen, self.slopes[:-1], strict=True):
            log_odds += slope * features[:, column]
        return special.expit(log_odds).clip(0.01, 0.99)
