"""A rule set in words, by its variables' labels."""

from __future__ import annotations

from collections.abc import Mapping

from ...rules import Condition, RuleSet, text

_VERBS = {"<": "is under", "<=": "is at most", ">": "is over", ">=": "is at least", "!=": "is not"}
_OF_DATES = {"<": "is before", "<=": "is up to", ">": "is after", ">=": "is from"}


def in_words(rule_set: RuleSet, labels: Mapping[str, str]) -> str:
    """Such as: "Age" is under 20 and region is south, or where "Has a child" is 1."""
    rules = (" and ".join(_phrase(c, labels) for c in rule.conditions) for rule in rule_set.rules)
    return text.printable(", or where ".join(rules))


def _phrase(condition: Condition, labels: Mapping[str, str]) -> str:
    label = labels.get(condition.column)
    subject = f'"{label}"' if label else text.name(condition.column)
    if not condition.values:
        return f"{subject} {condition.operator}"
    verbs = _VERBS | _OF_DATES if isinstance(condition.value, str) else _VERBS
    *others, last = map(text.value, condition.values)
    listed = f"{', '.join(others)} or {last}" if others else last
    return f"{subject} {verbs.get(condition.operator, 'is')} {listed}"
