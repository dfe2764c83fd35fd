"""A group's effect under strata: a weighted difference in outcomes net of a stratum mean.

Where the group fills a stratum, or has many members in it, that is the difference in means within
the stratum. Where it is sparse, its members are weighted by the stratum's treated share and
measured against the other rows of the stratum. docs/inference.md has the formulas.
"""

from __future__ import annotations

import numpy as np

from ...base.arrays import effective_count, means_by
from ...inference.regression import Coefficient, satterthwaite, usual_df
from ...inference.two_means import differences
from ...study.allocation import Blocks
from ...study.sample import Sample

EXPECTED_MEMBERS = 5  # members in each arm, from which an arm is all but never empty
# With this many units in every cell, the usual degrees of freedom may replace Satterthwaite's. In
# smaller cells the variances are too noisy for that.
_LARGE_CELL = 10

# With fewer pairs, the partners' correlations are too noisy to use.
_LEAST_PAIRS = 20
# In standard errors of the partners' correlation in membership. A rule that splits pairs at random
# passes about 99% of the time; a wider limit would pass more rules that do not.
_AS_BY_CHANCE = 2.5


class Stratified:
    """`value` is the difference between the arms' means of `net`, under `weights`.

    Every array has an entry for each row of the sample; outside the group the weights are 0.
    `fit_influence` is the influence that comes through the regression used for split pairs.
    """

    def __init__(self, sample: Sample, blocks: Blocks, mask: np.ndarray) -> None:
        self._sample = sample
        self._blocks = blocks
        self._mask = mask
        self._arm = sample.treated.astype(np.intp)
        self._response = sample.response - sample.response[mask].mean()
        self._base = sample.row_weights * (sample.inverse_chances if sample.unequal else 1.0)
        self._members = blocks.assignment_units_with(mask)
        self._member_units = blocks.units_with(mask)
        self._unbalanced = self._unbalanced_strata()
        self._self_contained = self._self_contained_strata()
        self._sparse = ~self._self_contained & self._members.any(axis=1)
        self.weights = self._weights()

        # Both kinds of stratum mean must be net of the same fit, or their gap would pass for noise.
        self._stratum_means = None
        if self._sparse.any():
            self._stratum_means = StratumMeans(sample, blocks, mask, self._response, self.weights)
        adjusted = self._response if self._stratum_means is None else self._stratum_means.adjusted
        stratum_mean = means_by(blocks.stratum, adjusted, self.weights)[blocks.stratum]
        if self._stratum_means is not None:
            stratum_mean = np.where(
                self._self_contained[blocks.stratum],
                stratum_mean,
                self._stratum_means.leave_one_out,
            )
        self.net = self._response - stratum_mean
        means = means_by(self._arm, self.net, self.weights)
        self.value = float(means[1] - means[0])
        self._residuals = self.net - means[self._arm]
        self._shares = self.weights / np.bincount(self._arm, self.weights)[self._arm]
        self._coefficients = (2 * self._arm - 1) * self._shares
        self.fit_influence = np.zeros(len(sample))
        if self._stratum_means is not None:
            self.fit_influence = self._stratum_means.fit_influence(self._coefficients)

    def _unbalanced_strata(self) -> np.ndarray:
        """Strata whose treated share cannot stand for their rows' chance of treatment."""
        sample = self._sample
        blocks = self._blocks
        unbalanced = ~blocks.two_armed
        if sample.unequal:
            gaps = np.abs(sample.centred(sample.propensity, sample.row_weights))
            unbalanced |= blocks.small & (np.bincount(blocks.stratum, gaps > 1e-9) > 0)
        return unbalanced

    def _self_contained_strata(self) -> np.ndarray:
        """Strata whose members can be compared among themselves.

        That rests on the members expected in an arm, not on those that fell in it, which would
        select on the assignment.
        """
        blocks = self._blocks
        counts = self._blocks.counts
        share = self._members.sum(axis=1) / counts.sum(axis=1)
        ample = (share == 1) | (share * counts.min(axis=1) >= EXPECTED_MEMBERS)
        return ample & ~self._unbalanced & (self._member_units.min(axis=1) >= 2 - blocks.pooled)

    def _weights(self) -> np.ndarray:
        """Each arm of a stratum is weighted up to the stratum's size."""
        sample = self._sample
        blocks = self._blocks
        counted = self._mask | ~self._self_contained[blocks.stratum]
        sizes = _sizes(blocks, blocks.totals(sample.row_weights * counted))
        arms = blocks.totals(self._base * counted).ravel()[blocks.cell]
        balanced = self._base * sizes[blocks.stratum] / np.where(arms > 0, arms, 1)
        by_chance = sample.row_weights * sample.inverse_chances
        return self._mask * np.where(self._unbalanced[blocks.stratum], by_chance, balanced)

    def fit(self, pooled: np.ndarray) -> Coefficient:
        """The estimate with its influence values, under a sandwich with a leverage correction.

        Each `pooled` stratum is one variance cluster, as for matched pairs (Imai, King and Nall
        2009), and so is each other unit.
        """
        sample = self._sample
        blocks = self._blocks
        whole = pooled[blocks.stratum]
        variance_cluster = np.where(whole, blocks.stratum, blocks.size + sample.units)
        in_arm = 2 * variance_cluster + self._arm
        leverage_factor = np.sqrt(np.maximum(1 - np.bincount(in_arm, self._shares)[in_arm], 1e-12))
        influence = self._coefficients * self._residuals / leverage_factor
        if self._stratum_means is not None and (self._sparse & ~pooled).any():
            influence = np.where(
                whole, influence, self._sparse_influence(self._stratum_means) / leverage_factor
            )
        variances = np.empty(0)
        dfs = np.empty(0)
        within = self._mask & (self._self_contained & ~pooled)[blocks.stratum]
        if within.any():
            influence[self._self_contained[blocks.stratum] & ~whole] = 0
            influence[within], variances, dfs = self._within(np.flatnonzero(within))
        rest = self._mask & ~within
        if rest.any():
            variances = np.append(
                variances, np.sum(np.bincount(variance_cluster, influence * ~within) ** 2)
            )
            sizes = np.bincount(blocks.assignment_unit, self._shares * rest) ** 2
            by_cluster = np.bincount(
                variance_cluster,
                (sizes / np.bincount(blocks.assignment_unit))[blocks.assignment_unit],
            )
            dfs = np.append(dfs, max(effective_count(by_cluster) - 1, 1.0))
        influence = blocks.pooled_influence(influence + self.fit_influence, pooled)
        if blocks.crossed and sample.assigned is sample.units:
            # A small stratum's mean would absorb some of its clusters' random effects.
            means = means_by(self._arm, self._response, self.weights)[self._arm]
            unadjusted = self._coefficients * (self._response - means) / leverage_factor
            influence = np.where(blocks.small[blocks.stratum], unadjusted, influence)
        return Coefficient(self.value, influence, self._df(variances, dfs, rest.any()))

    def _within(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Neyman's (1923) variance: the rows' influence values, and each stratum's total and df."""
        blocks = self._blocks
        block = np.unique(blocks.stratum[rows], return_inverse=True)[1]
        _, influence, dfs = differences(self._sample, rows, self._base[rows], block)
        influence *= np.bincount(blocks.cell, self._shares)[blocks.cell[rows]]
        unit_in_stratum = blocks.unit_in_stratum[rows]
        unit_totals = np.bincount(unit_in_stratum, influence)[unit_in_stratum]
        return influence, np.bincount(block, influence * unit_totals), dfs

    def _sparse_influence(self, means: StratumMeans) -> np.ndarray:
        """Influence values in sparse strata, where a row also acts through the leave-one-out means
        that the members are measured against.
        """
        blocks = self._blocks
        sparse = self._sparse[self._blocks.stratum]
        coefficients = self._coefficients - blocks.leave_one_out_transpose(
            self._coefficients * sparse
        )
        residuals = np.where(self._mask, self._residuals, means.adjusted - means.leave_one_out)
        n_assigned = blocks.counts.sum(axis=1).clip(2)[blocks.stratum]
        return sparse * coefficients * residuals * np.sqrt(1 - 1 / n_assigned)

    def _df(self, variances: np.ndarray, dfs: np.ndarray, mixed: bool) -> float:
        """Satterthwaite's (1946) degrees of freedom, or units - 2 x strata where all cells are
        large. Where clusters span strata, they are at most Bell and McCaffrey's (2002).
        """
        sample = self._sample
        rows = np.flatnonzero(self._mask)
        effective = satterthwaite(variances, dfs)
        if self._blocks.crossed:
            one = np.zeros(len(rows), dtype=np.intp)
            clustered = float(differences(sample, rows, self.weights[rows], one)[2][0])
            return min(clustered, effective) if mixed else clustered
        if mixed or self._member_units[self._self_contained].min() < _LARGE_CELL:
            return effective
        if len(dfs) == 1 and (sample.cluster is not None or not np.ptp(self._base[rows])):
            return effective
        return usual_df(len(np.unique(sample.units[rows])) - 2.0 * len(dfs), effective)

    def residuals(self) -> np.ndarray:
        """Each row's influence value, around a stratum mean that favours neither arm."""
        blocks = self._blocks
        weights = self._sample.row_weights * self._mask
        members = self._members.sum(axis=1).clip(2)
        evened = self._sample.centred(self._residuals, weights)
        evened *= np.sqrt(members / (members - 1))[blocks.stratum]
        return self._coefficients * np.where(
            self._self_contained[blocks.stratum], evened, self._residuals
        )

    def bootstrap_outcomes(self) -> np.ndarray:
        """`net` for a bootstrap. Residuals from the mean of a stratum's m members are scaled by
        sqrt(m / (m - 1)), which restores their variance.
        """
        blocks = self._blocks
        members = self._members.sum(axis=1).clip(2)
        scale = np.where(
            self._self_contained & ~blocks.pooled, np.sqrt(members / (members - 1)), 1.0
        )
        return self.net + self._residuals * (scale[blocks.stratum] - 1)


def _sizes(blocks: Blocks, arms: np.ndarray) -> np.ndarray:
    """Each stratum's weight in the estimate, from its arms' total weights.

    With unequal weights or clusters, a mean of few assignment units is biased, and unequal arms do
    not cancel that. Weighting a stratum by the product of its arms' totals does, as in a
    fixed-effects regression. Strata of about the same treated share keep their total size.
    """
    sizes = arms.sum(axis=1)
    counts = blocks.counts
    uneven = blocks.small & (counts[:, 0] != counts[:, 1]) & arms.all(axis=1)
    if uneven.any():
        share = counts[uneven, 1] / counts[uneven].sum(axis=1)
        evened = arms[uneven, 0] / sizes[uneven] * arms[uneven, 1] / (share * (1 - share))
        # Fifths of the treated share. Narrower classes would hold too few strata to cancel the
        # bias, and wider ones would shift weight between unlike strata.
        alike = (5 * share).astype(int)
        sizes[uneven] = evened * means_by(alike, sizes[uneven] / evened, evened)[alike]
    return sizes


class StratumMeans:
    """`adjusted` is the response less the fitted effects of membership, treatment and their product
    within strata. `leave_one_out` is its mean over the other assignment units of each row's
    stratum.

    In a pair the only other unit is in the other arm, so its outcome holds an effect that must be
    taken from the fit. That is sound if the rule splits pairs at random. If partners tend to fall
    on one side of it, the split pairs are borderline cases whose effects may differ, and they take
    the group's mean.
    """

    def __init__(
        self,
        sample: Sample,
        blocks: Blocks,
        mask: np.ndarray,
        response: np.ndarray,
        group_weights: np.ndarray,
    ) -> None:
        self._sample = sample
        self._blocks = blocks
        weights = sample.row_weights
        regressors = np.array([mask, sample.treated, mask & sample.treated], dtype=float)
        within = np.array([sample.centred(regressor, weights) for regressor in regressors])
        # A regressor that strata explain, up to rounding error, is left out.
        real = within**2 @ weights > 1e-9 * weights.mean()
        self._regressors = regressors[real]
        weighted = within[real] * weights
        self._fit = np.linalg.pinv(weighted @ within[real].T, 1e-9, hermitian=True) @ weighted
        self.adjusted = response - (self._fit @ response) @ self._regressors

        typical = np.average(self.adjusted, weights=group_weights)
        self.leave_one_out = blocks.leave_one_out_means(self.adjusted, typical)
        members = blocks.assignment_units_with(mask)
        self._in_split_pair = mask & (blocks.paired & (members.sum(axis=1) == 1))[blocks.stratum]
        self._partner_slope = 0.0
        if self._in_split_pair.any() and _split_at_random(members[blocks.paired]):
            paired = blocks.paired[blocks.stratum]
            partners = blocks.partners(self.adjusted)
            self._partner_slope = _slope(partners[paired], self.adjusted[paired], weights[paired])
            centre = np.average(partners, weights=group_weights * self._in_split_pair)
            self.leave_one_out += self._in_split_pair * self._partner_slope * (partners - centre)

    def fit_influence(self, coefficients: np.ndarray) -> np.ndarray:
        """Each row's influence on the estimate through the fit that adjusts its split pairs."""
        if not self._partner_slope:
            return np.zeros(len(coefficients))
        on_partners = self._partner_slope * self._in_split_pair * coefficients
        gradient = np.array(
            [on_partners @ self._blocks.partners(regressor) for regressor in self._regressors]
        )
        return (gradient @ self._fit) * self._sample.centred(
            self.adjusted, self._sample.row_weights
        )


def _split_at_random(members: np.ndarray) -> bool:
    """A z test that partners' membership is uncorrelated: |r| x sqrt(pairs).

    `members` is (pairs, 2), and 1 where an assignment unit is in the group.
    """
    share = members.mean()
    correlation = (members.prod(axis=1).mean() - share**2) / (share * (1 - share))
    return len(members) >= _LEAST_PAIRS and abs(correlation) * len(members) ** 0.5 < _AS_BY_CHANCE


def _slope(x: np.ndarray, y: np.ndarray, weights: np.ndarray) -> float:
    """The weighted least-squares slope of y on x, held between 0 and 1."""
    x = x - np.average(x, weights=weights)
    return float(np.clip(np.sum(weights * x * y) / (np.sum(weights * x**2) or 1.0), 0, 1))
