"""The scan: on all rows, with no forest, does the effect vary, and for whom?

It pays for its own search by repeating it under the null. docs/scan.md gives the method.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..base import progress
from ..base.options import InferenceOptions, SearchOptions
from ..base.progress import Advance
from ..base.workers import Workers
from ..cate.adjustment import Adjustment
from ..inference.joint import Joint, with_sum
from ..search.frontier import problem_for
from ..search.scan.arrays import LEVELS
from ..study.study import Study
from .finding import Judge, Verdict
from .held_out import overall_effect
from .record import FOREST_SHARE, Scanned
from .scan_null import Trial
from .searching import conditions_for, fairness_group

# How the level is shared: by each complexity, by trends in one covariate and in many, and by a
# sum of those that see several modest causes at once.
_GROUP_WEIGHTS = np.array([5.0, 4.0, 0.7, 0.7])
_TREND_WEIGHTS = np.array([4.0, 1.5])
_SUM_WEIGHT = 8.0
_GROUPS_IN_SUM, _TRENDS_IN_SUM = np.array([0.0, 1.0, 1.0, 1.0]), np.array([0.0, 1.5])
_DRAWS = 15  # in a round, over the tests' size
_ROUNDS = 5  # at most, while a verdict is close
_CLOSE = 2.5  # simulation errors
_MOST_WORK = 6e9  # for the further rounds
_MOST_DRAWS = 15_000


def scan_study(study: Study, search: SearchOptions, inference: InferenceOptions) -> Scanned:
    """The caller fills in the options, the warnings and the provenance."""
    search = replace(search, max_complexity=min(search.max_complexity, LEVELS))
    conditions = conditions_for(study.covariates, search, study.table)
    group, weights = fairness_group(study.raw_masks, search), study.sample.row_weights
    problem = problem_for(conditions, np.zeros(len(study)), weights, group, search)
    estimator = "aipw" if inference.estimator == "aipw" else "adjusted"
    options = InferenceOptions(estimator=estimator, level=inference.level)
    with Workers(search.n_jobs) as workers, progress.stage("Scanning all rows") as advance:
        adjustment = Adjustment(study.covariates, study.sample, estimator, 0, search.n_jobs)
        trial = Trial(problem, adjustment, search, workers)
        del adjustment  # its features are the largest array of all
        ate = overall_effect(trial.sample, options)
        testable = np.isfinite(ate["std_error"])
        verdict = _calibrated(trial, 1 - options.level, workers, advance) if testable else None
        judge = Judge(trial, options, search.sign)
        findings, finding = judge.findings(verdict, workers)
    return Scanned(
        p_value=np.nan if verdict is None else verdict.p_value,
        ate=ate,
        findings=findings,
        alternatives=judge.alternatives(finding, verdict),
        ruled_out=judge.ruled_out(testable and finding is None),
        readings=study.readings,
        levels=conditions.levels,
        sources=conditions.sources,
        about={
            "n": len(study),
            "clusters": None if study.sample.cluster is None else study.sample.n_units,
            "control": study.arms[0],
            "treated": study.arms[1],
            "outcome_label": study.outcome_label,
            "draws": 0 if verdict is None else verdict.draws,
            "thinned": trial.thinned,
            "complexity": search.max_complexity,
        },
        options={},
        warnings=[],
        provenance={},
    )


def _calibrated(trial: Trial, size: float, workers: Workers, advance: Advance) -> Verdict:
    step = min(round(_DRAWS / size), _MOST_DRAWS)
    last = min(_ROUNDS * step, _MOST_DRAWS, int(_MOST_WORK / trial.null_work))
    null = trial.null(0, step - 1, workers, advance)
    while True:
        verdict = _verdict(trial.observed, null, size)
        clearest = verdict.p_values(trial.observed[: len(verdict.bars)]).min()
        deciding = np.array([verdict.p_value, clearest])
        close = np.abs(deciding - size).min() < _CLOSE * np.sqrt(size * (1 - size) / len(null))
        if not close or len(null) + step > last:
            return verdict
        more = trial.null(len(null), len(null) + step, workers, lambda _: None)
        null = np.vstack([null, more])


def _verdict(observed: np.ndarray, null: np.ndarray, size: float) -> Verdict:
    count = len(observed) - len(_TREND_WEIGHTS)
    groups = Joint(null[:, :count], _GROUP_WEIGHTS[:count])
    observed, null = with_sum(observed, null, np.append(_GROUPS_IN_SUM[:count], _TRENDS_IN_SUM))
    everything = Joint(null, np.array([*_GROUP_WEIGHTS[:count], *_TREND_WEIGHTS, _SUM_WEIGHT]))
    p_value = min(everything.p_values(observed).min() / (1 - FOREST_SHARE), 1.0)
    bars = groups.bars(size)
    if p_value >= size:  # no group is named then, so no band may leave out the ATE
        bars = np.maximum(bars, everything.bars(size * (1 - FOREST_SHARE))[:count])
    return Verdict(float(p_value), groups, bars, len(null))
