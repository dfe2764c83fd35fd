"""The statistic for smooth, additive variation: does the effect rise or fall with covariates?"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base.matrices import Matrix
from ..base.workers import Workers
from ..inference.null_draws import Bootstrap
from ..inference.scores import SCORE, SHARE, Scores
from ..inference.standard import standardized
from .prognosis import Prognosis
from .sums import Aggregator, Sums

# The predicted outcome's weight, where the covariates' add up to 1. Effects often go with the
# baseline risk. From 0.1 to 0.4, power on the planted cases moved by a few points either way.
PREDICTED_WEIGHT = 0.2


class Trends(NamedTuple):
    """`features` are standardized, and `owners` names the covariate that each comes from."""

    features: Matrix
    owners: Sequence[str]
    prognosis: Prognosis

    def statistic(self, scores: Scores, bootstrap: Bootstrap, workers: Workers) -> np.ndarray:
        """The weighted sum of squared t statistics for the features' slopes and the predicted
        outcome's, as in the score test of Goeman, van de Geer and van Houwelingen (2006).

        The observed value comes first, and its null draws follow.
        """
        predicted = standardized(self.prognosis.predicted[:, None], scores.weights)[:, 0]
        count = self.features.shape[1]

        def slope(column: int) -> tuple[float, np.ndarray]:
            feature = self.features[:, column] if column < count else predicted
            feature = feature - scores.weights @ feature
            if not np.ptp(feature) or not (variance := scores.variance(feature)) > 0:
                return 0.0, np.zeros(bootstrap.n_bins)
            return feature @ scores.values / np.sqrt(variance), bootstrap.by_bin(feature)

        observed, by_bin = zip(*workers.map(slope, range(count + 1)), strict=True)
        weights = np.array([*map(self.prognosis.weights.get, self.owners), PREDICTED_WEIGHT])
        return weights @ np.column_stack([observed, bootstrap.t(np.array(by_bin))]) ** 2


class CodedTrend(NamedTuple):
    """A feature that has one of the `values` at each code of a column, and its prior weight."""

    column: int
    values: np.ndarray
    weight: float


def coded_statistic(trends: Sequence[CodedTrend], aggregator: Aggregator) -> np.ndarray:
    """`Trends.statistic`, from the sums by code."""
    columns = list(dict.fromkeys(trend.column for trend in trends))
    sums: dict[int, Sums] = {}
    for ready in aggregator.rounds([aggregator.by_code(column) for column in columns]):
        sums |= {column: aggregator.level_sums(column) for column in columns[ready]}
    observed, by_bin = [], []
    for trend in trends:
        totals, binned = sums[trend.column].totals, sums[trend.column].binned
        contrast = (trend.values - totals[:, SHARE] @ trend.values) * (np.ptp(trend.values) > 1e-12)
        in_bins = np.tensordot(contrast, binned, 1)
        variance = aggregator.variance(contrast**2 @ totals[:, :SHARE], np.sum(in_bins**2, axis=1))
        observed.append(contrast @ totals[:, SCORE] / np.sqrt(variance) if variance > 0 else 0.0)
        by_bin.append(in_bins[0])
    statistics = np.column_stack([observed, aggregator.bootstrap.t(np.array(by_bin))])
    return np.array([trend.weight for trend in trends]) @ statistics**2
