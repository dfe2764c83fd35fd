"""The effect in one group, under the study's design."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..base.arrays import effective_count, means_by
from ..study.sample import Sample
from . import randomization
from .differences import differences
from .randomization import ReferenceDistribution, UnitResiduals
from .regression import Coefficient, usual_df
from .stratified import Stratified

if TYPE_CHECKING:
    from typing_extensions import Self

# Rules of thumb for each arm, under which a result gets a note: the cluster-robust variance is then
# noisy, and a count of events is far from normal.
FEW_CLUSTERS = 10
# Also the fewest events in all held-out rows with which heterogeneity is tested.
FEW_EVENTS = 10
NO_VARIANCE = "no variance in an arm"
RARE = f"few rows or a rare outcome (under {FEW_EVENTS} cases in an arm), so the test is rough"
_TIED_ROWS = 10  # ten tosses of a coin all agree once in 500 times
POOLED = f"under {_TIED_ROWS} rows in an arm, so the test pools the arms' variances"
# A note is added if one row holds this share of the variance, or the estimate is this skewed. A
# lower limit would warn of more rough tests, and of more sound ones.
_EXTREME_INFLUENCE = 0.3


@dataclass(frozen=True)
class Estimate:
    """An estimate with its influence values, one for each independent unit.

    `influence @ other.influence` is the covariance of two estimates; `influence` is None where no
    variance can be estimated. `variance`, if given, replaces `influence @ influence` in this
    estimate's standard error. `residuals` say how the estimation error would change under another
    assignment.
    """

    value: float
    influence: np.ndarray | None
    df: float
    notes: tuple[str, ...] = ()
    residuals: UnitResiduals | None = None
    variance: float | None = None
    fixed_reference: ReferenceDistribution | None = None

    @property
    def std_error(self) -> float:
        if self.influence is None:
            return np.nan
        return float(np.sqrt(np.sum(self.influence**2) if self.variance is None else self.variance))

    @cached_property
    def reference(self) -> ReferenceDistribution:
        return self.fixed_reference or randomization.reference_distribution(
            self.std_error, self.df, self.residuals
        )

    def statistic(self, gap: float) -> float:
        """The t statistic against an effect that lies `gap` below the estimate."""
        return gap / self.std_error

    def reach(self, t: float) -> float:
        """The gap at which the statistic is t."""
        return t * self.std_error

    def distance(self, truth: float, null: float) -> float:
        """What a test of `null` has to detect, in the units of the standard error."""
        return truth - null

    def beyond(self, null: float, distance: float) -> float:
        """How far above `null` the truth lies, at that `distance`."""
        return distance

    def less(self, other: Estimate, df: float) -> Estimate:
        """The difference of two estimates on the same rows, whose influence values subtract too."""
        if self.influence is None or other.influence is None:
            return Estimate(self.value - other.value, None, df)
        residuals = self.residuals - other.residuals if self.residuals and other.residuals else None
        return Estimate(
            self.value - other.value, self.influence - other.influence, df, (), residuals
        )

    def without_rows(self) -> Self:
        """With the same standard error, `statistic` and `reach`, in no room to speak of. It can be
        neither compared with another nor re-randomized."""
        if self.influence is None:
            return self
        return replace(self, influence=np.array([np.linalg.norm(self.influence)]), residuals=None)

    @property
    def constant(self) -> bool:
        """Whether the outcome shows no variance in the group."""
        return NO_VARIANCE in self.notes

    def alone(self) -> Estimate:
        """For a test of this effect by itself, which a constant outcome does not allow."""
        return Estimate(self.value, None, np.nan, (NO_VARIANCE,)) if self.constant else self

    @property
    def remarks(self) -> tuple[str, ...]:
        """The notes, and a word if the test is not Student's."""
        return self.notes if self.reference.quantiles is None else (*self.notes, randomization.NOTE)


def estimate(sample: Sample, mask: np.ndarray) -> Estimate:
    """The average effect among the rows of `mask`."""
    return comparable_estimate(sample, mask).alone()


def comparable_estimate(sample: Sample, mask: np.ndarray) -> Estimate:
    """`estimate`, but it keeps influence values and df where the outcome is constant.

    Those values are zero, or what a model's predictions bring. The estimate is the weighted
    difference in means, `Stratified`'s under strata, or the mean of the doubly robust scores.
    """
    rows = np.flatnonzero(mask)
    least = min(sample.n_units_in(mask & arm) for arm in sample.arms)
    if least < 2:
        if not len(rows):
            return Estimate(np.nan, None, np.nan, ("it covers no rows",))
        unit = "rows" if sample.cluster is None else "clusters"
        return Estimate(np.nan, None, np.nan, (f"fewer than 2 {unit} in an arm",))
    blocks, variance = sample.blocks, None
    if blocks is None or sample.scores is not None:
        scores = sample.scores
        fit = _difference(sample, rows) if scores is None else _mean_score(sample, rows, scores)
        row_influence = np.zeros(len(sample))
        row_influence[rows] = fit.influence
        unit_influence = sample.by_unit(row_influence)
    else:
        stratified = Stratified(sample, blocks, mask)
        fit, row_influence = stratified.fit(blocks.pooled), stratified.residuals()
        unit_influence = np.bincount(sample.units, fit.influence)
        if mask.all() and (blocks.pooled != blocks.singleton).any():
            fit = stratified.fit(blocks.singleton)  # Neyman's (1923), which papers report
            variance = float(np.sum(np.bincount(sample.units, fit.influence) ** 2))
    outcome = sample.outcome[rows]
    arms = tuple(outcome.compress(arm[rows]) for arm in sample.arms)
    # Influence values can also cancel in every cluster or stratum, leaving only rounding error.
    cancelled = np.abs(unit_influence).max() < 1e-12 * np.ptp(outcome) / len(rows)
    residuals = UnitResiduals.of(sample, row_influence)
    if max(map(np.ptp, arms)) == 0 or cancelled:
        return Estimate(fit.value, unit_influence, fit.df, (NO_VARIANCE,), residuals)
    notes = _shape_notes(outcome, arms, row_influence[rows])
    if sample.cluster is not None and least < FEW_CLUSTERS:
        notes.insert(0, f"fewer than {FEW_CLUSTERS} clusters in an arm")
    found = Estimate(fit.value, unit_influence, fit.df, tuple(notes), residuals, variance or None)
    simple = blocks is None and sample.scores is None and sample.cluster is None
    if simple and least < _TIED_ROWS:
        return _with_pooled_test(found, sample, rows)
    return found


def _with_pooled_test(found: Estimate, sample: Sample, rows: np.ndarray) -> Estimate:
    """A few rows can tie, or nearly, and so show no variance. The test then takes the variance with
    one spread in both of the group's arms, if that is larger."""
    arm, weights = sample.treated[rows].astype(np.intp), arm_weights(sample)[rows]
    residuals = sample.response[rows] - means_by(arm, sample.response[rows], weights)[arm]
    shares = weights / np.bincount(arm, weights)[arm]
    pooled = np.sqrt(residuals @ residuals / (len(rows) - 2) * (shares @ shares))
    if not pooled > 1.001 * found.reference.scale:
        return found
    reference = replace(found.reference, scale=float(pooled))
    return replace(found, notes=(*found.notes, POOLED), fixed_reference=reference)


def mean_of(sample: Sample, scores: np.ndarray) -> Estimate:
    """The mean over all rows of any doubly robust scores."""
    fit = _mean_score(sample, slice(None), scores)
    if not np.ptp(scores):
        return Estimate(fit.value, None, np.nan)
    residuals = UnitResiduals.of(sample, fit.influence)
    return Estimate(fit.value, sample.by_unit(fit.influence), fit.df, (), residuals)


def without_leverage(sample: Sample, mask: np.ndarray, influence: np.ndarray) -> float | None:
    """The HC0 variance, from the HC2 influence values of a difference in means. That is what a
    Poisson or instrumental regression reports, and Greenwood's formula. None in other designs."""
    if sample.scores is not None or sample.cluster is not None or sample.blocks is not None:
        return None
    arm, weights = sample.treated.astype(np.intp), arm_weights(sample) * mask
    return float(influence**2 @ (1 - weights / np.bincount(arm, weights)[arm]))


def _distinct(units: np.ndarray) -> int:
    return int(np.count_nonzero(np.bincount(units)))


def arm_weights(sample: Sample) -> np.ndarray:
    """Each row's weight in its arm's mean, where there are no strata."""
    return sample.row_weights * sample.inverse_chances if sample.unequal else sample.row_weights


def _difference(sample: Sample, rows: np.ndarray) -> Coefficient:
    treated, weights = sample.treated[rows], arm_weights(sample)[rows]
    [value], influence, [df] = differences(
        sample, rows, weights, np.zeros(len(rows), dtype=np.intp)
    )
    if sample.cluster is None and (np.ptp(weights[treated]) or np.ptp(weights[~treated])):
        df = usual_df(len(rows) - 2.0, df)
    return Coefficient(float(value), influence, float(df))


def _mean_score(sample: Sample, rows: np.ndarray | slice, scores: np.ndarray) -> Coefficient:
    """The weighted mean score, with the CR1 sandwich over G variance clusters.

    A row's influence value is its share of the weight x (score - mean) x sqrt(G / (G - 1)). The
    degrees of freedom are the effective number of variance clusters, less one.
    """
    scores, weights = scores[rows], sample.row_weights[rows]
    clusters = sample.variance_clusters[rows]
    shares = weights / weights.sum()
    value, count = float(np.sum(shares * scores)), max(_distinct(clusters), 2)
    influence = shares * (scores - value) * np.sqrt(count / (count - 1))
    return Coefficient(
        value, influence, max(effective_count(np.bincount(clusters, shares)) - 1, 1.0)
    )


def _shape_notes(
    outcome: np.ndarray, arms: tuple[np.ndarray, ...], influence: np.ndarray
) -> list[str]:
    """A note where a rare outcome, or a few extreme rows, make the normal approximation poor."""
    low, high = outcome.min(), outcome.max()
    if ((outcome == low) | (outcome == high)).all():
        # An arm with no case, as with take-up, is judged by the rate in both arms.
        rates = [np.mean((arm if np.ptp(arm) else outcome) == low) for arm in arms]
        events = min(len(arm) * min(rate, 1 - rate) for arm, rate in zip(arms, rates, strict=True))
        return [RARE] if round(events) < FEW_EVENTS else []
    standard = influence / (np.sqrt(np.sum(influence**2)) or 1.0)
    squares = standard**2
    extreme = max(np.max(squares), abs(np.sum(squares * standard))) > _EXTREME_INFLUENCE
    return ["a few extreme rows drive the estimate, so the test is rough"] if extreme else []
