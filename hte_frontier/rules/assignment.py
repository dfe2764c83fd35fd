"""An ordered list of rule sets, each with an arm."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import text
from .export import export_choice
from .matching import Rows
from .model import RuleSet

Label = str | int | float


@dataclass(frozen=True)
class Assignment:
    """A row gets the arm of the first of `rules` whose rule set it meets, or else `otherwise`.

    Parameters
    ----------
    rules : tuple of (RuleSet, label)
        Each rule set with its arm, in the order in which they are tried.
    otherwise : str or number
        The arm of a row that meets none.

    Examples
    --------
    >>> import pandas as pd
    >>> import hte_frontier as hf
    >>> minors, women = hf.RuleSet.parse("age < 18"), hf.RuleSet.parse("female = 1")
    >>> assignment = hf.Assignment(((minors, "visit"), (women, "letter")), otherwise="control")
    >>> assignment.assign(pd.DataFrame({"age": [17, 30, 30], "female": [1, 1, 0]})).tolist()
    ['visit', 'letter', 'control']
    """

    rules: tuple[tuple[RuleSet, Label], ...]
    otherwise: Label

    @property
    def complexity(self) -> int:
        """The number of conditions, over all rule sets."""
        return sum(rule_set.complexity for rule_set, _ in self.rules)

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns that the conditions read."""
        return tuple(dict.fromkeys(c for rule_set, _ in self.rules for c in rule_set.columns))

    def assign(self, rows: Any) -> np.ndarray:
        """Give each row an arm.

        Parameters
        ----------
        rows : pandas or polars DataFrame, or array
            Rows with the columns that the conditions read.

        Returns
        -------
        numpy.ndarray
            The label of each row's arm.
        """
        labels = [*(arm for _, arm in self.rules), self.otherwise]
        first = first_met([rule_set for rule_set, _ in self.rules], Rows.of(rows))
        return np.array(labels, dtype=object if isinstance(self.otherwise, str) else None)[first]

    def export(self, language: str) -> str:
        """The assignment as an expression in another language.

        Parameters
        ----------
        language : str
            "pandas", "r", "stata" or "sql".

        Returns
        -------
        str
            An expression whose value is each row's arm.
        """
        cases = [(rule_set.export(language), arm) for rule_set, arm in self.rules]
        return export_choice(cases, self.otherwise, language)

    def __str__(self) -> str:
        lines = [
            f"{'else if' if place else 'if'} {rule_set}: {arm_text(arm)}"
            for place, (rule_set, arm) in enumerate(self.rules)
        ]
        return "\n".join([*lines, f"{'else' if lines else 'everyone'}: {arm_text(self.otherwise)}"])


def first_met(rule_sets: Sequence[RuleSet], rows: Rows) -> np.ndarray:
    """For each row, the position of the first rule set that it meets, or their number if none."""
    masks = rows.masks(rule_sets)
    return np.vstack([masks, np.ones((1, masks.shape[1]), dtype=bool)]).argmax(axis=0)


def arm_text(arm: Label) -> str:
    """An arm's label, as rule text spells a value."""
    return text.value(arm if isinstance(arm, str) else float(arm))
