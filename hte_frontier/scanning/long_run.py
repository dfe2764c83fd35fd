"""The scan of a long study. It differs from `run.py` only in where its sums come from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ..base import progress
from ..base.arrays import means_by, ratio_or_zero
from ..base.options import InferenceOptions, SearchOptions
from ..base.workers import Workers
from ..errors import about, recording
from ..inference.scores import SCORE, SHARE
from ..long.blocks import CodedRows
from ..long.learning import Learned, ScanInputs
from ..long.reading import LongStudy
from ..long.scores import LongScores
from ..questions.long_groups import LongGroups
from ..questions.overall import overall_effect, untestable
from ..rules import RuleSet
from ..rules.coding import Coder, Spans
from ..rules.conditions import ConditionSet, Refinements, build_conditions
from ..search.allowed import conditions_for
from ..search.frontier import problem_for
from ..study.prespecified import check_part
from ..study.provenance import study_provenance
from ..study.roles import Roles
from .answers import finding_groups, with_answers
from .categories import has_sets
from .headline import Headline
from .long_sums import LongAggregator, LongViews
from .prespecified import prespecified_table
from .procedure import Outcome, run_scan
from .record import Scanned
from .run import naming_of, recorded, scan_options
from .space import RuleSpace, least_share
from .trends import PREDICTED_WEIGHT, CodedTrend, coded_statistic, prognosis


def scan_long(
    long: LongStudy,
    named: list[RuleSet],
    roles: Roles,
    search: SearchOptions,
    inference: InferenceOptions,
) -> Scanned:
    """`named` are the prespecified groups. The caller fills in the options and the warnings."""
    study = long.study
    search, kind, options = scan_options(long.study, search, inference)
    with progress.stage(f"Learning from {len(study):,} rows"):
        learned = Learned.of(long, options.estimator, search.n_jobs)
        models, inputs = learned.for_scan()
        owners = learned.models.encoder.owners
        weights = prognosis(inputs.features, owners, inputs.net_outcome, inputs.scores).weights
        conditions = conditions_for(long.covariates, search, study.table)
    assert models.for_scan is not None
    coders = _coders(conditions) | _forbidden_coders(long, conditions, search)
    rows = CodedRows(long, coders, models, named)
    progress.show_readings(rows.readings)
    for rule_set, covered in zip(named, rows.masks, strict=True):
        with about(f"In prespecified, {str(rule_set)[:80]!r}"):
            check_part(covered)
    with Workers(search.n_jobs) as workers, progress.stage("Scanning all rows") as advance:
        groups = LongGroups(rows, learned.effects, options)
        scores = LongScores(rows, groups.totals)
        baseline = models.for_scan.baseline_coder
        n_codes = np.array([coder.missing + 1 for coder in (*coders.values(), baseline)])
        given = n_codes, scores, 1 - options.level
        aggregator = LongAggregator(conditions, *given)
        means = _level_means(long, aggregator)
        if means:
            conditions = conditions_for(long.covariates, search, study.table, Refinements(means))
            rows.recode(_new_codes(coders, _coders(conditions), means))
            coders |= _coders(conditions)
            aggregator = LongAggregator(conditions, *given)
        flat = np.zeros(len(long.covariates)), np.ones(len(long.covariates))
        least = least_share(int(long.layout.counts.sum(axis=0).min()), search.min_share)
        problem = problem_for(conditions, *flat, None, search)
        space = RuleSpace(problem, weights, means, least, search.min_share)
        spans = Spans(conditions.column, conditions.spans)
        everyone = groups.effects([], spans)
        ate = overall_effect(everyone, options)
        reason = untestable(everyone, ate)
        if reason:
            outcome = Outcome.untested(reason)
        else:
            trends = _trends(long, coders, inputs, owners, weights, baseline)
            statistic = coded_statistic(trends, aggregator)
            headline = Headline(aggregator, statistic, space, search.sign, workers, advance)
            views = LongViews(rows, groups.totals, spans, options)
            outcome = run_scan(
                [headline], views, space, options, search.sign, ate.std_error, workers
            )
    fitted = kind(study.covariates, study.sample, options.estimator)
    plain = fitted.with_estimator(inference.estimator)
    scanned = recorded(
        study,
        outcome,
        ate=ate,
        sizes=long.sizes(),
        naming=naming_of(study, roles, named, []),
        space=space,
        search=search,
        reported=fitted.words,
        as_asked=plain.words,
        provenance=replace(study_provenance(study), data_sha256=rows.digest),
    )
    scanned = replace(scanned, readings=rows.readings)
    if named:
        asked = groups
        if inference.estimator == "difference":
            asked = LongGroups(rows, plain.effects, options, adjusted=False)
        table = prespecified_table(asked.of(named, list(map(str, named))), inputs.features)
        scanned = replace(scanned, prespecified=table)
    found = groups.of(*finding_groups(scanned), outcome.rules, spans)
    return with_answers(scanned, found, None, inputs.features)


def _coders(conditions: ConditionSet) -> dict[str, Coder]:
    names = dict.fromkeys(condition.column for condition in conditions.conditions)
    return dict(zip(names, conditions.coders, strict=True))


def _forbidden_coders(
    long: LongStudy, conditions: ConditionSet, search: SearchOptions
) -> dict[str, Coder]:
    """A covariate that may define no group still has its trend."""
    others = long.covariates.without(_coders(conditions))
    is_barred = search.forbid is not None or any(cells.personal for cells in others.cells.values())
    if not (is_barred and others.cells):
        return {}
    with recording(muted=True):  # of the levels that rules could name
        return _coders(build_conditions(others, n_cuts=search.n_cuts))


def _level_means(long: LongStudy, aggregator: LongAggregator) -> dict[str, np.ndarray]:
    """As `categories.level_means`, over all rows."""
    means = {}
    for column, (name, coder) in enumerate(_coders(aggregator.conditions).items()):
        if has_sets(long.covariates.cells[name]):
            totals = aggregator.level_sums(column).totals
            means[name] = ratio_or_zero(totals[:, SCORE], totals[:, SHARE])[coder.codes]
    return means


def _new_codes(
    old: Mapping[str, Coder], new: Mapping[str, Coder], changed: Mapping[str, object]
) -> dict[int, np.ndarray]:
    """For each column whose levels were put in a new order, each old code's new one."""
    tables = {}
    for column, name in enumerate(old):
        if name in changed:
            tables[column] = np.arange(old[name].missing + 1, dtype=np.uint8)
            tables[column][old[name].codes] = new[name].codes
    return tables


def _trends(
    long: LongStudy,
    coders: Mapping[str, Coder],
    inputs: ScanInputs,
    owners: list[str],
    weights: Mapping[str, float],
    baseline: Coder,
) -> list[CodedTrend]:
    """Each feature, and the predicted outcome, as its mean in the sample at each code."""

    def trend(
        column: int, coder: Coder, values: np.ndarray, feature: np.ndarray
    ) -> tuple[int, np.ndarray]:
        means = means_by(coder(values), feature)
        return column, np.pad(means, (0, coder.missing + 1 - len(means)))

    columns = {name: column for column, name in enumerate(coders)}
    cells = long.study.covariates.cells
    trends = [
        CodedTrend(*trend(columns[name], coders[name], cells[name].values, feature), weights[name])
        for name, feature in zip(owners, inputs.features.T, strict=True)
        if name in coders
    ]
    predicted = trend(len(columns), baseline, inputs.baseline, inputs.baseline)
    return [*trends, CodedTrend(*predicted, PREDICTED_WEIGHT)]
