"""Curves and products of covariates, chosen one by one, for what a linear model leaves over."""

from __future__ import annotations

import warnings

import numpy as np
from sklearn.linear_model import orthogonal_mp_gram

_CURVED = 40  # features
_MULTIPLIED = 16
_MOST_TERMS = 25
_KNOTS = (0.15, 0.33, 0.5, 0.67, 0.85)


class Curves:
    """Forward selection among squares, hinges and products of standardized features.

    A few terms fitted without shrinkage leave less bias in a small sample than trees do, and bias
    is what a doubly robust estimate cannot bear.
    """

    def __init__(self, features: np.ndarray, residuals: np.ndarray, weights: np.ndarray) -> None:
        self._choose_features(features, residuals, weights)
        root = np.sqrt(weights / weights.mean())[:, None]
        linear, terms = (part * root for part in self._parts(features))
        self._overlap = np.linalg.lstsq(linear, terms, rcond=1e-8)[0]
        terms -= linear @ self._overlap
        norms = np.linalg.norm(terms, axis=0)
        real = norms > 1e-4 * np.sqrt(len(terms))
        self._slopes = np.zeros(len(norms))
        most = min(_MOST_TERMS, real.sum(), (len(terms) - linear.shape[1]) // 10)
        if most > 0 and (size := np.linalg.norm(residuals * root[:, 0])):
            chosen = forward_selection(
                terms[:, real] / norms[real], residuals * root[:, 0] / size, most
            )
            self._slopes[real] = size * chosen / norms[real]
        fitted = self._raw(features)
        self._range = fitted.min(), fitted.max()

    def _choose_features(
        self, features: np.ndarray, residuals: np.ndarray, weights: np.ndarray
    ) -> None:
        """With many, those that bend or spread the residuals most."""
        scores = [
            np.abs((part - part.mean(axis=0)).T @ (weights * (target - target.mean())))
            / (part.std(axis=0) + 1e-9)
            / (target.std() or 1.0)
            for part, target in ((features**2, residuals), (features, residuals**2))
        ]
        order = np.argsort(-np.maximum(*scores), kind="stable")
        self._used = np.sort(order[:_CURVED])
        multiplied = np.searchsorted(self._used, np.sort(order[:_MULTIPLIED]))
        self._pairs = multiplied[np.array(np.triu_indices(len(multiplied), 1))]
        used = features[:, self._used]
        self._curved = ((used > used.min(axis=0)) & (used < used.max(axis=0))).any(axis=0)
        self._knots = np.quantile(used, _KNOTS, axis=0)[:, self._curved]

    def _parts(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        used = features[:, self._used]
        curved, (first, second) = used[:, self._curved], self._pairs
        hinges = [np.maximum(curved - knot, 0) for knot in self._knots]
        terms = np.hstack([curved**2, *hinges, used[:, first] * used[:, second]])
        return np.column_stack([np.ones(len(used)), used]), terms

    def _raw(self, features: np.ndarray) -> np.ndarray:
        linear, terms = self._parts(features)
        return terms @ self._slopes - linear @ (self._overlap @ self._slopes)

    def predict(self, features: np.ndarray) -> np.ndarray:
        """Held within the range fitted, since squares and products run wild beyond it."""
        return self._raw(features).clip(*self._range)


def forward_selection(terms: np.ndarray, target: np.ndarray, most: int) -> np.ndarray:
    """Slopes for terms and a target of unit length. Each term must repay the search for it."""
    gram, products = terms.T @ terms, terms.T @ target
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # it stops early at collinear terms
        path = orthogonal_mp_gram(gram, products, n_nonzero_coefs=most, return_path=True)
    path = np.column_stack([np.zeros(len(gram)), path.reshape(len(gram), -1)])
    left = np.maximum(1 - products @ path, 1e-12)
    price = 2 + np.log(len(gram))
    return path[:, np.argmin(len(target) * np.log(left) + price * np.arange(len(left)))]
