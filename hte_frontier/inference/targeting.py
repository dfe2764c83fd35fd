"""What a policy gains, alone and against spending the same at random, from doubly robust scores."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..base.arrays import means_by
from ..study.sample import Sample
from .estimate import Estimate
from .randomization import UnitResiduals
from .regression import mean_score


class Targeting:
    """A *policy* is each row's chance of being treated. Gains are per person, treated or not."""

    def __init__(self, sample: Sample, scores: np.ndarray, cost: np.ndarray | None) -> None:
        self._sample = sample
        self._scores = scores
        weights = sample.row_weights / sample.row_weights.sum()
        self._cost = np.ones(len(sample)) if cost is None else cost
        relative = self._cost / (weights @ self._cost)
        self._spending = weights * relative
        self._beyond_random = scores - (weights @ scores) * relative

    def spend(self, policy: np.ndarray) -> float:
        """As a share of the cost of treating everyone."""
        return float(min(self._spending @ policy, 1.0))

    def gain(self, policy: np.ndarray) -> Estimate:
        """The mean of score x policy: the doubly robust value of Athey and Wager (2021)."""
        return mean_of(self._sample, self._scores * policy)

    def over_random(self, policy: np.ndarray) -> Estimate:
        """The gain less spend x ATE, which is what spending the same at random would gain.

        It serves for a sum of policies too, since it is linear in them.
        """
        if not np.ptp(policy * 1.0):
            return Estimate(0.0, None, np.nan)
        return mean_of(self._sample, self._beyond_random * (policy - self._spending @ policy))

    def area(self, policies: Sequence[np.ndarray]) -> Estimate:
        """Between random targeting and the straight lines that join these policies' gains.

        The trapezoid rule makes this a weighted sum of the policies' gains over random.
        """
        spends = np.array([self.spend(policy) for policy in policies])
        order = np.argsort(spends, kind="stable")
        places = np.concatenate([[0], spends[order], [1]])
        total = np.zeros(len(self._scores))
        for index, width in zip(order, (places[2:] - places[:-2]) / 2, strict=True):
            total += width * policies[index]
        return self.over_random(total)

    def ranked(self, effects: np.ndarray, budgets: np.ndarray) -> tuple[list[np.ndarray], Estimate]:
        """Treating rows in order of effect over cost: the policy at each budget, and the area.

        The area over every row in turn is, with unit costs, the Qini coefficient of Yadlowsky and
        others (2025). Rows that tie share their place.
        """
        tie = np.unique(-effects / self._cost, return_inverse=True)[1]
        sizes = np.bincount(tie, self._spending)
        before = np.cumsum(sizes) - sizes
        policies = [np.clip((budget - before) / sizes, 0, 1)[tie] for budget in budgets]
        policies = [
            np.ones(len(tie)) if b == 1 else p for b, p in zip(budgets, policies, strict=True)
        ]
        # A row counts from its place on; within a tie, from the middle on average.
        onward = 1 - before - sizes / 2 + means_by(tie, self._spending, self._spending) / 2
        return policies, self.over_random(onward[tie])


def mean_of(sample: Sample, scores: np.ndarray) -> Estimate:
    """The mean over all rows of any doubly robust scores."""
    fit = mean_score(sample, slice(None), scores)
    if not np.ptp(scores):
        return Estimate(fit.value, None, np.nan)
    residuals = UnitResiduals.of(sample, fit.influence)
    return Estimate(fit.value, sample.by_unit(fit.influence), fit.df, (), residuals)
