"""The trend that a panel's covariates predict, by least squares, and the error of that fit.

Where the treated are unlike their controls, an estimate extrapolates the fitted slopes, and their
error is then most of its own. So each fit gives what it adds to the rows' influence: their part in
those slopes, and the spread that fitting took from their residuals, as the jackknife restores it.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from ..base.arrays import means_by, ratio_or_zero

_MOST_LEVERAGE = 0.8  # which keeps the jackknife's factor finite


class Regressors(NamedTuple):
    """One entry a row. `terms` are standardized, `weights` have a mean of 1, and `cluster` is the
    independent unit."""

    terms: np.ndarray
    weights: np.ndarray
    cluster: np.ndarray

    def centred(self, rows: np.ndarray, label: np.ndarray) -> np.ndarray:
        """Those rows' terms, less their means by label."""
        terms, weights, label = self.terms[rows], self.weights[rows], label[rows]
        if len(rows):
            sums, sizes = _weighted_sums(label, terms, weights, label.max() + 1)
            terms -= ratio_or_zero(sums, sizes[:, None])[label]
        return terms

    def inverse_gram(self, rows: np.ndarray, centred: np.ndarray) -> np.ndarray:
        gram = centred.T * self.weights[rows] @ centred
        return np.linalg.inv(gram + ridge(len(gram), len(rows)))

    def leverage(self, rows: np.ndarray, centred: np.ndarray, inverse: np.ndarray) -> np.ndarray:
        """Each cluster's, on the fit's mean in it."""
        count = self.cluster.max() + 1
        sums, sizes = _weighted_sums(self.cluster[rows], centred, self.weights[rows], count)
        return ratio_or_zero(np.sum(sums.T * (inverse @ sums.T), axis=0), sizes)


def _weighted_sums(
    label: np.ndarray, terms: np.ndarray, weights: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """For each of so many labels: the sums of all terms, in one pass, and of the weights."""
    marks = sparse.csr_array((weights, (label, np.arange(len(label)))), (count, len(label)))
    return marks @ terms, np.bincount(label, weights, count)


def ridge(n_terms: int, n_rows: int) -> np.ndarray:
    """A penalty, in rows, that is all but 0 unless the terms are many for the rows. More would
    leave a part of the trend in the estimates."""
    return (0.01 + n_terms**2 / (4 * max(n_rows, 1))) * np.eye(n_terms)


class ChangeTrends:
    """For each period, a regression of the change since the one before, with an intercept for each
    `label`, on the units that are `usable` then. `net` is the outcomes less the fitted trend."""

    def __init__(
        self, given: Regressors, outcomes: np.ndarray, usable: np.ndarray, label: np.ndarray
    ) -> None:
        self._given = given
        self._fits: list[tuple[np.ndarray, ...]] = []
        rows, slopes = np.empty(0, dtype=np.intp), [np.zeros(given.terms.shape[1])]
        for change, allowed in zip(np.diff(outcomes, axis=1).T, usable.T[1:], strict=True):
            now = np.flatnonzero(allowed & ~np.isnan(change))
            if not (self._fits and np.array_equal(now, rows)):
                centred = given.centred(rows := now, label)
                inverse = given.inverse_gram(rows, centred)
                leverage = given.leverage(rows, centred, inverse).clip(0, _MOST_LEVERAGE)
            weights, change = given.weights[rows], change[rows]
            change = change - means_by(label[rows], change, weights)[label[rows]]
            slopes.append(inverse @ (weights * change @ centred))
            residuals = change - centred @ slopes[-1]
            restored = residuals / (1 - leverage[given.cluster[rows]])
            self._fits.append((rows, centred, inverse, residuals, restored))
        self.net = outcomes - given.terms @ np.cumsum(slopes, axis=0).T

    def influence(self, loadings: np.ndarray) -> np.ndarray:
        """On an estimate whose `loadings` on the net outcomes are (periods, units)."""
        given, influence = self._given, np.zeros(loadings.shape[1])
        on_changes = np.cumsum(loadings[:0:-1], axis=0)[::-1]
        for fit, on_change in zip(self._fits, on_changes, strict=True):
            rows, centred, inverse, residuals, restored = fit
            by_slopes = given.weights[rows] * (centred @ (inverse @ (on_change @ given.terms)))
            influence[rows] += on_change[rows] * (restored - residuals) - by_slopes * restored
        return influence


class LevelTrends:
    """For repeated cross-sections: one regression on the `usable` rows, with an intercept for each
    cohort and period, and slopes that are the sum of the period's and the cohort's."""

    def __init__(
        self,
        given: Regressors,
        outcomes: np.ndarray,
        usable: np.ndarray,
        period: np.ndarray,
        cohort: np.ndarray,
    ) -> None:
        count, size = period.max() + 1, given.terms.shape[1]
        cell, self._shape = cohort * count + period, (count + cohort.max() + 1, size)
        self._given, self._labels = given, (period, count + cohort)
        self._rows = rows = np.flatnonzero(usable)
        self._centred, weights = given.centred(rows, cell), given.weights[rows]
        gram, order = np.zeros(self._shape * 2), np.argsort(cell[rows], kind="stable")
        for part in np.split(order, np.flatnonzero(np.diff(cell[rows][order])) + 1):
            block = self._centred[part].T * weights[part] @ self._centred[part]
            places = [label[rows[part[0]]] for label in self._labels]
            for one, other in ((a, b) for a in places for b in places):
                gram[one, :, other] += block
        gram = gram.reshape(np.prod(self._shape), -1)
        self._factor = linalg.cho_factor(gram + ridge(len(gram), len(rows)))
        slopes = self._solved(self._centred, weights * outcomes[rows], rows)
        self.net = outcomes - self._predicted(given.terms, slopes, slice(None))
        residuals = self.net - means_by(cell, self.net, given.weights * usable)[cell]
        # A cluster's own level cancels on average, and would only add noise.
        levels = means_by(given.cluster, residuals, given.weights * usable)[given.cluster]
        self.net -= levels
        leverage = given.leverage(rows, self._centred, given.inverse_gram(rows, self._centred))
        self._residuals = residuals[rows]
        self._restored = (
            self._residuals / (1 - leverage.clip(0, _MOST_LEVERAGE))[given.cluster[rows]]
        )

    def _solved(
        self, terms: np.ndarray, values: np.ndarray, rows: np.ndarray | slice
    ) -> np.ndarray:
        """The inverse Gram matrix, times those rows' sums of terms x values."""
        sums = [
            sum(np.bincount(label[rows], term * values, self._shape[0]) for label in self._labels)
            for term in terms.T
        ]
        return linalg.cho_solve(self._factor, np.array(sums).T.ravel()).reshape(self._shape)

    def _predicted(
        self, terms: np.ndarray, slopes: np.ndarray, rows: np.ndarray | slice
    ) -> np.ndarray:
        period, cohort = (label[rows] for label in self._labels)
        return np.einsum("ij,ij->i", terms, slopes[period] + slopes[cohort])

    def influence(self, loadings: np.ndarray) -> np.ndarray:
        """On an estimate with these loadings on the rows' net outcomes."""
        given, rows, influence = self._given, self._rows, np.zeros(len(loadings))
        slopes = self._solved(given.terms, loadings, slice(None))
        by_slopes = given.weights[rows] * self._predicted(self._centred, slopes, rows)
        influence[rows] = loadings[rows] * (self._restored - self._residuals)
        influence[rows] -= by_slopes * self._restored
        return influence
