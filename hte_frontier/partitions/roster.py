"""A batch's outcomes, arms and design, read as they were in the sample."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..base.frames import citing_rows
from ..errors import InputError
from ..rules.conditions import MAX_LEVELS
from ..study.roles import RoleReader, read_chances
from ..study.translation import Translation
from .hashing import label_keys
from .limits import UnservedError


class Assigned(NamedTuple):
    """The `rows` of a batch that lie in one of the two arms. `outcome` may be missing. `cluster`
    and `stratum` are keys, and `chance` is the stated propensity."""

    rows: np.ndarray
    treated: np.ndarray
    outcome: np.ndarray
    weights: np.ndarray | None
    chance: np.ndarray | None
    cluster: np.ndarray | None
    stratum: np.ndarray

    @property
    def seen(self) -> np.ndarray:
        return ~np.isnan(self.outcome)

    def take(self, kept: np.ndarray | slice) -> Assigned:
        return Assigned(*(None if values is None else values[kept] for values in self))  # type: ignore[arg-type]


@dataclass(frozen=True)
class Roster:
    """The columns by role, with how each column is read.

    Weights are divided by `mean_weight`. A row without an outcome need have no weight or
    propensity, and then gets the mean.
    """

    outcome: str
    treatment: str
    weights: str | None
    propensity: str | None
    cluster: str | None
    strata: tuple[str, ...]
    translations: dict[str, Translation]
    mean_weight: float = 1.0
    mean_chance: float = 0.5

    @property
    def columns(self) -> list[str]:
        named = self.outcome, self.treatment, self.weights, self.propensity, self.cluster
        return [*(name for name in named if name is not None), *self.strata]

    def values(self, frame: pd.DataFrame, name: str) -> np.ndarray:
        try:
            return self.translations[name](frame[name])
        except KeyError as error:
            raise UnservedError(
                f"over {MAX_LEVELS:,} different values as text in {name!r}, which could be stored "
                "as numbers"
            ) from error

    def with_means(self, sample: pd.DataFrame) -> Roster:
        """Those of the sample's valid weights and propensities."""

        def mean(name: str | None, most: float, otherwise: float) -> float:
            values = np.empty(0) if name is None else _within(sample[name], most, np.nan)
            valid = values[~np.isnan(values)]
            return float(valid.mean()) if len(valid) else otherwise

        weight, chance = mean(self.weights, np.inf, 1.0), mean(self.propensity, 1.0, 0.5)
        return replace(self, mean_weight=weight, mean_chance=chance)

    def check(self, frame: pd.DataFrame, rows: np.ndarray, positions: np.ndarray) -> None:
        """Refuse a bad weight, propensity, cluster or stratum in those rows of a batch."""
        try:
            with citing_rows(positions):
                reader = RoleReader(frame, rows)
                reader.weights(self.weights)
                read_chances(reader, self.propensity)
                reader.labels(self.cluster, "cluster")
                for name in self.strata:
                    reader.labels(name, "strata")
        except InputError as error:
            span = f"data rows {positions[0] + 1:,} to {positions[-1] + 1:,}"
            raise InputError(f"Among {span}: {error}") from error

    def assigned(self, frame: pd.DataFrame) -> Assigned:
        arm = self.values(frame, self.treatment)
        rows = np.flatnonzero(~np.isnan(arm))
        outcome = self.values(frame, self.outcome)[rows].astype(float)

        def numbers(name: str | None, most: float, usual: float) -> np.ndarray | None:
            return None if name is None else _within(frame[name].iloc[rows], most, usual)

        weights = numbers(self.weights, np.inf, self.mean_weight)
        strata = [frame[name] for name in self.strata]
        return Assigned(
            rows,
            arm[rows] == 1,
            outcome,
            None if weights is None else weights / self.mean_weight,
            numbers(self.propensity, 1.0, self.mean_chance),
            None if self.cluster is None else label_keys([frame[self.cluster]])[rows],
            label_keys(strata)[rows] if strata else np.zeros(len(rows), dtype=np.uint64),
        )


def _within(column: pd.Series, most: float, otherwise: float) -> np.ndarray:
    """The cells that are numbers between 0 and `most`, with `otherwise` for the others."""
    values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    return np.where((values > 0) & (values < most), values, otherwise)
