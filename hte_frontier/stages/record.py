"""All that an analysis or a search found, as plain data for showing and saving."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd

from ..rules import RuleSet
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
    """`overall` joins the `splits`: a row for the effect, and one for its lead over the ATE."""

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
    """An analysis. `Result` presents it, and documents its parts."""

    points: Points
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
    about: dict[str, Any]
    options: dict[str, Any]
    warnings: list[str]
    provenance: dict[str, Any]

    @property
    def selected(self) -> RuleSet:
        return self.rule_sets[self.subgroups.id[self.subgroups.selected].item()]
