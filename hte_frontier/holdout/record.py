"""All that an analysis or a search found, as plain data for showing and saving."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..rules import RuleSet
from ..rules.assignment import Assignment, Label
from ..scanning.record import HELD_OUT_SHARE, Scanned
from ..search.points import Points
from .evidence import Evidence


@dataclass(frozen=True, eq=False)
class Stability:
    """Refits on paired halves of the training rows, each choosing a group of about `share`.

    `pairs` has the two halves' Jaccard `overlap`, what `chance` would give, and Cohen's `kappa`
    (0 at chance, 1 for the same rows). `variables` and `conditions` say how often each returns.
    """

    share: float
    pairs: pd.DataFrame
    variables: pd.DataFrame
    conditions: pd.DataFrame

    @property
    def overlap(self) -> float:
        return float(self.pairs.overlap.mean())

    @property
    def chance(self) -> float:
        return float(self.pairs.chance.mean())

    @property
    def kappa(self) -> float:
        return float(self.pairs.kappa.mean())


@dataclass(frozen=True, eq=False)
class RepeatedSplits:
    """`overall` joins the `splits`: a row for the effect, and one for its difference from the
    ATE."""

    overall: pd.DataFrame
    splits: pd.DataFrame


@dataclass(frozen=True, eq=False)
class Searched:
    """A search by itself. `Frontier` presents it."""

    points: Points
    warnings: list[str]
    provenance: dict[str, Any]

    @property
    def options(self) -> dict[str, Any]:
        return self.points.options


@dataclass(frozen=True, eq=False)
class Record:
    """An analysis. `Result` presents it, and documents its fields. `relevant` is the frontier on
    the columns that the ITEs vary with, which `Result.select` prefers."""

    points: Points
    relevant: Points | None
    rule_sets: dict[str, RuleSet]
    subgroups: pd.DataFrame
    contrasts: pd.DataFrame
    ite_quantiles: pd.DataFrame
    evidence: Evidence
    ate: dict[str, Any] | None
    heterogeneity: dict[str, Any]
    trees: pd.DataFrame
    contributions: pd.DataFrame
    profiles: pd.DataFrame
    readings: pd.DataFrame
    rows: pd.DataFrame
    stability: Stability | None
    repeats: RepeatedSplits | None
    scan: Scanned | None
    gains: pd.DataFrame | None
    outcomes: pd.DataFrame | None
    about: dict[str, Any]
    options: dict[str, Any]
    warnings: list[str]
    provenance: dict[str, Any]

    @property
    def selected(self) -> RuleSet:
        return self.rule_sets[self.subgroups.id[self.subgroups.selected].item()]

    @property
    def p_value(self) -> float:
        """The headline's test of any heterogeneity. With a scan it is a weighted Bonferroni test:
        the smaller of the scan's adjusted p-value and the held-out one over HELD_OUT_SHARE."""
        held_out = self.heterogeneity["p_value"]
        if self.scan is None:
            return float(held_out)
        if "untested" in self.scan.about:
            return np.nan
        return float(np.fmin(self.scan.p_value, np.minimum(held_out / HELD_OUT_SHARE, 1.0)))


@dataclass(frozen=True, eq=False)
class ArmsRecord:
    """An analysis of several arms. `Arms` presents it, and documents its fields."""

    records: dict[Label, Record]
    assignment: Assignment
    tree: Assignment | None
    values: pd.DataFrame
    about: dict[str, Any]
    options: dict[str, Any]
    warnings: list[str]
    provenance: dict[str, Any]

    @property
    def first(self) -> Record:
        """For what all arms share."""
        return next(iter(self.records.values()))

    @property
    def subgroups(self) -> pd.DataFrame:
        tables = {arm: record.subgroups for arm, record in self.records.items()}
        return pd.concat(tables, names=["arm", None]).reset_index("arm").reset_index(drop=True)


Saved = Record | Searched | Scanned | ArmsRecord
