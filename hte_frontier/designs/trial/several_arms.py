"""Each of several arms' difference from the control, as scores from which any policy is valued."""

from __future__ import annotations

import numpy as np

from ...base.options import Plan
from ...holdout.arms.reader import SeveralArms
from ...learners.adjustment import Adjustment
from ...study.study import Study

_STRATUM_PRIOR = 10  # rows at which a stratum's mean residual is shrunk by half


def arm_scores(trial: SeveralArms, training: Study, ites: np.ndarray, plan: Plan) -> np.ndarray:
    """(rows, arms): doubly robust scores for each arm's effect, by the training rows' models."""
    pooled = trial.pooled
    known = trial.in_training
    each = np.arange(len(trial.arm))
    untreated = pooled.sample.with_outcome(pooled.sample.outcome - ites[each, trial.arm])
    model = Adjustment(
        training.covariates, untreated.take(known), "adjusted", plan.search.seed, plan.search.n_jobs
    )
    residuals = np.empty(len(each))
    residuals[known] = model.sample.response
    new = pooled.covariates.take(np.flatnonzero(~known))
    residuals[~known] = model.apply(new, untreated.take(~known)).response
    strata = pooled.sample.strata
    if strata is not None:
        # Less the shrunken mean residual of the stratum's other training rows.
        sums = np.bincount(strata, residuals * known)[strata]
        sizes = np.bincount(strata, known)[strata]
        residuals -= (sums - known * residuals) / (sizes - known + _STRATUM_PRIOR)
    scores = ites.copy()
    scores[each, trial.arm] += residuals / trial.chances()
    return scores - scores[:, :1]
