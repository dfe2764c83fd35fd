"""Rules and rule sets."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ..base.frames import find_column, fold
from ..errors import InputError, warn
from .condition import Condition, Levels
from .export import export
from .matching import Rows
from .panels import first_of_own_unit
from .parsing import parse
from .source import FirstRows, Sources, panel_of


@dataclass(frozen=True, eq=False)
class Rule:
    """Conditions joined by AND. With no condition it covers everyone.

    Parameters
    ----------
    conditions : tuple of Condition
        A row must meet all of them.

    Examples
    --------
    >>> import pandas as pd
    >>> import hte_frontier as hf
    >>> rule = hf.Rule((hf.Condition("age", "<", 18), hf.Condition("female", "=", 1)))
    >>> print(rule)
    (age < 18 AND female = 1)
    >>> rows = pd.DataFrame({"age": [17, 17, 30], "female": [1, 0, 1]})
    >>> rule.covers(rows).tolist()
    [True, False, False]
    """

    conditions: tuple[Condition, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "conditions", tuple(dict.fromkeys(self.conditions)))

    def covers(self, data: Any) -> np.ndarray:
        """Which rows of `data` meet every condition.

        Parameters
        ----------
        data : pandas or polars DataFrame, or array
            Rows with the columns that the conditions read.

        Returns
        -------
        numpy.ndarray
            A boolean for each row.
        """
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

    The order of rules and conditions does not matter to equality. `parse` makes one from text.

    Parameters
    ----------
    rules : tuple of Rule
        A row must meet at least one of them.
    levels : mapping, optional
        The labels that each categorical column had in training, so that `covers` can point out a
        new one. A search fills it in.
    sources : mapping, optional
        How the columns are stored in their file, for `export`. A search fills it in.

    Examples
    --------
    >>> import pandas as pd
    >>> import hte_frontier as hf
    >>> rule_set = hf.RuleSet.parse("(age < 18 AND female = 1) OR age >= 25")
    >>> rule_set.complexity
    3
    >>> rows = pd.DataFrame({"age": [17, 17, 30], "female": [1, 0, 1]})
    >>> rule_set.covers(rows).tolist()
    [True, False, True]
    """

    rules: tuple[Rule, ...]
    levels: Levels = field(default_factory=dict, kw_only=True)
    sources: Sources = field(default_factory=dict, kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "rules", tuple(dict.fromkeys(self.rules)))

    @classmethod
    def parse(cls, rule_text: str) -> RuleSet:
        """The rule set that `rule_text` spells. The text is never evaluated as code.

        Parameters
        ----------
        rule_text : str
            Conditions joined by AND and OR, such as `(age < 18 AND race = "white") OR (income is
            missing)`. Labels and dates stand in quotes, and awkward names in backticks.

        Returns
        -------
        RuleSet
            Any OR inside an AND is multiplied out.
        """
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
        """A boolean mask of the rows of `data` that meet at least one rule.

        If the rule set was found in a panel, all rows of a unit get the mark of its first row, as
        they did in the analysis.

        Parameters
        ----------
        data : pandas or polars DataFrame, or array
            Rows with the columns that the conditions read.

        Returns
        -------
        numpy.ndarray
            A boolean for each row.
        """
        rows = Rows.of(data)
        panel = panel_of(self.sources)
        if panel is None or rows.table is None:
            return rows.covered(self)
        return _by_unit(rows.covered(self), rows.table, panel)

    def export(self, language: str) -> str:
        """The rule set as an expression in another language.

        A rule set that was found in a file's rows is written against that file as it is. If
        it was found in a panel, a comment in it says that it is for each unit's first row.

        Parameters
        ----------
        language : str
            "pandas", "r", "stata" or "sql".

        Returns
        -------
        str
            An expression that is true for the rows covered.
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


def _by_unit(marks: np.ndarray, table: pd.DataFrame, panel: FirstRows) -> np.ndarray:
    """Each row's mark, replaced by that of the row by which its unit belongs to a group."""

    def column(name: str) -> pd.Series | None:
        is_there = fold(name) in map(fold, table.columns)
        return table[find_column(table, name)] if is_there else None

    unit = column(panel.unit)
    time = column(panel.time)
    treatment = column(panel.treatment)
    found = f"These rules were found in a panel, and are for each {panel.unit!r} in its first row"
    deciding = np.arange(len(table))
    if unit is not None and time is not None:
        usable = np.ones(len(table), dtype=bool) if treatment is None else treatment.notna()
        where = RuleSet.parse(panel.where or "everyone")
        if all(column(name) is not None for name in where.columns):
            usable = usable & where.covers(table)
        deciding = first_of_own_unit(unit, time, np.asarray(usable))
    elif (unit is not None and not unit.is_unique) or (time is not None and time.nunique() > 1):
        raise InputError(f"{found}. Give both that column and {panel.time!r}, or those rows alone.")
    elif unit is None:
        warn(f"{found}. Without that column, each row is taken for one unit before its treatment.")
    firsts = np.unique(deciding)
    count = 0 if treatment is None else treatment.iloc[firsts].isin([1]).sum()
    # Where units are seen again and no mark ever changes, a later row serves as well as the first.
    are_fixed = len(firsts) < len(table) and np.array_equal(marks, marks[deciding])
    if count and not are_fixed:
        raise InputError(
            f"{found}, before its treatment. Here {count:,} units are treated in their first row "
            "already. Add their earlier periods, or leave those units out."
        )
    return marks[deciding]


def as_rule_set(given: str | RuleSet) -> RuleSet:
    """What a user gave as rule text or as a rule set, as a rule set."""
    return given if isinstance(given, RuleSet) else RuleSet.parse(given)


EVERYONE = RuleSet((Rule(()),))
