"""The effect in one group: a difference in means, or the mean of doubly robust scores."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...base.arrays import means_by
from ...inference.estimate import (
    FEW_CLUSTERS,
    FEW_EVENTS,
    NO_VARIANCE,
    POOLED,
    RARE,
    TIED_ROWS,
    Estimate,
)
from ...inference.randomization import UnitResiduals
from ...inference.regression import Coefficient, mean_score, usual_df
from ...inference.scale import Scale, scale_of
from ...inference.two_means import differences
from ...study.sample import Sample
from .strata import Stratified

# A note is added if one row holds this share of the variance, or the estimate is this skewed. A
# lower limit would warn of more rough tests, and of more sound ones.
_EXTREME_INFLUENCE = 0.3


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
    blocks = sample.blocks
    variance = None
    if blocks is None or sample.scores is not None:
        scores = sample.scores
        fit = _difference(sample, rows) if scores is None else mean_score(sample, rows, scores)
        row_influence = np.zeros(len(sample))
        row_influence[rows] = fit.influence
        unit_influence = sample.by_unit(row_influence)
    else:
        stratified = Stratified(sample, blocks, mask)
        fit = stratified.fit(blocks.pooled)
        row_influence = stratified.residuals()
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
    if simple and least < TIED_ROWS:
        return _with_pooled_test(found, sample, rows)
    return found


def _with_pooled_test(found: Estimate, sample: Sample, rows: np.ndarray) -> Estimate:
    """A few rows can tie, or nearly, and so show no variance. The test then takes the variance with
    one spread in both of the group's arms, if that is larger."""
    arm = sample.treated[rows].astype(np.intp)
    weights = arm_weights(sample)[rows]
    residuals = sample.response[rows] - means_by(arm, sample.response[rows], weights)[arm]
    shares = weights / np.bincount(arm, weights)[arm]
    pooled = np.sqrt(residuals @ residuals / (len(rows) - 2) * (shares @ shares))
    if not pooled > 1.001 * found.reference.scale:
        return found
    reference = replace(found.reference, scale=float(pooled))
    return replace(found, notes=(*found.notes, POOLED), fixed_reference=reference)


def without_leverage(sample: Sample, mask: np.ndarray, influence: np.ndarray) -> float | None:
    """The HC0 variance, from the HC2 influence values of a difference in means. That is what a
    Poisson or instrumental regression reports, and Greenwood's formula. None in other designs."""
    if sample.scores is not None or sample.cluster is not None or sample.blocks is not None:
        return None
    arm = sample.treated.astype(np.intp)
    weights = arm_weights(sample) * mask
    return float(influence**2 @ (1 - weights / np.bincount(arm, weights)[arm]))


def arm_weights(sample: Sample) -> np.ndarray:
    """Each row's weight in its arm's mean, where there are no strata."""
    return sample.row_weights * sample.inverse_chances if sample.unequal else sample.row_weights


def _difference(sample: Sample, rows: np.ndarray) -> Coefficient:
    treated = sample.treated[rows]
    weights = arm_weights(sample)[rows]
    [value], influence, [df] = differences(
        sample, rows, weights, np.zeros(len(rows), dtype=np.intp)
    )
    if sample.cluster is None and (np.ptp(weights[treated]) or np.ptp(weights[~treated])):
        df = usual_df(len(rows) - 2.0, df)
    return Coefficient(float(value), influence, float(df))


def _shape_notes(
    outcome: np.ndarray, arms: tuple[np.ndarray, ...], influence: np.ndarray
) -> list[str]:
    """A note where a rare outcome, or a few extreme rows, make the normal approximation poor."""
    low = outcome.min()
    high = outcome.max()
    if ((outcome == low) | (outcome == high)).all():
        # An arm with no case, as with take-up, is judged by the rate in both arms.
        rates = [np.mean((arm if np.ptp(arm) else outcome) == low) for arm in arms]
        events = min(len(arm) * min(rate, 1 - rate) for arm, rate in zip(arms, rates, strict=True))
        return [RARE] if round(events) < FEW_EVENTS else []
    standard = influence / (np.sqrt(np.sum(influence**2)) or 1.0)
    squares = standard**2
    extreme = max(np.max(squares), abs(np.sum(squares * standard))) > _EXTREME_INFLUENCE
    return ["a few extreme rows drive the estimate, so the test is rough"] if extreme else []


def control_mean(sample: Sample, mask: np.ndarray) -> tuple[float, np.ndarray]:
    """The group's mean outcome without treatment, by Hajek's weighted mean of its controls; and
    each row's influence on it."""
    weights = sample.row_weights * sample.inverse_chances * (mask & ~sample.treated)
    if not weights.any():
        return np.nan, weights
    weights = weights / weights.sum()
    mean = float(weights @ sample.outcome)
    return mean, weights * (sample.outcome - mean)


def compare_scales(
    sample: Sample, mask: np.ndarray, effects: tuple[Estimate, Estimate], critical: float
) -> Scale:
    """`effects` are those of the group `mask` and of the rest, which differ significantly."""
    (inside, on_inside), (outside, on_outside) = (control_mean(sample, m) for m in (mask, ~mask))
    if effects[0].influence is None or effects[1].influence is None:
        return Scale((inside, outside), (np.nan, np.nan))
    influences = sample.by_unit(on_inside), sample.by_unit(on_outside)
    share = float(np.average(mask, weights=sample.row_weights))
    return scale_of((inside, outside), influences, effects, share, sample.outcome, critical)
