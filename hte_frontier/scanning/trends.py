"""The statistic for smooth, additive variation: does the effect rise or fall with covariates?"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base.workers import Workers
from ..inference.null_draws import Bootstrap
from ..inference.scores import Scores
from .prognosis import Prognosis

_TAIL = 0.01  # winsorized at each end, so that a few far rows do not make a trend
# The predicted outcome's weight, where the covariates' add up to 1. Effects often go with the
# baseline risk. From 0.1 to 0.4, power on the planted cases moved by a few points either way.
PREDICTED_WEIGHT = 0.2


def standardize(features: np.ndarray, weights: np.ndarray) -> None:
    """In place: each column centred, scaled, and winsorized."""
    for column in features.T:
        # About 20,000 rows are enough to place these quantiles.
        low, high = np.quantile(column[:: len(column) // 20_000 + 1], [_TAIL, 1 - _TAIL])
        if low < high:
            column.clip(low, high, out=column)
        column /= np.abs(column).max() or 1.0
        column -= np.average(column, weights=weights)


class Trends(NamedTuple):
    """`features` are standardized, and `owners` names the covariate that each comes from."""

    features: np.ndarray
    owners: Sequence[str]
    prognosis: Prognosis

    def statistic(self, scores: Scores, bootstrap: Bootstrap, workers: Workers) -> np.ndarray:
        """The weighted sum of squared t statistics for the features' slopes and the predicted
        outcome's, as in the score test of Goeman, van de Geer and van Houwelingen (2006).

        The observed value comes first, and its null draws follow.
        """
        predicted = self.prognosis.predicted[:, None].copy()
        standardize(predicted, scores.weights)

        def slope(feature: np.ndarray) -> tuple[float, np.ndarray]:
            feature = feature - scores.weights @ feature
            if not np.ptp(feature) or not (variance := scores.variance(feature)) > 0:
                return 0.0, np.zeros(bootstrap.n_bins)
            return feature @ scores.values / np.sqrt(variance), bootstrap.by_bin(feature)

        observed, by_bin = zip(*workers.map(slope, [*self.features.T, *predicted.T]), strict=True)
        weights = np.array([*map(self.prognosis.weights.get, self.owners), PREDICTED_WEIGHT])
        return weights @ np.column_stack([observed, bootstrap.t(np.array(by_bin))]) ** 2
