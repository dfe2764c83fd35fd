"""Each of several arms' difference from the control, as scores from which any policy is valued."""

from __future__ import annotations

import numpy as np

from ...base.options import Plan
from ...learners.adjustment import Adjustment
from ...study.study import Study

_STRATUM_PRIOR = 10  # rows at which a stratum's mean residual is shrunk by half


def arm_scores(
    pooled: Study,
    training: Study,
    *,
    arm: np.ndarray,
    chances: np.ndarray,
    in_training: np.ndarray,
    ites: np.ndarray,
    plan: Plan,
) -> np.ndarray:
    """(rows, arms): doubly robust scores for each arm's effect, by the training rows' models.

    `arm` is each row's arm, from 0 for the control, and `chances` its chance of getting that arm.
    Both are (rows,), like the mask `in_training`. `ites` is (rows, arms), with 0 for the control.
    """
    each = np.arange(len(arm))
    untreated = pooled.sample.with_outcome(pooled.sample.outcome - ites[each, arm])
    model = Adjustment(
        training.covariates,
        untreated.take(in_training),
        "adjusted",
        plan.search.seed,
        plan.search.n_jobs,
    )
    residuals = np.empty(len(each))
    residuals[in_training] = model.sample.response
    new = pooled.covariates.take(np.flatnonzero(~in_training))
    residuals[~in_training] = model.apply(new, untreated.take(~in_training)).response
    strata = pooled.sample.strata
    if strata is not None:
        # Less the shrunken mean residual of the stratum's other training rows.
        sums = np.bincount(strata, residuals * in_training)[strata]
        sizes = np.bincount(strata, in_training)[strata]
        residuals -= (sums - in_training * residuals) / (sizes - in_training + _STRATUM_PRIOR)
    scores = ites.copy()
    scores[each, arm] += residuals / chances
    return scores - scores[:, :1]
