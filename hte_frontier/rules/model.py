"""What a condition, a rule and a rule set are."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np

from ..checks import one_of
from ..errors import InputError
from . import text
from .matching import Rows
from .source import Sources

ORDERINGS = ("<", "<=", ">", ">=")
MISSINGNESS = ("is missing", "is not missing")
OPERATORS = (*ORDERINGS, "=", "!=", "in", *MISSINGNESS)

Value = float | str
# For each categorical column, its labels and the number that the file stored for each, if any.
Levels = Mapping[str, Mapping[Value, float | None]]


@dataclass(frozen=True)
class Condition:
    """A test on one column, such as `age < 18`. A missing cell meets only `is missing`.

    `value` is a number or a label, a tuple of either for `in`, and None for the two tests of
    missingness. Text after `<`, `<=`, `>` or `>=` is a date, written YYYY-MM-DD.
    """

    column: str
    operator: str
    value: Any = None

    def __post_init__(self) -> None:
        one_of("A condition's operator", self.operator, OPERATORS)
        if not isinstance(self.column, str):
            raise InputError(f"A condition's column must be a name, not {self.column!r}.")
        object.__setattr__(self, "value", self._checked_value())

    def _checked_value(self) -> Value | tuple[Value, ...] | None:
        if self.operator in MISSINGNESS:
            if self.value is not None:
                raise InputError(f"'{self.operator}' takes no value.")
            return None
        if self.operator == "in":
            many = isinstance(self.value, Iterable) and not isinstance(self.value, str)
            values = tuple(dict.fromkeys(map(_scalar, self.value))) if many else ()
            if len({type(value) for value in values}) != 1:
                raise InputError(f"'in' on {self.column!r} needs a list of numbers or of labels.")
            return values
        value = _scalar(self.value)
        if self.operator in ORDERINGS and isinstance(value, str) and not text.is_date(value):
            raise InputError(
                f"{self.column!r} {self.operator} {value!r}: '{self.operator}' needs a number or "
                'a date such as "2020-01-31". For labels, list them with in ("a", "b").'
            )
        return value

    @property
    def values(self) -> tuple[Value, ...]:
        """The value or values compared with; empty for the tests of missingness."""
        if self.value is None:
            return ()
        return self.value if isinstance(self.value, tuple) else (self.value,)

    def covers(self, data: Any) -> np.ndarray:
        """Which rows of `data` meet the condition."""
        return Rule((self,)).covers(data)

    def __str__(self) -> str:
        start = f"{text.name(self.column)} {self.operator}"
        values = ", ".join(map(text.value, self.values))
        return f"{start} ({values})" if self.operator == "in" else f"{start} {values}".rstrip()


def _scalar(value: Any) -> Value:
    if isinstance(value, str):
        return str(value)
    if isinstance(value, Real | np.bool_) and math.isfinite(value):
        return float(value) + 0.0  # no negative zero
    raise InputError(f"A condition's value must be a finite number or text, not {value!r}.")


@dataclass(frozen=True, eq=False)
class Rule:
    """Conditions joined by AND. With no condition it covers everyone."""

    conditions: tuple[Condition, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "conditions", tuple(dict.fromkeys(self.conditions)))

    def covers(self, data: Any) -> np.ndarray:
        """Which rows of `data` meet every condition."""
        return RuleSet((self,)).covers(data)

    def __len__(self) -> int:
        return len(self.conditions)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Rule) and set(self.conditions) == set(other.conditions)

    def __hash__(self) -> int:
        return hash(frozenset(self.conditions))

    def __str__(self) -> str:
        return f"({' AND '.join(map(str, self.conditions))})" if self.conditions else "everyone"


@dataclass(frozen=True, eq=False, repr=False)
class RuleSet:
    """Rules joined by OR. With no rule it covers no one.

    The order of rules and conditions does not matter to equality. `levels` holds the labels that
    each categorical column had in training, so that `covers` can point out a new one, and
    `_sources` how the columns lie in their file, for `export`.
    """

    rules: tuple[Rule, ...]
    levels: Levels = field(default_factory=dict, kw_only=True)
    _sources: Sources = field(default_factory=dict, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "rules", tuple(dict.fromkeys(self.rules)))

    @classmethod
    def parse(cls, rule_text: str) -> RuleSet:
        """The rule set that `rule_text` spells. The text is never evaluated as code."""
        from .parsing import parse

        return parse(rule_text)

    @property
    def complexity(self) -> int:
        """The number of conditions, over all rules."""
        return sum(map(len, self.rules))

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that the conditions read."""
        return tuple(dict.fromkeys(c.column for rule in self.rules for c in rule.conditions))

    def covers(self, data: Any) -> np.ndarray:
        """A boolean mask of the rows of `data` that meet at least one rule."""
        return (data if isinstance(data, Rows) else Rows(data)).covered(self)

    def export(self, language: str) -> str:
        """An expression with the same meaning in "pandas", "r", "stata" or "sql".

        A rule set that was found in a file's rows is written against that file as it is.
        """
        from .export import export

        return export(self, language)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, RuleSet) and set(self.rules) == set(other.rules)

    def __hash__(self) -> int:
        return hash(frozenset(self.rules))

    def __str__(self) -> str:
        return " OR ".join(map(str, self.rules)) if self.rules else "no one"

    def __repr__(self) -> str:
        return f"RuleSet.parse({str(self)!r})"


EVERYONE = RuleSet((Rule(()),))
NO_ONE = RuleSet(())
