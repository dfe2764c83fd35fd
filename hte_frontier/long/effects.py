"""Groups' effects from sums. The formulas are those of `inference.estimators` for large strata."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..base.arrays import effective_count, ratio_or_zero
from ..base.matrices import Matrix
from ..designs.protocol import Effects, too_few_events
from ..designs.trial.strata import EXPECTED_MEMBERS
from ..inference import variance_floor
from ..inference.estimate import FEW_CLUSTERS, FEW_EVENTS, NO_VARIANCE, RARE, Estimate
from ..inference.groups import Counts
from ..inference.randomization import ReferenceDistribution
from ..inference.regression import satterthwaite
from ..inference.scale import Scale, scale_of
from ..inference.scores import Scores
from ..inference.studentized import POOLED
from ..study.sample import Sample
from .blocks import CodedRows
from .moments import (
    BASE,
    BASE_MEASURE,
    CONTROL_OUTCOME,
    CONTROL_WEIGHT,
    CUBES,
    EVENTS,
    FOURTHS,
    MEASURE_CUBES,
    MEASURE_SQUARES,
    OUTCOME,
    ROWS,
    SQUARES,
    WEIGHT,
    CellTotals,
    Moments,
)

_GRAM = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]]) + SQUARES[0]
_SIGNS = np.array([-1.0, 1.0])
# The skewness of a group's own estimate from which its test pools variances. At this a one-sided 5%
# t test errs 6% of the time.
_SKEWED = 0.1


@dataclass(frozen=True, kw_only=True)
class Summed(Estimate):
    """`coefficients` is (atoms, strata, 2): a row's coefficient in the estimate, over its base."""

    coefficients: np.ndarray

    @property
    def remarks(self) -> tuple[str, ...]:
        return self.notes if self.fixed_reference is None else (*self.notes, POOLED)


@dataclass(frozen=True)
class SummedEffects(Effects):
    """A mask marks atoms, and `sample` has one row for each, with its weight.

    Without clusters, an influence value belongs to no one row: three of them for each atom and cell
    have the same sums of squares and products as its rows' own.
    """

    moments: Moments
    totals: CellTotals
    whole_clusters: bool
    outcomes: np.ndarray  # of the surveyed rows, which show whether it is binary or can be negative

    @classmethod
    def of(cls, rows: CodedRows, totals: CellTotals, moments: Moments) -> SummedEffects:
        weights = moments.by_cell[..., WEIGHT].sum(axis=(1, 2))
        none = np.zeros(len(weights))
        cluster = None if moments.by_cluster is None else np.arange(len(weights))
        atoms = Sample(none > 0, none, weights=weights, cluster=cluster, outcome=none)
        outcomes = np.array([0.0, 1.0]) if totals.of_response else rows.long.outcomes
        return cls(atoms, moments, totals, rows.layout.whole_clusters, outcomes)

    def _sums(self, mask: np.ndarray) -> np.ndarray:
        """(sums, strata, 2) of the group."""
        return np.moveaxis(self.moments.by_cell[mask].sum(axis=0), -1, 0)

    @cached_property
    def _everyone(self) -> np.ndarray:
        return self._sums(np.ones(len(self), dtype=bool))

    @cached_property
    def _roots(self) -> np.ndarray:
        """(atoms, strata, 2, 3, 3): a root of the Gram matrix of b x (1, e, o)."""
        values, vectors = np.linalg.eigh(self.moments.by_cell[..., _GRAM])
        return np.sqrt(values.clip(0))[..., None] * vectors.swapaxes(-1, -2)

    def _means(self, sums: np.ndarray) -> np.ndarray:
        return self.totals.means + self.totals.unit * ratio_or_zero(sums[BASE_MEASURE], sums[BASE])

    def estimate(self, mask: np.ndarray) -> Estimate:
        sums = self._sums(mask)
        clusters = self.moments.by_cluster
        least = sums[ROWS].sum(axis=0).min()
        if clusters is not None:
            least = np.count_nonzero(clusters[mask, ..., 0].sum(axis=0), axis=0).min()
        if least < 2:
            noun = "rows" if clusters is None else "clusters"
            reason = f"fewer than 2 {noun} in an arm" if sums[ROWS].any() else "it covers no rows"
            return Estimate(np.nan, None, np.nan, (reason,))
        fit = self._mean_score if self.totals.mean_of_scores else self._difference
        value, coefficients, fitted, leverage = fit(sums)
        if clusters is not None:
            influence, df = self._by_cluster(clusters[mask].sum(axis=0))
        else:
            loadings = coefficients / np.sqrt(np.maximum(1 - leverage, 1e-12))
            offsets = (fitted - self.totals.means) / self.totals.unit
            residuals = self._roots[..., 1] - offsets[..., None] * self._roots[..., 0]
            influence = (
                self.totals.unit * loadings[..., None] * residuals * mask[:, None, None, None]
            )
            df = self._df(sums, np.sum(influence**2, axis=(0, 3)))
        notes = self._notes(sums, least)
        by_atom = coefficients * mask[:, None, None]
        found = Summed(value, influence.ravel(), df, notes, coefficients=by_atom)
        if found.constant or not self._is_rough(by_atom, cancelling=True):
            return found
        pooled = np.sqrt(self._floor(by_atom, 1 * mask))
        if not (pooled) > 1.001 * found.std_error:
            return found
        reference = ReferenceDistribution(float(pooled), df)
        return replace(found, fixed_reference=reference)

    def _mean_score(self, sums: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        """The effect, and by cell: the rows' coefficients, fitted values and leverage."""
        value = float(np.average(self._means(sums), weights=sums[BASE]))
        ones = np.ones_like(sums[0])
        return value, ones / sums[BASE].sum(), value * ones, ones / sums[ROWS].sum()

    def _difference(self, sums: np.ndarray) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
        """The same. In a stratum with few members, they are measured against all its rows."""
        counts = sums[ROWS]
        everyone = self._everyone
        share = counts.sum(axis=1) / everyone[ROWS].sum(axis=1)
        ample = (share == 1) | (share * everyone[ROWS].min(axis=1) >= EXPECTED_MEMBERS)
        contained = ((ample | (len(share) == 1)) & (counts.min(axis=1) >= 2))[:, None]
        basis = np.where(contained, sums, everyone)
        means = self._means(sums)
        scales = basis[WEIGHT].sum(axis=1, keepdims=True) / basis[BASE]
        scales /= np.sum(scales * sums[BASE], axis=0)
        level = self._means(basis).mean(axis=1, keepdims=True)
        arms = np.sum(scales * sums[BASE] * (means - level), axis=0)
        squares = sums[SQUARES[0]]
        in_cell = ratio_or_zero(squares, sums[BASE] ** 2)
        in_arm = np.sum(scales**2 * squares, axis=0)
        fitted = np.where(contained, means, level + arms)
        leverage = np.where(contained, in_cell, in_arm)
        return float(arms @ _SIGNS), _SIGNS * scales, fitted, leverage

    def _df(self, sums: np.ndarray, variances: np.ndarray) -> float:
        """Welch's, on each cell's effective size."""
        if self.totals.mean_of_scores:
            return float(max(sums[BASE].sum() ** 2 / sums[SQUARES[0]].sum() - 1, 1))
        sizes = ratio_or_zero(sums[SQUARES[0]] ** 2, sums[FOURTHS])
        return satterthwaite(variances.ravel(), (sizes - 1).clip(1).ravel())

    def _by_cluster(self, sums: np.ndarray) -> tuple[np.ndarray, float]:
        """Each cluster's influence, scaled to undo its leverage, and the degrees of freedom."""
        signs = _SIGNS
        if self.totals.mean_of_scores:
            sums = sums.sum(axis=1, keepdims=True)
            signs = np.ones(1)
        sizes = sums[..., 0]
        measures = sums[..., 1]
        shares = sizes / sizes.sum(axis=0)
        parts = (measures - shares * measures.sum(axis=0)) / sizes.sum(axis=0)
        parts *= self.totals.unit * signs / np.sqrt(np.maximum(1 - shares, 1e-12))
        if not self.whole_clusters:
            shares = shares.sum(axis=1, keepdims=True)
        dfs = np.array([max(effective_count(arm) - 1, 1.0) for arm in shares.T])
        return parts.sum(axis=1), satterthwaite(np.sum(shares**2, axis=0), dfs)

    def _notes(self, sums: np.ndarray, least: int) -> tuple[str, ...]:
        by_arm = sums.sum(axis=1)
        squares = by_arm[SQUARES[5]]
        total = by_arm[SQUARES[2]]
        if (squares - total**2 / by_arm[SQUARES[0]] <= 1e-11 * squares).all():
            return (NO_VARIANCE,)
        notes = []
        if self.moments.by_cluster is not None and least < FEW_CLUSTERS:
            notes.append(f"fewer than {FEW_CLUSTERS} clusters in an arm")
        events = by_arm[EVENTS]
        counts = by_arm[ROWS]
        if self._two_valued:
            # An arm with no case, as with take-up, is judged by the rate in both arms.
            rates = np.where(events % counts == 0, events.sum() / counts.sum(), events / counts)
            events = counts * np.minimum(rates, 1 - rates)
        return (*notes, *[RARE] * (round(events.min()) < FEW_EVENTS))

    @cached_property
    def _two_valued(self) -> bool:
        return bool(np.isin(self.outcomes, (self.outcomes.min(), self.outcomes.max())).all())

    def _is_rough(self, coefficients: np.ndarray, *, cancelling: bool) -> bool:
        """Whether the estimate rests on few rows, or is skewed. The arms' skewness is `cancelling`
        only in a group's own effect: beside others, a group without events seems to differ."""
        by_cell = self.moments.by_cell
        everyone = self._everyone.sum(axis=1)
        squares, cubes, fourths = (
            np.sum(coefficients**power * by_cell[..., place], axis=(0, 1))
            for power, place in ((2, SQUARES[0]), (3, CUBES), (4, FOURTHS))
        )
        if squares.sum() ** 2 < variance_floor.FEW_ROWS * fourths.sum():
            return True
        variances, thirds = everyone[[MEASURE_SQUARES, MEASURE_CUBES]] / everyone[ROWS]
        if cancelling:
            return bool(abs(cubes @ thirds) > _SKEWED * (squares @ variances) ** 1.5)
        skewness = np.abs(ratio_or_zero(thirds, variances**1.5)).max()
        size = np.sum(np.abs(coefficients) ** 3 * by_cell[..., CUBES]) / squares.sum() ** 1.5
        return variance_floor.is_skewed(skewness, size)

    def _floor(self, coefficients: np.ndarray, labels: np.ndarray) -> float:
        """The variance if the rows had the spread of their whole arm, or else that of both arms of
        their own label, whichever is greater. Each label has its own mean in each arm."""
        by_cell = self.moments.by_cell
        parts = [labels == label for label in np.unique(labels)]
        sums = np.array([by_cell[part].sum(axis=(0, 1)) for part in parts])
        sizes, totals, squares = (sums[..., SQUARES[k]] for k in (0, 1, 3))
        spread = (squares - ratio_or_zero(totals**2, sizes)).clip(0)
        loadings = coefficients**2 * by_cell[..., SQUARES[0]]
        loadings = np.array([loadings[part].sum(axis=(0, 1)) for part in parts])
        pooled = (
            loadings.sum(axis=way) @ ratio_or_zero(spread.sum(axis=way), sizes.sum(axis=way))
            for way in (0, 1)
        )
        return float(self.totals.unit**2 * max(pooled))

    def compared(
        self, difference: Estimate, pair: tuple[Estimate, Estimate], masks: np.ndarray
    ) -> Estimate:
        one, other = pair
        assert isinstance(one, Summed) and isinstance(other, Summed)
        coefficients = one.coefficients - other.coefficients
        if not (one.constant or other.constant or self._is_rough(coefficients, cancelling=False)):
            return difference
        floor = self._floor(coefficients, 2 * masks[0] + masks[1])
        return replace(difference, variance=max(difference.std_error**2, floor))

    def versus_everyone(self, mask: np.ndarray) -> tuple[float, float]:
        """The group's effect less everyone's, and its standard error."""
        masks = np.array([mask, np.ones(len(mask), dtype=bool)])
        group, everyone = map(self.estimate, masks)
        found = group.less(everyone, group.df)
        if found.influence is None:
            return 0.0, np.inf
        return found.value, self.compared(found, (group, everyone), masks).std_error

    def untestable(self) -> str:
        events, counts = (self._everyone[place].sum(axis=0) for place in (EVENTS, ROWS))
        return too_few_events(
            int(np.sum(np.minimum(events, counts - events) if self._two_valued else events))
        )

    def counts(self, mask: np.ndarray) -> Counts:
        control, treated = self.moments.by_cell[mask, ..., ROWS].sum(axis=(0, 1))
        return Counts.of_arms(int(treated), int(treated + control))

    def scores(self, features: Matrix) -> Scores:
        raise NotImplementedError

    def slope(self, predicted: np.ndarray) -> Estimate:
        raise NotImplementedError

    def arm_means(self, mask: np.ndarray) -> list[float]:
        sums = self._sums(mask).sum(axis=1)
        means = sums[OUTCOME] / np.where(sums[ROWS] > 0, sums[ROWS], np.nan)
        return (self.totals.usual + self.totals.unit * means)[::-1].tolist()

    def control_mean(self, mask: np.ndarray) -> float:
        sums = self._sums(mask)[..., 0].sum(axis=1)
        mean = sums[CONTROL_OUTCOME] / sums[CONTROL_WEIGHT] if sums[ROWS] else np.nan
        return float(self.totals.usual + self.totals.unit * mean)

    def _control_influence(self, mask: np.ndarray) -> np.ndarray:
        """On the control mean, but for any weighting by strata or by an estimated chance."""
        mean = (self.control_mean(mask) - self.totals.usual) / self.totals.unit
        clusters = self.moments.by_cluster
        if (clusters) is not None:
            sums = clusters[mask, :, 0].sum(axis=0)
            return self.totals.unit * (sums[:, 2] - mean * sums[:, 0]) / sums[:, 0].sum()
        inside = np.outer(mask, [1, 0])[:, None, :, None] / self._sums(mask)[BASE, :, 0].sum()
        residuals = self._roots[..., 2] - mean * self._roots[..., 0]
        return (self.totals.unit * inside * residuals).ravel()

    def on_ratio_scale(
        self, mask: np.ndarray, effects: tuple[Estimate, Estimate], critical: float
    ) -> Scale | None:
        means = self.control_mean(mask), self.control_mean(~mask)
        if effects[0].influence is None or effects[1].influence is None:
            return Scale(means, (np.nan, np.nan))
        influences = self._control_influence(mask), self._control_influence(~mask)
        share = float(np.average(mask, weights=self.sample.row_weights))
        return scale_of(means, influences, effects, share, self.outcomes, critical)
