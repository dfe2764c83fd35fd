"""A rule set in words, by its variables' labels; and lists and counts in words."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from ...rules import Condition, RuleSet, text

_VERBS = {"<": "is under", "<=": "is at most", ">": "is over", ">=": "is at least", "!=": "is not"}
_OF_DATES = {"<": "is before", "<=": "is up to", ">": "is after", ">=": "is from"}


def in_words(rule_set: RuleSet, labels: Mapping[str, str]) -> str:
    """Such as: "Age" is under 20 and region is south, or where "Has a child" is 1."""
    rules = (" and ".join(_phrase(c, labels) for c in rule.conditions) for rule in rule_set.rules)
    return text.printable(", or where ".join(rules))


def labelled(rule_text: str, labels: Mapping[str, str]) -> str:
    """Rule text for a reader, with labels in place of names: Household income < 13000."""

    def spelled(condition: Condition) -> str:
        name = text.name(condition.column)
        return (labels.get(condition.column) or name) + str(condition).removeprefix(name)

    rules = [" AND ".join(map(spelled, rule.conditions)) for rule in RuleSet.parse(rule_text).rules]
    joined = " OR ".join(f"({rule})" for rule in rules) if len(rules) > 1 else "".join(rules)
    return text.printable(joined or rule_text)


def listed(items: Sequence[str], word: str = "and") -> str:
    *others, last = items
    return f"{', '.join(others)} {word} {last}" if others else last


def capitalized(words: str) -> str:
    return words[:1].upper() + words[1:]


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _phrase(condition: Condition, labels: Mapping[str, str]) -> str:
    label = labels.get(condition.column)
    subject = f'"{label}"' if label else text.name(condition.column)
    if not condition.values:
        return f"{subject} {condition.operator}"
    verbs = _VERBS | _OF_DATES if isinstance(condition.value, str) else _VERBS
    values = listed(list(map(text.value, condition.values)), "or")
    return f"{subject} {verbs.get(condition.operator, 'is')} {values}"
