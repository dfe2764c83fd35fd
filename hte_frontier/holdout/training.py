"""The stages that see training rows alone: ITEs, conditions, the frontier and the trees."""

from __future__ import annotations

import contextvars
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from ..base import progress
from ..base.options import Plan
from ..base.workers import Workers
from ..baselines.trees import STAGE, Grower, PolicyTree
from ..designs.protocol import Effects, Estimand
from ..designs.registry import type_of
from ..errors import recording, warn
from ..forests.categories import level_scores
from ..forests.fine_cuts import fine_cuts
from ..forests.lightgbm_forest import FastForest
from ..forests.protocol import CateModel, Ites
from ..rules.cells import Columns
from ..rules.conditions import ConditionSet, Refinements
from ..rules.matching import Rows
from ..search.allowed import conditions_for, fairness_group
from ..search.frontier import check_searchable
from ..search.points import Points
from ..study.sample import Sample
from ..study.study import Study
from .evidence import Evidence
from .searching import relevant_frontier, search

Sweeps = list[list[PolicyTree]]  # by depth, and by cost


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
    net_effects = estimand.effects
    observed = None
    if study.ite is None:
        ites = estimand.forest_target.ites(_model(plan), new_covariates)
        net_effects = estimand.net_effects()
        observed = (
            study.per_cost(estimand.forest_target.pseudo_outcomes()),
            study.sample.variance_clusters,
        )
    else:
        ites = Ites(study.ite, np.empty(0), "supplied by the user")
    weights = study.spending
    gains = plan.search.sign * study.per_cost(ites.training)
    by_level = level_scores(study.covariates, gains, weights, observed)
    cuts = {}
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
        from ..forests.custom import CrossFitted

        return CrossFitted(cate, plan.search.seed)
    if cate == "grf":
        from ..forests.grf_forest import GrfForest

        return GrfForest(*settings)
    if cate == "lightgbm":
        return FastForest(*settings, plan.analysis.cap)
    from ..forests.econml_forest import EconmlForest

    return EconmlForest(*settings, plan.analysis.cap)


@contextmanager
def growing_trees(
    study: Study,
    estimand: Estimand,
    ites: Ites,
    conditions: ConditionSet,
    plan: Plan,
    then: Callable[[], object],
) -> Iterator[Callable[[], Sweeps]]:
    """Yields what waits for them. They use the moments in which the block leaves a core idle,
    unless the user has limited the threads, or R must grow them in this one. Where they do, the
    work `then` follows them."""
    options = plan.analysis
    rewards = ites.training
    if not options.tree_depths:
        yield list
        return
    if options.tree_rewards == "scores":
        rewards = (
            estimand.forest_target.pseudo_outcomes(ites.training)
            if ites.scores is None
            else ites.scores
        )

    def grow() -> Sweeps:
        values = study.per_cost(rewards), study.per_cost(ites.training), study.spending
        given = conditions, Rows(study.covariates), *values, plan.search, options.tree_solver
        return Grower(*given, workers).baselines(options.tree_depths, plan.inference.threshold)

    def quietly() -> tuple[Sweeps, list[str]]:
        """So that what is said keeps its order."""
        with recording(muted=True) as messages, progress.showing(None):
            sweeps = grow()
            then()
        return sweeps, messages

    def waited() -> Sweeps:
        with progress.stage(STAGE):
            sweeps, messages = growing.result()
        for message in messages:
            warn(message)
        return sweeps

    with ThreadPoolExecutor(1) as thread, Workers(plan.search.n_jobs) as workers:
        if plan.search.n_jobs is not None or workers.count == 1 or options.tree_solver != "builtin":
            yield grow
        else:
            growing = thread.submit(contextvars.copy_context().run, quietly)
            yield waited
