"""Averages of a panel's cells: a group's effect, and the difference of two at the same timing."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...base.arrays import effective_count, mask_key, ratio_or_zero
from ...inference.calibrate import Noise, calibrate, few_clusters
from ...inference.estimate import Estimate, Note
from ...inference.power_sums import RowTerms
from ...inference.regression import satterthwaite
from ...study.sample import Sample
from .cells import CohortCells, Comparison
from .histories import Histories

NO_SHARED_TIMING = "no cohort has treated units and controls in both groups"
_MOST_LEVERAGE = 0.9  # which keeps the jackknife's factor finite
_FEW_CONTROLS = 5  # in a cell; the residuals of fewer hide a fifth of their variance or more
_ROUNDING = 1e-11  # of the outcomes' spread


@dataclass(frozen=True)
class CohortAverages:
    """Over the `wanted` cells of a comparison.

    Tests take the cluster jackknife's variance (MacKinnon, Nielsen and Webb 2023), in which a
    cluster's influence is divided by 1 less its share of its arm's weight. The degrees of freedom
    are Satterthwaite's, on each arm's effective number of clusters. `known` keeps the
    groups' cells. Unless `floored`, no variance is raised to that of all rows.
    """

    comparison: Comparison
    wanted: np.ndarray
    sample: Sample
    known: dict[bytes, CohortCells] = field(default_factory=dict)
    floored: bool = True

    def cells(self, mask: np.ndarray) -> CohortCells:
        key = mask_key(mask)
        if key not in self.known:
            self.known[key] = self.comparison.cells(mask)
        return self.known[key]

    def by_row(self, cells: CohortCells) -> tuple[float, np.ndarray, np.ndarray]:
        """The average, with each row's influence value and loadings. The cells' weights are
        estimates too."""
        size = cells.size * (self.wanted & cells.estimable)
        value = float(np.sum(size * cells.effect) / size.sum())
        influence, loadings = self.comparison.influence(cells, size / size.sum())
        gaps = (size > 0) * (cells.effect - value) / size.sum()
        return value, influence + self.comparison.size_influence(cells.mask, gaps), loadings

    @cached_property
    def _peers(self) -> Noise:
        """All rows' noise. The fitted trends' error does not go with the loadings, and is left out.

        Each row counts by its sampling weight and not its loading, or a lone control, whose
        residual is 0, would count for most.
        """
        everyone = self.cells(np.ones(len(self.sample), dtype=bool))
        unfitted = replace(self, comparison=replace(self.comparison, trends=None))
        _, errors, loadings = unfitted.by_row(everyone)
        scale = ratio_or_zero(self.sample.row_weights, np.linalg.norm(loadings, axis=0))
        return Noise.by_arm(RowTerms(self.sample, scale * errors, scale * loadings).sums)

    def _calibrated(self, found: Estimate, *, thin: bool) -> Estimate:
        return calibrate(found, self._peers, few=thin) if self.floored else found

    def _is_thin(self, cells: CohortCells) -> bool:
        """Whether a cell that counts has so few control clusters that their noise does not show."""
        histories = Histories.of(self.sample)
        # A cluster has a control until the last of its rows in the group is treated.
        latest = starts = histories.start * cells.mask
        if self.sample.cluster is not None:
            latest = np.zeros(self.sample.n_units, dtype=np.intp)
            np.maximum.at(latest, self.sample.units, starts)
        counts = np.bincount(latest) @ histories.is_control(np.arange(latest.max() + 1))
        periods = np.maximum(np.arange(histories.n_periods), histories.starts[:, None])
        return bool((self.wanted & cells.estimable & (counts[periods] < _FEW_CONTROLS)).any())

    def estimate(self, mask: np.ndarray) -> Estimate:
        cells = self.cells(mask)
        if not (self.wanted & cells.estimable).any():
            lacks = "controls" if (cells.size * self.wanted).any() else "treated units"
            return Estimate.missing(f"it has no {lacks}" if mask.any() else "it covers no rows")
        value, by_row, loadings = self.by_row(cells)
        shares = self._cluster_shares(loadings)
        noun = "units" if self.sample.cluster is None else "clusters"
        least = int(np.count_nonzero(shares, axis=1).min())
        if least < 2:
            return Estimate.missing(f"fewer than 2 {noun} in an arm")
        notes = list(few_clusters(least, noun))
        thin = self._is_thin(cells)
        if thin and not notes:
            notes.append(f"its last periods have fewer than {_FEW_CONTROLS} control {noun}")
        everyone = self.cells(np.ones(len(mask), dtype=bool))
        if (self.wanted & everyone.estimable & ~cells.estimable & (cells.totals[0] > 0)).any():
            notes.append("some of its treated periods have no control in it, and are left out")
        if np.abs(by_row).sum() <= _ROUNDING * np.ptp(self.sample.outcome):
            notes = [Note.NO_VARIANCE]
        # The treated's and the controls' means in the later period stand for the two arms.
        dfs = np.array([max(effective_count(arm) - 1, 1.0) for arm in shares[:2]])
        df = satterthwaite(np.sum(shares[:2] ** 2, axis=1), dfs)
        terms = RowTerms(self.sample, by_row, loadings)
        influence = self._jackknifed(by_row, shares)
        found = Estimate.of(value, influence, df, notes=tuple(notes), terms=terms)
        found = self._calibrated(found, thin=thin)
        if self.sample.cluster is None and self.comparison.trends is None:
            return replace(found, std_error=float(np.linalg.norm(by_row)))  # as csdid's
        return found

    def difference(self, masks: np.ndarray, df: float) -> Estimate:
        """The first group's effect less the second's, cell by cell, so that timing has no part.

        A cell's weight is the product of the groups' sizes over that of their union. Against
        everyone that is the group's own size, and against the rest half the sizes' harmonic mean.
        """
        one, other = map(self.cells, masks)
        shared = self.wanted & one.estimable & other.estimable
        union = masks[0] | masks[1]
        if not shared.any():
            return Estimate.missing(NO_SHARED_TIMING)
        sizes = [np.where(shared, n, 1) for n in (one.size, other.size, self.cells(union).size)]
        weights = shared * sizes[0] * sizes[1] / sizes[2]
        weights /= weights.sum()
        value = float(np.sum(weights * (one.effect - other.effect)))
        by_row, loadings = self.comparison.influence(one, weights)
        less, of_other = self.comparison.influence(other, weights)
        by_row = by_row - less
        gaps = weights * (one.effect - other.effect - value)
        for mask, size, power in zip((*masks, union), sizes, (1, 1, -1), strict=True):
            by_row += power * self.comparison.size_influence(mask, gaps / size)
        shares = self._cluster_shares(np.vstack([loadings, of_other]))
        loadings = loadings - of_other
        # Clusters whose treated rows all lie on one side, in cohorts of their own, tell nothing.
        telling = self._cluster_shares(loadings[:1])[0]
        if np.count_nonzero(telling > 1e-12) < 2 or np.count_nonzero(shares, axis=1).min() < 2:
            return Estimate.missing("too few treated units or clusters share their timing")
        df = min(df, max(2 * effective_count(telling) - 2, 1.0))
        terms = RowTerms(self.sample, by_row, loadings)
        found = Estimate.of(value, self._jackknifed(by_row, shares), df, terms=terms)
        return self._calibrated(found, thin=self._is_thin(one) or self._is_thin(other))

    def _by_cluster(self, loadings: np.ndarray) -> np.ndarray:
        if self.sample.cluster is None:
            return loadings
        return np.array([self.sample.by_unit(row) for row in loadings])

    def _cluster_shares(self, loadings: np.ndarray) -> np.ndarray:
        return self._by_cluster(np.abs(loadings))

    def _jackknifed(self, by_row: np.ndarray, shares: np.ndarray) -> np.ndarray:
        return self.sample.by_unit(by_row) / (1 - shares.max(axis=0).clip(0, _MOST_LEVERAGE))
