"""Effects on compliers: the effect on the outcome over the effect on take-up.

This Wald ratio is the local average treatment effect (LATE) of Imbens and Angrist (1994).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import scipy
from scipy import special

from ..base.options import InferenceOptions
from .estimate import Estimate
from .groups import Groups
from .testing import tested

COLUMNS = [
    *("takeup", "takeup_std_error", "late", "late_std_error", "late_conf_low", "late_conf_high"),
    *("late_vs_rest", "late_vs_rest_p_value", "takeup_vs_rest", "takeup_vs_rest_p_value"),
]
UNBOUNDED = "take-up does not clearly respond, so the complier interval is unbounded"
# A ratio is searched as an angle, so that an infinite one is included. This grid, in quarter
# degrees, only finds where a bounded search starts.
_ANGLES = np.linspace(0, np.pi, 721)


@dataclass(frozen=True)
class WaldRatio:
    """A Wald ratio. `influence` has a row for the effect on the outcome, and one for that on
    take-up.
    """

    outcome: Estimate
    takeup: Estimate
    influence: np.ndarray

    @classmethod
    def of(cls, outcome: Estimate, takeup: Estimate) -> WaldRatio | None:
        if outcome.influence is None:
            return None
        exact = takeup.influence is None  # as where everyone complies
        influence = [outcome.influence, 0 * outcome.influence if exact else takeup.influence]
        return cls(outcome, takeup, np.array(influence))

    @property
    def values(self) -> np.ndarray:
        return np.array([self.outcome.value, self.takeup.value])

    @property
    def df(self) -> float:
        return float(np.fmin(self.outcome.df, self.takeup.df))

    def late(self) -> Estimate:
        """The ratio, with the delta method's influence values: (the outcome's - LATE x take-up's) /
        the effect on take-up.
        """
        first_stage = self.takeup.value
        # A first stage this small is rounding error.
        if not abs(first_stage) > 1e-12:
            return Estimate(np.nan, None, np.nan)
        value = self.outcome.value / first_stage
        residuals = self.outcome.residuals
        if residuals is not None:
            taken = 0.0 if self.takeup.residuals is None else self.takeup.residuals.values
            residuals = replace(residuals, values=(residuals.values - value * taken) / first_stage)
        return Estimate(
            value,
            (self.influence[0] - value * self.influence[1]) / first_stage,
            self.df,
            (),
            residuals,
        )

    def interval(self, level: float) -> tuple[float, float]:
        """The values that Anderson and Rubin's (1949) test accepts, from least to greatest.

        It serves at any strength: a switch to the usual interval on a strong first stage would add
        that interval's misses on one side to this one's on the other.

        The ends are the roots in x of (outcome - x takeup)^2 = critical^2 Var(outcome - x takeup),
        as in Fieller (1954).
        """
        late = self.late()
        tail = (1 + level) / 2
        ends = []
        for side in (-1, 1):
            # A skewed outcome's test has a higher critical value than Student's on one side.
            signs = (late, -side), (self.outcome, -side * np.sign(self.takeup.value))
            calibrated = [
                abs(found.reference.quantile(tail if sign > 0 else 1 - tail)) / found.std_error
                for found, sign in signs
                if found.std_error > 0 and found.reference.quantiles is not None
            ]
            critical = max([special.stdtrit(self.df, tail), *calibrated])
            form = (
                np.outer(self.values, self.values) - critical**2 * self.influence @ self.influence.T
            )
            (c, b), (_, a) = form
            # The set is unbounded unless take-up's effect is significant, beyond rounding error.
            if not a > 1e-24:
                return -np.inf, np.inf
            ends.append((b + side * np.sqrt(max(b * b - a * c, 0.0))) / a)
        return ends[0], ends[1]


def _same_ratio(one: WaldRatio, other: WaldRatio) -> float:
    """The unsigned t statistic for equal complier effects in two groups, however weak the first
    stages.

    It is the root of the joint Anderson-Rubin statistic, minimized over the common effect.
    """
    influence = np.vstack([one.influence, other.influence])
    values = np.array([one.values, other.values])
    covariance = (influence @ influence.T).reshape(2, 2, 2, 2)
    unit = np.sqrt(np.einsum("gigi->i", covariance))
    unit[unit == 0] = 1.0

    def anderson_rubin(angles: np.ndarray) -> np.ndarray:
        mix = np.stack([np.cos(angles), -np.sin(angles)], axis=-1).reshape(-1, 2) / unit
        gaps = mix @ values.T
        spread = np.einsum("ai,gihj,aj->agh", mix, covariance, mix)
        # The tiny ridge keeps a singular covariance solvable.
        solved = np.linalg.solve(spread + 1e-12 * np.eye(2), gaps[:, :, None])[:, :, 0]
        return np.sum(gaps * solved, axis=1)

    start = _ANGLES[anderson_rubin(_ANGLES).argmin()]
    step = _ANGLES[1]
    best = scipy.optimize.minimize_scalar(
        lambda x: anderson_rubin(x)[0],
        bounds=(start - step, start + step),
        options={"xatol": 1e-10},
    )
    return float(np.sqrt(max(best.fun, 0.0)))


def _against(
    group: WaldRatio, rest: WaldRatio, effects: Estimate, takeups: Estimate
) -> list[float]:
    """The gaps in the complier effect and in take-up, each with its two-sided p-value.

    `effects` and `takeups` are the group's differences from the rest. A floor under the variance
    of the first widens the compliers' test in proportion.
    """
    t = _same_ratio(group, rest)
    if effects.std_error > 0:
        t *= np.linalg.norm(group.influence[0] - rest.influence[0]) / effects.std_error
    return [
        group.late().value - rest.late().value,
        float(2 * special.stdtr(min(group.df, rest.df), -t)),
        takeups.value,
        tested([takeups], InferenceOptions(), 0.0)["p_value"][0],
    ]


def complier_row(outcome: Estimate, takeup: Estimate, level: float) -> tuple[list[float], str]:
    """The first six of `COLUMNS`, and a note."""
    ratio = WaldRatio.of(outcome, takeup)
    if (ratio) is None:
        return [takeup.value, takeup.std_error, *[np.nan] * 4], ""
    late = ratio.late()
    low, high = ratio.interval(level)
    first_stage = takeup.value, np.nan_to_num(takeup.std_error)
    note = "" if np.isfinite(low) else UNBOUNDED
    return [*first_stage, late.value, late.std_error, low, high], note


def complier_table(outcome: Groups, takeup: Groups, level: float) -> pd.DataFrame:
    """`COLUMNS` and `note`, for the same groups of two samples that differ in their outcome."""
    rows = []
    count = len(outcome)
    for index in range(count):
        figures, note = complier_row(outcome.effect(index), takeup.effect(index), level)
        pair = (index, index + count)
        against = [np.nan] * 4
        group, rest = (WaldRatio.of(outcome.effect(i), takeup.effect(i)) for i in pair)
        if group and rest:
            against = _against(group, rest, outcome.difference(*pair), takeup.difference(*pair))
        rows.append([*figures, *against, note])
    return pd.DataFrame(rows, columns=[*COLUMNS, "note"]).astype(dict.fromkeys(COLUMNS, float))
