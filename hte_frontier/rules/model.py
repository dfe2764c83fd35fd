"""Rules and rule sets."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .condition import Condition, Levels
from .export import export
from .matching import Rows
from .parsing import parse
from .source import Sources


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
    `sources` how the columns lie in their file, for `export`.
    """

    rules: tuple[Rule, ...]
    levels: Levels = field(default_factory=dict, kw_only=True)
    sources: Sources = field(default_factory=dict, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "rules", tuple(dict.fromkeys(self.rules)))

    @classmethod
    def parse(cls, rule_text: str) -> RuleSet:
        """The rule set that `rule_text` spells. The text is never evaluated as code."""
        return cls(tuple(map(Rule, parse(rule_text))))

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
        return Rows.of(data).covered(self)

    def export(self, language: str) -> str:
        """An expression with the same meaning in "pandas", "r", "stata" or "sql".

        A rule set that was found in a file's rows is written against that file as it is.
        """
        return export([rule.conditions for rule in self.rules], self.levels, self.sources, language)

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
