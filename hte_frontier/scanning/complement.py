"""The rows outside a rule set, as a rule set, so that a large finding can be told by the rest."""

from __future__ import annotations

from itertools import product

import numpy as np

from ..rules import Condition, Rule, RuleSet
from ..rules.coding import Rules
from ..rules.conditions import ConditionSet

_MOST_CONDITIONS = 6  # more are harder to read than "all other rows"

_Conjunction = dict[Condition, np.ndarray]  # each condition, with the rows that meet it


def complement(conditions: ConditionSet, rules: Rules) -> RuleSet | None:
    """By De Morgan's laws, less whatever changes no row of this study. None if it is long."""
    sets = [i for rule in rules for i in rule if conditions.conditions[i].operator == "in"]
    if sets and (conditions.opposites(ignoring_missing=True)[sets] < 0).any():
        return None
    failures = (
        [
            (condition, codes[conditions.codes[:, conditions.column[index]]])
            for index in rule
            for condition, codes in conditions.negation(index)
        ]
        for rule in rules
    )
    kept = [_shortened(dict(one_of_each)) for one_of_each in product(*failures)]
    for index in reversed(range(len(kept))):
        others = np.any([_rows(other) for other in kept[:index] + kept[index + 1 :]], axis=0)
        if not (_rows(kept[index]) & ~others).any():
            del kept[index]
    if sum(map(len, kept)) > _MOST_CONDITIONS:
        return None
    place = {condition.column: index for index, condition in enumerate(conditions.conditions)}
    in_order = (sorted(conjunction, key=lambda one: place[one.column]) for conjunction in kept)
    return RuleSet(tuple(Rule(tuple(conjunction)) for conjunction in in_order))


def _rows(conjunction: _Conjunction) -> np.ndarray:
    return np.all(list(conjunction.values()), axis=0)


def _shortened(conjunction: _Conjunction) -> _Conjunction:
    rows = _rows(conjunction)
    for condition in list(conjunction):
        others = {other: met for other, met in conjunction.items() if other != condition}
        if others and np.array_equal(_rows(others), rows):
            conjunction = others
    return conjunction
