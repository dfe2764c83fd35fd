"""Whether a panel's covariate shares the outcome's passing shocks, as last year's sales do
employment's. Only untreated units are read, so no effect of treatment can seem to be a shock.

Such a covariate goes with the outcome's level, and more so up to the date when it was measured than
afterwards. A covariate with a trend of its own does so steadily, and that is allowed for.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from .design_rows import Histories

_LEAST_UNITS = 30
_LEAST_UNTREATED = 0.2  # of the units; the periods are read for as long as so many are untreated
_WITH_LEVEL = 0.3  # the correlation from which a covariate may be a measure of the outcome
# The partial correlation with a shock, given the level, that marks one. Real covariates' own shocks
# by period stay under the first. With two periods a trend cannot be told from a shock.
_WITH_SHOCK, _WITH_TWO_PERIODS = 0.2, 0.35
_SURE_Z, _FALLING_Z = 4.0, 2.0  # the first allows for trying each date and covariate
_DIFFERENT_Z = 2.5  # for the largest of four statistics, which chance passes 5% of the time


class SharedShocks:
    """`units` has a row for each unit."""

    def __init__(self, units: Histories) -> None:
        last = np.quantile(units.start, 1 - _LEAST_UNTREATED, method="lower")
        outcomes = units.outcomes[:, : int(last)]
        self._rows = np.flatnonzero((units.start >= last) & ~np.isnan(outcomes).any(axis=1))
        self._outcomes, self._later = outcomes[self._rows], units.start >= last
        self._before = units.outcomes[:, : int(units.start.min())]

    def date(self, values: np.ndarray) -> int | None:
        """The last period whose shock the values share, if they share any."""
        count = self._outcomes.shape[1]
        if count < 2:
            return None
        time = np.arange(count)
        shapes = np.hstack([time[:, None] == time[:-1], time[:, None] <= time[:-1]]) * 1.0
        smooth = np.vander(time, min(count - 1, 2))
        shapes -= smooth @ np.linalg.lstsq(smooth, shapes, rcond=None)[0]
        correlations, rows = self._partial_correlations(values, shapes)
        least = max(
            _WITH_SHOCK if count > 2 else _WITH_TWO_PERIODS, _SURE_Z / np.sqrt(max(rows, 1))
        )
        best = int(correlations.argmax())
        return best % (count - 1) if correlations[best] > least else None

    def still_reverts(self, values: np.ndarray, base: int) -> bool:
        """Whether the outcome goes on moving away from the values after that period."""
        time = np.arange(self._outcomes.shape[1])
        if not (later := time > base).any():
            return False
        shape = (time == base) - later / later.sum()
        [correlation], rows = self._partial_correlations(values, shape[:, None], given_level=False)
        return bool(correlation * np.sqrt(rows) > _FALLING_Z)

    def arms_differ(self, values: np.ndarray) -> bool:
        """Whether early and late adopters differ in the values, or in the outcome's level or spread
        before treatment. If they are alike, they revert alike, and that cancels."""
        before = pd.DataFrame(self._before)
        level = before.mean(axis=1)
        traits = [
            values,
            level,
            (level - level.mean()).abs(),
            before.diff(axis=1).abs().mean(axis=1),
        ]
        ranks = pd.DataFrame(np.column_stack(traits)).rank()
        ranks = _standardized((ranks - ranks.mean()).fillna(0.0).to_numpy())
        z = _standardized(1.0 * self._later) @ ranks * np.sqrt(len(values))
        return bool(np.abs(z).max() > _DIFFERENT_Z)

    def _partial_correlations(
        self, values: np.ndarray, shapes: np.ndarray, *, given_level: bool = True
    ) -> tuple[np.ndarray, int]:
        """With each contrast of the periods, signed as the correlation with the level is; and the
        number of units. They are 0 unless that correlation is strong."""
        values = values[self._rows]
        known = ~np.isnan(values)
        if known.sum() < _LEAST_UNITS or not np.ptp(values[known]):
            return np.zeros(shapes.shape[1]), 0
        outcomes = self._outcomes[known]
        columns = np.column_stack([outcomes.mean(axis=1), values[known], outcomes @ shapes])
        # Winsorized, so that a few large units do not make a correlation.
        columns = _standardized(columns.clip(*np.quantile(columns, [0.01, 0.99], axis=0)))
        level, others = columns[:, 0], columns[:, 1:]
        with_level = level @ others
        if abs(with_level[0]) < _WITH_LEVEL:
            return np.zeros(shapes.shape[1]), 0
        others = _standardized(others - np.outer(level, with_level * given_level))
        return np.sign(with_level[0]) * others[:, 0] @ others[:, 1:], int(known.sum())


def _standardized(columns: np.ndarray) -> np.ndarray:
    columns = columns - columns.mean(axis=0)
    norms = np.linalg.norm(columns, axis=0)
    return columns / np.where(norms > 0, norms, 1)
