"""Cross-fitted predictions of the outcome or the treatment from covariates."""

from __future__ import annotations

import contextlib
import io
import warnings
from typing import Any

import joblib
import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LogisticRegression, RidgeCV
from threadpoolctl import ThreadpoolController

_BOOST_FROM = 1_000  # rows
_MOST_ROWS = 100_000  # for one fit
_THREADS = ThreadpoolController()

# The booster counts physical cores, and where that fails (as on Windows without wmic) joblib
# prints a warning and a traceback, once. One thread is used here anyway.
with warnings.catch_warnings(), contextlib.redirect_stderr(io.StringIO()):
    warnings.simplefilter("ignore")
    joblib.cpu_count(only_physical_cores=True)


class CrossFit:
    """A ridge regression, plus as much of a boosted correction as helps out of fold.

    `fitted` holds each row's prediction by the model that left out its fold, and `predict`
    averages the folds' models. Only rows marked in `learn_from` teach the models.
    """

    def __init__(
        self,
        features: np.ndarray,
        target: np.ndarray,
        fold: np.ndarray,
        *,
        learn_from: np.ndarray | None = None,
        chance: bool = False,
    ) -> None:
        known = np.ones(len(target), dtype=bool) if learn_from is None else learn_from
        self._centre, self._scale = features.mean(axis=0), features.std(axis=0)
        self._scale[self._scale == 0] = 1.0
        standard = self._standard(features)
        self._models: list[_Model] = []
        parts = np.empty((2, len(target)))
        for left_out in np.unique(fold):
            rows = np.flatnonzero(known & (fold != left_out))
            rows = rows[:: len(rows) // _MOST_ROWS + 1]
            self._models.append(_Model(standard[rows], target[rows].astype(float), chance))
            parts[:, fold == left_out] = self._models[-1].parts(standard[fold == left_out])
        residuals, correction = (target - parts[0])[known], parts[1, known]
        gain = np.sum(residuals * correction) / (np.sum(correction**2) or 1.0)
        self._blend = np.array([[1.0], [np.clip(gain, 0, 1)]])
        self.fitted = np.sum(self._blend * parts, axis=0)

    def predict(self, features: np.ndarray) -> np.ndarray:
        standard = self._standard(features)
        parts = np.mean([model.parts(standard) for model in self._models], axis=0)
        return np.sum(self._blend * parts, axis=0)

    def _standard(self, features: np.ndarray) -> np.ndarray:
        # Clipped so that one wild value cannot drag a linear prediction with it.
        return ((features - self._centre) / self._scale).clip(-6, 6)


class _Model:
    def __init__(self, features: np.ndarray, target: np.ndarray, chance: bool) -> None:
        self._mean = float(target.mean()) if len(target) else 0.0
        self._linear: Any = None
        self._booster: Any = None
        if len(target) < 5 or np.ptp(target) == 0:
            return
        linear = LogisticRegression(max_iter=500) if chance else RidgeCV(np.logspace(-1, 5, 13))
        self._linear = linear.fit(features, target)
        if len(target) >= _BOOST_FROM:
            residuals = target - self.parts(features)[0]
            self._spread = residuals.std() or 1.0
            booster = HistGradientBoostingRegressor(
                learning_rate=0.15,
                max_iter=150,
                max_depth=3,
                min_samples_leaf=30,
                max_bins=32,
                early_stopping=True,
                validation_fraction=0.2,
                n_iter_no_change=4,
                tol=5e-4,
                random_state=0,
            )
            # One thread, so that sums are taken in one order on every machine.
            with _THREADS.limit(limits=1, user_api="openmp"):
                self._booster = booster.fit(features, residuals / self._spread)

    def parts(self, features: np.ndarray) -> np.ndarray:
        """The linear prediction and the boosted correction."""
        parts = np.zeros((2, len(features)))
        if self._linear is None:
            parts[0] = self._mean
        elif isinstance(self._linear, LogisticRegression):
            parts[0] = self._linear.predict_proba(features)[:, 1]
        else:
            parts[0] = self._linear.predict(features)
        if self._booster is not None:
            with _THREADS.limit(limits=1, user_api="openmp"):
                parts[1] = self._spread * self._booster.predict(features)
        return parts
