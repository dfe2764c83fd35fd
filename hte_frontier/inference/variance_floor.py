"""A floor under the variance of a difference between effects.

A small group that happens to miss a rare or skewed outcome's tail has a low mean and a low
variance at once, and so seems to differ clearly from everyone else. The floor uses the
spread of the other rows too, as a score test would. It assumes nothing of people's effects.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..base.arrays import effective_count, means_by
from ..study.sample import Sample
from .estimate import Estimate

# Less skewness than this is common in a few hundred normal residuals.
_SKEWED_ARM = 0.4
# By the Edgeworth expansion, a one-sided 5% t test errs 5.5% of the time at this skewness of the
# estimate, and a 0.25% test 0.36%.
_SKEWED_ESTIMATE = 0.05
# With fewer degrees of freedom, the far tail of Welch's test is too light even for normal outcomes.
_FEW_DF = 10
# A few rows of a discrete outcome can tie, and Welch's degrees of freedom then take their arm's
# mean to be exact. So the rows that the estimate rests on are counted too, whatever their outcomes.
FEW_ROWS = 20


def floored_difference(
    found: Estimate, sample: Sample, masks: np.ndarray, always: bool
) -> Estimate:
    """`floored`, for the first group's effect less the second's."""
    coefficients = _coefficients(sample, masks[0]) - _coefficients(sample, masks[1])
    return floored(found, sample, coefficients, _residuals(sample, 2 * masks[0] + masks[1]), always)


def floored(
    found: Estimate,
    sample: Sample,
    coefficients: np.ndarray,
    residuals: np.ndarray,
    always: bool = False,
) -> Estimate:
    """The estimate with the largest of three variances, where a t test would be unreliable.

    They are the observed one; the one that its rows would give with the spread of their whole arms;
    and the one that its residuals would give on average over assignments. The last lets a small arm
    borrow from the same kind of rows in the other. `coefficients @ residuals` stands for the
    estimation error, and under AIPW both refer to the scores. O(rows).
    """
    if sample.scores is not None:
        scale = np.where(sample.treated, 1, -1) * sample.inverse_chances
        coefficients = coefficients * scale
        residuals = residuals / scale
    elif sample.blocks is not None:  # each stratum's mean took a degree of freedom
        residuals = residuals * np.sqrt(len(sample) / max(len(sample) - sample.blocks.size, 1))
    arm = sample.treated.astype(np.intp)
    spread = np.sqrt(means_by(arm, residuals**2))
    # An arm with a constant outcome has only rounding error, whose shape means nothing.
    standard = residuals / np.where(spread > 1e-9 * spread.max(), spread, np.inf)[arm]
    skewness = np.abs(means_by(arm, standard**2 * standard)).max()
    # The arms' skewness is not let cancel, since a group without events has no variance either way.
    squares = coefficients**2
    if not (
        always
        or found.df < _FEW_DF
        or effective_count(squares) < FEW_ROWS
        or is_skewed(skewness, squares @ np.abs(coefficients) / squares.sum() ** 1.5)
    ):
        return replace(found, residuals=None)
    reassigned = found.std_error**2 + (found.residuals.shortfall() if found.residuals else 0.0)
    pooled = _pooled_variance(sample, coefficients * spread[arm], standard)
    return replace(found, residuals=None, variance=max(reassigned, pooled))


def is_skewed(of_arm: float, passed_on: float) -> bool:
    """From the skewness of an arm's residuals, and the share of it that an estimate keeps."""
    return bool(of_arm > _SKEWED_ARM and of_arm * passed_on > _SKEWED_ESTIMATE)


def _coefficients(sample: Sample, mask: np.ndarray) -> np.ndarray:
    """Each row's coefficient in the group's effect; with strata, nearly so."""
    weights = sample.row_weights * mask
    if sample.scores is not None:
        return weights / weights.sum()
    arm = sample.treated.astype(np.intp)
    weights = weights * sample.inverse_chances
    return (2 * arm - 1) * weights / np.bincount(arm, weights)[arm]


def _residuals(sample: Sample, labels: np.ndarray) -> np.ndarray:
    """The scores less their mean by label, or the response net of label by arm, and of strata."""
    weights = sample.row_weights
    if sample.scores is not None:
        return sample.scores - means_by(labels, sample.scores, weights)[labels]
    cells = 2 * labels + sample.treated
    weights = weights * sample.inverse_chances
    residuals = sample.response - means_by(cells, sample.response, weights)[cells]
    return sample.centred(residuals, weights)


def _pooled_variance(sample: Sample, deviations: np.ndarray, standard: np.ndarray) -> float:
    """The variance of a sum whose rows have these signed standard deviations.

    It is (1 - rho) x the variance under independence + rho x that under perfect correlation within
    clusters, where rho is the standardized residuals' intraclass correlation (Moulton 1986).
    """
    independent = deviations @ deviations
    sizes = np.bincount(sample.units)
    pairs = sizes @ (sizes - 1)
    if not (pairs):
        return float(independent)
    products = np.sum(np.bincount(sample.units, standard) ** 2) - standard @ standard
    correlation = np.clip(products / pairs, 0, 1)
    fully_correlated = np.sum(np.bincount(sample.units, deviations) ** 2)
    return float((1 - correlation) * independent + correlation * fully_correlated)
