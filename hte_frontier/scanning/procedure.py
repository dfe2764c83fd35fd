"""The order of the scan's steps, from the scores to its tables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..base.options import InferenceOptions
from ..base.workers import Workers
from ..rules.coding import Rules
from . import finding
from .finding import Choice, Selector, complement
from .headline import Headline
from .moderators import Moderators, moderator_table
from .record import BoundedSets, OtherSide, PassedOver, SearchFacts
from .ruled_out import BOUND_COLUMNS, bounded_complexity, bounds_by_share
from .search import Group
from .space import RuleSpace
from .views import Views

_CLEARER = 2.0  # in penalized t squared; less is not worth a mention (Kass and Raftery 1995)


class Outcome(NamedTuple):
    p_value: float
    findings: pd.DataFrame
    alternatives: pd.DataFrame
    ruled_out: pd.DataFrame
    moderators: pd.DataFrame
    facts: SearchFacts
    rules: list[Rules]  # of the rows of `findings`

    @classmethod
    def untested(cls, reason: str) -> Outcome:
        columns = finding.COLUMNS, finding.ALTERNATIVE_COLUMNS, BOUND_COLUMNS
        findings, alternatives, ruled_out = (finding.typed([], names) for names in columns)
        facts = SearchFacts(draws=0, level_sets=[], untested=reason)
        return cls(np.nan, findings, alternatives, ruled_out, moderator_table([]), facts, [])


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
    facts = SearchFacts(
        draws=aggregator.bootstrap.n_draws,
        level_sets=[space.names[column] for column in space.categories],
        category=headline.clearest_category(size),
    )
    this_side, other_side = headline.candidates(widely=p_value < size)
    selector = Selector(views, aggregator, space, tests, categories, options, sign, p_value)
    selections = selector.selections(this_side)
    found = selector.finding(selections)
    ruled_out = finding.typed([], BOUND_COLUMNS)
    if found is None and views.linear:
        ruled_out = bounds_by_share(aggregator, space, enumeration, sign, options.level)
        facts = replace(
            facts,
            bounded_conditions=bounded_complexity(space),
            bounded_sets=BoundedSets.ONE if len(categories) > 1 else BoundedSets.ANY,
        )
    elif found is not None:
        critical_value = selector.critical_value(found)
        rest = complement(space.conditions, found.group.rules)
        facts = replace(
            facts,
            critical_value=critical_value,
            margin=found.group.t - critical_value,
            rest=None if rest is None else str(rest),
        )
    if p_value < size:
        clearer = _other_side(replace(selector, sign=-sign), other_side, found)
        facts = replace(facts, other_side=clearer)
        passed = selector.passed_over(this_side)
        if passed:
            rule_set = str(space.conditions.rule_set(passed[0].rules))
            facts = replace(facts, passed_over=PassedOver(rule_set, note=passed[1]))
    table = selector.table(selections, found, ate_std_error)
    moderators = Moderators(
        views, aggregator, space, enumeration.singles, categories, options, sign
    ).table(workers)
    alternatives = selector.alternatives(this_side, found)
    rules = [selection.group.rules for selection in selections]
    return Outcome(p_value, table, alternatives, ruled_out, moderators, facts, rules)


def _other_side(
    selector: Selector, candidates: list[Group], found: Choice | None
) -> OtherSide | None:
    """The finding that the other direction would give, if it is the clearer one. The complement
    of a finding is just as clear, and no news."""
    other = selector.finding(selector.selections(candidates))
    if other is None or (found is not None and other.criterion < found.criterion + _CLEARER):
        return None
    rule_set = selector.space.conditions.rule_set(other.group.rules)
    return OtherSide(str(rule_set), selector.share(other.group))
