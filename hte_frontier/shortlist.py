"""Which of the frontier's rule sets to test, judged on training rows alone."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .errors import InputError, warn
from .frontier import Frontier
from .inference.contrasts import heterogeneity
from .inference.estimators import estimate
from .inference.sample import Sample
from .rules import RuleSet
from .rules.matching import Rows

# Held-out rows expected in each arm; the smaller number only if no group has the larger.
ENOUGH_ROWS = (20, 5)
_FEWEST_ROWS = 3
_ENOUGH_CLUSTERS = 5
# What a condition must add to a group's mean ITE, in standard errors of its lead over the ATE.
_PRICE = 0.015
# Out of bag the slope is noisy and biased down, so a low one is only half believed.
_LEAST_SLOPE = 0.4
# The held-out t statistic to expect, against the ATE, that earns a test for a group of few rows.
_CLEAR = 2.5


@dataclass(frozen=True)
class Evidence:
    """How far differences in ITEs can be believed.

    `slope` is the part of a difference in ITEs that the training outcomes bear out, and `noise`
    the standard error of the training rows' ATE.
    """

    slope: float
    noise: float

    @classmethod
    def of(cls, sample: Sample, ite: np.ndarray) -> Evidence:
        slope = np.nan_to_num(heterogeneity(sample, ite).value, nan=1.0)
        noise = np.nan_to_num(estimate(sample, np.ones(len(sample), dtype=bool)).std_error)
        return cls(float(np.clip(slope, _LEAST_SLOPE, 1.0)), float(noise))

    def net_lift(self, frontier: Frontier, at_share: float | None = None) -> pd.DataFrame:
        """Every rule set kept, with `lift`: its believable lead over everyone, less its price."""
        points = frontier._within(None)
        merit = frontier._merit(points)
        share = points.share if at_share is None else at_share
        lead = self.slope * (merit - merit.iloc[-1])
        return points.assign(lift=lead - self.price(share) * points.freedom)

    def price(self, share: Any) -> Any:
        """What each condition costs a group of this share."""
        return _PRICE * self.noise * np.sqrt((1 - share) / share)

    def worthwhile(self, frontier: Frontier) -> pd.DataFrame:
        """`net_lift`, without the rule sets that a simpler and no smaller one does as well as."""
        points = self.net_lift(frontier)
        points = points[points.complexity > 0]
        price, sizes = self.price(points.share.to_numpy()), points.freedom.to_numpy()
        lead = points.lift.to_numpy() + price * sizes
        kept = np.ones(len(points), dtype=bool)
        for size in np.unique(sizes):
            best_larger = np.maximum.accumulate(np.where(sizes == size, lead, -np.inf)[::-1])[::-1]
            kept &= (sizes <= size) | (points.lift.to_numpy() > best_larger - price * size)
        return points[kept]

    def at_least(self, frontier: Frontier, share: float) -> RuleSet:
        """The best rule set of no less support, a simpler one where the loss is within noise."""
        points = self.net_lift(frontier, max(share, 1e-9))
        return frontier._rule_set(points.lift[points.share >= share - 1e-12].idxmax())

    def near(self, frontier: Frontier, share: float) -> RuleSet:
        """The rule set that stands out most among those of about this size, or else the nearest."""
        points = self.net_lift(frontier)
        distance = np.abs(np.sqrt(points.share) - np.sqrt(share))
        close = points[distance <= max(distance.min(), 0.05)]
        return frontier._rule_set(_strength(close).idxmax())

    def within(self, frontier: Frontier, budget: float, threshold: float) -> int:
        """The point with the greatest total gain over the threshold within the budget.

        If none is predicted to gain, the one with the greatest total lead over everyone.
        """
        points = self.net_lift(frontier)
        points = points[points.share <= budget + 1e-12]
        if points.empty:
            raise InputError(
                f"No rule set covers as little as the budget of {budget:g}. Raise budget, or "
                "lower min_share."
            )
        gain = points.share * (points.lift + frontier._sign * (frontier.overall_ite - threshold))
        return int((gain if gain.max() > 0 else points.share * points.lift).idxmax())


def _strength(points: pd.DataFrame) -> pd.Series:
    """Proportional to the t statistic that each point's lift would have against the ATE."""
    return points.lift * np.sqrt(points.share / (1 - points.share).clip(1e-12))


def choose(
    frontier: Frontier,
    evidence: Evidence,
    rows: Rows,
    sample: Sample,
    n_test: int,
    size: int,
    forced: int | None,
) -> list[int]:
    """About `size` points of the frontier, spread over support, from the smallest up.

    Points are taken in order of their predicted t statistic against the ATE, each keeping the
    later ones at a distance, so a group that stands out is tested as it is and not padded.
    """
    points = evidence.worthwhile(frontier)
    ranked = points.loc[_strength(points).sort_values(ascending=False, kind="stable").index]
    screen = _Screen(frontier, rows, sample, n_test / len(sample))
    # A rare group with a large effect needs few rows to show it.
    clear = ranked.index[:1][_strength(ranked[:1]) * screen.ratio**0.5 > _CLEAR * evidence.noise]
    screen.excused = {index for index in clear if screen.passes(index, _FEWEST_ROWS)}
    chosen: list[int] = []
    for enough in ENOUGH_ROWS:
        least = enough / (screen.ratio * min(sample.treated.sum(), (~sample.treated).sum()))
        fits = ranked.support.between(least * len(sample), (1 - least) * len(sample))
        sized = ranked[fits | ranked.index.isin(screen.excused)]
        places = np.sqrt(sized.share)
        gap = max(0.8 * (places.max() - places.min()) / size, 1e-9) if len(sized) else 1.0
        while len(chosen := _spread(places, gap, screen, enough, forced, frontier)) > size:
            gap *= 1.1
        if len(chosen) > (forced is not None) or (forced is not None and size == 1):
            if enough != ENOUGH_ROWS[0]:
                warn(
                    f"No rule set expects {ENOUGH_ROWS[0]} held-out rows in each arm, so groups "
                    f"with as few as {enough} are tested. The study is small for this method."
                )
            break
    if forced is not None and not screen.passes(forced, ENOUGH_ROWS[0]):
        warn("The rule set within the budget expects few held-out rows, so its test will be weak.")
    if not chosen:
        warn("No rule set both differs from everyone and is large enough to test.")
    return sorted(chosen)


def _spread(
    places: pd.Series,
    gap: float,
    screen: _Screen,
    enough: int,
    forced: int | None,
    frontier: Frontier,
) -> list[int]:
    chosen, position = [], places.to_numpy()
    free = np.ones(len(places), dtype=bool)
    if forced is not None:
        chosen.append(forced)
        free &= np.abs(position - np.sqrt(frontier._points.share[forced])) >= gap
    while free.any():
        best = int(free.argmax())
        free[best] = False
        if screen.passes(places.index[best], enough):
            chosen.append(int(places.index[best]))
            free &= np.abs(position - position[best]) >= gap
    return chosen


class _Screen:
    """Whether a group expects enough held-out rows, and clusters, in both arms."""

    def __init__(self, frontier: Frontier, rows: Rows, sample: Sample, ratio: float) -> None:
        self._frontier, self._rows, self._sample, self.ratio = frontier, rows, sample, ratio
        self._clusters = min(_ENOUGH_CLUSTERS, self._expected(np.ones(len(sample), bool))[1] / 2)
        self._known: dict[int, tuple[float, float]] = {}
        self.excused: set[int] = set()

    def _expected(self, mask: np.ndarray) -> tuple[float, float]:
        sample = self._sample
        arms = [sample.units[mask & arm] for arm in (sample.treated, ~sample.treated)]
        clusters = min(np.count_nonzero(np.bincount(units)) for units in arms)
        return self.ratio * min(map(len, arms)), self.ratio * clusters

    def passes(self, index: int, enough: int) -> bool:
        if index not in self._known:
            self._known[index] = self._expected(self._frontier._rule_set(index).covers(self._rows))
        rows, clusters = self._known[index]
        if self._sample.cluster is None:
            clusters = np.inf
        return (rows >= enough or index in self.excused) and clusters >= self._clusters


def most_powerful(table: pd.DataFrame, sign: int, threshold: float) -> int:
    """The position of the row with the greatest power, of those predicted to pass the threshold.

    Ties, as when several are all but sure to reject, go to the clearest lead over the ATE.
    """
    passing = table[sign * (table.train_mean_ite - threshold) > 0]
    if passing.empty:
        side, other = ("above", "lower") if sign > 0 else ("below", "higher")
        warn(
            f"No shortlisted group's predicted effect is {side} {threshold:g}. If a {other} effect "
            f'is the one of interest, use direction="{other}".'
        )
        passing = table
    power = passing.power.fillna(-1)
    tied = passing[power >= power.max() - 1e-9]
    return int(tied.lead.fillna(-np.inf).idxmax())
