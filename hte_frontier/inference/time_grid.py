"""Time in intervals, and who is at risk in each."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..base.arrays import ratio_or_zero

_INTERVALS = 24  # each then holds about 4% of the spells that stop; more only cost time


class Grid(NamedTuple):
    """Time in intervals (start, end], of which the last ends at the horizon.

    A row stops in its `interval`, a `fraction` of the way through it. One that is followed to the
    horizon has an interval past the last.
    """

    ends: np.ndarray
    interval: np.ndarray
    fraction: np.ndarray

    @classmethod
    def of(cls, time: np.ndarray, horizon: float, count: int = _INTERVALS) -> Grid:
        """Every distinct time is an end if they are few, and otherwise their quantiles are."""
        early = time[time < horizon]
        if len(ends := np.unique(early)) >= count:
            ends = np.unique(np.quantile(early, np.arange(1, count) / count, method="lower"))
        ends = np.append(ends, horizon)
        interval = np.searchsorted(ends, time) + (time >= horizon)
        starts, widths = np.append(0, ends), np.append(np.diff(ends, prepend=0), 0)
        width = widths[interval]
        fraction = np.where(width > 0, (time - starts[interval]) / np.where(width, width, 1), 1.0)
        return cls(ends, interval, fraction)

    def take(self, rows: np.ndarray) -> Grid:
        return Grid(self.ends, self.interval[rows], self.fraction[rows])

    def exposure(self, stopped: np.ndarray, *, censoring: bool) -> np.ndarray:
        """For how much of its last interval a row was at risk of the kind of stop that `stopped`
        marks. Where an event and a censoring tie, the event comes first."""
        return np.where(stopped, 1.0, self.fraction * ~(censoring & (self.fraction == 1)))

    def totals(self, values: np.ndarray, cell: np.ndarray) -> np.ndarray:
        """(cells, intervals + 1): the sums over the rows that stop in each."""
        width, cells = len(self.ends) + 1, int(cell.max()) + 1
        return np.bincount(cell * width + self.interval, values, cells * width).reshape(cells, -1)

    def at_risk(self, values: np.ndarray, exposure: np.ndarray, cell: np.ndarray) -> np.ndarray:
        """(cells, intervals): the sums over the rows at risk in each."""
        later = np.cumsum(self.totals(values, cell)[:, ::-1], axis=1)[:, -2::-1]
        return later + self.totals(values * exposure, cell)[:, :-1]

    def rates(
        self,
        stopped: np.ndarray,
        exposure: np.ndarray,
        risk: np.ndarray,
        weights: np.ndarray,
        cell: np.ndarray,
    ) -> np.ndarray:
        """(cells, intervals): a row passes an interval with the chance exp(-rate x its risk).
        With one risk for all, that is the Kaplan-Meier factor."""
        count, risks = (self.at_risk(v, exposure, cell) for v in (weights, weights * risk))
        hazard = ratio_or_zero(self.totals(weights * stopped, cell)[:, :-1], count)
        return -np.log1p(-hazard.clip(0, 1 - 1e-9)) * ratio_or_zero(count, risks)
