"""The order of the scan's steps, from the scores to its tables."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..base.options import InferenceOptions
from ..base.progress import Advance
from ..base.workers import Workers
from ..estimands.effects import Effects
from ..inference.null_draws import rank_p_values
from ..inference.scores import Scores
from . import bounds, finding
from .categories import Category, category_evidence
from .complement import complement
from .enumeration import Enumeration
from .finding import Selection, Selector
from .moderators import Moderators, moderator_table
from .search import Group, Search
from .significance import GroupTests, any_heterogeneity
from .space import RuleSpace
from .sums import ScoreAggregator
from .trends import Trends

_CLEARER = 2.0  # in penalized t squared; less is not worth a mention (Kass and Raftery 1995)


class Outcome(NamedTuple):
    """`about` holds what the summary needs beyond the tables, as plain numbers and text."""

    p_value: float
    findings: pd.DataFrame
    alternatives: pd.DataFrame
    ruled_out: pd.DataFrame
    moderators: pd.DataFrame
    about: dict[str, Any]

    @classmethod
    def untested(cls, reason: str) -> Outcome:
        columns = finding.COLUMNS, finding.ALTERNATIVE_COLUMNS, bounds.COLUMNS
        findings, alternatives, ruled_out = (finding.typed([], names) for names in columns)
        about = {"draws": 0, "untested": reason}
        return cls(np.nan, findings, alternatives, ruled_out, moderator_table([]), about)


def run_scan(
    effects: Effects,
    reported: Effects | None,
    scores: Scores,
    trends: Trends,
    space: RuleSpace,
    options: InferenceOptions,
    sign: int,
    ate_std_error: float,
    workers: Workers,
    advance: Advance,
) -> Outcome:
    """`sign` says on which side of the ATE a group is named. The p-value owes it nothing.
    `reported` gives the figures that are shown, if the estimand refits its groups."""
    size = 1 - options.level
    bootstrap = effects.null_draws(scores, size)
    aggregator = ScoreAggregator(space.conditions, scores, bootstrap)
    categories = [Category.of(column, aggregator, space) for column in space.categories]
    enumeration = Enumeration(aggregator, space, categories, workers, advance)
    # The average likelihood ratio and the trends get equal weight in the combined test.
    statistics = [(1.0, enumeration.average), (1.0, trends.statistic(scores, bootstrap, workers))]
    about: dict[str, Any] = {"draws": bootstrap.n_draws}
    about["level_sets"] = [space.names[column] for column in space.categories]
    if categories:
        evidence = category_evidence(categories, space)
        statistics.append((space.category_weight, evidence.max(axis=0)))
        weight_share = space.category_weight / sum(weight for weight, _ in statistics)
        if rank_p_values(evidence.max(axis=0))[0] < size * weight_share:
            about["category"] = space.names[space.categories[evidence[:, 0].argmax()]]

    def searched(pooled: bool) -> list[list[Group]]:
        searches = [Search(aggregator, space, enumeration, side, pooled) for side in (sign, -sign)]
        return workers.map(Search.candidates, searches)

    tests, (this_side, other_side) = GroupTests(space, enumeration), searched(pooled=False)
    p_value = any_heterogeneity(statistics, tests, [*this_side, *other_side])
    if p_value < size:
        this_side, other_side = (
            _joined(*two) for two in zip((this_side, other_side), searched(True), strict=True)
        )
    selector = Selector(
        effects, reported, aggregator, space, tests, categories, options, sign, p_value
    )
    selections = selector.selections(this_side)
    found = selector.finding(selections)
    ruled_out = finding.typed([], bounds.COLUMNS)
    if found is None and effects.linear:
        ruled_out = bounds.ruled_out(aggregator, space, enumeration, sign, options.level)
        about |= {"bounded": bounds.bounded_complexity(space), "categories": len(categories)}
    elif found is not None:
        about["critical_value"] = selector.critical_value(found)
        about["margin"] = found.group.t - about["critical_value"]
        if (rest := complement(space.conditions, found.group.rules)) is not None:
            about["rest"] = str(rest)
    if p_value < size:
        about |= _other_side(replace(selector, sign=-sign), other_side, found)
        if passed := selector.passed_over(this_side):
            rule_set = str(space.conditions.rule_set(passed[0].rules))
            about["passed_over"] = {"rule_set": rule_set, "note": passed[1]}
    table = selector.table(selections, found, ate_std_error)
    moderators = Moderators(
        reported or effects, aggregator, space, enumeration.singles, categories, options, sign
    ).table(workers)
    alternatives = selector.alternatives(this_side, found)
    return Outcome(p_value, table, alternatives, ruled_out, moderators, about)


def _joined(first: list[Group], second: list[Group]) -> list[Group]:
    return list({group.rules: group for group in [*first, *second]}.values())


def _other_side(
    selector: Selector, candidates: list[Group], found: Selection | None
) -> dict[str, Any]:
    """The finding that the other direction would give, if it is the clearer one. The complement
    of a finding is just as clear, and no news."""
    other = selector.finding(selector.selections(candidates))
    if other is None or (found is not None and other.criterion < found.criterion + _CLEARER):
        return {}
    rule_set = selector.space.conditions.rule_set(other.group.rules)
    return {"other_side": {"rule_set": str(rule_set), "share": selector.share(other.group)}}
