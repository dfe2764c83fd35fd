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
from .calibrate import calibrate
from .estimate import Estimate
from .groups import Groups
from .quotients import quotient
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
        """The ratio, with Anderson and Rubin's (1949) test.

        That serves at any strength: a switch to the usual interval on a strong first stage would
        add that interval's misses on one side to this one's on the other.
        """
        if not abs(self.takeup.value) > 1e-12:  # a first stage this small is rounding error
            return Estimate.missing()
        return calibrate(replace(quotient(self.outcome, self.takeup), df=self.df))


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
    if effects.test_error > 0:
        t *= np.linalg.norm(group.influence[0] - rest.influence[0]) / effects.test_error
    return [
        group.late().value - rest.late().value,
        float(2 * special.stdtr(min(group.df, rest.df), -t)),
        takeups.value,
        tested([takeups], InferenceOptions(), 0.0)["p_value"][0],
    ]


def complier_row(outcome: Estimate, takeup: Estimate, level: float) -> tuple[list[float], str]:
    """The first six of `COLUMNS`, and a note."""
    ratio = WaldRatio.of(outcome, takeup)
    if ratio is None:
        return [takeup.value, takeup.std_error, *[np.nan] * 4], ""
    late = ratio.late()
    low, high = (-np.inf, np.inf) if late.influence is None else late.interval(level)
    if late.test_error == 0:  # the outcome is a multiple of take-up
        low = high = late.value
    first_stage = takeup.value, np.nan_to_num(takeup.std_error)
    note = "" if np.isfinite(low) else UNBOUNDED
    return [*first_stage, late.value, late.std_error, low, high], note


def complier_table(outcome: Groups, takeup: Groups, level: float) -> pd.DataFrame:
    """`COLUMNS` and `note`, for the same groups of two samples that differ in their outcome."""
    rows = []
    count = len(outcome)
    for index in range(count):
        figures, note = complier_row(outcome.effect(index), takeup.effect(index), level)
        against = [np.nan] * 4
        group = WaldRatio.of(outcome.effect(index), takeup.effect(index))
        rest = WaldRatio.of(outcome.rest(index), takeup.rest(index))
        if group and rest:
            of_rest = index + count
            against = _against(
                group, rest, outcome.difference(index, of_rest), takeup.difference(index, of_rest)
            )
        rows.append([*figures, *against, note])
    return pd.DataFrame(rows, columns=[*COLUMNS, "note"]).astype(dict.fromkeys(COLUMNS, float))
