"""What a panel or a cutoff adds to a sample."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..rules.cells import Columns


@dataclass(frozen=True)
class Histories:
    """A panel's outcomes and timing. Periods are numbered from 0.

    Attributes
    ----------
    outcomes : (units, periods), with NaN where a unit is not seen. In repeated cross-sections it
        has one value for each row, which was seen in its `period`.
    start : the first treated period, or `n_periods` if there is none. It names the row's cohort.
    never : whether only the units that are never treated serve as controls.
    window : the first and last period since treatment that an effect averages over.
    has_effect : whether the row's unit has a treated period that counts.
    runs_out : whether some treated periods are left out, since no control remains then.
    n_always_treated : the units that were left out, since they are treated from their first period.
    disputed : the columns that may be traits, which must be adjusted for, or measures of the
        outcome, which must not. Some may be among the covariates, and others left out of them.
    """

    outcomes: np.ndarray
    start: np.ndarray
    period: np.ndarray | None
    n_periods: int
    never: bool
    window: tuple[int, int]
    has_effect: np.ndarray
    runs_out: bool = False
    n_always_treated: int = 0
    disputed: Columns | None = None

    def take(self, rows: np.ndarray) -> Histories:
        period = None if self.period is None else self.period[rows]
        taken = {name: getattr(self, name)[rows] for name in ("outcomes", "start", "has_effect")}
        disputed = None if self.disputed is None else self.disputed.take(rows)
        return replace(self, period=period, disputed=disputed, **taken)

    @cached_property
    def starts(self) -> np.ndarray:
        """Of the treated cohorts, in order."""
        return np.unique(self.start[self.start < self.n_periods])

    def is_control(self, start: np.ndarray) -> np.ndarray:
        """(starts, periods): whether a unit that is first treated then serves as a control."""
        last = self.n_periods - 1
        return start[:, None] > (np.full(last + 1, last) if self.never else np.arange(last + 1))

    def in_window(self, start: np.ndarray) -> np.ndarray:
        """(starts, periods): whether a period counts towards the effect."""
        exposure = np.arange(self.n_periods) - start[:, None]
        return (exposure >= self.window[0]) & (exposure <= self.window[1])


@dataclass(frozen=True)
class Positions:
    """Rows beside a cutoff. A sample's `treated` marks the side where treatment is the likelier.

    Attributes
    ----------
    distance : the running variable less the cutoff, in bandwidths.
    received : the 0/1 treatment in a fuzzy design; None in a sharp one.
    chosen : whose outcomes chose the bandwidth: "all rows", "the training rows", or "" if given.
    """

    distance: np.ndarray
    received: np.ndarray | None
    running: str
    cutoff: float
    bandwidth: float
    chosen: str

    def take(self, rows: np.ndarray) -> Positions:
        received = None if self.received is None else self.received[rows]
        return replace(self, distance=self.distance[rows], received=received)
