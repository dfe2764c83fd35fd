"""Groups' effects from sums, by the formulas of `designs/trial/means.py` for large strata."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..base.arrays import effective_count, is_two_valued, ratio_or_zero
from ..designs.protocol import too_few_events
from ..designs.trial.means import too_few_units
from ..designs.trial.strata import EXPECTED_MEMBERS
from ..inference.calibrate import Noise, calibrate, few_clusters, rough_outcome
from ..inference.estimate import Estimate, Note
from ..inference.groups import Counts, GroupEffects
from ..inference.power_sums import ClusterSums, Powers, PowerSums
from ..inference.regression import satterthwaite
from ..inference.scale import Scale, scale_of
from .blocks import CodedRows
from .moments import (
    BASE,
    BASE_MEASURE,
    CONTROL_OUTCOME,
    CONTROL_WEIGHT,
    CUBES,
    EVENTS,
    FOURTHS,
    OUTCOME,
    ROWS,
    SQUARES,
    WEIGHT,
    CellTotals,
    Moments,
)

_GRAM = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]]) + SQUARES[0]
_SIGNS = np.array([-1.0, 1.0])


@dataclass(frozen=True)
class _CellTerms:
    """An estimate's `Terms`, from sums. The first three arrays are (atoms, strata, 2).

    Attributes
    ----------
    loadings : a row's loading, over its base b.
    slopes, offsets : its error is b x (slope x e - offset), for its measure e.
    by_cluster : with clusters, (2, clusters, 2): the total errors and loadings in each arm.
    """

    moments: Moments
    loadings: np.ndarray
    slopes: np.ndarray
    offsets: np.ndarray
    by_cluster: np.ndarray | None

    def plus(self, other: _CellTerms, factor: float) -> _CellTerms:
        by_cluster = None
        if self.by_cluster is not None and other.by_cluster is not None:
            by_cluster = self.by_cluster + factor * other.by_cluster
        return _CellTerms(
            moments=self.moments,
            loadings=self.loadings + factor * other.loadings,
            slopes=self.slopes + factor * other.slopes,
            offsets=self.offsets + factor * other.offsets,
            by_cluster=by_cluster,
        )

    @cached_property
    def sums(self) -> PowerSums:
        by_cell = self.moments.by_cell

        def error_powers(places: Sequence[int]) -> np.ndarray:
            """By the binomial theorem, from the sums of b^k x (1, e, ..., e^k) at those places."""
            k = len(places) - 1
            parts = [
                math.comb(k, j) * self.slopes**j * (-self.offsets) ** (k - j) * by_cell[..., place]
                for j, place in enumerate(places)
            ]
            return np.sum(parts, axis=0)

        by_atom = Powers(
            squares=self.loadings**2 * by_cell[..., SQUARES[0]],
            cubes=np.abs(self.loadings) ** 3 * by_cell[..., CUBES[0]],
            signed_cubes=self.loadings**3 * by_cell[..., CUBES[0]],
            fourths=self.loadings**4 * by_cell[..., FOURTHS],
            error_squares=error_powers([SQUARES[0], SQUARES[1], SQUARES[3]]).clip(0),
            error_cubes=np.sign(self.loadings) * error_powers(CUBES),
        )
        rows = Powers._make(values.sum(axis=(0, 1)) for values in by_atom)
        if self.by_cluster is None or self.moments.by_cluster is None:
            return PowerSums(rows, clusters=None)
        errors, loadings = self.by_cluster
        # Each cluster holds its share of an atom's loadings in an arm.
        bases = self.moments.by_cluster[..., 0]
        of_atoms = np.sum(np.abs(self.loadings) * by_cell[..., BASE], axis=1)
        sizes = np.einsum("acw,aw->cw", bases, ratio_or_zero(of_atoms, bases.sum(axis=1)))
        return PowerSums(rows, ClusterSums.of(loadings[None], sizes, errors))


@dataclass(frozen=True)
class SummedEffects(GroupEffects):
    """A mask marks atoms.

    Without clusters, an influence value belongs to no one row: three of them for each atom and cell
    have the same sums of squares and products as its rows' own.
    """

    moments: Moments
    totals: CellTotals
    outcomes: np.ndarray  # of the surveyed rows, which show whether it is binary or can be negative

    @classmethod
    def of(cls, rows: CodedRows, totals: CellTotals, moments: Moments) -> SummedEffects:
        outcomes = np.array([0.0, 1.0]) if totals.of_response else rows.long.outcomes
        return cls(moments, totals, outcomes)

    @cached_property
    def weights(self) -> np.ndarray:
        return self.moments.by_cell[..., WEIGHT].sum(axis=(1, 2))

    @property
    def clustered(self) -> bool:
        return self.moments.by_cluster is not None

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
            return too_few_units(sums[ROWS].sum(), clustered=clusters is not None)
        fit = self._mean_score if self.totals.mean_of_scores else self._difference
        value, coefficients, fitted, leverage = fit(sums)
        coefficients = coefficients * mask[:, None, None]
        offsets = (fitted - self.totals.means) / self.totals.unit
        slopes = self.totals.unit * coefficients / np.sqrt(np.maximum(1 - leverage, 1e-12))
        by_cluster = None
        if clusters is None:
            residuals = self._roots[..., 1] - offsets[..., None] * self._roots[..., 0]
            influence = slopes[..., None] * residuals
            df = self._df(sums, np.sum(influence**2, axis=(0, 3)))
        else:
            by_cluster, df = self._by_cluster(clusters[mask].sum(axis=0), sums.sum(axis=1))
            influence = by_cluster[0].sum(axis=1)
        loadings = coefficients * self._contrasts
        terms = _CellTerms(self.moments, loadings, slopes, slopes * offsets, by_cluster)
        notes = self._notes(sums, least, terms)
        return calibrate(Estimate.of(value, influence.ravel(), df, notes=notes, terms=terms))

    @cached_property
    def _contrasts(self) -> np.ndarray:
        """(2,): each arm's residual's factor in the measure, on average."""
        if not self.totals.mean_of_scores:
            return np.ones(2)
        weights = self.totals.weights.sum(axis=0)
        return _SIGNS * weights.sum() / weights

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

    def _by_cluster(self, sums: np.ndarray, by_arm: np.ndarray) -> tuple[np.ndarray, float]:
        """The (2, clusters, 2) errors and loadings, and the degrees of freedom, from the group's
        sums by cluster (clusters, 2, 3) and by arm (sums, 2). They are CR1's for a mean of scores,
        and otherwise CR2's."""
        sizes = sums[..., 0]
        measures = self.totals.unit * sums[..., 1]
        if self.totals.mean_of_scores:
            shares = sizes / sizes.sum()
            count = np.count_nonzero(shares.any(axis=1))
            errors = (measures - shares * measures.sum()) / sizes.sum()
            errors *= np.sqrt(count / (count - 1))
            df = max(effective_count(shares.sum(axis=1)) - 1, 1.0)
            return np.array([errors, shares * self._contrasts]), df
        totals = sizes.sum(axis=0)
        shares = sizes / totals
        restored = 1 / np.sqrt(np.maximum(1 - shares, 1e-12))
        errors = _SIGNS * restored * (measures - shares * measures.sum(axis=0)) / totals
        # Bell and McCaffrey's (2002) df are trace(G)^2 / trace(G^2). The diagonal of G is `own`,
        # and the rest of it is that of -`shared` `shared`'.
        inverse_counts = by_arm[SQUARES[0]] / by_arm[BASE] ** 2
        own = shares @ inverse_counts
        shared = shares * restored * np.sqrt(inverse_counts)
        between = np.sum((shared.T @ shared) ** 2) - np.sum(np.sum(shared**2, axis=1) ** 2)
        return np.array([errors, _SIGNS * shares]), max(own.sum() ** 2 / (own @ own + between), 1.0)

    def _notes(self, sums: np.ndarray, least: int, terms: _CellTerms) -> tuple[str, ...]:
        by_arm = sums.sum(axis=1)
        squares = by_arm[SQUARES[5]]
        if (squares - by_arm[SQUARES[2]] ** 2 / by_arm[SQUARES[0]] <= 1e-11 * squares).all():
            return (Note.NO_VARIANCE,)
        notes = rough_outcome(by_arm[ROWS], by_arm[EVENTS], self._two_valued, terms.sums.rows)
        return notes if self.moments.by_cluster is None else few_clusters(least) + notes

    @cached_property
    def _two_valued(self) -> bool:
        return is_two_valued(self.outcomes)

    def _peers(self, masks: np.ndarray) -> Noise:
        """The noise of all rows, as `designs.trial.means.peers_of` takes it from the rows."""
        labels = 2 * masks[0] + masks[1]
        by_label = [self.moments.by_cell[labels == label].sum(axis=(0, 1)) for label in range(4)]
        by_arm = np.array(by_label)[labels]
        means = ratio_or_zero(by_arm[..., BASE_MEASURE], by_arm[..., BASE])  # (atoms, 2)
        slope = self.totals.unit / self._contrasts
        by_cluster = None
        if self.moments.by_cluster is not None:
            bases, measures, _ = np.moveaxis(self.moments.by_cluster, -1, 0)
            # Those sums are weighted up to the strata, and the rows' are not.
            downward = self.totals.bases.sum(axis=0) / bases.sum(axis=(0, 1))
            errors = slope * (measures - means[:, None] * bases)
            by_cluster = downward * np.array([errors.sum(axis=0), bases.sum(axis=0)])
        ones = np.ones(self.moments.by_cell.shape[:-1])
        terms = _CellTerms(self.moments, ones, slope * ones, slope * means[:, None], by_cluster)
        return Noise.by_arm(terms.sums)

    def compared(
        self, difference: Estimate, pair: tuple[Estimate, Estimate], masks: np.ndarray
    ) -> Estimate:
        constant = any(found.constant for found in pair)
        return calibrate(difference, self._peers(masks), few=constant)

    def versus_everyone(self, mask: np.ndarray) -> tuple[float, float]:
        """The group's effect less everyone's, and its standard error."""
        masks = np.array([mask, np.ones(len(mask), dtype=bool)])
        group, everyone = map(self.estimate, masks)
        found = group.less(everyone, group.df)
        if found.influence is None:
            return 0.0, np.inf
        return found.value, self.compared(found, (group, everyone), masks).test_error

    def untestable(self) -> str:
        events, counts = (self._everyone[place].sum(axis=0) for place in (EVENTS, ROWS))
        return too_few_events(
            int(np.sum(np.minimum(events, counts - events) if self._two_valued else events))
        )

    def counts(self, mask: np.ndarray) -> Counts:
        control, treated = self.moments.by_cell[mask, ..., ROWS].sum(axis=(0, 1))
        return Counts.of_arms(int(treated), int(treated + control))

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
        if clusters is not None:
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
        share = float(np.average(mask, weights=self.weights))
        return scale_of(
            means, influences, effects, share=share, outcomes=self.outcomes, critical=critical
        )
