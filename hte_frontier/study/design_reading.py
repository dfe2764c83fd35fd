"""What the readers of a panel and of a cutoff give."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..rules.cells import Columns
from .sample import Sample


class Verdict(NamedTuple):
    """`barred` has the columns that may define no group, each with a reason that follows its name.
    Of the `disputed`, barred or not, the data cannot say whether to adjust for them."""

    barred: dict[str, str]
    disputed: Sequence[str] = ()


class Screen(Protocol):
    """Knows which columns may define a group in this design."""

    def verdict(self, columns: Columns, *, in_given_rules: bool) -> Verdict:
        """It warns of the doubtful columns.

        `columns` are read at the study's rows. They are covariates, or else `in_given_rules`.
        """

    def check_clusters(self, in_roles: Collection[str]) -> None:
        """Warn if the table's other columns show clusters that were not declared."""


class Reading(NamedTuple):
    """`rows` are positions in the table, one for each of the sample's. `around` has the same for
    a wider sample, which only the design's checks use. `train` is a split that had to be drawn."""

    rows: np.ndarray
    sample: Sample
    screen: Screen
    around: tuple[np.ndarray, Sample] | None = None
    train: np.ndarray | None = None
