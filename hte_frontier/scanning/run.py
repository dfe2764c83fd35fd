"""The scan, from a study to its record. docs/scan.md gives the method."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..base import progress
from ..base.frames import find_column
from ..base.options import InferenceOptions, SearchOptions
from ..base.workers import Workers
from ..estimands import type_of
from ..inference.overall import overall_effect
from ..questions.balance import check_further_columns
from ..rules import RuleSet
from ..rules.conditions import Refinements
from ..search.allowed import conditions_for, fairness_group
from ..search.frontier import problem_for
from ..study.estimand_roles import design_columns, main_columns
from ..study.prespecified import prespecified_groups
from ..study.roles import Roles
from ..study.study import Study, columns_read
from ..study.table_split import TableLabels
from ..study.variable_labels import variable_labels
from .categories import level_means
from .context import survival_table, with_answers, with_design_tables
from .other_outcomes import outcomes_table
from .prespecified import prespecified_table
from .procedure import Outcome, run_scan
from .prognosis import prognosis
from .record import Scanned
from .space import MOST_CONDITIONS, RuleSpace, least_share
from .trends import Trends, standardize


def scan_study(
    study: Study,
    others: Mapping[str, Study],
    roles: Roles,
    search: SearchOptions,
    inference: InferenceOptions,
) -> Scanned:
    """`others` has each further outcome's study. The caller fills in the options, the warnings and
    the provenance."""
    search = replace(search, max_complexity=min(search.max_complexity, MOST_CONDITIONS))
    kind = type_of(inference.estimand, study.sample)
    estimator = kind.searching_estimator(inference.estimator)
    options = InferenceOptions(estimator, level=inference.level, estimand=inference.estimand)
    as_asked = replace(options, estimator=inference.estimator)
    named = prespecified_groups(study, roles)
    check_further_columns(study, named, inference.estimator)
    with Workers(search.n_jobs) as workers, progress.stage("Scanning all rows") as advance:
        fitted = kind(study.covariates, study.sample, estimator, n_jobs=search.n_jobs)
        (effects, net_outcome), weights = fitted.for_scan(), study.sample.row_weights
        features, owners = fitted.nuisance.features, fitted.nuisance.encoder.owners
        plain = fitted.with_estimator(inference.estimator)
        reporting, reported = (plain, plain.effects) if fitted.refits else (fitted, effects)
        if plain is fitted and named:  # their models are yet to be fitted, on these features
            features = features.copy(order="K")
        first_stage = None if study.takeup is None else reporting.of_takeup(study.takeup).effects
        standardize(features, weights)
        scores = effects.scores(features)
        trends = Trends(features, owners, prognosis(features, owners, net_outcome, scores))
        means = level_means(study.covariates, scores)
        conditions = conditions_for(study.covariates, search, study.table, Refinements(means))
        group = fairness_group(study.raw_masks, search)
        problem = problem_for(conditions, np.zeros(len(study)), weights, group, search)
        least = least_share(effects.smaller_arm()[0], search.min_share)
        space = RuleSpace(problem, trends.prognosis.weights, means, least, search.min_share)
        ate = overall_effect(reported, options, first_stage)
        if reason := effects.untestable(ate):
            outcome = Outcome.untested(reason)
        else:
            given = (
                effects,
                reported if fitted.refits else None,
                scores,
                trends,
                space,
                options,
                search.sign,
            )
            outcome = run_scan(*given, ate["std_error"], workers, advance)
    [n_treated], [n_control] = effects.arm_sizes(np.ones((1, len(study)), dtype=bool))
    about: dict[str, Any] = _described(study, roles, named, list(others)) | {
        "n_treated": int(n_treated),
        "n_control": int(n_control),
        "estimand": reporting.words._asdict(),
        "estimator": plain.words.estimator,
        "complexity": search.max_complexity,
        "least_share": float(max(least, search.min_share)),
        "pairs": len(space.paired) > 1,
    }
    scanned = Scanned(
        p_value=outcome.p_value,
        ate=ate,
        findings=outcome.findings,
        alternatives=outcome.alternatives,
        ruled_out=outcome.ruled_out,
        moderators=outcome.moderators,
        prespecified=prespecified_table(named, study, plain, features, options) if named else None,
        outcomes=None,
        readings=study.readings,
        levels=conditions.levels,
        sources=conditions.sources,
        about=about | outcome.about,
        options={},
        warnings=[],
        provenance={},
    )
    scanned = with_answers(scanned, study, reported, first_stage, features, options)
    scanned = replace(scanned, survival=survival_table(scanned, named, study, reported))
    scanned = with_design_tables(scanned, named, study, reported, options.level)
    if not others:
        return scanned
    labels = TableLabels(study.table, roles)
    return replace(
        scanned, outcomes=outcomes_table(others, labels, named, scanned.rule_set, as_asked)
    )


def _described(
    study: Study, roles: Roles, named: list[RuleSet], outcomes: list[str]
) -> dict[str, Any]:
    """The study's sizes and words. `labels` are of the columns that are no covariates."""
    labels = variable_labels(study.table)
    treatment = main_columns(study.table, roles).get("treatment", "")
    own = (find_column(study.table, name) for name in design_columns(roles).values())
    columns = [treatment, *own, *columns_read(study.table, named), *outcomes]
    return study.sizes() | {
        "n": len(study),
        "control": study.arms[0],
        "treated": study.arms[1],
        "outcome_label": study.outcome_label,
        "labels": {name: labels[name] for name in columns if labels.get(name)},
    }
