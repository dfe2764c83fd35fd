"""What a policy gains, alone and against spending the same at random, from doubly robust scores."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..base.arrays import means_by
from ..study.sample import Sample
from .calibrate import calibrate
from .estimate import Estimate
from .groups import Groups
from .power_sums import RowTerms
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
        return mean_of(self._sample, self._scores, policy)

    def over_random(self, policy: np.ndarray) -> Estimate:
        """The gain less spend x ATE, which is what spending the same at random would gain.

        It serves for a sum of policies too, since it is linear in them.
        """
        if not np.ptp(policy * 1.0):
            return Estimate.missing(value=0.0)
        return mean_of(self._sample, self._beyond_random, policy - self._spending @ policy)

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


def mean_of(sample: Sample, scores: np.ndarray, factors: np.ndarray | None = None) -> Estimate:
    """The mean over all rows of any doubly robust scores. If each is multiplied by one of the
    `factors`, such as a policy's chance of treating the row, the mean is calibrated."""
    values = scores if factors is None else scores * factors
    fit = mean_score(sample, slice(None), values)
    if not np.ptp(values):
        return Estimate.missing(value=fit.value)
    found = Estimate.of(fit.value, sample.by_unit(fit.influence), fit.df)
    if factors is None:
        return found
    loadings = sample.row_weights / sample.row_weights.sum() * factors * sample.contrasts
    terms = RowTerms(sample, fit.influence * (factors != 0), loadings[None])
    return replace(calibrate(replace(found, terms=terms)), terms=None)


def group_gain(groups: Groups, sample: Sample, index: int, cost: float) -> tuple[float, float]:
    """The group's share x (its effect - the cost), and the delta method's standard error.

    The share is an estimate too. The sizes of strata that are not variance clusters are taken as
    fixed. `sample` has the groups' rows.
    """
    mask = groups.mask(index)
    if not mask.any():
        return 0.0, 0.0
    found = groups.effect(index)
    weights = sample.row_weights / sample.row_weights.sum()
    share = float(weights[mask].sum())
    net = found.value - cost
    if found.influence is None or mask.all():
        return share * net, found.std_error
    gaps = mask - share
    blocks = sample.blocks
    if blocks is not None:
        gaps = np.where(blocks.pooled[blocks.stratum], gaps, sample.centred(gaps, weights))
    of_share = net * sample.by_unit(weights * gaps)
    if groups.options.bootstrap:  # replicates give no covariance with the share
        return share * net, float(np.hypot(share * found.std_error, np.linalg.norm(of_share)))
    return share * net, float(np.linalg.norm(share * found.influence + of_share))


def gain_per_cost(groups: Groups, sample: Sample, index: int, cost: np.ndarray) -> Estimate:
    """The group's effect over its mean cost. Under a bootstrap that cost is taken as known.

    By the delta method, its influence values are (the effect's - ratio x the mean cost's) / the
    mean cost. `cost` is (rows,).
    """
    found = groups.effect(index)
    if found.influence is None:
        return replace(found, value=np.nan)
    weights = sample.row_weights * groups.mask(index)
    weights /= weights.sum()
    mean = weights @ cost
    value = found.value / mean
    influence = found.influence
    if not groups.options.bootstrap:
        influence = influence - value * sample.by_unit(weights * (cost - mean))
    return Estimate.of(value, influence / mean, found.df)
