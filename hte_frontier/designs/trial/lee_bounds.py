"""Lee's (2009) bounds on the effect among those who would have an outcome in either arm."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import special
from scipy.optimize import brentq

from ...inference.estimate import Estimate
from ...study.sample import Sample
from .means import estimate

COLUMNS = ["lee_low", "lee_high", "lee_conf_low", "lee_conf_high"]


def lee_bounds(sample: Sample, mask: np.ndarray, level: float) -> list[float]:
    """`COLUMNS` for the rows of `mask`. The sample's outcome is NaN where it is missing.

    The interval is Imbens and Manski's (2004), for the effect and not for both bounds. Either arm
    may be the one that truly responds more, so it holds the intervals for trimming each.

    The bounds assume that treatment moves everyone's response in the same direction.
    """
    seen = ~np.isnan(sample.outcome)
    sides = sample.treated, ~sample.treated
    if min(sample.n_units_in(mask & seen & side) for side in sides) < 2:
        return [np.nan] * 4
    rate_std_error = np.nan_to_num(
        estimate(sample.with_outcome(1.0 * seen), mask).alone().std_error
    )
    trimmed = [_Trimming(sample, mask, side) for side in sides]
    low, high = max(trimmed, key=lambda trimming: trimming.excess).bounds()
    ends = np.array([trimming.interval(rate_std_error, level) for trimming in trimmed])
    return [low, high, np.minimum(ends[:, 0].min(), low), np.maximum(ends[:, 1].max(), high)]


class _Trimming:
    """One arm's respondents, cut down to the other arm's response rate from above or below.

    A mean without its upper tail is q - E[(q - Y)+] / (the share kept), at the quantile q, and is
    flat in q there. That holds with ties, and turns each bound into a difference in means of a
    known function of the outcome, whose variance the design's usual formulas give.
    """

    def __init__(self, sample: Sample, mask: np.ndarray, arm: np.ndarray) -> None:
        self._sample = sample
        self._mask = mask
        self._arm = arm
        self._seen = ~np.isnan(sample.outcome)
        self._values = np.nan_to_num(sample.outcome)
        weights = sample.row_weights * sample.inverse_chances * mask
        self._trimmed_weights, self._other_weights = (
            weights * side / (weights @ side) for side in (arm, ~arm)
        )
        self._rate = self._trimmed_weights @ self._seen
        self._kept = self._other_weights @ self._seen
        self.excess = self._rate - self._kept
        self._sign = 1 if arm[sample.treated].all() else -1

    def _bound(self, side: int, excess: float) -> tuple[float, np.ndarray]:
        """The trimmed arm's mean less the other's, at its lowest (side -1) or highest, and a
        pseudo-outcome whose difference in means between those arms is 0 there.
        """
        values = side * self._values
        rows = (self._trimmed_weights > 0) & self._seen
        share = np.clip(excess / self._rate, 0, 1)
        cut = np.quantile(
            values[rows], share, weights=self._trimmed_weights[rows], method="inverted_cdf"
        )
        beyond = self._seen * np.maximum(values - cut, 0)
        other = self._seen * (values - cut)
        bound = (self._trimmed_weights @ beyond - self._other_weights @ other) / self._kept
        return side * bound, side * np.where(self._arm, beyond, other + self._seen * bound)

    def bounds(self) -> list[float]:
        return sorted(self._sign * self._bound(side, self.excess)[0] for side in (-1, 1))

    def _estimate(self, side: int, rate_std_error: float) -> Estimate:
        # Any cut gives a valid bound. One at the very extreme would give a needlessly noisy one.
        bound, pseudo_outcome = self._bound(side * self._sign, max(self.excess, rate_std_error))
        found = estimate(self._sample.with_outcome(pseudo_outcome / self._kept), self._mask).alone()
        return replace(found, value=self._sign * bound + found.value)

    def interval(self, rate_std_error: float, level: float) -> tuple[float, float]:
        """Imbens and Manski's (2004) interval, (low - c x se_low, high + c x se_high).

        The critical value c solves Phi(c + (high - low) / max(se)) - Phi(-c) = level.
        """
        low, high = (self._estimate(side, rate_std_error) for side in (-1, 1))
        width = max(high.value - low.value, 0) / np.fmax(low.std_error, high.std_error)
        if np.isnan(width):
            return low.value, high.value
        # The root is at most the two-sided normal critical value, which is under 10 at any level.
        critical = brentq(lambda z: special.ndtr(z + width) - special.ndtr(-z) - level, 0, 10)
        ends = np.array([low.at(critical), high.at(-critical)])
        ends = np.where(np.isnan(ends), [low.value, high.value], ends)  # a bound may be exact
        return ends[0], ends[1]
