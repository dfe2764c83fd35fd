"""Each row's score for its effect less the ATE, and the variance of a contrast of scores.

If the average effect is the same in every group, a score has a mean of 0 whatever the row's
covariates. Nothing else is assumed of its distribution.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ..base.arrays import intraclass_correlation, means_by, over_pairs
from ..base.matrices import Matrix
from ..learners.noise import ArmChances, tree_variances
from ..study.sample import Sample

# The columns of `Scores.summands`. The first four are estimates of a row's variance.
SQUARED, REASSIGNED, BY_ARM, BY_LEAF, SHARE, SCORE = range(6)


class Variances:
    """How sums of `Scores.summands` give a group's variance.

    Attributes
    ----------
    unit : of the scores, in the outcome's units.
    clustered : whether some variance cluster has several rows.
    correlation : the scores' intraclass correlation.
    """

    unit: float
    clustered: Any
    correlation: Any

    def robust_variance(self, sandwich: np.ndarray, sums: np.ndarray) -> np.ndarray:
        """The sandwich, raised as far as other assignments would raise it on average.

        `sums` is (..., 4): the first four `summands`, times the contrast's squares, over all rows.

        The result is sandwich x max(1, reassigned squares / observed squares).
        """
        return sandwich * np.maximum(_ratio(sums[..., REASSIGNED], sums[..., SQUARED]), 1)

    def design_effect(self, fully_correlated: np.ndarray, sums: np.ndarray) -> np.ndarray | float:
        """Moulton's (1986) factor, 1 + correlation x (`fully_correlated` / the variance by arm -
        1).

        `fully_correlated` is what the variance by arm would be if a cluster's scores moved as one.
        """
        if not self.correlation:
            return 1.0
        return 1 + self.correlation * (_ratio(fully_correlated, sums[..., BY_ARM]) - 1)

    def largest_variance(
        self, sandwich: np.ndarray, fully_correlated: np.ndarray, sums: np.ndarray
    ) -> np.ndarray:
        """The larger of the robust and the pooled variances (after Angrist and Pischke 2009).

        A group that happens to miss a rare outcome's events has a low mean and a low sandwich at
        once; a pooled variance is not fooled by that.
        """
        pooled = np.maximum(sums[..., BY_ARM], sums[..., BY_LEAF])
        pooled = pooled * self.design_effect(fully_correlated, sums)
        return np.maximum(self.robust_variance(sandwich, sums), pooled)


@dataclass(frozen=True)
class Scores(Variances):
    """A group's sum of `values`, over its share and times `unit`, is its effect less the ATE.

    Attributes
    ----------
    weights : the sampling weights, which add up to 1.
    design_weights : those over the chance of the row's arm.
    chance : of the arm that the row got, whatever its sampling weight.
    inflation : 1 / sqrt(1 - leverage), which gives a residual its spread back, as in HC2; and more
        for a pair that lies in two clusters.
    cluster : the variance cluster, from 0 up. It is a cluster, a small stratum, or else the row.
    by_leaf : the row's expected squared score, given its covariates.
    spreads : the row's relative standard deviation, which the pooled variances allow for.
    """

    values: np.ndarray
    unit: float
    weights: np.ndarray
    design_weights: np.ndarray
    arm: np.ndarray
    chance: np.ndarray
    inflation: np.ndarray
    cluster: np.ndarray
    by_leaf: np.ndarray
    spreads: np.ndarray | float = 1.0

    @classmethod
    def of(cls, sample: Sample, features: Matrix, spreads: np.ndarray | float = 1.0) -> Scores:
        """`sample` has predicted outcomes to adjust by, or doubly robust scores."""
        weights = sample.row_weights / sample.row_weights.sum()
        arm = sample.treated.astype(np.intp)
        design_weights = weights * _inverse_chances(sample)
        values = _scores(sample, weights, (2 * arm - 1) * design_weights)
        unit = float(np.abs(values).max()) or 1.0
        cluster = np.unique(sample.variance_clusters, return_inverse=True)[1]
        inflation = _inflation(arm, design_weights, cluster)
        inflation *= _split_pair_inflation(sample, values, cluster)
        return cls(
            values=values / unit,
            unit=unit,
            weights=weights,
            design_weights=design_weights,
            arm=arm,
            chance=_chances(sample, features),
            inflation=inflation,
            cluster=cluster,
            by_leaf=tree_variances(features, values / unit * inflation, weights * spreads),
            spreads=spreads,
        )

    def reweighted(self, weights: np.ndarray, mean: float) -> Scores:
        """For a ratio, where a group's share is its part of the denominator. The scores' `mean`,
        which was taken off evenly, is then taken off in proportion to these `weights`."""
        values = self.values + mean / self.unit * (self.weights - weights)
        return replace(self, values=values, weights=weights)

    @cached_property
    def n_clusters(self) -> int:
        return int(self.cluster.max()) + 1

    @property
    def clustered(self) -> bool:
        return self.n_clusters < len(self.values)

    @cached_property
    def residuals(self) -> np.ndarray:
        """The scores as they enter a variance."""
        return self.values * self.inflation

    @cached_property
    def by_arm(self) -> np.ndarray:
        """Each row's variance, if residuals had one spread throughout an arm."""
        squares = (self.design_weights * self.spreads) ** 2
        spreads = np.bincount(self.arm, self.residuals**2) / np.bincount(self.arm, squares)
        return squares * spreads[self.arm]

    @cached_property
    def precisions(self) -> np.ndarray:
        """For each row, one over its arm's residual variance, scaled to be at most 1."""
        if not self.arm.any():  # scores without arms
            return np.ones(len(self.arm))
        spreads = means_by(self.arm, self.by_arm / self.design_weights**2)
        # The other arm's variance is in proportion to one over this arm's, and can be 0.
        return spreads[1 - self.arm] / (spreads.max() or 1.0)

    @cached_property
    def reassigned(self) -> np.ndarray:
        """Each row's squared score, on average over the arms that it might have got.

        That is residual^2 x p x (1 + v p / (1 - p)), where p is the chance of the row's arm and v
        is from `spread_ratios`. Where one arm is rare, a group may hold few of its heavily
        weighted rows or none, and their variance does not show. The other arm's residuals stand in
        for them.
        """
        if not self.arm.any():
            return self.residuals**2
        chance = self.chance
        squares = (self.residuals / self.design_weights) ** 2
        squares /= squares.max() or 1.0
        ratios = spread_ratios(
            variances=means_by(self.arm, squares),
            fourths=means_by(self.arm, squares**2),
            counts=np.bincount(self.arm),
        )
        return self.residuals**2 * chance * (1 + ratios[self.arm] * chance / (1 - chance))

    @cached_property
    def correlation(self) -> float:
        """The scores' intraclass correlation. What a matched pair shares makes it negative."""
        if not self.clustered:
            return 0.0
        return intraclass_correlation(
            seen=over_pairs(self.cluster, self.residuals),
            most=over_pairs(self.cluster, np.sqrt(self.by_arm)),
            least=-1 / (np.bincount(self.cluster).max() - 1),
        )

    @cached_property
    def _variances(self) -> list[np.ndarray]:
        return [self.residuals**2, self.reassigned, self.by_arm, self.by_leaf]

    @cached_property
    def summands(self) -> np.ndarray:
        """(rows, 6): what is summed over a group to get its t statistic."""
        return np.column_stack([*self._variances, self.weights, self.values])

    def variance(self, contrast: np.ndarray) -> float:
        """Of `contrast @ values`, for a contrast whose weighted mean is 0."""
        squares = contrast**2
        sums = np.array([squares @ variances for variances in self._variances])
        sandwich = sums[SQUARED]
        fully_correlated = sums[BY_ARM]
        if self.clustered:
            sandwich, fully_correlated = (
                np.sum(np.bincount(self.cluster, contrast * values) ** 2)
                for values in (self.residuals, np.sqrt(self.by_arm))
            )
        return float(self.largest_variance(sandwich, fully_correlated, sums))

    def std_error(self, mask: np.ndarray) -> float:
        """Of the group's effect less the ATE, in the outcome's units."""
        share = self.weights @ mask
        return float(self.unit * np.sqrt(self.variance(mask - share)) / share)

    def net_of(self, mask: np.ndarray) -> Scores:
        """With a mean fitted for each arm, inside the group and outside it.

        A strong effect swells the variance that the test uses, most of all in the very group that
        has it. That is safe for a test, but would blur the choice among groups, and their bands.
        """
        cell = 2 * mask + self.arm
        means = means_by(cell, self.values / self.design_weights, self.design_weights)
        values = self.values - self.design_weights * means[cell]
        return replace(self, values=values, by_leaf=np.zeros(len(values)))


def _ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
    return np.divide(above, below, out=np.ones(np.shape(below)), where=below > 0)


def _scores(sample: Sample, weights: np.ndarray, contrast: np.ndarray) -> np.ndarray:
    """The inverse-probability-weighted residuals from a constant effect, centred. Under AIPW they
    are the centred doubly robust scores.

    A stratum's mean is that of its other rows, and a pair's is not taken off. Either would
    otherwise mix a row's effect with its neighbours', and shrink a group's difference.
    """
    if sample.scores is not None:
        return weights * (sample.scores - weights @ sample.scores)
    response = sample.centred(sample.response, weights)
    arm = sample.centred(sample.treated.astype(float), weights)
    residuals = sample.response - sample.treated * (contrast @ response) / (contrast @ arm)
    residuals -= weights @ residuals
    if sample.blocks is not None:
        residuals -= sample.blocks.leave_one_out_means(residuals, 0.0)
    return contrast * residuals - weights * (contrast @ residuals)


def _inverse_chances(sample: Sample) -> np.ndarray:
    """What weights each arm up to the whole.

    In a small stratum the arms' sampling weights would tie that to the assignment, so small strata
    with the same numbers in each arm are taken together.
    """
    if sample.unequal:
        return 1 / _stated_chances(sample)
    kind = np.zeros(len(sample), dtype=np.int64)
    blocks = sample.blocks
    if blocks is not None:
        make_up = np.unique(blocks.counts, axis=0, return_inverse=True)[1].ravel()
        kind = np.where(blocks.small, blocks.size + make_up, np.arange(blocks.size))[blocks.stratum]
    share = means_by(kind, sample.treated, sample.row_weights)[kind]
    return 1 / np.where(sample.treated, share, 1 - share)


def _stated_chances(sample: Sample) -> np.ndarray:
    """The propensity of the row's arm. Strata with one arm are left out, so in a pair, or in a
    small stratum with one propensity, it is the chance given how many of them are treated."""
    chance = sample.propensity
    blocks = sample.blocks
    if blocks is not None:
        varies = np.bincount(blocks.stratum, np.abs(sample.centred(chance, sample.row_weights)))
        share = blocks.counts[:, 1] / blocks.counts.sum(axis=1)
        even = blocks.small & blocks.two_armed & (varies < 1e-9)
        log_odds = special.logit(chance)
        in_pair = special.expit(log_odds - blocks.partners(log_odds))
        chance = np.where(blocks.paired[blocks.stratum], in_pair, chance)
        chance = np.where(even[blocks.stratum], share[blocks.stratum], chance)
    return np.where(sample.treated, chance, 1 - chance)


def _chances(sample: Sample, features: Matrix) -> np.ndarray:
    """Weights may themselves make up for unequal chances, as inverse propensity weights do. So with
    weights, the chances follow any covariates that forward selection finds to predict the arm."""
    if sample.unequal:
        return _stated_chances(sample)
    chance = sample.assignment[0][sample.assigned]
    model = None if sample.weights is None else ArmChances.of(features, sample.treated, chance)
    if model is not None:
        chance = model(features, chance)
    return np.where(sample.treated, chance, 1 - chance)


def _inflation(arm: np.ndarray, design_weights: np.ndarray, cluster: np.ndarray) -> np.ndarray:
    """1 / sqrt(1 - leverage), where a variance cluster's leverage is its share of its arm's weight.
    The floor keeps it finite for a cluster that is a whole arm.
    """
    cell = 2 * cluster + arm
    leverage = np.bincount(cell, design_weights)[cell] / np.bincount(arm, design_weights)[arm]
    return 1 / np.sqrt(np.maximum(1 - leverage, 1e-6))


def _split_pair_inflation(
    sample: Sample, values: np.ndarray, cluster: np.ndarray
) -> np.ndarray | float:
    """Where a pair lies in two clusters, the sandwich misses its partners' correlation. Their
    scores are then scaled up by the most that it can add, which is when a group splits them all."""
    blocks = sample.blocks
    if blocks is None:
        return 1.0
    split = blocks.paired[blocks.stratum] & (np.abs(blocks.partners(cluster) - cluster) > 1e-6)
    if not values[split].any():
        return 1.0
    correlation = (values * blocks.partners(values))[split].sum() / np.sum(values[split] ** 2)
    return np.where(split, np.sqrt(1 + abs(correlation)), 1.0)


def spread_ratios(variances: np.ndarray, fourths: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """For each arm, the most that the other's variance could be over this arm's, up to 1. It
    takes their second and fourth moments, and their rows.

    That is the ratio's upper bound, two standard errors out on the log scale. The standard error is
    sqrt(kurtosis x (1 / n0 + 1 / n1)), with the greater of the arms' kurtoses, since a small arm
    that misses the tail misjudges both.
    """
    if not variances.all():
        return 1.0 * (variances == 0)
    std_error = np.sqrt((fourths / variances**2).max() * np.sum(1 / counts))
    return np.minimum(variances[::-1] / variances * np.exp(2 * std_error), 1)
