"""One weighted mean in every cell of a panel, where a cell is a cohort k and a period t.

Row i's weight in a cell is a product, by_cohort[i, k] x by_period[i, t]. Figures for the cells are
(cohorts, periods), and those for rows are for the mean's own `rows`.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy


class MeanChange(NamedTuple):
    """Of units' changes, later[t, i] - earlier[k, i]. Both are held already multiplied by the
    weights on their side. Each method costs O(units x cohorts x periods)."""

    rows: np.ndarray
    by_cohort: np.ndarray
    by_period: np.ndarray
    later: np.ndarray
    earlier: np.ndarray

    @classmethod
    def of(
        cls, by_cohort: np.ndarray, by_period: np.ndarray, later: np.ndarray, earlier: np.ndarray
    ) -> MeanChange:
        """From arrays with the units first. They are held with the units last, for speed."""
        rows = np.flatnonzero(by_cohort.any(axis=1) & by_period.any(axis=1))
        by_cohort, by_period = by_cohort[rows], by_period[rows]
        parts = by_cohort, by_period, by_period * later[rows], by_cohort * earlier[rows]
        return cls(rows, *(np.ascontiguousarray(part.T, dtype=float) for part in parts))

    def within(self, mask: np.ndarray) -> MeanChange:
        inside = np.flatnonzero(mask[self.rows])
        if len(inside) == len(self.rows):
            return self
        return MeanChange(*(values.take(inside, axis=-1) for values in self))

    def totals(self) -> np.ndarray:
        return self.by_cohort @ self.by_period.T

    def sums(self) -> np.ndarray:
        return self.by_cohort @ self.later.T - self.earlier @ self.by_period.T

    def later_sums(self, outcomes: np.ndarray) -> np.ndarray:
        """Of these outcomes in the cell's own period."""
        return self.by_cohort @ (self.by_period.T * np.nan_to_num(outcomes[self.rows]))

    def loadings(self, coefficients: np.ndarray) -> np.ndarray:
        """Each row's weight in the sum over cells of coefficient x total."""
        from .cell_kernels import add_loadings

        loadings = np.zeros(len(self.rows))
        add_loadings(coefficients, self.by_cohort, self.by_period, loadings)
        return loadings

    def influence(
        self, coefficients: np.ndarray, means: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's sum over cells of coefficient x weight x (value - mean), and its loading."""
        from .cell_kernels import add_influence

        influence, loadings = np.zeros(len(self.rows)), np.zeros(len(self.rows))
        add_influence(coefficients, means, *self[1:], influence, loadings)
        return influence, loadings

    def add_outcome_loadings(
        self, total: np.ndarray, coefficients: np.ndarray, base: np.ndarray
    ) -> None:
        """To (periods, units): each outcome's weight in the sum over cells of coefficient x sum."""
        loadings = coefficients.T @ self.by_cohort * self.by_period
        for period, earlier in zip(
            base, coefficients @ self.by_period * self.by_cohort, strict=True
        ):
            loadings[period] -= earlier
        total[:, self.rows] += loadings


class MeanLevel(NamedTuple):
    """The same, of the outcomes in repeated cross-sections. A row is seen once and enters few
    cells, so `weights` is a sparse matrix of (cells, rows). `inside` is 1 for the rows of the
    group."""

    rows: np.ndarray
    weights: scipy.sparse.csr_array
    shape: tuple[int, ...]
    values: np.ndarray
    inside: np.ndarray

    @classmethod
    def of(
        cls, by_cohort: np.ndarray, by_period: np.ndarray, covered: np.ndarray, outcomes: np.ndarray
    ) -> MeanLevel:
        """Only the cells that are `covered` get any weight."""
        rows = np.flatnonzero(by_cohort.any(axis=1) & by_period.any(axis=1))
        in_period = scipy.sparse.csr_array(
            np.broadcast_to(by_period[rows], (len(rows), covered.shape[1])).T
        )
        blocks = [
            scipy.sparse.diags_array(1.0 * periods)
            @ in_period
            @ scipy.sparse.diags_array(of_cohort[rows])
            for periods, of_cohort in zip(covered, by_cohort.T, strict=True)
        ]
        values = outcomes[rows] - outcomes.mean()
        return cls(
            rows, scipy.sparse.vstack(blocks, "csr"), covered.shape, values, np.ones(len(rows))
        )

    def within(self, mask: np.ndarray) -> MeanLevel:
        return self._replace(inside=1.0 * mask[self.rows])

    def totals(self) -> np.ndarray:
        return (self.weights @ self.inside).reshape(self.shape)

    def sums(self) -> np.ndarray:
        return (self.weights @ (self.inside * self.values)).reshape(self.shape)

    def later_sums(self, outcomes: np.ndarray) -> np.ndarray:
        return self._replace(values=outcomes[self.rows]).sums()

    def loadings(self, coefficients: np.ndarray) -> np.ndarray:
        return self.inside * (self.weights.T @ coefficients.ravel())

    def influence(
        self, coefficients: np.ndarray, means: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        loadings = self.loadings(coefficients)
        return loadings * self.values - self.loadings(coefficients * means), loadings

    def add_outcome_loadings(
        self, total: np.ndarray, coefficients: np.ndarray, base: np.ndarray
    ) -> None:
        total[self.rows] += self.loadings(coefficients)


CellMean = MeanChange | MeanLevel
