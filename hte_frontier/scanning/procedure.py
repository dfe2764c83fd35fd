"""The order of the scan's steps, from the scores to its tables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..base.options import InferenceOptions
from ..base.workers import Workers
from ..rules.coding import Rules
from . import finding
from .finding import Choice, Selector, complement
from .headline import Headline
from .moderators import Moderators, moderator_table
from .ruled_out import BOUND_COLUMNS, bounded_complexity, bounds_by_share
from .search import Group
from .space import RuleSpace
from .views import Views

_CLEARER = 2.0  # in penalized t squared; less is not worth a mention (Kass and Raftery 1995)


class Outcome(NamedTuple):
    """`about` holds what the summary needs beyond the tables, as plain numbers and text."""

    p_value: float
    findings: pd.DataFrame
    alternatives: pd.DataFrame
    ruled_out: pd.DataFrame
    moderators: pd.DataFrame
    about: dict[str, Any]
    rules: list[Rules]  # of the rows of `findings`

    @classmethod
    def untested(cls, reason: str) -> Outcome:
        columns = finding.COLUMNS, finding.ALTERNATIVE_COLUMNS, BOUND_COLUMNS
        findings, alternatives, ruled_out = (finding.typed([], names) for names in columns)
        about = {"draws": 0, "untested": reason}
        return cls(np.nan, findings, alternatives, ruled_out, moderator_table([]), about, [])


def run_scan(
    headlines: Sequence[Headline],
    views: Views,
    space: RuleSpace,
    options: InferenceOptions,
    sign: int,
    ate_std_error: float,
    workers: Workers,
) -> Outcome:
    """Groups are sought by the first headline's scores, and the p-value must hold for all. `sign`
    says on which side of the ATE a group is named."""
    size = 1 - options.level
    headline = headlines[0]
    p_value = max(one.p_value for one in headlines)
    aggregator = headline.aggregator
    categories = headline.categories
    enumeration = headline.enumeration
    tests = headline.tests
    about: dict[str, Any] = {"draws": aggregator.bootstrap.n_draws}
    about["level_sets"] = [space.names[column] for column in space.categories]
    category = headline.clearest_category(size)
    if (category) is not None:
        about["category"] = category
    this_side, other_side = headline.candidates(widely=p_value < size)
    selector = Selector(views, aggregator, space, tests, categories, options, sign, p_value)
    selections = selector.selections(this_side)
    found = selector.finding(selections)
    ruled_out = finding.typed([], BOUND_COLUMNS)
    if found is None and views.linear:
        ruled_out = bounds_by_share(aggregator, space, enumeration, sign, options.level)
        about |= {"bounded": bounded_complexity(space), "categories": len(categories)}
    elif found is not None:
        about["critical_value"] = selector.critical_value(found)
        about["margin"] = found.group.t - about["critical_value"]
        rest = complement(space.conditions, found.group.rules)
        if (rest) is not None:
            about["rest"] = str(rest)
    if p_value < size:
        about |= _other_side(replace(selector, sign=-sign), other_side, found)
        passed = selector.passed_over(this_side)
        if passed:
            rule_set = str(space.conditions.rule_set(passed[0].rules))
            about["passed_over"] = {"rule_set": rule_set, "note": passed[1]}
    table = selector.table(selections, found, ate_std_error)
    moderators = Moderators(
        views, aggregator, space, enumeration.singles, categories, options, sign
    ).table(workers)
    alternatives = selector.alternatives(this_side, found)
    rules = [selection.group.rules for selection in selections]
    return Outcome(p_value, table, alternatives, ruled_out, moderators, about, rules)


def _other_side(
    selector: Selector, candidates: list[Group], found: Choice | None
) -> dict[str, Any]:
    """The finding that the other direction would give, if it is the clearer one. The complement
    of a finding is just as clear, and no news."""
    other = selector.finding(selector.selections(candidates))
    if other is None or (found is not None and other.criterion < found.criterion + _CLEARER):
        return {}
    rule_set = selector.space.conditions.rule_set(other.group.rules)
    return {"other_side": {"rule_set": str(rule_set), "share": selector.share(other.group)}}
