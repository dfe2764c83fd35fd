"""The calibration of the ITEs on the training rows, and the penalty on a rule set's conditions.

A rule set of share s has a penalized lift of b (its mean ITE - everyone's) - _PENALTY k SE(s). Here
b is the calibration slope, k the number of conditions counted, and SE(s) = SE(ATE) sqrt((1 - s) /
s) the standard error of the group's difference from the ATE.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..designs.protocol import Effects
from ..errors import InputError
from ..rules import RuleSet
from ..search.points import Points

# What a condition must add to a group's mean ITE, in standard errors of the group's difference from
# the ATE. A larger one keeps out more conditions that fit noise, and more real ones.
_PENALTY = 0.015
# Out of bag the slope is noisy and biased down, so a lower one is raised to this.
_LEAST_SLOPE = 0.4
# A group to be tested can be of any size, so it needs no condition just to reach one. Each
# condition beyond this many counts double, which favours rules that can be read at a glance.
_SHORT = 4
# At full doubt each condition beyond the first counts this many more, so that where nothing shows
# heterogeneity the shortlist keeps to one or two conditions.
_DOUBT_PENALTY = 5.0
# The slope's t statistic at full doubt, and at none. Noise passes the first about 16% of the time,
# and the second under 1%.
_DOUBTFUL_T = (1.0, 2.5)
# The share of a group's predicted lift that is given up to keep to the relevant columns. Conditions
# that fit only the ITEs' noise seldom add more; those that pad a small group to its size do.
_FOR_RELEVANCE = 0.15


@dataclass(frozen=True)
class Evidence:
    """How well the ITEs are calibrated on the training rows.

    `slope` is the slope of the observed effect on the ITEs, as in the best linear predictor of
    Chernozhukov, Demirer, Duflo and Fernández-Val (2018). `noise` is the standard error of the
    training rows' ATE. `doubt` is 0 where the slope is clearly above 0, and rises to 1 where
    nothing suggests so.
    """

    slope: float
    noise: float
    doubt: float

    @classmethod
    def of(cls, effects: Effects, ite: np.ndarray) -> Evidence:
        test = effects.slope(ite)
        slope = np.nan_to_num(test.value, nan=1.0)
        ate = effects.estimate(np.ones(len(effects), dtype=bool))
        noise = np.nan_to_num(ate.alone().std_error)
        t = test.value / test.test_error if test.test_error > 0 else 0.0
        doubt = np.interp(t, _DOUBTFUL_T, (1.0, 0.0))
        slope = np.clip(slope, _LEAST_SLOPE, 1.0)
        return cls(slope=float(slope), noise=float(noise), doubt=float(doubt))

    def per_cost(self, ite: np.ndarray, cost: np.ndarray, weights: np.ndarray) -> Evidence:
        """The same evidence for gains per unit of cost. Costs are known, so the shrinkage and the
        doubt apply only to the fraction of the variance of ITE / cost that comes from differences
        in ITEs."""
        mean = np.average(ite, weights=weights)
        spending = weights * cost

        def sum_of_squares(effects: np.ndarray) -> float:
            """Of effect / cost, about its mean by spending."""
            return spending @ (effects / cost - (weights @ effects) / spending.sum()) ** 2

        from_ites = sum_of_squares(ite - mean)
        whole = sum_of_squares(ite)
        fraction = min(from_ites / whole, 1.0) if whole > 0 else 1.0
        noise = self.noise * weights.sum() / spending.sum()
        return Evidence(
            slope=float(1 - fraction * (1 - self.slope)),
            noise=float(noise),
            doubt=float(fraction * self.doubt),
        )

    def penalized_lift(self, frontier: Points, at_share: float | None = None) -> pd.DataFrame:
        """Every rule set kept, with `lift`: its calibrated difference from the ATE, less the
        penalty on its conditions."""
        points = frontier.within(None)
        signed_mean = frontier.signed_mean(points)
        share = points.share if at_share is None else at_share
        difference = self.slope * (signed_mean - signed_mean.iloc[-1])
        return points.assign(lift=difference - self.penalty(share) * points.freedom)

    def penalty(self, share: Any) -> Any:
        """The penalty for one condition on a group of this share: _PENALTY x SE(share)."""
        return _PENALTY * self.noise * np.sqrt((1 - share) / share)

    def _to_test(self, frontier: Points) -> pd.DataFrame:
        """`penalized_lift` for a group to be tested, with `counted`: the k of its penalty.

        For complexity c, k = c + max(c - _SHORT, 0) + _DOUBT_PENALTY x doubt x (c - 1).
        """
        points = self.penalized_lift(frontier)
        more = (points.freedom - _SHORT).clip(0)
        more += _DOUBT_PENALTY * self.doubt * (points.freedom - 1).clip(0)
        lift = points.lift - self.penalty(points.share) * more
        return points.assign(lift=lift, counted=points.freedom + more)

    def undominated(self, frontier: Points) -> pd.DataFrame:
        """Groups to be tested, less those that a simpler and no smaller one does as well as."""
        points = self._to_test(frontier)
        points = points[points.complexity > 0]
        penalty = self.penalty(points.share.to_numpy())
        counted = points.counted.to_numpy()
        lift = points.lift.to_numpy()
        unpenalized = lift + penalty * counted
        kept = np.ones(len(points), dtype=bool)
        for count in np.unique(counted):
            # The points are in order of support, so the best from each one on is no smaller.
            rivals = np.where(counted == count, unpenalized, -np.inf)
            best_larger = np.maximum.accumulate(rivals[::-1])[::-1]
            kept &= (counted <= count) | (lift > best_larger - penalty * count)
        return points[kept]

    def along(
        self, frontier: Points, relevant: Points | None, shares: Sequence[float]
    ) -> list[RuleSet]:
        """For each share, the best rule set of no less support, a simpler one where the loss is
        within noise. It keeps to the `relevant` frontier's columns unless that costs too much."""
        whole = self._at_least(frontier, shares)
        plain = whole if relevant is None else self._at_least(relevant, shares)
        return [
            ours if lift >= (1 - _FOR_RELEVANCE) * most else other
            for (ours, lift), (other, most) in zip(plain, whole, strict=True)
        ]

    def _at_least(self, frontier: Points, shares: Sequence[float]) -> list[tuple[RuleSet, float]]:
        """Each share's rule set of greatest penalized lift, with its lift before the penalty."""
        points = self.penalized_lift(frontier, at_share=1.0)
        best = []
        lifts = points.lift.to_numpy()
        freedom = points.freedom.to_numpy()
        sizes = points.share.to_numpy()
        for share in shares:
            penalized = lifts - self.penalty(max(share, 1e-9)) * freedom
            index = np.where(sizes >= share - 1e-12, penalized, -np.inf).argmax()
            best.append((frontier.rule_set(points.index[index]), float(lifts[index])))
        return best

    def near(self, frontier: Points, share: float) -> RuleSet:
        """The rule set that stands out most among those of about this size, or else the nearest."""
        points = self.penalized_lift(frontier)
        distance = np.abs(np.sqrt(points.share) - np.sqrt(share))
        # Within 0.05 in the root of the share: about 20% to 30% around a quarter. A wider window
        # finds clearer groups, of less comparable size.
        close = points[distance <= max(distance.min(), 0.05)]
        return frontier.rule_set(standardized_lift(close.lift, close.share).idxmax())

    def within(self, frontier: Points, budget: float, threshold: float) -> int:
        """The point with the greatest total gain over the threshold within the budget.

        If none is predicted to gain, the one with the greatest share x penalized lift.
        """
        points = self._to_test(frontier)
        points = points[points.share <= budget + 1e-12]
        if points.empty:
            raise InputError(
                f"No rule set covers as little as the budget of {budget:g}. Raise budget, or "
                "lower min_share."
            )
        gain = points.share * (points.lift + frontier.sign * (frontier.overall_ite - threshold))
        return int((gain if gain.max() > 0 else points.share * points.lift).idxmax())


def standardized_lift(lift: Any, share: Any) -> Any:
    """lift x sqrt(s / (1 - s)) at share s: the predicted t statistic against the ATE, multiplied by
    the ATE's standard error. Both are arrays, or both are series."""
    return lift * np.sqrt(share / (1 - share).clip(1e-12))
