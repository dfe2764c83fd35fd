"""The scan, from a study to its record. docs/scan.md gives the method."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..base import progress
from ..base.frames import find_column
from ..base.options import InferenceOptions, SearchOptions
from ..base.workers import Workers
from ..designs.protocol import Estimand, HasRivals
from ..designs.registry import type_of
from ..designs.words import Words
from ..inference.null_draws import Bootstrap
from ..inference.scores import Scores
from ..learners.standardizing import standardized
from ..questions.balance import check_further_columns
from ..questions.base import GroupSet
from ..questions.overall import AverageEffect, overall_effect, untestable
from ..rules import RuleSet
from ..rules.conditions import Refinements
from ..search.allowed import conditions_for, fairness_group
from ..search.frontier import problem_for
from ..study.description import Naming, Sizes
from ..study.labels import variable_labels
from ..study.prespecified import prespecified_groups
from ..study.provenance import Provenance
from ..study.roles import Roles, design_columns, main_columns
from ..study.split import TableLabels
from ..study.study import Study, columns_read
from .answers import finding_groups, survival_table, with_answers, with_design_tables
from .categories import level_means
from .headline import Headline
from .prespecified import outcomes_table, prespecified_table
from .procedure import Outcome, run_scan
from .record import Scanned, SearchLimits
from .space import MOST_CONDITIONS, RuleSpace, least_share
from .sums import ScoreAggregator
from .trends import Trends, prognosis
from .views import RowViews


def scan_study(
    study: Study,
    others: Mapping[str, Study],
    roles: Roles,
    search: SearchOptions,
    inference: InferenceOptions,
    provenance: Provenance,
) -> Scanned:
    """`others` has each further outcome's study. The caller fills in the options and the
    warnings."""
    search, kind, options = scan_options(study, search, inference)
    estimator = options.estimator
    as_asked = replace(options, estimator=inference.estimator)
    named = prespecified_groups(study, roles)
    check_further_columns(study, named, inference.estimator)
    with Workers(search.n_jobs) as workers, progress.stage("Scanning all rows") as advance:
        fitted = kind(study.covariates, study.sample, estimator, n_jobs=search.n_jobs)
        effects, net_outcome = fitted.for_scan()
        weights = study.sample.row_weights
        features = standardized(fitted.nuisance.features, weights)
        owners = fitted.nuisance.encoder.owners
        plain = fitted.with_estimator(inference.estimator)
        reporting, reported = (plain, plain.effects) if fitted.refits else (fitted, effects)
        first_stage = None if study.takeup is None else reporting.of_takeup(study.takeup).effects
        scores = effects.scores(features)
        trends = Trends(features, owners, prognosis(features, owners, net_outcome, scores))
        means = level_means(study.covariates, scores)
        conditions = conditions_for(study.covariates, search, study.table, Refinements(means))
        group = fairness_group(study.raw_masks, search)
        problem = problem_for(conditions, np.zeros(len(study)), weights, group, search)
        least = least_share(effects.smaller_arm()[0], search.min_share)
        space = RuleSpace(problem, trends.prognosis.weights, means, least, search.min_share)
        ate = overall_effect(reported, options, first_stage)
        reason = untestable(effects, ate)
        if reason:
            outcome = Outcome.untested(reason)
        else:

            def headline(scores: Scores) -> Headline:
                bootstrap = Bootstrap.of(scores, 1 - options.level)
                given = trends.statistic(scores, bootstrap, workers), space, search.sign
                aggregator = ScoreAggregator(conditions, scores, bootstrap)
                return Headline(aggregator, *given, workers, advance)

            rivals = effects.rival_scores(features) if isinstance(effects, HasRivals) else []
            headlines = [headline(one) for one in (scores, *rivals)]
            views = RowViews(effects, reported if fitted.refits else None, scores, space, options)
            given = space, options, search.sign, ate.std_error
            outcome = run_scan(headlines, views, *given, workers)
    counts = effects.counts(np.ones(len(study), dtype=bool))
    scanned = recorded(
        study,
        outcome,
        ate=ate,
        sizes=replace(study.sizes(), n_treated=counts.treated, n_control=counts.control),
        naming=naming_of(study, roles, named, list(others)),
        space=space,
        search=search,
        reported=reporting.words,
        as_asked=plain.words,
        provenance=provenance,
    )
    if named:
        names = [str(rule_set) for rule_set in named]
        masks = study.raw_masks(named)
        groups = GroupSet(named, names, masks, study, plain.effects, options, study.response)
        on_takeup = None if study.takeup is None else plain.of_takeup(study.takeup).effects
        scanned = replace(scanned, prespecified=prespecified_table(groups, features, on_takeup))
    rule_sets, names = finding_groups(scanned)
    masks = study.masks(rule_sets)
    groups = GroupSet(rule_sets, names, masks, study, reported, options, study.response)
    scanned = with_answers(scanned, groups, first_stage, features)
    scanned = replace(scanned, survival=survival_table(scanned, named, study, reported))
    scanned = with_design_tables(scanned, named, study, reported, options.level)
    if not others:
        return scanned
    labels = TableLabels(study.table, roles)
    return replace(
        scanned, outcomes=outcomes_table(others, labels, named, scanned.rule_set, as_asked)
    )


def scan_options(
    study: Study, search: SearchOptions, inference: InferenceOptions
) -> tuple[SearchOptions, type[Estimand], InferenceOptions]:
    """The user's options as the scan takes them, and the estimand."""
    kind = type_of(inference.estimand, study.sample)
    estimator = kind.searching_estimator(inference.estimator)
    options = InferenceOptions(estimator, level=inference.level, estimand=inference.estimand)
    return (
        replace(search, max_complexity=min(search.max_complexity, MOST_CONDITIONS)),
        kind,
        options,
    )


def recorded(
    study: Study,
    outcome: Outcome,
    *,
    ate: AverageEffect,
    sizes: Sizes,
    naming: Naming,
    space: RuleSpace,
    search: SearchOptions,
    reported: Words,
    as_asked: Words,
    provenance: Provenance,
) -> Scanned:
    """The record of the search alone. The words are those of its groups' estimator, and of the
    user's."""
    limits = SearchLimits(
        complexity=search.max_complexity,
        least_share=float(max(round(space.least_share, 10), search.min_share)),
        pairs=len(space.paired) > 1,
    )
    return Scanned(
        options={},
        warnings=[],
        provenance=provenance,
        p_value=outcome.p_value,
        ate=ate,
        sizes=sizes,
        naming=naming,
        words=reported,
        asked_estimator=as_asked.estimator,
        limits=limits,
        search=outcome.facts,
        levels=space.conditions.levels,
        sources=space.conditions.sources,
        readings=study.readings,
        findings=outcome.findings,
        alternatives=outcome.alternatives,
        ruled_out=outcome.ruled_out,
        moderators=outcome.moderators,
    )


def naming_of(study: Study, roles: Roles, named: list[RuleSet], outcomes: list[str]) -> Naming:
    labels = variable_labels(study.table)
    treatment = main_columns(study.table, roles).get("treatment", "")
    own = (find_column(study.table, name) for name in design_columns(roles).values())
    columns = [treatment, *own, *columns_read(study.table, named), *outcomes]
    return Naming(
        control_arm=study.arms[0],
        treated_arm=study.arms[1],
        outcome=study.outcome_label,
        labels={name: labels[name] for name in columns if labels.get(name)},
    )
