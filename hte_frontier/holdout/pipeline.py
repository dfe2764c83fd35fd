"""The order of the steps, from a study to a record."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from ..base.options import Plan
from ..designs.protocol import Effects, Estimand, ValuesPolicies
from ..errors import InputError, warn
from ..inference.groups import Family
from ..questions.balance import check_covariates
from ..questions.base import Answer
from ..questions.costs import check_cost
from ..questions.outcomes import OtherOutcomes
from ..questions.overall import overall_effect
from ..rules.cells import Columns
from ..rules.matching import Rows
from ..scanning.run import scan_study
from ..study.description import Naming
from ..study.provenance import study_provenance
from ..study.roles import Roles
from ..study.sample import Sample
from ..study.split import TableSplit, check_split, rows_to_test
from ..study.study import Study
from . import descriptions, refits
from .gains import gain_curves
from .held_out import HeldOut, compare_trees, held_out_groups, run_tests
from .record import Record, SplitSizes
from .selection import Selection, select
from .training import train


class Analysis(NamedTuple):
    """The record, and what an analysis of several arms needs from each: its tests, and the ITEs of
    the rows `beside`."""

    record: Record
    family: Family
    beside: np.ndarray


def run_analysis(
    study: Study,
    roles: Roles,
    plan: Plan,
    solver: str,
    beside: Columns | None = None,
) -> Analysis:
    """`solver` describes the trees' solver. The caller fills in the options and the warnings."""
    # Our threads fill the cores, and the linear algebra's would only spin beside them. A user's
    # estimator may need those.
    with threadpool_limits(1 if isinstance(plan.analysis.cate, str) else None, "blas"):
        return _analysis(study, roles, plan, solver, beside)


def _analysis(
    study: Study,
    roles: Roles,
    plan: Plan,
    solver: str,
    beside: Columns | None,
) -> Analysis:
    in_training = study.train
    if in_training is None:
        in_training = ~study.sample.held_out(plan.analysis.test_size, plan.search.seed)
    check_split(study.sample, in_training)
    in_tests = rows_to_test(study.sample, in_training, given=roles.train is not None)
    training, held_out = (study.take(np.flatnonzero(side)) for side in (in_training, ~in_training))
    _check_design(study, training, plan)
    split = TableSplit(study, roles, in_training, plan.search.seed)
    others = OtherOutcomes(study, roles, split, in_tests)
    provenance = study_provenance(study)
    scanned = None
    if plan.analysis.scan:
        further = {name: other for name, (other, _) in others.studies.items()}
        scanned = scan_study(study, further, roles, plan.search, plan.inference, provenance)

    # Held-out covariates go in only to be given ITEs. Nothing reads their outcomes until the tests.
    trained = train(training, held_out.covariates.followed_by(beside), plan)
    selection = select(trained, int(in_tests.sum()), plan)
    shortlisted = selection.shortlisted
    masks = {name: rule_set.covers(trained.rows) for name, rule_set in selection.rule_sets.items()}
    ite = trained.ites.training
    weights = training.sample.row_weights
    labels = dict(zip(study.readings.column, study.readings.label, strict=True))
    rows = pd.DataFrame({"row": study.rows, "train": in_training, "ite": np.nan})
    rows.loc[in_training, "ite"] = ite
    stability = None
    if plan.analysis.stability:
        stability, rates = refits.stability(trained, selection.selected, plan)
        rows.loc[in_training, "inclusion_rate"] = rates

    held_out_ite = trained.ites.new[: len(held_out)] if held_out.ite is None else held_out.ite
    rows.loc[~in_training, "ite"] = held_out_ite
    kept = np.flatnonzero(in_tests[~in_training])
    both_sides = held_out.covariates, in_training
    on_all_rows, effects = _applied(trained.estimand, study.sample, *both_sides)
    overall_first_stage = first_stage = None
    if study.takeup is not None:
        estimand = trained.estimand.of_takeup(study.takeup[in_training])
        on_takeup = study.sample.with_outcome(study.takeup)
        overall_first_stage, first_stage = _applied(estimand, on_takeup, *both_sides)
        first_stage = first_stage.take(kept)
    tested = held_out if len(kept) == len(held_out) else held_out.take(kept)
    held = HeldOut(
        tested,
        Rows(tested.covariates),
        effects.take(kept),
        first_stage,
        held_out_ite[kept],
        split.units(study.rows)[in_tests],
    )
    groups = held_out_groups(selection, held, study.response, split, plan)
    tests = run_tests(selection, groups, held)
    repeats = refits.repeated_splits(study, plan) if plan.analysis.repeats else None
    values_policies = isinstance(trained.estimand, ValuesPolicies)

    record = Record(
        points=trained.frontier,
        relevant=trained.relevant(),
        ate=overall_effect(on_all_rows, plan.inference, overall_first_stage),
        heterogeneity=tests.heterogeneity,
        trees=compare_trees(trained, selection, held, plan),
        contributions=descriptions.contributions(shortlisted, trained.rows, ite, weights),
        profiles=descriptions.profiles(
            {i: masks[i] for i in shortlisted}, training.covariates, labels, weights
        ),
        readings=study.readings,
        rows=rows,
        stability=stability,
        repeats=repeats,
        scan=scanned,
        gains=gain_curves(trained, selection, held, plan) if values_policies else None,
        outcomes=_labelled(others(groups), selection) if others.studies else None,
        sizes=study.sizes(),
        split=SplitSizes(
            n_train=len(training),
            n_test=len(kept),
            test_clusters=None if tested.sample.cluster is None else tested.sample.n_units,
        ),
        naming=Naming(study.arms[0], study.arms[1], study.outcome_label, labels={}),
        words=trained.estimand.words,
        ite_model=trained.ites.description,
        tree_solver=solver,
        options={},
        warnings=[],
        provenance=provenance,
        subgroups=tests.subgroups,
        contrasts=tests.contrasts,
        ite_quantiles=descriptions.ite_quantiles(masks, ite, weights),
        evidence=trained.evidence,
    )
    return Analysis(record, tests.family, trained.ites.new[len(held_out) :])


def _applied(
    estimand: Estimand,
    sample: Sample,
    new_covariates: Columns,
    in_training: np.ndarray,
) -> tuple[Effects, Effects]:
    """On all rows, and on the held-out ones. No held-out outcome reaches any model."""
    held_out = estimand.apply(new_covariates, sample.take(~in_training))
    return estimand.effects.joined(held_out, sample, mine=in_training), held_out


def _labelled(outcomes: Answer, selection: Selection) -> pd.DataFrame:
    """outcomes.csv."""
    table = outcomes.table
    named = selection.table[["id", "kind", "rule_set", "selected"]].iloc[table.group]
    return table[["outcome"]].join(
        [named.reset_index(drop=True), table.drop(columns=["outcome", "group"])]
    )


def _check_design(study: Study, training: Study, plan: Plan) -> None:
    if study.ite is not None:
        warn(
            "The ITEs were supplied. The held-out tests hold only if those ITEs never saw the "
            "held-out outcomes: fit their model on the training rows alone."
        )
    if study.sample.scores is not None:
        warn(
            "The scores were supplied. The held-out tests hold only if the training rows' scores "
            "never saw the held-out outcomes: give the split as train, and fit the scores' models "
            "on the training rows alone."
        )
    if np.ptp(training.sample.outcome) == 0:
        raise InputError(
            "The outcome is the same in every training row, so there is no effect to find."
        )
    check_covariates(study, training, plan.inference.estimator)
    check_cost(study, plan.inference.estimator)
