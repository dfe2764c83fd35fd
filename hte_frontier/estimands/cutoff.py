"""The effect at a cutoff, sharp or fuzzy (Calonico, Cattaneo and Titiunik 2014)."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..base.arrays import means_by
from ..base.options import FEWEST_SHOWN
from ..inference.bunching import density_jump
from ..inference.estimators import Estimate
from ..inference.local_jumps import WEAK, LocalJumps
from ..inference.standard import standardized
from ..rules import text
from ..study.cutoff import WIDER
from ..study.design_rows import Positions
from ..study.local_fit import Polynomial, TwoSides, kernel
from ..study.sample import Sample
from .base import Words
from .by_design import ByDesign, DesignEffects
from .effects import Effects, Sides

if TYPE_CHECKING:
    from ..inference.loaded_scores import Pooled
    from ..models.near_cutoff import CutoffModels

# A side's rows count for about a tenth as many in a quadratic's intercept. A third of them is what
# a group must have, since the tests guard against few rows in other ways too.
_ROWS_FOR_ONE = 3
# On a side of the binned plot. A bin of a few rows would be noise, and would give their values
# away.
_MOST_BINS, _ROWS_A_BIN = 20, 30
_CURVE = np.linspace(0, 1, 21)  # in bandwidths


@dataclass(frozen=True)
class CutoffEffects(DesignEffects):
    """If `winsorized`, the models take the features as the scan's trends do."""

    winsorized: bool = False

    figure = "binned"

    @property
    def _positions(self) -> Positions:
        assert self.sample.positions is not None
        return self.sample.positions

    @cached_property
    def _sides(self) -> TwoSides:
        return TwoSides(self._positions.distance, self.sample.treated, self.sample.row_weights)

    @cached_property
    def _models(self) -> CutoffModels:
        from ..models.near_cutoff import CutoffModels

        features = self.nuisance.features
        if self.winsorized:
            features = standardized(features, self.sample.row_weights)
        return CutoffModels(features, self.nuisance.fold, self.sample, self.n_jobs)

    def _net(self, outcome: np.ndarray) -> np.ndarray:
        """Residuals from everyone's curves. In a fuzzy design, everyone's effect is taken off the
        treated rows first, so that no group has a jump if all have that effect."""
        loadings, received = self._sides.loadings, self._positions.received
        if received is not None and (first := loadings @ received):
            outcome = outcome - received * (loadings @ outcome) / first
        return self._sides.residuals(outcome)

    @cached_property
    def net_outcome(self) -> np.ndarray:
        return self._net(self.sample.outcome)

    @cached_property
    def _adjusted_outcome(self) -> np.ndarray:
        return self.sample.outcome - self._models.levels(self.net_outcome)

    @cached_property
    def _jumps(self) -> LocalJumps:
        outcome = self._adjusted_outcome if self.adjusted else self.sample.outcome
        return LocalJumps(self.sample, outcome)

    def estimate(self, mask: np.ndarray) -> Estimate:
        return self._jumps.estimate(mask)

    def compared(
        self, difference: Estimate, pair: tuple[Estimate, Estimate], masks: np.ndarray
    ) -> Estimate:
        return self._jumps.compared(difference, *pair)

    def untestable(self, overall: Mapping[str, Any]) -> str:
        if WEAK in overall["note"]:
            return "treatment does not clearly jump at the cutoff"
        return super().untestable(overall)

    def smaller_arm(self, mask: np.ndarray | None = None) -> tuple[int, int]:
        rows, clusters = super().smaller_arm(mask)
        return max(rows // _ROWS_FOR_ONE, min(rows, 1)), clusters

    def control_mean(self, mask: np.ndarray) -> float:
        """The outcome's limit at the cutoff, from the untreated side."""
        rows = np.flatnonzero(mask)
        controls, fit = self._jumps.sides(rows).sides[1]
        return (
            float(fit.projection[0] @ self.sample.outcome[rows[controls]])
            if fit.identified
            else np.nan
        )

    @cached_property
    def pooled(self) -> Pooled:
        """Each row's weight in everyone's quadratic jump, times its residual. Those weights cancel
        any quadratic on either side, so a group's own level, slope and bend leave no jump."""
        from ..inference.loaded_scores import Pooled

        sample, sides, received = self.sample, self._sides, self._positions.received
        outcome = self._adjusted_outcome - self._models.bends(
            self._net(self._adjusted_outcome), sides
        )
        shares, loadings = sample.row_weights * kernel(self._positions.distance), sides.loadings
        if received is not None:
            loadings = loadings / (first := loadings @ received)
            shares = shares * self._models.first_stages(sides.residuals(received), first)
        values = loadings * self._net(outcome)
        return Pooled(
            values, shares, loadings, loadings, 1.0, values * sides.inflation(sample.units)
        )

    def checks(self, around: Sample, mask: np.ndarray) -> dict[str, Sides]:
        """The estimates are not adjusted for the covariates."""
        checks = {}
        for name, bandwidths in (("half", 0.5), ("twice", WIDER)):
            jumps = LocalJumps(around, around.outcome, bandwidths)
            checks[f"{name} the bandwidth"] = Sides.of(jumps.estimate, mask, jumps.compared)
        return checks | {"bunching": Sides.of(partial(density_jump, around), mask)}

    def figure_points(self, around: Sample, mask: np.ndarray, level: float) -> pd.DataFrame:
        """The outcome's means in bins of equal width, which have `n` rows; and points on the
        quadratics within the bandwidth, which have none."""
        tables = [table for side in around.arms for table in _binned(around, side, mask)]
        table, positions = pd.concat(tables, ignore_index=True), self._positions
        return table.assign(running=positions.cutoff + positions.bandwidth * table.running)


def _binned(around: Sample, side: np.ndarray, mask: np.ndarray) -> Iterator[pd.DataFrame]:
    """A group's bins on one side, and then any curve, with `running` in bandwidths."""
    assert around.positions is not None
    of_side, rows = around.positions.distance[side], np.flatnonzero(mask & side)
    above, distance = bool(of_side.max() > 0), around.positions.distance[rows]
    outcome, weights = around.outcome[rows], around.row_weights[rows]

    def points(running: np.ndarray, means: np.ndarray, n: np.ndarray | int) -> pd.DataFrame:
        return pd.DataFrame({"above": above, "running": running, "outcome_mean": means, "n": n})

    count = int(np.clip(len(rows) // _ROWS_A_BIN, 2, _MOST_BINS))
    place = (np.abs(distance) / np.abs(of_side).max() * count).astype(np.intp).clip(max=count - 1)
    shown = (sizes := np.bincount(place)) >= FEWEST_SHOWN
    at, means = (means_by(place, values, weights)[shown] for values in (distance, outcome))
    yield points(at, means, sizes[shown])
    fit = Polynomial(distance, weights, 2)
    if fit.identified and np.count_nonzero(np.abs(distance) < 1) >= FEWEST_SHOWN:
        at = _CURVE * (1 if above else -1) * min(np.abs(distance).max(), 1)
        yield points(at, np.polynomial.polynomial.polyval(at, fit.projection @ outcome), 0)


class AtTheCutoff(ByDesign):
    kind = CutoffEffects

    def for_scan(self) -> tuple[Effects, np.ndarray]:
        assert isinstance(self.effects, CutoffEffects)
        return replace(self.effects, winsorized=True), self.effects.net_outcome

    @property
    def words(self) -> Words:
        positions, adjusted = self.sample.positions, self.estimator != "difference"
        assert positions is not None
        fuzzy, width = positions.received is not None, text.number(positions.bandwidth)
        cutoff = f"the cutoff of {text.number(positions.cutoff)} in {text.name(positions.running)}"
        side = "above" if positions.distance[self.sample.treated].mean() > 0 else "below"
        chosen = (
            "that minimizes the mean squared error of everyone's jump in the outcome, as "
            f"estimated on {positions.chosen} before the search"
        )
        return Words(
            "effect on compliers at the cutoff" if fuzzy else "effect at the cutoff",
            "covariate-adjusted scores",
            "covariate-adjusted " * adjusted + "bias-corrected local linear estimate",
            short="overall effect",
            scale="at the cutoff",
            rows="rows near the cutoff",
            assumes=f"Every effect here is at {cutoff}, and every count and share is among the "
            "rows within the bandwidth of "
            f"{width}{', which was chosen from the data' * bool(positions.chosen)}. "
            f"Those {side} the cutoff count as treated. The estimates assume that nothing but "
            "treatment changes abruptly there."
            + " The design is fuzzy: effects are for those whose treatment the cutoff decides."
            * fuzzy,
            method=f"We use the discontinuity at {cutoff}, with treatment {side} it, and assume "
            "that nothing but treatment changes abruptly there. An effect is the jump in the "
            "outcome"
            + " over that in treatment" * fuzzy
            + ", from local linear regressions with a triangular kernel and robust bias correction"
            + ", once a cross-fitted prediction from the covariates is taken off" * adjusted
            + f". The bandwidth is {width}, for the fit and for its bias"
            + f"; it is the one {chosen}" * bool(positions.chosen)
            + ". Shares are among the observations within it"
            + ". Tests and intervals hold however weak the first stage is" * fuzzy
            + ". The estimators follow earlier work",
            sources="calonico2014" + ",feir2016" * fuzzy,
        )
