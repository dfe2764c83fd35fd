"""The order of the stages, from a study to a record."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..base.options import Plan
from ..errors import InputError, warn
from ..rules.matching import Rows
from ..study.sample import Sample
from ..study.split import check_split, rows_to_test
from ..study.study import Study
from . import descriptions, resampling
from .checking import check_covariates
from .held_out import overall_effect, run_tests
from .provenance import study_provenance
from .record import Record
from .scan import scan_study
from .selection import select
from .training import train


def run_analysis(study: Study, plan: Plan, solver: str) -> Record:
    """`solver` describes the trees' solver. The caller fills in the options and the warnings."""
    in_training = study.train
    if in_training is None:
        rng = np.random.default_rng([plan.search.seed, 0])
        in_training = ~study.sample.draw(plan.analysis.test_size, rng)
    check_split(study.sample, in_training)
    in_tests = rows_to_test(study.sample, in_training, given=study.train is not None)
    training, held_out = (study.take(np.flatnonzero(side)) for side in (in_training, ~in_training))
    _check_design(study, training, plan)
    scanned = scan_study(study, plan.search, plan.inference) if plan.analysis.scan else None

    # Held-out covariates go in only to be given ITEs. Nothing reads their outcomes until the tests.
    trained = train(training, held_out.covariates, plan)
    selection = select(trained, int(in_tests.sum()), plan)
    shortlisted = selection.shortlisted
    masks = {name: rule_set.covers(trained.rows) for name, rule_set in selection.rule_sets.items()}
    ite, weights = trained.ites.training, training.sample.row_weights
    labels = dict(zip(study.readings.column, study.readings.label, strict=True))
    rows = pd.DataFrame({"row": study.rows, "train": in_training, "ite": np.nan})
    rows.loc[in_training, "ite"] = ite
    stability = None
    if plan.analysis.stability:
        stability, rates = resampling.stability(trained, selection.selected, plan)
        rows.loc[in_training, "inclusion_rate"] = rates

    held_out_ite = trained.ites.new if held_out.ite is None else held_out.ite
    rows.loc[~in_training, "ite"] = held_out_ite
    sample = trained.adjustment.apply(held_out.covariates, held_out.sample)
    kept = np.flatnonzero(in_tests[~in_training])
    tested = Rows(held_out.covariates.take(kept)), sample.take(kept), held_out_ite[kept]
    tests = run_tests(trained, selection, *tested, study.response, plan)
    readied = _rejoined(study.sample, in_training, trained.adjustment.sample, sample)
    repeats = resampling.repeated_splits(study, plan) if plan.analysis.repeats else None

    whole = study.sample
    return Record(
        points=trained.frontier,
        rule_sets=selection.rule_sets,
        ate=overall_effect(readied, plan.inference),
        heterogeneity=tests.heterogeneity,
        trees=tests.trees,
        contributions=descriptions.contributions(shortlisted, trained.rows, ite, weights),
        profiles=descriptions.profiles(
            {i: masks[i] for i in shortlisted}, training.covariates, labels, weights
        ),
        readings=study.readings,
        rows=rows,
        stability=stability,
        repeats=repeats,
        scan=scanned,
        about={
            "n_train": len(training),
            "n_test": len(kept),
            "test_clusters": None if whole.cluster is None else tested[1].n_units,
            "control": study.arms[0],
            "treated": study.arms[1],
            "outcome_label": study.outcome_label,
            "ites": trained.ites.description,
            "tree_solver": solver,
        },
        options={},
        warnings=[],
        provenance=study_provenance(study),
        subgroups=tests.subgroups,
        contrasts=tests.contrasts,
        ite_quantiles=descriptions.ite_quantiles(masks, ite, weights),
        evidence=trained.evidence,
    )


def _rejoined(whole: Sample, in_training: np.ndarray, training: Sample, held_out: Sample) -> Sample:
    """All rows, ready for the estimator. No row's prediction comes from a model that saw it."""
    joined: dict[str, Any] = {"unequal": training.unequal}
    learned = ("propensity",) if training.scores is not None else ()
    for name in ("adjustment", "scores", *learned):
        if getattr(training, name) is not None:
            joined[name] = values = np.empty(len(whole))
            values[in_training], values[~in_training] = (
                getattr(s, name) for s in (training, held_out)
            )
    return replace(whole, **joined)


def _check_design(study: Study, training: Study, plan: Plan) -> None:
    if study.ite is not None:
        warn(
            "The ITEs were supplied. The held-out tests hold only if those ITEs never saw the "
            "held-out outcomes: fit their model on the training rows alone."
        )
    if np.ptp(training.sample.outcome) == 0:
        raise InputError(
            "The outcome is the same in every training row, so there is no effect to find."
        )
    check_covariates(study, training, plan.inference.estimator)
