"""Groups of one sample and their differences, and one family of tests over several samples."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from ..base.options import FEWEST_SHOWN, InferenceOptions
from ..errors import InputError
from ..study.sample import Sample
from .estimate import NO_VARIANCE, Estimate
from .testing import on_shared_units, tested

COLUMNS = [
    *("test_support", "test_share", "test_mean_ite", "n_treated", "n_control"),
    *("estimate", "std_error", "conf_low", "conf_high", "p_value", "p_adjusted"),
    *("vs_ate", "vs_ate_std_error", "vs_ate_p_value", "vs_ate_p_adjusted"),
    *("df", "band_low", "band_high", "vs_ate_conf_low", "vs_ate_conf_high"),
    *("vs_ate_band_low", "vs_ate_band_high", "vs_rest", "vs_rest_std_error", "vs_rest_p_value"),
    "note",
]
WITHHELD = f"fewer than {FEWEST_SHOWN} rows in an arm, so its outcomes are withheld"

_ADJUSTED = ("p_adjusted", "band_low", "band_high")


class Counts(NamedTuple):
    """A group's rows: all of them, those of each arm, and the fewest on which any mean outcome of
    the group rests. Without arms, neither has any."""

    rows: int
    treated: int
    control: int
    behind_a_mean: int

    @classmethod
    def of_arms(cls, treated: int, rows: int) -> Counts:
        return cls(rows, treated, rows - treated, min(treated, rows - treated))


class Estimator(Protocol):
    """What `Groups` needs of a design. `designs.protocol.Effects` documents each method."""

    @property
    def sample(self) -> Sample: ...

    def estimate(self, mask: np.ndarray) -> Estimate: ...

    def compared(
        self, difference: Estimate, pair: tuple[Estimate, Estimate], masks: np.ndarray
    ) -> Estimate: ...

    def counts(self, mask: np.ndarray) -> Counts: ...


@runtime_checkable
class HasBootstrap(Protocol):
    """Effects whose rows can be resampled."""

    def bootstrapped(
        self, masks: np.ndarray, estimates: list[Estimate], count: int, seed: int
    ) -> list[Estimate]:
        """The estimates of these (groups, rows), with their variances over `count` resamples."""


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
        self._effects = effects
        self._sample = effects.sample
        self._options = options
        self._count = len(masks)
        self._masks = np.vstack([masks, ~masks, np.ones((1, len(self._sample)), dtype=bool)])
        self._known, self._dfs = known or Known({}, {})
        self._counts: dict[bytes, Counts] = {}
        self._resampled: list[Estimate] | None = None
        self._differences: dict[tuple[int, int], Estimate] = {}
        if options.bootstrap:
            if not isinstance(effects, HasBootstrap):
                raise InputError(
                    "bootstrap cannot be used here: it serves only a difference in means between "
                    "a trial's arms. Drop it."
                )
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
        return self._options.withholds and self.counts(mask).behind_a_mean < FEWEST_SHOWN

    def counts(self, mask: np.ndarray) -> Counts:
        key = np.packbits(mask).tobytes()
        if key not in self._counts:
            self._counts[key] = self._effects.counts(mask)
        return self._counts[key]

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
        one = self._comparable(first)
        other = self._comparable(second)
        sample = self._sample
        masks = self._masks[[first, second]]
        value = one.value - other.value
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
        sample = self._sample
        mask = self._masks[index]
        found = self.effect(index)
        if not mask.any():
            return 0.0, 0.0
        weights = sample.row_weights / sample.row_weights.sum()
        share = float(weights[mask].sum())
        net = found.value - cost
        if found.influence is None or mask.all():
            return share * net, found.std_error
        gaps = mask - share
        blocks = sample.blocks
        if (blocks) is not None:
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
        sample = self._sample
        found = self.effect(index)
        weights = sample.row_weights * self._masks[index]
        if found.influence is None:
            return replace(found, value=np.nan)
        weights /= weights.sum()
        mean = weights @ cost
        value = found.value / mean
        influence = found.influence
        if not self._options.bootstrap:
            influence = influence - value * sample.by_unit(weights * (cost - mean))
        return Estimate(value, influence / mean, found.df)

    def versus_ate(self, index: int) -> Estimate:
        return self.difference(index, -1)

    def table(
        self, ite: np.ndarray | None = None, family: np.ndarray | None = None
    ) -> pd.DataFrame:
        """A row a group. Adjusted figures are over those marked in `family`, by default all."""
        sample = self._sample
        options = self._options
        indices = range(self._count)
        masks = self._masks[: self._count]
        weights = sample.row_weights
        family = np.ones(self._count, dtype=bool) if family is None else family
        effects = [self.effect(i) for i in indices]
        versus = [self.versus_ate(i) for i in indices]
        rest = [self.difference(i, i + self._count) for i in indices]
        support, n_treated, n_control, _ = (
            np.array(list(map(self.counts, masks)), int).reshape(-1, 4).T
        )
        columns = {
            "test_support": support,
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


class Family(NamedTuple):
    """One sample's tests. `units` labels the influence values' units as the other samples do."""

    effects: list[Estimate]
    versus: list[Estimate]
    members: np.ndarray
    units: np.ndarray

    @classmethod
    def of(cls, groups: Groups, sample: Sample, keys: np.ndarray, members: np.ndarray) -> Family:
        """`keys` names each row's unit, and `members` marks the groups that count."""
        indices = range(len(groups))
        effects, versus = (
            list(map(estimator, indices)) for estimator in (groups.effect, groups.versus_ate)
        )
        return cls(effects, versus, members, sample.of_units(keys))


def adjusted_together(
    families: Sequence[Family], options: InferenceOptions, nulls: Sequence[float] | None = None
) -> list[pd.DataFrame]:
    """For each sample, its groups' adjusted p-values and bands, over the groups of all.

    `nulls` has each sample's null effect, in place of the options' threshold.

    The method is max-t (Westfall and Young 1993).
    """
    units = [family.units for family in families]
    members = np.concatenate([family.members for family in families])
    columns: dict[str, np.ndarray] = {}
    sizes = [len(family.members) for family in families]
    thresholds = options.threshold if nulls is None else np.repeat(nulls, sizes)
    for kind, prefix, null in (("effects", "", thresholds), ("versus", "vs_ate_", 0.0)):
        estimates = on_shared_units([getattr(family, kind) for family in families], units)
        tests = tested(estimates, options, null, members)
        columns |= {prefix + name: tests[name] for name in _ADJUSTED}
    table = pd.DataFrame(columns)
    ends = np.cumsum(sizes)
    return [table.iloc[rows].reset_index(drop=True) for rows in np.split(table.index, ends[:-1])]
