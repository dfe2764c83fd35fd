"""Whether a panel's covariate shares the outcome's passing shocks, as last year's sales do
employment's. Only untreated units are read, so no effect of treatment can seem to be a shock.

Such a covariate goes with the outcome's level, and also with a spike or a step in it. So does a
trait whose units were hit at some date, such as an industry, and that one must be adjusted for. The
two differ in how the step goes with the level. A unit's own passing shock has nothing to do with
its level, until the covariate is held fixed. A hit to a trait's units goes with the level, until
then. A hit also comes at once, while the tie to a passing shock builds up before it fades. Neither
sign is proof, so the estimates allow for both readings.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from .design_rows import Histories
from .ranks import centred_ranks

_LEAST_UNITS = 30
_LEAST_UNTREATED = 0.2  # of the units; the periods are read for as long as so many are untreated
_WITH_LEVEL = 0.3  # the correlation from which a covariate may be a measure of the outcome
# The partial correlation with a shock, given the level, that marks one. Counties' populations and
# shares of races stay under it, in their panels of employment and deaths.
_WITH_SHOCK = 0.2
_SURE_Z, _FALLING_Z = 4.0, 2.0  # the first allows for trying each date and covariate
_DIFFERENT_Z = 2.5  # for the largest of four statistics, which chance passes 5% of the time


class SharedShocks:
    """`units` has a row for each unit."""

    def __init__(self, units: Histories) -> None:
        last = int(np.quantile(units.start, 1 - _LEAST_UNTREATED, method="lower"))
        self._later, self._before = units.start >= last, units.outcomes[:, : int(units.start.min())]
        outcomes = pd.DataFrame(units.outcomes[:, :last])
        self._rows = np.flatnonzero(self._later & (outcomes.count(axis=1) > 1))
        outcomes = outcomes.iloc[self._rows]
        outcomes = outcomes - outcomes.mean()
        # A missing period counts as one without a shock.
        levels = outcomes.mean(axis=1).to_numpy()[:, None]
        self._outcomes = np.where(outcomes.isna(), levels, outcomes)

    def date(self, values: np.ndarray, *, unordered: bool) -> tuple[int, bool] | None:
        """The last period whose shock shows in the values, if any does; and whether it looks like
        the units' own, and not like a hit to a trait. A spike is enough for that, except in an
        `unordered` category, since few measures are stored as one."""
        if (count := self._outcomes.shape[1]) < 2:
            return None
        time = np.arange(count)
        shapes = np.hstack([time[:, None] == time[:-1], time[:, None] <= time[:-1]]) * 1.0
        smooth = np.vander(time, min(count - 1, 2))  # a steady trend is no shock
        shapes -= smooth @ np.linalg.lstsq(smooth, shapes, rcond=None)[0]
        if (found := self._correlations(values, shapes)) is None:
            return None
        with_level, of_values, of_level, rows = found
        given_level = _partial(of_values, with_level, of_level)
        best = int(given_level.argmax())
        if given_level[best] < max(_WITH_SHOCK, _SURE_Z / np.sqrt(rows)):
            return None
        given_values = _partial(of_level[best], with_level, of_values[best])
        spike = 0 < best < count - 1  # one in the first period is also a step
        apart_from_level = bool(abs(of_level[best]) < -given_values)
        return best % (count - 1), (spike and not unordered) or apart_from_level

    def still_reverts(self, values: np.ndarray, base: int) -> bool:
        """Whether the outcome goes on moving away from the values after that period."""
        time = np.arange(self._outcomes.shape[1])
        if not (later := time > base).any():
            return False
        found = self._correlations(values, ((time == base) - later / later.sum())[:, None])
        return found is not None and bool(found[1][0] * np.sqrt(found[3]) > _FALLING_Z)

    def arms_differ(self, values: np.ndarray) -> bool:
        """Whether early and late adopters differ in the values, or in the outcome's level or spread
        before treatment. If they are alike, they revert alike, and that cancels."""
        before = pd.DataFrame(self._before)
        level, moves = before.mean(axis=1), before.diff(axis=1).abs().mean(axis=1)
        traits = np.column_stack([values, level, (level - level.mean()).abs(), moves])
        ranks = _standardized(centred_ranks(traits))
        z = _standardized(1.0 * self._later) @ ranks * np.sqrt(len(values))
        return bool(np.abs(z).max() > _DIFFERENT_Z)

    def _correlations(
        self, values: np.ndarray, shapes: np.ndarray
    ) -> tuple[float, np.ndarray, np.ndarray, int] | None:
        """Of the values with the level; of the values, and of the level, with each contrast of the
        periods; and the number of units. The values are signed so that the first is positive, and
        there are none unless it is strong."""
        values = values[self._rows]
        known = ~np.isnan(values)
        if known.sum() < _LEAST_UNITS:
            return None
        outcomes = self._outcomes[known]
        columns = np.column_stack([outcomes.mean(axis=1), values[known], outcomes @ shapes])
        # Winsorized, so that a few large units do not make a correlation.
        columns = _standardized(columns.clip(*np.quantile(columns, [0.01, 0.99], axis=0)))
        level, values, contrasts = columns[:, 0], columns[:, 1], columns[:, 2:]
        if abs(with_level := float(level @ values)) < _WITH_LEVEL:
            return None
        signed = np.sign(with_level) * values
        return abs(with_level), signed @ contrasts, level @ contrasts, len(level)


def _partial(of_both: np.ndarray, of_first: float, of_second: np.ndarray) -> np.ndarray:
    """The correlation of two variables, given a third with which each has the last two."""
    unexplained = np.maximum((1 - of_first**2) * (1 - of_second**2), 1e-12)
    return (of_both - of_first * of_second) / np.sqrt(unexplained)


def _standardized(columns: np.ndarray) -> np.ndarray:
    columns = columns - columns.mean(axis=0)
    norms = np.linalg.norm(columns, axis=0)
    return columns / np.where(norms > 0, norms, 1)
