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
    settings = "adjusted", plan.search.seed, plan.search.n_jobs
    model = Adjustment(training.covariates, untreated.take(known), *settings)
    residuals = np.empty(len(each))
    residuals[known] = model.sample.response
    new = pooled.covariates.take(np.flatnonzero(~known))
    residuals[~known] = model.apply(new, untreated.take(~known)).response
    strata = pooled.sample.strata
    if strata is not None:
        sums, sizes = (np.bincount(strata, values * known)[strata] for values in (residuals, 1.0))
        residuals -= (sums - known * residuals) / (sizes - known + _STRATUM_PRIOR)
    scores = ites.copy()
    scores[each, trial.arm] += residuals / trial.chances()
    return scores - scores[:, :1]
