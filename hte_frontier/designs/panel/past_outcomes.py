"""Whether a panel's covariate was made from the outcome, and of which periods.

A group that is picked by one period's outcome shares that period's shock, and reverts to its mean.
Treated units and controls revert to different means, so the controls do not cancel that (Daw and
Hatfield 2018). A covariate that only goes with a unit's lasting level does no such harm, and is
about as near to one period's outcome as to another's.

Such a covariate goes with the outcome's level, and also with a spike or a step in it. So does a
trait whose units were hit at some date, such as an industry, and that one must be adjusted for. The
two differ in how the step goes with the level. A unit's own passing shock has nothing to do with
its level, until the covariate is held fixed. A hit to a trait's units goes with the level, until
then. A hit also comes at once, while the tie to a passing shock builds up before it fades. Neither
sign is proof, so the estimates allow for both readings.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from ...base.arrays import means_by, sampled_rows
from ...rules.cells import Cells
from .histories import Histories

_UNITS = 5_000  # enough to tell; more only cost time
# A covariate is taken for one period's outcome if its ranks' misfit there is under this fraction of
# that in any other period. A lasting trait has a fraction near 1.
_NEARER = 0.25
# In the other periods the misfit must amount to this many units, or the fraction is mostly luck.
_MISFITTING_UNITS = 3.0
# A perfect fit may be luck unless the values could be put in so many orders, and unless other
# periods are this many swaps of neighbours from theirs. A few states' sizes seldom swap at all.
_FEWEST_ORDERS = 1e4
_FEWEST_SWAPS = 10
_FEWEST_ZEROS = 100  # later outcomes, all 0, which a chance of even 5% would seldom give
_LONGEST_WINDOW = 10  # periods up to the base period, over which an outcome may have been summed
_EXACT = 1e-6  # of the variance, which allows for values that were stored with few digits
_RELATED = 0.4  # the correlation with an outcome under which ranks need not be compared

_LEAST_UNITS = 30
_LEAST_UNTREATED = 0.2  # of the units; the periods are read for as long as so many are untreated
_WITH_LEVEL = 0.3  # the correlation from which a covariate may be a measure of the outcome
# The partial correlation with a shock, given the level, that marks one. Counties' populations and
# shares of races stay under it, in their panels of employment and deaths.
_WITH_SHOCK = 0.2
_SURE_Z, _FALLING_Z = 4.0, 2.0  # the first allows for trying each date and covariate
_DIFFERENT_Z = 2.5  # for the largest of four statistics, which chance passes 5% of the time

FEWEST_UNITS = 10  # fewer could be in one order by luck
# With so few levels, or so many units to each, chance ties a category's mean outcomes only weakly
# to its units' own.
_FEW_LEVELS = 10
_UNITS_A_LEVEL = 30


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
        unordered = cells.kind == "category" and not cells.ordered
        if unordered:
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
            shock = self._shocks.date(values, unordered=unordered)
            if shock is None:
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
        periods = np.arange(self._units.n_periods)
        outcomes = self._units.outcomes
        untreated = (periods < self._units.start[:, None]) & ~np.isnan(outcomes)
        nonzero = untreated & (outcomes != 0)
        later = periods > self._first_base
        return any(
            not nonzero[values == one].any()
            and untreated[values == one][:, later].sum() >= _FEWEST_ZEROS
            and nonzero[values == other][:, later].sum() >= FEWEST_UNITS
            for one, other in (kinds, kinds[::-1])
        )

    def _is_related(self, values: np.ndarray) -> bool:
        """With staggered starts, only the treated need show it."""
        ranks = centred_ranks(values[:, None])[:, 0]
        own = self._own_past[:, 0]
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
        means = np.nancumsum(before, axis=1) / seen
        counts = np.cumsum(abs(before) > 0, axis=1)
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
        outcomes = self._units.outcomes
        start = self._units.start
        count = self._units.n_periods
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


class SharedShocks:
    """`units` has a row for each unit."""

    def __init__(self, units: Histories) -> None:
        last = int(np.quantile(units.start, 1 - _LEAST_UNTREATED, method="lower"))
        self._later = units.start >= last
        self._before = units.outcomes[:, : int(units.start.min())]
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
        count = self._outcomes.shape[1]
        if count < 2:
            return None
        time = np.arange(count)
        shapes = np.hstack([time[:, None] == time[:-1], time[:, None] <= time[:-1]]) * 1.0
        smooth = np.vander(time, min(count - 1, 2))  # a steady trend is no shock
        shapes -= smooth @ np.linalg.lstsq(smooth, shapes, rcond=None)[0]
        found = self._correlations(values, shapes)
        if found is None:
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
        later = time > base
        if not later.any():
            return False
        found = self._correlations(values, ((time == base) - later / later.sum())[:, None])
        return found is not None and bool(found[1][0] * np.sqrt(found[3]) > _FALLING_Z)

    def arms_differ(self, values: np.ndarray) -> bool:
        """Whether early and late adopters differ in the values, or in the outcome's level or spread
        before treatment. If they are alike, they revert alike, and that cancels."""
        before = pd.DataFrame(self._before)
        level = before.mean(axis=1)
        moves = before.diff(axis=1).abs().mean(axis=1)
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
        level = columns[:, 0]
        values = columns[:, 1]
        contrasts = columns[:, 2:]
        with_level = float(level @ values)
        if abs(with_level) < _WITH_LEVEL:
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


def centred_ranks(columns: np.ndarray) -> np.ndarray:
    """A missing cell gets 0."""
    ranks = pd.DataFrame(columns).rank()
    return (ranks - ranks.mean()).fillna(0.0).to_numpy()


def log_orders(values: np.ndarray) -> float:
    """The log of the number of distinct orders in which the values could be."""
    ties = np.unique(values, return_counts=True)[1]
    return float(special.gammaln(len(values) + 1) - special.gammaln(ties + 1).sum())


def unit_ranks(columns: np.ndarray) -> np.ndarray:
    """Centred, with a norm of 1, and 0 where they are missing."""
    ranks = centred_ranks(columns)
    return ranks / np.maximum(np.linalg.norm(ranks, axis=0), 1e-9)


def category_scores(codes: np.ndarray, n_levels: int, outcome: np.ndarray) -> np.ndarray:
    """The mean outcome of each unit's category. In small ones the unit is left out of that mean, or
    any category would seem to be made from the outcome."""
    category = np.nan_to_num(codes, nan=n_levels).astype(np.intp)
    means = means_by(category, outcome)[category] + 0 * codes
    if n_levels <= max(_FEW_LEVELS, len(codes) / _UNITS_A_LEVEL):
        return means
    others = np.bincount(category)[category] - 1.0
    return means + (means - outcome) / np.where(others > 0, others, np.nan)


def misfits(values: np.ndarray, outcomes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each column of outcomes: 1 less the rank correlation over the greatest that the values'
    ties allow; and the number of units that have both.

    It is 0 for any monotone function of the outcome. It is not 0 for a trait outside which the
    outcome is always 0, since that trait differs between units with the same outcome.
    """
    missing = np.isnan(values[:, None] + outcomes)
    ours = centred_ranks(values[:, None] + 0 * outcomes)
    products = np.sum(ours * centred_ranks(outcomes + 0 * values[:, None]), axis=0)
    in_order = np.sort(np.where(missing, np.nan, ours), axis=0)  # missing cells come last
    most = np.nansum(in_order * np.arange(len(values))[:, None], axis=0)
    counts = np.sum(~missing, axis=0)
    usable = (most > 0) & (counts >= FEWEST_UNITS)
    return 1 - np.abs(products) / np.where(usable, most, np.inf), counts
