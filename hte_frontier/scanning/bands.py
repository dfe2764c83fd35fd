"""A group's bands and corrected figures, as columns of findings.csv."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..inference.contrasts import Groups
from ..inference.estimators import Estimate

REST_BANDS = [
    *("vs_rest_corrected", "vs_rest_band_low", "vs_rest_band_high"),
    *("rest_band_low", "rest_band_high"),
]


def symmetric_figures(
    effect: Estimate,
    vs_ate: float,
    half_width: float,
    bias: float,
    critical: float,
    ate_std_error: float,
) -> dict[str, float]:
    """`half_width` is that of the band against the ATE, and `bias` is the winner's curse."""
    # The ATE is all but uncorrelated with a group's difference from it.
    of_effect = np.fmax(critical * effect.std_error, np.hypot(half_width, critical * ate_std_error))
    return {
        "corrected": effect.value - bias,
        "band_low": effect.value - of_effect,
        "band_high": effect.value + of_effect,
        "vs_ate_corrected": vs_ate - bias,
        "vs_ate_band_low": vs_ate - half_width,
        "vs_ate_band_high": vs_ate + half_width,
    }


class Comparisons(NamedTuple):
    """One group, the rest, everyone, and the group's differences from those. A scan keeps many of
    these, so they are without their rows."""

    effect: Estimate
    rest: Estimate
    everyone: Estimate
    vs_ate: Estimate
    vs_rest: Estimate

    @classmethod
    def of(cls, groups: Groups, index: int = 0) -> Comparisons:
        rest = index + len(groups)
        differences = groups.versus_ate(index), groups.difference(index, rest)
        found = groups.effect(index), groups.effect(rest), groups.effect(-1), *differences
        return cls(*(one.without_rows() for one in found))

    @property
    def comparable(self) -> bool:
        return self.vs_ate.std_error > 0 and self.vs_rest.std_error > 0

    @property
    def obstacle(self) -> str:
        """The notes on the group and on the rest."""
        return "; ".join([*self.effect.notes, *(f"in the rest, {n}" for n in self.rest.notes)])

    def t(self, sign: int) -> float:
        """The lesser of its statistics against everyone and against the rest."""
        return min(sign * found.statistic(found.value) for found in (self.vs_ate, self.vs_rest))


def refitted_figures(
    pooled: Comparisons, reported: Comparisons, critical: float, kept: float, significant: bool
) -> dict[str, float]:
    """For a group that was tested on pooled scores, and is reported as refitted. `kept` is the
    fraction of its difference that is left once the winner's curse is taken off.

    The two estimates have one target. The bands come from the pooled one, and are widened where
    they would not hold the figures shown. Those of a group that is not significant hold everyone's
    effect, as its test does.
    """

    def ends(found: Estimate) -> list[float]:
        return [found.value - found.reach(side * critical) for side in (1, -1)]

    figures = {
        "corrected": reported.effect.value - (1 - kept) * reported.vs_ate.value,
        "vs_ate_corrected": kept * reported.vs_ate.value,
        "vs_rest_corrected": kept * reported.vs_rest.value,
    }
    everyone, none = ([], []) if significant else (ends(pooled.everyone), [0.0])
    held = {
        "": [*ends(pooled.effect), reported.effect.value, figures["corrected"], *everyone],
        "rest_": [*ends(pooled.rest), reported.rest.value, *everyone],
    }
    for name in ("vs_ate", "vs_rest"):
        shown = getattr(reported, name).value, figures[f"{name}_corrected"]
        held[f"{name}_"] = [*ends(getattr(pooled, name)), *shown, *none]
    for prefix, values in held.items():
        figures |= {f"{prefix}band_low": np.min(values), f"{prefix}band_high": np.max(values)}
    return figures
