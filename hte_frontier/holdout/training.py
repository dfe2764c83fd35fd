"""The stages that see training rows alone: ITEs, conditions, the frontier and the trees."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from ..base.options import Plan
from ..estimands import type_of
from ..estimands.base import Estimand
from ..estimands.effects import Effects
from ..models.fast_forest import FastForest
from ..models.fine_cuts import fine_cuts
from ..models.level_sets import level_scores
from ..models.model import CateModel, Ites
from ..rules.cells import Columns
from ..rules.conditions import ConditionSet, Refinements
from ..rules.matching import Rows
from ..search.allowed import conditions_for, fairness_group
from ..search.frontier import check_searchable
from ..search.points import Points
from ..study.sample import Sample
from ..study.study import Study
from .evidence import Evidence
from .relevant import relevant_frontier
from .searching import search
from .sweeps import Sweeps, growing_trees


@dataclass(frozen=True)
class Trained:
    """`net_effects` have the outcomes as the model of the ITEs saw them, net of the covariates.

    `relevant` gives the frontier on the relevant columns. It is searched beside the whole frontier
    or when first asked for, and so never in a refit, which has no use for it.
    """

    study: Study
    net_effects: Effects
    rows: Rows
    estimand: Estimand
    ites: Ites
    conditions: ConditionSet
    frontier: Points
    sweeps: Sweeps
    evidence: Evidence
    relevant: Callable[[], Points | None]


def train(study: Study, new_covariates: Columns, plan: Plan) -> Trained:
    """Learn from `study`. New rows lend only their covariates, and only to be given ITEs."""
    conditions = conditions_for(study.covariates, plan.search, study.table)
    check_searchable(conditions, plan.search)
    group = fairness_group(study.raw_masks, plan.search)
    estimand = estimand_for(study.covariates, study.sample, plan)
    net_effects, observed = estimand.effects, None
    if study.ite is None:
        ites, net_effects = estimand.fit_forest(_model(plan), new_covariates)
        observed = study.per_cost(estimand.pseudo_outcomes()), study.sample.variance_clusters
    else:
        ites = Ites(study.ite, np.empty(0), "supplied by the user")
    weights, gains = study.spending, plan.search.sign * study.per_cost(ites.training)
    by_level, cuts = level_scores(study.covariates, gains, weights, observed), {}
    if observed is not None and plan.search.n_cuts is None:
        cuts = fine_cuts(study.covariates, observed[0], weights)
    searched = conditions  # the trees keep to these, as policytree would
    if by_level or cuts:
        searched = conditions_for(
            study.covariates, plan.search, study.table, Refinements(by_level, cuts)
        )
    row_weights = study.sample.row_weights
    relevant = cache(partial(relevant_frontier, study, searched, ites.training, group, plan.search))
    with growing_trees(study, estimand, ites, conditions, plan, then=relevant) as trees:
        frontier = search(searched, ites.training, row_weights, group, plan.search, study.cost)
        sweeps = trees()
    evidence = Evidence.of(net_effects, ites.training)
    if study.cost is not None:
        evidence = evidence.per_cost(ites.training, study.cost, row_weights)
    rows = Rows(study.covariates)
    return Trained(
        study, net_effects, rows, estimand, ites, conditions, frontier, sweeps, evidence, relevant
    )


def estimand_for(covariates: Columns, sample: Sample, plan: Plan) -> Estimand:
    """The plan's estimand, to be learned from these rows."""
    settings = plan.inference.estimator, plan.search.seed, plan.search.n_jobs
    return type_of(plan.inference.estimand, sample)(covariates, sample, *settings)


def _model(plan: Plan) -> CateModel:
    cate = plan.analysis.cate
    settings = plan.analysis.n_trees, plan.analysis.min_leaf, plan.search.seed, plan.search.n_jobs
    if not isinstance(cate, str):
        from ..models.custom import CrossFitted

        return CrossFitted(cate, plan.search.seed)
    if cate == "grf":
        from ..models.grf import GrfForest

        return GrfForest(*settings)
    if cate == "lightgbm":
        return FastForest(*settings, plan.analysis.cap)
    from ..models.forest import EconmlForest

    return EconmlForest(*settings, plan.analysis.cap)
