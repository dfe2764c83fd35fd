"""Power from the noncentral t, forecast on training rows for the held-out rows to come."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special
from scipy.optimize import brentq

from ..base.options import InferenceOptions
from .estimate import Estimate
from .groups import Groups

# The conventional target.
TARGET = 0.8
COLUMNS = ["power", "power_vs_ate", "power_ite", "power_arms", "mde", "n_test_needed"]


def power(noncentrality: float, df: float, size: float, alternative: str) -> float:
    """The chance that a t test of the given size rejects.

    In each tail it is P(T > critical value), where T has the noncentral t distribution.
    """
    if np.isnan(noncentrality) or np.isnan(df):
        return np.nan
    if alternative == "two-sided":
        return min(
            _upper_tail_power(noncentrality, df, size / 2)
            + _upper_tail_power(-noncentrality, df, size / 2),
            1.0,
        )
    return _upper_tail_power(
        noncentrality if alternative == "greater" else -noncentrality, df, size
    )


def _upper_tail_power(noncentrality: float, df: float, tail: float) -> float:
    critical = special.stdtrit(df, 1 - tail)
    chance = special.nctdtr(df, -noncentrality, -critical)
    # SciPy gives NaN far out in the tails, where the answer is 0 or 1.
    return float(noncentrality > critical if np.isnan(chance) else chance)


def detectable(df: float, size: float, alternative: str) -> float:
    """How many standard errors from the null an effect must lie to be found with 80% power."""
    if np.isnan(df):
        return np.nan
    sided = "two-sided" if alternative == "two-sided" else "greater"
    # A bracket for the root: power is well above the target at this shift.
    high = 2 * special.stdtrit(df, 1 - size / 2) + 2
    return brentq(lambda shift: power(shift, df, size, sided) - TARGET, 0, high)


class Forecast:
    """A training estimate's precision in a sample `ratio` times as large.

    The standard error is the training one over sqrt(ratio), which carries over whatever clusters,
    weights and strata do to it. The degrees of freedom scale as n - 2 does.
    """

    def __init__(self, training: Estimate, ratio: float, options: InferenceOptions) -> None:
        self._training = training
        self._ratio = ratio
        self._size = 1 - options.level
        self._alternative = options.alternative

    def _precision(self, ratio: float) -> tuple[float, float]:
        df = np.maximum((self._training.df + 2) * ratio - 2, 1.0)
        return (self._training.test_error or np.nan) / np.sqrt(ratio), df

    def power(self, effect: float, ratio: float | None = None) -> float:
        std_error, df = self._precision(ratio or self._ratio)
        return power(effect / std_error, df, self._size, self._alternative)

    def mde(self) -> float:
        """The minimum detectable effect (Bloom 1995): the standard error x `detectable`."""
        std_error, df = self._precision(self._ratio)
        return std_error * detectable(df, self._size, self._alternative)

    def ratio_needed(self, effect: float) -> float:
        """The size, as a multiple of the training rows, that gives 80% power; NaN if none does."""

        def shortfall(log_ratio: float) -> float:
            return self.power(effect, np.exp(log_ratio)) - TARGET

        # The bracket runs from a vanishing sample to about a million times the training rows.
        if not shortfall(-25) < 0 < shortfall(14):
            return np.nan
        return float(np.exp(brentq(shortfall, -25, 14)))


def forecast(
    groups: Groups,
    mean_ites: np.ndarray,
    overall_ite: float,
    n_train: int,
    n_test: int,
    options: InferenceOptions,
    power_from: str,
) -> pd.DataFrame:
    """Power for each training group, taking its mean ITE or its arms' difference as the truth."""
    rows = []
    for index, mean_ite in enumerate(mean_ites):
        effect = groups.effect(index)
        versus = groups.versus_ate(index)
        absolute, relative = (
            Forecast(found, n_test / n_train, options) for found in (effect, versus)
        )
        truths = {"ite": mean_ite, "arms": effect.value}
        gaps = {
            name: effect.pivot.distance(truth, options.threshold) for name, truth in truths.items()
        }
        vs_ate = (
            effect.pivot.distance(mean_ite, overall_ite) if power_from == "ite" else versus.value
        )
        mde = effect.pivot.beyond(options.threshold, absolute.mde())
        powers = {source: absolute.power(gap) for source, gap in gaps.items()}
        needed = np.ceil(absolute.ratio_needed(gaps[power_from]) * n_train)
        rows.append((powers[power_from], relative.power(vs_ate), *powers.values(), mde, needed))
    return pd.DataFrame(rows, columns=COLUMNS)
