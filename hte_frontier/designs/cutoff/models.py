"""What covariates say of outcomes and take-up near a cutoff.

The predictions are continuous at the cutoff, so taking them off moves no group's jump (Noack, Olma
and Rothe 2021). All are cross-fitted, and rows are weighted by the kernel.
"""

from __future__ import annotations

import numpy as np
from sklearn.linear_model import RidgeCV

from ...base.arrays import sampled_rows
from ...base.matrices import (
    Matrix,
    Selection,
    for_each_row,
    mapped,
    matrix_of,
    means_and_spreads,
    taken,
)
from ...errors import library
from ...learners.cross_fitting import CrossFit
from ...study.sample import Sample
from .local_fit import Positions, TwoSides, kernel

_FAILURE = "The model of the covariates", "Name fewer covariates, or use more rows."
_LEAST_FIRST_STAGE = 0.1  # of everyone's, since the scan needs every row's weight to be above 0
# The rows and features that the bends are learned from, which bounds the time.
_BEND_ROWS = 5_000
_BEND_FEATURES = 30
_KNOTS = (0.1, 0.3, 0.5, 0.7, 0.9)  # quantiles; five follow any usual curve


class CutoffModels:
    def __init__(
        self, features: Matrix, fold: np.ndarray, sample: Sample, n_jobs: int | None
    ) -> None:
        self._features = features
        self._fold = fold
        self._n_jobs = n_jobs
        self._treated = sample.treated
        self._distance = Positions.of(sample).distance
        self._weights = sample.row_weights * kernel(self._distance)

    def levels(self, residuals: np.ndarray, learn_from: np.ndarray | None = None) -> np.ndarray:
        """From the covariates alone."""
        given = self._features, residuals, self._fold, self._weights
        with library(*_FAILURE):
            return CrossFit(*given, learn_from=learn_from, sparse=True, n_jobs=self._n_jobs).fitted

    def first_stages(self, residuals: np.ndarray, everyone: float) -> np.ndarray:
        """Each row's jump in treatment, over everyone's, from the treatment's residuals."""
        jumps = self.levels(residuals, self._treated) - self.levels(residuals, ~self._treated)
        return np.maximum(1 + jumps / everyone, _LEAST_FIRST_STAGE)

    def bends(self, residuals: np.ndarray, sides: TwoSides) -> np.ndarray:
        """By ridge, from each feature: its spline, and its products with the distance, that
        distance's absolute value, and its square.

        The terms are net of everyone's curves, as the residuals are, since a covariate that goes
        with the running variable would otherwise leave a part of its effect behind.
        """
        terms = sides.net(self._terms(residuals))
        predicted = np.zeros(len(residuals))
        for fold in np.unique(self._fold):
            rows = np.flatnonzero(self._fold != fold)
            rows = rows[sampled_rows(len(rows), _BEND_ROWS)]
            weights = self._weights[rows] / self._weights[rows].mean()
            # From almost no shrinkage to almost total, in steps of a decade.
            model = RidgeCV(np.logspace(-1, 6, 8)).fit(terms[rows], residuals[rows], weights)
            predicted[self._fold == fold] = for_each_row(
                taken(terms, self._fold == fold), model.predict
            )
        return predicted

    def _terms(self, residuals: np.ndarray) -> Matrix:
        means, spreads = means_and_spreads(self._features)

        def standard(values: np.ndarray, column: int | slice = slice(None)) -> np.ndarray:
            return ((values - means[column]) / np.maximum(spreads[column], 1e-300)).clip(-6, 6)

        features = mapped(self._features, standard)
        shapes = np.array([self._distance, np.abs(self._distance), self._distance**2])
        shapes = np.vstack([np.ones(len(features)), shapes - shapes.mean(axis=1, keepdims=True)])
        strength = np.sum((shapes * self._weights * residuals @ features) ** 2, axis=0)
        chosen = np.sort(np.argsort(-strength, kind="stable")[:_BEND_FEATURES])
        knots = [_knots(standard(self._features[:, column], column)) for column in chosen]
        hinged = np.repeat(chosen, list(map(len, knots)))
        at = np.concatenate(knots)

        def of_rows(rows: Selection) -> np.ndarray:
            block = features[rows]
            products = (block[:, chosen] * shape[rows, None] for shape in shapes)
            return np.hstack([*products, np.maximum(block[:, hinged] - at, 0)])

        return matrix_of(len(features), of_rows)


def _knots(feature: np.ndarray) -> np.ndarray:
    knots = np.unique(np.quantile(feature, _KNOTS, method="lower"))
    return knots[(feature.min() < knots) & (knots < feature.max())]
