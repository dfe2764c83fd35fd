"""The trend that a panel's covariates predict, by least squares, and the error of that fit.

Where the treated are unlike their controls, an estimate extrapolates the fitted slopes, and their
error is then most of its own. So each fit gives what it adds to the rows' influence: their part in
those slopes, and the spread that fitting took from their residuals, as the jackknife restores it.
"""

from __future__ import annotations

from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from ..base.arrays import means_by, ratio_or_zero
from ..base.matrices import Matrix, chunks, matrix_of, summed

_MOST_LEVERAGE = 0.8  # which keeps the jackknife's factor finite


class Regressors(NamedTuple):
    """One entry a row. `terms` are standardized, `weights` have a mean of 1, and `cluster` is the
    independent unit."""

    terms: Matrix
    weights: np.ndarray
    cluster: np.ndarray

    def sums_by(self, label: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
        """For each of so many labels, the sums of terms x values."""
        return summed(
            self.terms, lambda rows, block: _sums(label[rows], block, values[rows], count)
        )


class Centred:
    """Some rows' terms, less their `means` by label."""

    def __init__(self, given: Regressors, rows: np.ndarray, label: np.ndarray) -> None:
        self._given, self.rows, self.label = given, rows, label[rows]
        self.weights, count = given.weights[rows], label.max() + 1
        inside = np.zeros(len(label))
        inside[rows] = self.weights
        sizes = np.bincount(label, inside, count)
        self.means = ratio_or_zero(given.sums_by(label, inside, count), sizes[:, None])

    def _terms(self, places: np.ndarray) -> Matrix:
        rows, label = self.rows[places], self.label[places]
        return matrix_of(
            len(rows), lambda some: self._given.terms[rows[some]] - self.means[label[some]]
        )

    def gram(self, places: np.ndarray) -> np.ndarray:
        """Of the rows at those places among these."""
        weights = self.weights[places]
        return summed(self._terms(places), lambda some, block: block.T * weights[some] @ block)

    @cached_property
    def inverse_gram(self) -> np.ndarray:
        gram = self.gram(np.arange(len(self.rows)))
        return np.linalg.inv(gram + ridge(len(gram), len(self.rows)))

    def leverage(self) -> np.ndarray:
        """Each cluster's, on the fit's mean in it."""
        order = np.argsort(self._given.cluster[self.rows], kind="stable")
        cluster, weights = self._given.cluster[self.rows[order]], self.weights[order]
        terms, squares = self._terms(order), np.zeros(self._given.cluster.max() + 1)
        # Whole clusters are taken a few at a time, since there may be one for each row.
        firsts = [cluster.searchsorted(cluster[some.start]) for some in chunks(terms) if len(order)]
        for start, stop in pairwise(np.unique([*firsts, len(order)])):
            first, count = cluster[start], cluster[stop - 1] + 1 - cluster[start]
            sums = _sums(cluster[start:stop] - first, terms[start:stop], weights[start:stop], count)
            squares[first : first + count] = np.sum(sums @ self.inverse_gram * sums, axis=1)
        return ratio_or_zero(squares, np.bincount(cluster, weights, len(squares)))

    def centred_products(self, products: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The centred terms times the slopes, from those `products` for all rows' plain terms."""
        return products[self.rows] - (self.means @ slopes)[self.label]


def _sums(label: np.ndarray, terms: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    """For each of so many labels, the sums of all terms x values, in one pass."""
    marks = sparse.csc_array((values, label, np.arange(len(label) + 1)), (count, len(label)))
    return marks @ terms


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
        self._fits: list[tuple[Centred, np.ndarray, np.ndarray]] = []
        slopes = [np.zeros(given.terms.shape[1])]
        for change, allowed in zip(np.diff(outcomes, axis=1).T, usable.T[1:], strict=True):
            rows = np.flatnonzero(allowed & ~np.isnan(change))
            if not (self._fits and np.array_equal(rows, self._fits[-1][0].rows)):
                fit = Centred(given, rows, label)
                leverage = fit.leverage().clip(0, _MOST_LEVERAGE)[given.cluster[rows]]
            # These add up to 0 in each label, so the terms' means drop out of their products.
            change = change[rows] - means_by(fit.label, change[rows], fit.weights)[fit.label]
            weighted = np.bincount(rows, fit.weights * change, len(label))
            slopes.append(fit.inverse_gram @ (weighted @ given.terms))
            residuals = change - fit.centred_products(given.terms @ slopes[-1], slopes[-1])
            self._fits.append((fit, residuals, residuals / (1 - leverage)))
        self.net = outcomes - given.terms @ np.cumsum(slopes, axis=0).T

    def influence(self, loadings: np.ndarray) -> np.ndarray:
        """On an estimate whose `loadings` on the net outcomes are (periods, units)."""
        terms, influence = self._given.terms, np.zeros(loadings.shape[1])
        on_changes = np.cumsum(loadings[:0:-1], axis=0)[::-1]
        sums = zip(self._fits, on_changes @ terms, strict=True)
        slopes = np.array([fit.inverse_gram @ of_period for (fit, _, _), of_period in sums])
        by_period = zip(self._fits, on_changes, slopes, (terms @ slopes.T).T, strict=True)
        for (fit, residuals, restored), on_change, of_period, products in by_period:
            by_slopes = fit.weights * fit.centred_products(products, of_period)
            influence[fit.rows] += (
                on_change[fit.rows] * (restored - residuals) - by_slopes * restored
            )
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
        self._given, self._cell = given, cohort * count + period
        self._fit = fit = Centred(given, rows := np.flatnonzero(usable), self._cell)
        # (cells, periods + cohorts): the two sets of slopes that each cell adds up.
        cohorts, periods = np.divmod(np.arange(len(fit.means)), count)
        sets = np.eye(count + cohort.max() + 1)
        self._sets = sets[periods] + sets[count + cohorts]
        gram, order = np.zeros((len(sets), size) * 2), np.argsort(fit.label, kind="stable")
        for part in np.split(order, np.flatnonzero(np.diff(fit.label[order])) + 1):
            block, places = fit.gram(part), np.flatnonzero(self._sets[fit.label[part[0]]])
            for one, other in ((a, b) for a in places for b in places):
                gram[one, :, other] += block
        flat = gram.reshape(len(sets) * size, -1)
        self._factor = linalg.cho_factor(flat + ridge(len(flat), len(rows)))
        weights = given.weights * usable

        def within_cells(values: np.ndarray) -> np.ndarray:
            return values - means_by(self._cell, values, weights)[self._cell]

        self.net = outcomes - self._predicted(self._slopes(weights * within_cells(outcomes)))
        residuals = within_cells(self.net)
        # A cluster's own level cancels on average, and would only add noise.
        self.net -= means_by(given.cluster, residuals, weights)[given.cluster]
        leverage = fit.leverage().clip(0, _MOST_LEVERAGE)[given.cluster[rows]]
        self._residuals, self._restored = residuals[rows], residuals[rows] / (1 - leverage)

    def _slopes(self, values: np.ndarray) -> np.ndarray:
        """For each cell: those of the inverse Gram matrix, times the sums of terms x values."""
        sums = self._sets.T @ self._given.sums_by(self._cell, values, len(self._sets))
        return self._sets @ linalg.cho_solve(self._factor, sums.ravel()).reshape(sums.shape)

    def _predicted(self, slopes: np.ndarray) -> np.ndarray:
        terms, cell = self._given.terms, self._cell
        parts = (np.einsum("ij,ij->i", terms[rows], slopes[cell[rows]]) for rows in chunks(terms))
        return np.concatenate(list(parts))

    def influence(self, loadings: np.ndarray) -> np.ndarray:
        """On an estimate with these loadings on the rows' net outcomes."""
        fit, slopes, influence = self._fit, self._slopes(loadings), np.zeros(len(loadings))
        centred = self._predicted(slopes)[fit.rows] - np.sum(fit.means * slopes, axis=1)[fit.label]
        influence[fit.rows] = loadings[fit.rows] * (self._restored - self._residuals)
        influence[fit.rows] -= fit.weights * centred * self._restored
        return influence
