"""The stages that see training rows alone: ITEs, conditions and the frontier."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..base.options import Plan
from ..cate.adjustment import Adjustment
from ..cate.fast_forest import FastForest
from ..cate.fine_cuts import fine_cuts
from ..cate.level_sets import level_merits
from ..cate.model import CateModel, Ites
from ..rules.cells import Columns
from ..rules.conditions import ConditionSet, Refinements
from ..rules.matching import Rows
from ..search.frontier import check_searchable
from ..search.points import Points
from ..study.sample import Sample
from ..study.study import Study
from .evidence import Evidence
from .searching import conditions_for, fairness_group, search


@dataclass(frozen=True)
class Trained:
    """`sample` holds the outcomes as the model of the ITEs saw them."""

    study: Study
    sample: Sample
    rows: Rows
    adjustment: Adjustment
    ites: Ites
    conditions: ConditionSet
    frontier: Points
    evidence: Evidence


def train(study: Study, new_covariates: Columns, plan: Plan) -> Trained:
    """Learn from `study`. New rows lend only their covariates, and only to be given ITEs."""
    conditions = conditions_for(study.covariates, plan.search, study.table)
    check_searchable(conditions, plan.search)
    group = fairness_group(study.raw_masks, plan.search)
    adjustment = Adjustment(
        study.covariates,
        study.sample,
        plan.inference.estimator,
        plan.search.seed,
        plan.search.n_jobs,
    )
    sample, observed = adjustment.sample, None
    if study.ite is None:
        ites = _model(plan)(adjustment, new_covariates)
        # The forest saw outcomes net of the covariates, so that is the noise it had to beat.
        sample = replace(sample, adjustment=adjustment.expected_outcome)
        observed = study.per_cost(adjustment.plain_scores), sample.terms
    else:
        ites = Ites(study.ite, np.empty(0), "supplied by the user")
    weights, gains = study.spending, plan.search.sign * study.per_cost(ites.training)
    merits, cuts = level_merits(study.covariates, gains, weights, observed), {}
    if observed is not None and plan.search.n_cuts is None:
        cuts = fine_cuts(study.covariates, observed[0], weights)
    searched = conditions  # the trees keep to these, as policytree would
    if merits or cuts:
        searched = conditions_for(
            study.covariates, plan.search, study.table, Refinements(merits, cuts)
        )
    frontier = search(searched, ites.training, sample.row_weights, group, plan.search, study.cost)
    evidence = Evidence.of(sample, ites.training)
    if study.cost is not None:
        evidence = evidence.per_cost(ites.training, study.cost, sample.row_weights)
    rows = Rows(study.covariates)
    return Trained(study, sample, rows, adjustment, ites, conditions, frontier, evidence)


def _model(plan: Plan) -> CateModel:
    cate = plan.analysis.cate
    settings = plan.analysis.n_trees, plan.analysis.min_leaf, plan.search.seed, plan.search.n_jobs
    if not isinstance(cate, str):
        from ..cate.custom import CrossFitted

        return CrossFitted(cate, plan.search.seed)
    if cate == "grf":
        from ..cate.grf import GrfForest

        return GrfForest(*settings)
    if cate == "lightgbm":
        return FastForest(*settings, plan.analysis.cap)
    from ..cate.forest import EconmlForest

    return EconmlForest(*settings, plan.analysis.cap)
