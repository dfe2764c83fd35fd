"""Effects on compliers: the effect on the outcome over the effect on take-up."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import optimize, special

from ..base.options import InferenceOptions
from .contrasts import Groups, tested
from .estimators import Estimate

COLUMNS = [
    *("takeup", "takeup_std_error", "late", "late_std_error", "late_conf_low", "late_conf_high"),
    *("late_vs_rest", "late_vs_rest_p_value", "takeup_vs_rest", "takeup_vs_rest_p_value"),
]
# Below this F, a 5% t test of a ratio can err more often than that (Lee, McCrary, Moreira, Porter).
_STRONG_F = 104.7
WEAK = "the first stage is too weak for the usual interval, so the complier one is Anderson-Rubin's"
UNBOUNDED = "take-up does not clearly respond, so the complier interval is unbounded"
_ANGLES = np.linspace(0, np.pi, 721)


@dataclass(frozen=True)
class Ratio:
    """`errors` has a row for the effect on the outcome, and one for that on take-up."""

    outcome: Estimate
    takeup: Estimate
    errors: np.ndarray

    @classmethod
    def of(cls, outcome: Estimate, takeup: Estimate) -> Ratio | None:
        if outcome.errors is None:
            return None
        exact = takeup.errors is None  # as where everyone complies
        errors = [outcome.errors, 0 * outcome.errors if exact else takeup.errors]
        return cls(outcome, takeup, np.array(errors))

    @property
    def values(self) -> np.ndarray:
        return np.array([self.outcome.value, self.takeup.value])

    @property
    def df(self) -> float:
        return float(np.fmin(self.outcome.df, self.takeup.df))

    @property
    def strong(self) -> bool:
        return bool(self.takeup.value**2 > _STRONG_F * np.sum(self.errors[1] ** 2) + 1e-24)

    def late(self) -> Estimate:
        """Its error is that of the effect on the outcome less `late` times take-up, scaled."""
        first = self.takeup.value
        if not abs(first) > 1e-12:
            return Estimate(np.nan, None, np.nan)
        value, loads = self.outcome.value / first, self.outcome.loads
        if loads is not None:
            taken = 0.0 if self.takeup.loads is None else self.takeup.loads.values
            loads = replace(loads, values=(loads.values - value * taken) / first)
        return Estimate(
            value, (self.errors[0] - value * self.errors[1]) / first, self.df, (), loads
        )

    def interval(self, level: float) -> tuple[float, float]:
        """The usual one if the first stage is strong. Otherwise the values that Anderson and
        Rubin's test accepts, from the least to the greatest."""
        late = self.late()
        if self.strong:
            found = tested([late], InferenceOptions(level=level), 0.0)
            return found["conf_low"][0], found["conf_high"][0]
        tails = (1 - level) / 2, (1 + level) / 2
        # A skewed outcome's test has a higher bar than Student's.
        bent = [e for e in (self.outcome, late) if e.std_error > 0 and e.law.bars is not None]
        bars = [abs(e.law.quantile(tail)) / e.std_error for e in bent for tail in tails]
        bar = max([special.stdtrit(self.df, tails[1]), *bars])
        (c, b), (_, a) = np.outer(self.values, self.values) - bar**2 * self.errors @ self.errors.T
        if not a > 1e-24:
            return -np.inf, np.inf
        half = np.sqrt(max(b * b - a * c, 0.0))
        return (b - half) / a, (b + half) / a


def _same_ratio(one: Ratio, other: Ratio) -> float:
    """The p-value for one complier effect in both, however weak the first stages.

    It takes the common value that fits both groups' Anderson-Rubin tests best.
    """
    errors, values = np.vstack([one.errors, other.errors]), np.array([one.values, other.values])
    covariance = (errors @ errors.T).reshape(2, 2, 2, 2)
    unit = np.sqrt(np.einsum("gigi->i", covariance))
    unit[unit == 0] = 1.0

    def misfit(angles: np.ndarray) -> np.ndarray:
        mix = np.stack([np.cos(angles), -np.sin(angles)], axis=-1).reshape(-1, 2) / unit
        gaps, spread = mix @ values.T, np.einsum("ai,gihj,aj->agh", mix, covariance, mix)
        solved = np.linalg.solve(spread + 1e-12 * np.eye(2), gaps[:, :, None])[:, :, 0]
        return np.sum(gaps * solved, axis=1)

    start, step = _ANGLES[misfit(_ANGLES).argmin()], _ANGLES[1]
    best = optimize.minimize_scalar(lambda x: misfit(x)[0], bounds=(start - step, start + step))
    return float(2 * special.stdtr(min(one.df, other.df), -np.sqrt(max(best.fun, 0.0))))


def _against(own: Ratio, rest: Ratio) -> list[float]:
    """The gaps in the complier effect and in take-up, each with its two-sided p-value."""
    df, (one, other) = min(own.df, rest.df), (own.late(), rest.late())
    more = Estimate(own.takeup.value - rest.takeup.value, own.errors[1] - rest.errors[1], df)
    gap = replace(more, value=one.value - other.value, errors=None)
    if own.strong and rest.strong and one.errors is not None and other.errors is not None:
        loads = one.loads - other.loads if one.loads and other.loads else None
        gap = replace(gap, errors=one.errors - other.errors, loads=loads)
    p_gap, p_more = tested([gap, more], InferenceOptions(), 0.0)["p_value"]
    return [gap.value, _same_ratio(own, rest) if gap.errors is None else p_gap, more.value, p_more]


def complier_row(outcome: Estimate, takeup: Estimate, level: float) -> tuple[list[float], str]:
    """The first six of `COLUMNS`, and a note."""
    if (ratio := Ratio.of(outcome, takeup)) is None:
        return [takeup.value, takeup.std_error, *[np.nan] * 4], ""
    late, (low, high) = ratio.late(), ratio.interval(level)
    first = takeup.value, np.nan_to_num(takeup.std_error)
    note = "" if ratio.strong else WEAK if np.isfinite(low) else UNBOUNDED
    return [*first, late.value, late.std_error, low, high], note


def complier_table(outcome: Groups, takeup: Groups, level: float) -> pd.DataFrame:
    """`COLUMNS` and `note`, for the same groups of two samples that differ in their outcome."""
    rows, count = [], len(outcome)
    for index in range(count):
        figures, note = complier_row(outcome.effect(index), takeup.effect(index), level)
        own, rest = (Ratio.of(outcome.effect(i), takeup.effect(i)) for i in (index, index + count))
        rows.append([*figures, *(_against(own, rest) if own and rest else [np.nan] * 4), note])
    return pd.DataFrame(rows, columns=[*COLUMNS, "note"]).astype(dict.fromkeys(COLUMNS, float))
