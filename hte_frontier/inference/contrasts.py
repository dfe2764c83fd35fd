"""Tests and intervals for groups, and for their differences."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from ..base.options import FEWEST_SHOWN, InferenceOptions
from ..study.sample import Sample
from .estimators import NO_VARIANCE, Estimate
from .multiplicity import MaxT

COLUMNS = [
    *("test_support", "test_share", "test_mean_ite", "n_treated", "n_control"),
    *("estimate", "std_error", "conf_low", "conf_high", "p_value", "p_adjusted"),
    *("vs_ate", "vs_ate_std_error", "vs_ate_p_value", "vs_ate_p_adjusted"),
    *("df", "band_low", "band_high", "vs_ate_conf_low", "vs_ate_conf_high"),
    *("vs_ate_band_low", "vs_ate_band_high", "vs_rest", "vs_rest_std_error", "vs_rest_p_value"),
    "note",
]
WITHHELD = f"fewer than {FEWEST_SHOWN} rows in an arm, so its outcomes are withheld"


class Estimator(Protocol):
    """What `Groups` needs of an estimand. `estimands.effects.Effects` documents each method."""

    @property
    def sample(self) -> Sample: ...

    def estimate(self, mask: np.ndarray) -> Estimate: ...

    def compared(
        self, difference: Estimate, pair: tuple[Estimate, Estimate], masks: np.ndarray
    ) -> Estimate: ...

    def bootstrapped(
        self, masks: np.ndarray, estimates: list[Estimate], count: int, seed: int
    ) -> list[Estimate]: ...

    def arm_sizes(self, masks: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...

    def supports(self, masks: np.ndarray) -> np.ndarray: ...

    def fewest_rows(self, mask: np.ndarray) -> int: ...

    def of_assignment(self) -> Estimator: ...


class Known(NamedTuple):
    """What was estimated on one sample, by packed mask. Several `Groups` can share it."""

    estimates: dict[bytes, Estimate]
    dfs: dict[bytes, float]

    def keep_everyone_alone(self, n_rows: int) -> None:
        """Each estimate holds several numbers for every row, which long data has no room for."""
        everyone = np.packbits(np.ones(n_rows, dtype=bool)).tobytes()
        for key in self.estimates.keys() - {everyone}:
            del self.estimates[key]


class Groups:
    """Groups of one sample, estimated so that any two can be compared.

    Group i is `masks[i]`, group i + len(masks) is its complement, and group -1 is everyone.
    """

    def __init__(
        self,
        effects: Estimator,
        masks: np.ndarray,
        options: InferenceOptions,
        known: Known | None = None,
    ) -> None:
        self._effects, self._sample = effects, effects.sample
        self._options, self._count = options, len(masks)
        self._masks = np.vstack([masks, ~masks, np.ones((1, len(self._sample)), dtype=bool)])
        self._known, self._dfs = known or Known({}, {})
        self._withheld: dict[bytes, bool] = {}
        self._resampled: list[Estimate] | None = None
        self._differences: dict[tuple[int, int], Estimate] = {}
        if options.bootstrap:
            estimates = [self._estimate(mask) for mask in self._masks]
            self._resampled = effects.bootstrapped(
                self._masks, estimates, options.bootstrap, options.seed
            )

    def __len__(self) -> int:
        return self._count

    def _estimate(self, mask: np.ndarray) -> Estimate:
        key = np.packbits(mask).tobytes()
        if key not in self._known:
            self._known[key] = self._effects.estimate(mask)
        if np.isfinite(self._known[key].value) and self.withholds(mask):
            return Estimate(np.nan, None, np.nan, (WITHHELD,))
        return self._known[key]

    def withholds(self, mask: np.ndarray) -> bool:
        """Whether those rows are too few for their outcomes to be shown."""
        key = np.packbits(mask).tobytes()
        if key not in self._withheld:
            is_few = self._options.withholds and self._effects.fewest_rows(mask) < FEWEST_SHOWN
            self._withheld[key] = is_few
        return self._withheld[key]

    def _df(self, mask: np.ndarray) -> float:
        """The degrees of freedom of rows that are no group, whose estimate need not be kept."""
        key = np.packbits(mask).tobytes()
        if key not in self._dfs:
            self._dfs[key] = (self._known.get(key) or self._effects.estimate(mask)).df
        return self._dfs[key]

    def _comparable(self, index: int) -> Estimate:
        return self._resampled[index] if self._resampled else self._estimate(self._masks[index])

    def group_and_rest(self, index: int) -> tuple[Estimate, Estimate]:
        """With the formulas' influence values, even under a bootstrap or a constant outcome."""
        return self._estimate(self._masks[index]), self._estimate(self._masks[index + self._count])

    def effect(self, index: int) -> Estimate:
        return self._comparable(index).alone()

    def difference(self, first: int, second: int) -> Estimate:
        """One group's effect less another's, with the covariance that their overlap brings.

        Its influence values are the difference of the two groups', unless the estimand compares
        them in a way of its own.
        """
        if second >= 0 and second != first + self._count:  # there may be very many such pairs
            return self._difference(first, second)
        if (first, second) not in self._differences:
            self._differences[first, second] = self._difference(first, second)
        return self._differences[first, second]

    def _difference(self, first: int, second: int) -> Estimate:
        one, other = self._comparable(first), self._comparable(second)
        sample, masks, value = self._sample, self._masks[[first, second]], one.value - other.value
        if one.influence is None or other.influence is None:
            return Estimate(value, None, np.nan)
        differing = masks[0] ^ masks[1]
        if not differing.any():
            return Estimate(0.0, None, np.nan)
        if one.constant and other.constant:
            return Estimate(value, None, np.nan, (NO_VARIANCE,))
        # The rows in just one of the groups carry the difference, so they bound its precision.
        df = self._df(differing)
        if np.isnan(df):
            unit = "rows" if sample.cluster is None else "clusters"
            place = "outside the group" if masks[1].all() else "in just one of the groups"
            return Estimate(value, None, np.nan, (f"too few {unit} {place} to compare",))
        found = one.less(other, min(one.df, other.df, df))
        return self._effects.compared(found, (one, other), masks)

    def gain(self, index: int, cost: float) -> tuple[float, float]:
        """The group's share x (its effect - the cost), and the delta method's standard error.

        The share is an estimate too. The sizes of strata that are not variance clusters are taken
        as fixed.
        """
        sample, mask, found = self._sample, self._masks[index], self.effect(index)
        if not mask.any():
            return 0.0, 0.0
        weights = sample.row_weights / sample.row_weights.sum()
        share, net = float(weights[mask].sum()), found.value - cost
        if found.influence is None or mask.all():
            return share * net, found.std_error
        gaps = mask - share
        if (blocks := sample.blocks) is not None:
            gaps = np.where(blocks.pooled[blocks.stratum], gaps, sample.centred(gaps, weights))
        share_influence = net * sample.by_unit(weights * gaps)
        if self._options.bootstrap:  # replicates give no covariance with the share
            return share * net, float(
                np.hypot(share * found.std_error, np.linalg.norm(share_influence))
            )
        return share * net, float(np.linalg.norm(share * found.influence + share_influence))

    def per_cost(self, index: int, cost: np.ndarray) -> Estimate:
        """The group's effect over its mean cost. Under a bootstrap that cost is taken as known.

        By the delta method, its influence values are (the effect's - ratio x the mean cost's) / the
        mean cost.
        """
        sample, found = self._sample, self.effect(index)
        weights = sample.row_weights * self._masks[index]
        if found.influence is None:
            return replace(found, value=np.nan)
        weights /= weights.sum()
        mean = weights @ cost
        value, influence = found.value / mean, found.influence
        if not self._options.bootstrap:
            influence = influence - value * sample.by_unit(weights * (cost - mean))
        return Estimate(value, influence / mean, found.df)

    def versus_ate(self, index: int) -> Estimate:
        return self.difference(index, -1)

    def table(
        self, ite: np.ndarray | None = None, family: np.ndarray | None = None
    ) -> pd.DataFrame:
        """A row a group. Adjusted figures are over those marked in `family`, by default all."""
        sample, options, indices = self._sample, self._options, range(self._count)
        masks, weights = self._masks[: self._count], sample.row_weights
        family = np.ones(self._count, dtype=bool) if family is None else family
        effects = [self.effect(i) for i in indices]
        versus = [self.versus_ate(i) for i in indices]
        rest = [self.difference(i, i + self._count) for i in indices]
        n_treated, n_control = self._effects.arm_sizes(masks)
        columns = {
            "test_support": self._effects.supports(masks),
            "test_share": [weights[mask].sum() / weights.sum() for mask in masks],
            "test_mean_ite": [
                np.average(ite[m], weights=weights[m]) if ite is not None and m.any() else np.nan
                for m in masks
            ],
            "n_treated": n_treated,
            "n_control": n_control,
            "note": [
                "; ".join(dict.fromkeys(remark for found in pair for remark in found.remarks))
                for pair in zip(effects, versus, strict=True)
            ],
        }
        columns |= tested(effects, options, options.threshold, family)
        for prefix, tests in (
            ("vs_ate", tested(versus, options, 0.0, family)),
            ("vs_rest", tested(rest, options, 0.0)),
        ):
            columns |= {f"{prefix}_{k}".removesuffix("_estimate"): v for k, v in tests.items()}
        return pd.DataFrame({name: columns[name] for name in COLUMNS})


def tested(
    estimates: Sequence[Estimate],
    options: InferenceOptions,
    null: float | np.ndarray,
    family: np.ndarray | None = None,
) -> dict[str, np.ndarray]:
    """Tests and two-sided intervals; with a `family`, also adjusted tests and bands.

    Each inverts the estimate's reference distribution. The adjustment is single-step max-t
    (Westfall and Young 1993).
    """
    values, std_errors, df = (
        np.array([getattr(found, name) for found in estimates], dtype=float)
        for name in ("value", "std_error", "df")
    )
    std_errors[std_errors == 0] = np.nan

    def bounds(size: float) -> np.ndarray:
        gaps = [
            [e.reference.quantile(1 - size / 2), e.reference.quantile(size / 2)] for e in estimates
        ]
        return values - np.reshape(gaps, (-1, 2)).T

    tails = [e.reference.tail(gap) for e, gap in zip(estimates, values - null, strict=True)]
    less, greater = np.reshape(tails, (-1, 2)).T
    by_side = {"less": less, "greater": greater, "two-sided": 2 * np.minimum(less, greater)}
    low, high = bounds(1 - options.level)
    columns = {
        "estimate": values,
        "std_error": std_errors,
        "df": df,
        "conf_low": low,
        "conf_high": high,
        "p_value": by_side[options.alternative],
    }
    if family is not None:
        members = np.flatnonzero(family & np.isfinite(std_errors))
        adjusted, band = np.full(len(values), np.nan), np.full((2, len(values)), np.nan)
        if len(members):
            joint = MaxT(np.array([estimates[i].influence for i in members.tolist()]), options.seed)
            adjusted[members] = joint.adjust(columns["p_value"][members], options.alternative)
            band[:, members] = bounds(joint.pointwise_size(1 - options.level))[:, members]
        columns |= {"p_adjusted": adjusted, "band_low": band[0], "band_high": band[1]}
    return columns


def differences(estimates: list[Estimate], options: InferenceOptions) -> pd.DataFrame:
    """Two-sided, unadjusted tests that each difference is zero."""
    columns = tested(estimates, InferenceOptions(level=options.level), 0.0)
    return pd.DataFrame(columns).rename(columns={"estimate": "difference"})
