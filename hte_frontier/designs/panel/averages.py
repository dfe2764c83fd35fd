"""Averages of a panel's cells: a group's effect, and the difference of two at the same timing."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ...base.arrays import effective_count, ratio_or_zero
from ...inference.estimate import FEW_CLUSTERS, NO_VARIANCE, Estimate
from ...inference.regression import satterthwaite
from ...inference.studentized import Noise, studentized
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
        key = np.packbits(mask).tobytes()
        if (key) not in self.known:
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
    def _noise(self) -> tuple[Noise, Noise]:
        """Of rows, and of clusters. The fitted trends' error does not go with the loadings."""
        sample = self.sample
        everyone = self.cells(np.ones(len(self.sample), dtype=bool))
        unfitted = replace(self, comparison=replace(self.comparison, trends=None))
        _, influence, loadings = unfitted.by_row(everyone)
        of_rows = _evened(sample.treated, influence, loadings, sample.row_weights)
        errors = sample.by_unit(influence)
        weights = sample.by_unit(sample.row_weights)
        treated = sample.of_units(sample.treated)
        return of_rows, _evened(treated, errors, self._by_cluster(loadings), weights)

    def _floor(self, loadings: np.ndarray, thin: bool) -> float:
        if not self.floored:
            return 0.0
        of_rows, of_clusters = self._noise
        floor = of_rows.floor(loadings, always=thin)
        if not thin:
            return floor
        return max(floor, of_clusters.floor(self._by_cluster(loadings), always=True))

    def _is_thin(self, cells: CohortCells) -> bool:
        """Whether a cell that counts has so few control clusters that their noise does not show."""
        histories = Histories.of(self.sample)
        latest = histories.start * cells.mask
        if self.sample.cluster is not None:
            latest, starts = np.zeros(self.sample.n_units, dtype=np.intp), latest
            np.maximum.at(latest, self.sample.units, starts)
        counts = np.bincount(latest) @ histories.is_control(np.arange(latest.max() + 1))
        periods = np.maximum(np.arange(histories.n_periods), histories.starts[:, None])
        return bool((self.wanted & cells.estimable & (counts[periods] < _FEW_CONTROLS)).any())

    def estimate(self, mask: np.ndarray) -> Estimate:
        cells = self.cells(mask)
        if not (self.wanted & cells.estimable).any():
            lacks = "controls" if (cells.size * self.wanted).any() else "treated units"
            return _without(f"it has no {lacks}" if mask.any() else "it covers no rows")
        value, by_row, loadings = self.by_row(cells)
        shares = self._cluster_shares(loadings)
        noun = "units" if self.sample.cluster is None else "clusters"
        least = int(np.count_nonzero(shares, axis=1).min())
        if (least) < 2:
            return _without(f"fewer than 2 {noun} in an arm")
        notes = [f"fewer than {FEW_CLUSTERS} {noun} in an arm"] * (least < FEW_CLUSTERS)
        thin = self._is_thin(cells)
        if (thin) and not notes:
            notes.append(f"its last periods have fewer than {_FEW_CONTROLS} control {noun}")
        everyone = self.cells(np.ones(len(mask), dtype=bool))
        if (self.wanted & everyone.estimable & ~cells.estimable & (cells.totals[0] > 0)).any():
            notes.append("some of its treated periods have no control in it, and are left out")
        if np.abs(by_row).sum() <= _ROUNDING * np.ptp(self.sample.outcome):
            notes = [NO_VARIANCE]
        # The treated's and the controls' means in the later period stand for the two arms.
        dfs = np.array([max(effective_count(arm) - 1, 1.0) for arm in shares[:2]])
        df = satterthwaite(np.sum(shares[:2] ** 2, axis=1), dfs)
        found = Estimate(value, self._jackknifed(by_row, shares), df, tuple(notes))
        as_csdid = self.sample.cluster is None and self.comparison.trends is None
        plain = float(by_row @ by_row) if as_csdid else None
        return studentized(found, loadings, self._floor(loadings, thin), plain)

    def difference(self, masks: np.ndarray, df: float) -> Estimate:
        """The first group's effect less the second's, cell by cell, so that timing has no part.

        A cell's weight is the product of the groups' sizes over that of their union. Against
        everyone that is the group's own size, and against the rest half the sizes' harmonic mean.
        """
        one, other = map(self.cells, masks)
        shared = self.wanted & one.estimable & other.estimable
        union = masks[0] | masks[1]
        if not shared.any():
            return _without(NO_SHARED_TIMING)
        sizes = [np.where(shared, n, 1) for n in (one.size, other.size, self.cells(union).size)]
        weights = shared * sizes[0] * sizes[1] / sizes[2]
        weights /= weights.sum()
        value = float(np.sum(weights * (one.effect - other.effect)))
        (by_row, loadings), (less, of_other) = (
            self.comparison.influence(c, weights) for c in (one, other)
        )
        by_row = by_row - less
        gaps = weights * (one.effect - other.effect - value)
        for mask, size, power in zip((*masks, union), sizes, (1, 1, -1), strict=True):
            by_row += power * self.comparison.size_influence(mask, gaps / size)
        shares = self._cluster_shares(np.vstack([loadings, of_other]))
        loadings = loadings - of_other
        # Clusters whose treated rows all lie on one side, in cohorts of their own, tell nothing.
        telling = self._cluster_shares(loadings[:1])[0]
        if np.count_nonzero(telling > 1e-12) < 2 or np.count_nonzero(shares, axis=1).min() < 2:
            return _without("too few treated units or clusters share their timing")
        df = min(df, max(2 * effective_count(telling) - 2, 1.0))
        found = Estimate(value, self._jackknifed(by_row, shares), df)
        return studentized(
            found, loadings, self._floor(loadings, self._is_thin(one) or self._is_thin(other))
        )

    def _by_cluster(self, loadings: np.ndarray) -> np.ndarray:
        if self.sample.cluster is None:
            return loadings
        return np.array([self.sample.by_unit(row) for row in loadings])

    def _cluster_shares(self, loadings: np.ndarray) -> np.ndarray:
        return self._by_cluster(np.abs(loadings))

    def _jackknifed(self, by_row: np.ndarray, shares: np.ndarray) -> np.ndarray:
        return self.sample.by_unit(by_row) / (1 - shares.max(axis=0).clip(0, _MOST_LEVERAGE))


def _evened(
    treated: np.ndarray, influence: np.ndarray, loadings: np.ndarray, weights: np.ndarray
) -> Noise:
    """Each counts by its sampling weight and not its loading, or a lone control, whose residual is
    0, would count for most."""
    scale = ratio_or_zero(weights, np.linalg.norm(loadings, axis=0))
    return Noise.of(treated, scale * influence, scale * loadings)


def _without(reason: str) -> Estimate:
    return Estimate(np.nan, None, np.nan, (reason,))
