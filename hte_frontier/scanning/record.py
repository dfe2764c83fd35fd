"""The sizes of the scan's tests, which its summary needs too."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from ..rules import RuleSet
from ..rules.condition import Levels
from ..rules.source import Sources

# The null draws get all of the headline's size but these shares. A little is enough for a test
# that is there for what the draws cannot see, since such a case is either clear or hopeless.
BONFERRONI_SHARE = 0.05  # for rule sets that the draws do not cover
HELD_OUT_SHARE = 0.05  # for the forest's held-out test, in an analysis


@dataclass(frozen=True, eq=False)
class Scanned:
    """A scan of all rows. `Scan` presents it, and documents its fields."""

    p_value: float
    ate: dict[str, Any]
    findings: pd.DataFrame
    alternatives: pd.DataFrame
    ruled_out: pd.DataFrame
    moderators: pd.DataFrame | None
    prespecified: pd.DataFrame | None
    outcomes: pd.DataFrame | None
    readings: pd.DataFrame
    levels: Levels
    sources: Sources
    about: dict[str, Any]
    options: dict[str, Any]
    warnings: list[str]
    provenance: dict[str, Any]
    survival: pd.DataFrame | None = None
    checks: pd.DataFrame | None = None
    event_study: pd.DataFrame | None = None
    binned: pd.DataFrame | None = None

    @cached_property
    def finding(self) -> Any:
        """The row of `findings` that was found, or None."""
        return next(self.findings[self.findings.found].itertuples(), None)

    @property
    def rule_set(self) -> RuleSet | None:
        return (
            None
            if self.finding is None
            else self.with_columns(RuleSet.parse(self.finding.rule_set))
        )

    def __getstate__(self) -> dict[str, Any]:
        """pandas' rows cannot be pickled."""
        return {name: value for name, value in vars(self).items() if name != "finding"}

    def with_columns(self, rule_set: RuleSet) -> RuleSet:
        """The same rules, knowing the columns as the scan did."""
        return RuleSet(rule_set.rules, levels=self.levels, sources=self.sources)
