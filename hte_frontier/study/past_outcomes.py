"""Whether a panel's covariate was made from the outcome, and of which periods.

A group that is picked by one period's outcome shares that period's shock, and reverts to its mean.
Treated units and controls revert to different means, so the controls do not cancel that (Daw and
Hatfield 2018). A covariate that only goes with a unit's lasting level does no such harm, and is
about as near to one period's outcome as to another's.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from ..base.arrays import sampled_rows
from ..rules.cells import Cells
from .design_rows import Histories
from .ranks import FEWEST_UNITS, category_scores, centred_ranks, log_orders, misfits, unit_ranks
from .shared_shocks import SharedShocks

_UNITS = 5_000  # enough to tell; more only cost time
# A covariate is taken for one period's outcome if its ranks' misfit there is under this fraction of
# that in any other period. A lasting trait has a fraction near 1.
_NEARER = 0.25
# In the other periods the misfit must amount to this many units, or the fraction is mostly luck.
_MISFITTING_UNITS = 3.0
# A perfect fit may be luck unless the values could be put in so many orders, and unless other
# periods are this many swaps of neighbours from theirs. A few states' sizes seldom swap at all.
_FEWEST_ORDERS, _FEWEST_SWAPS = 1e4, 10
_FEWEST_ZEROS = 100  # later outcomes, all 0, which a chance of even 5% would seldom give
_LONGEST_WINDOW = 10  # periods up to the base period, over which an outcome may have been summed
_EXACT = 1e-6  # of the variance, which allows for values that were stored with few digits
_RELATED = 0.4  # the correlation with an outcome under which ranks need not be compared


class PastOutcomes:
    """`units` has a row for each unit."""

    def __init__(self, units: Histories) -> None:
        self._rows = sampled_rows(len(units.start), _UNITS)
        self._units = units.take(self._rows)
        self._first_base = int(units.starts.min(initial=units.n_periods)) - 1

    def source(self, cells: Cells) -> str:
        """It is "base" if they are made from a base period's outcome or a later one, and "copy"
        if they only follow it closely. If they share shocks that fade after a base period, and
        differently in the arms, it is "measure" or "trait", by which they look more like. It is
        "doubtful" if they share any other of the outcome's shocks, and otherwise empty."""
        values = cells.take(self._rows).values
        values = np.where(np.isfinite(values), values, np.nan)
        as_stored = values
        if unordered := cells.kind == "category" and not cells.ordered:
            values = category_scores(as_stored, len(cells.levels), self._level)
        if np.count_nonzero(~np.isnan(values)) < FEWEST_UNITS or self._is_eligibility(values):
            return ""
        period = self._combined_period(values)
        if period is not None and period >= self._first_base:
            return "base"
        if period is None and self._is_related(values):
            period = self._nearest_period(values)
            if self._is_own_past(values) or (period is not None and period >= self._first_base):
                outcomes = np.column_stack([self._units.outcomes, self._own_past[:, :2]])
                return "base" if misfits(values, outcomes)[0].min() < _EXACT else "copy"
        if period is None and (
            self._follows_change(as_stored, len(cells.levels) * unordered)
            or self._follows_window(values)
        ):
            return "copy"
        units_own = True
        if period is None:
            if (shock := self._shocks.date(values, unordered=unordered)) is None:
                return ""
            period, units_own = shock
        fading = period >= self._first_base or self._shocks.still_reverts(values, self._first_base)
        if not (fading and self._shocks.arms_differ(values)):
            return "doubtful"
        return "measure" if units_own else "trait"

    @cached_property
    def _shocks(self) -> SharedShocks:
        return SharedShocks(self._units)

    @cached_property
    def _level(self) -> np.ndarray:
        return np.nanmean(self._units.outcomes, axis=1)

    @cached_property
    def _standard(self) -> np.ndarray:
        return unit_ranks(self._units.outcomes)

    def _is_eligibility(self, values: np.ndarray) -> bool:
        """Whether they mark who can have an outcome at all, as owning a car does for driving. That
        matches "any outcome so far", but the others stay at 0 after the base period, so no one
        reverts."""
        kinds = np.unique(values[~np.isnan(values)])
        if len(kinds) != 2:
            return False
        periods, outcomes = np.arange(self._units.n_periods), self._units.outcomes
        untreated = (periods < self._units.start[:, None]) & ~np.isnan(outcomes)
        nonzero, later = untreated & (outcomes != 0), periods > self._first_base
        return any(
            not nonzero[values == one].any()
            and untreated[values == one][:, later].sum() >= _FEWEST_ZEROS
            and nonzero[values == other][:, later].sum() >= FEWEST_UNITS
            for one, other in (kinds, kinds[::-1])
        )

    def _is_related(self, values: np.ndarray) -> bool:
        """With staggered starts, only the treated need show it."""
        ranks, own = centred_ranks(values[:, None])[:, 0], self._own_past[:, 0]
        with_own = centred_ranks(np.column_stack([values + 0 * own, own + 0 * values]))
        return bool(
            np.abs(ranks @ self._standard).max() > _RELATED * np.linalg.norm(ranks)
            or abs(with_own.prod(axis=1).sum()) > _RELATED * np.linalg.norm(with_own, axis=0).prod()
        )

    @cached_property
    def _changes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """(units, changes): the outcome's steps and, if it is positive, its growth rates; their
        standardized ranks; and the period that each leads to."""
        outcomes = self._units.outcomes
        forms = [outcomes, np.log(outcomes)] if np.nanmin(outcomes) > 0 else [outcomes]
        changes = np.hstack([np.diff(form, axis=1) for form in forms])
        return changes, unit_ranks(changes), np.tile(np.arange(1, outcomes.shape[1]), len(forms))

    def _follows_change(self, values: np.ndarray, n_levels: int) -> bool:
        """Whether they follow a change into a base period or later, as a class of growing firms
        does. With `n_levels` they are an unordered category's codes."""
        changes, standard, periods = self._changes
        if n_levels:
            scores = np.column_stack([category_scores(values, n_levels, one) for one in standard.T])
            fits = np.sum(unit_ranks(scores) * standard, axis=0)
        else:
            fits = np.abs(unit_ranks(values[:, None])[:, 0] @ standard)
        best = int(fits.argmax())
        if fits[best] < _RELATED or periods[best] < self._first_base:
            return False
        others = np.hstack([changes[:, periods != periods[best]], self._units.outcomes])
        values = scores[:, best] if n_levels else values
        return self._stands_out(values, changes[:, best], others, _NEARER**2)

    @cached_property
    def _windows(self) -> tuple[np.ndarray, np.ndarray]:
        """(units, summaries) over the last 2, 3 or more periods before any treatment: the mean
        outcome, and the number of periods in which it is not 0. Also their standardized ranks."""
        before = self._units.outcomes[:, self._first_base :: -1][:, :_LONGEST_WINDOW]
        seen = np.cumsum(~np.isnan(before), axis=1, dtype=float)
        seen[seen == 0] = np.nan
        means, counts = np.nancumsum(before, axis=1) / seen, np.cumsum(abs(before) > 0, axis=1)
        summaries = np.hstack([means[:, 1:], (counts + 0 * seen)[:, 1:]])
        return summaries, unit_ranks(summaries)

    def _follows_window(self, values: np.ndarray) -> bool:
        """Whether they are a function of one of those, such as the years in work, or any arrest in
        the last two. A lasting trait is near to them too, so the fit must be perfect."""
        summaries, standard = self._windows
        related = np.abs(unit_ranks(values[:, None])[:, 0] @ standard) > _RELATED
        if not related.any():
            return False
        best = summaries[:, related][:, misfits(values, summaries[:, related])[0].argmin()]
        return self._stands_out(values, best, self._units.outcomes, _EXACT)

    def _combined_period(self, values: np.ndarray) -> int | None:
        """The last period used, if the values are a sum of outcomes, such as a mean or a trend."""
        outcomes = self._units.outcomes
        whole = ~np.isnan(outcomes).any(axis=1) & ~np.isnan(values)
        if whole.sum() < outcomes.shape[1] + FEWEST_UNITS or not np.ptp(values[whole]):
            return None
        regressors, target = (v[whole] - v[whole].mean(axis=0) for v in (outcomes, values))
        target = target / np.abs(target).max()
        slopes = np.linalg.lstsq(regressors, target, rcond=None)[0]
        if np.sum((target - regressors @ slopes) ** 2) > _EXACT * (target @ target):
            return None
        # Smaller slopes are those digits' rounding error.
        return int(np.flatnonzero(np.abs(slopes) > 0.01 * np.abs(slopes).max())[-1])

    @cached_property
    def _own_past(self) -> np.ndarray:
        """(units, 3): a treated unit's outcome in its base period, its mean up to then, and its
        outcome in the next period. NaN for other units."""
        outcomes, start, count = self._units.outcomes, self._units.start, self._units.n_periods
        before = np.where(np.arange(count) < start[:, None], outcomes, np.nan)
        mean = np.nansum(before, axis=1) / np.maximum(np.sum(~np.isnan(before), axis=1), 1)
        base, after = (outcomes[np.arange(len(start)), t] for t in (start - 1, start % count))
        return np.where((start < count)[:, None], np.column_stack([base, mean, after]), np.nan)

    def _is_own_past(self, values: np.ndarray) -> bool:
        base, mean, after = self._own_past.T
        return any(
            self._stands_out(values, past, after[:, None], nearer)
            # A lasting trait is nearer to a mean than to any one period, so a mean must fit fully.
            for past, nearer in ((base, _NEARER**2), (mean, _EXACT))
        )

    def _nearest_period(self, values: np.ndarray) -> int | None:
        outcomes = self._units.outcomes
        best = int(misfits(values, outcomes)[0].argmin())
        others = np.delete(outcomes, best, axis=1)
        return best if self._stands_out(values, outcomes[:, best], others, _NEARER) else None

    def _stands_out(
        self, values: np.ndarray, outcome: np.ndarray, others: np.ndarray, nearer: float
    ) -> bool:
        """Whether the values follow that outcome far better than the `others`, from which each
        cohort's mean difference is taken first, so that no effect of treatment counts. An effect
        may differ by the values, so they must also be no close fit to two untreated periods."""
        [misfit], [count] = misfits(values, outcome[:, None])
        known = values[~np.isnan(values + outcome)]
        if count < FEWEST_UNITS or misfit > nearer or log_orders(known) < np.log(_FEWEST_ORDERS):
            return False
        gaps = pd.DataFrame(others - outcome[:, None]).groupby(self._units.start).transform("mean")
        otherwise = misfits(values, others - gaps.to_numpy())[0].min()
        if misfit < _EXACT and len(np.unique(known)) > count / 2:
            # Spearman's formula turns a misfit into a number of swaps of neighbours.
            return bool(otherwise * float(count) ** 3 / 12 >= _FEWEST_SWAPS)
        untreated = np.arange(self._units.n_periods) < self._units.start[:, None]
        by_period = misfits(values, np.where(untreated, self._units.outcomes, np.nan))[0]
        otherwise = min(otherwise, np.sort(by_period)[1])
        return bool(misfit < nearer * otherwise and otherwise * count >= _MISFITTING_UNITS)
