"""A group's jump at a cutoff, with the robust bias correction of Calonico, Cattaneo and Titiunik
(2014)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..base.arrays import effective_count
from ..study.local_fit import TwoSides
from ..study.sample import Sample
from .estimators import FEW_CLUSTERS, NO_VARIANCE, Estimate
from .quotients import Fieller, Recovered
from .studentized import Noise, Studentized, studentized

WEAK = "treatment does not clearly jump in it, so its effect has no bounds"
_FEWEST_ROWS = 6  # on a side: three for the quadratic, and as many for its residuals
_ROUNDING = 1e-11  # of the outcomes' spread, and of a jump in treatment


class _Fit(NamedTuple):
    """One entry for each row of the sample, and 0 outside the group. `parts` and `jumps` have the
    outcome's first, and then any treatment's; a part is the row's loading times its residual."""

    jumps: np.ndarray
    parts: np.ndarray
    loadings: np.ndarray
    inflation: np.ndarray
    rows: np.ndarray


@dataclass(frozen=True)
class LocalJumps:
    """`outcome` may be net of covariates. Rows count within `bandwidths` of the sample's own."""

    sample: Sample
    outcome: np.ndarray
    bandwidths: float = 1.0

    @cached_property
    def _distance(self) -> np.ndarray:
        assert self.sample.positions is not None
        return self.sample.positions.distance / self.bandwidths

    @cached_property
    def _values(self) -> np.ndarray:
        assert self.sample.positions is not None
        received, outcome = self.sample.positions.received, self.outcome - self.outcome.mean()
        return np.column_stack([outcome] if received is None else [outcome, received])

    def sides(self, rows: np.ndarray, order: int = 2) -> TwoSides:
        sample = self.sample
        return TwoSides(self._distance[rows], sample.treated[rows], sample.row_weights[rows], order)

    def _fit(self, mask: np.ndarray) -> _Fit | str:
        """Or the reason why there is none."""
        sample, mask = self.sample, mask & (np.abs(self._distance) < 1)
        if min(np.count_nonzero(mask & arm) for arm in sample.arms) < _FEWEST_ROWS:
            return f"fewer than {_FEWEST_ROWS} rows on a side of the cutoff"
        if min(sample.n_units_in(mask & arm) for arm in sample.arms) < 2:
            return "fewer than 2 clusters on a side of the cutoff"
        if not (sides := self.sides(rows := np.flatnonzero(mask))).identified:
            return "too few values of the running variable on a side of the cutoff"
        parts, (loadings, inflation) = np.zeros(self._values.shape), np.zeros((2, len(sample)))
        parts[rows] = sides.loadings[:, None] * sides.residuals(self._values[rows])
        loadings[rows], inflation[rows] = sides.loadings, sides.inflation(sample.units[rows])
        return _Fit(sides.loadings @ self._values[rows], parts.T, loadings, inflation, rows)

    @cached_property
    def _noise(self) -> Noise:
        """Of the outcome, net of everyone's effect in a fuzzy design."""
        fit = self._fit(np.ones(len(self.sample), dtype=bool))
        assert isinstance(fit, _Fit)
        parts = fit.parts[0]
        if len(fit.jumps) > 1 and abs(fit.jumps[1]) > _ROUNDING:
            parts = parts - fit.jumps[0] / fit.jumps[1] * fit.parts[1]
        return Noise.of(self.sample.treated, parts * fit.inflation, fit.loadings[None])

    def estimate(self, mask: np.ndarray) -> Estimate:
        if isinstance(fit := self._fit(mask), str):
            return Estimate(np.nan, None, np.nan, (fit if mask.any() else "it covers no rows",))
        sample, notes = self.sample, []
        if (
            sample.cluster is not None
            and min(sample.n_units_in(mask & a) for a in sample.arms) < FEW_CLUSTERS
        ):
            notes.append(f"fewer than {FEW_CLUSTERS} clusters on a side of the cutoff")
        if np.abs(fit.parts[0]).sum() <= _ROUNDING * np.ptp(self.outcome):
            notes = [NO_VARIANCE]
        df = max(effective_count(sample.by_unit(fit.loadings**2)) - 1, 1.0)
        influence = [sample.by_unit(part * fit.inflation) for part in fit.parts]
        found = Estimate(float(fit.jumps[0]), influence[0], df, tuple(notes))
        if len(fit.jumps) > 1:
            return self._fuzzy(found, influence[1], fit)
        plain = float(fit.parts[0] @ fit.parts[0]) if sample.cluster is None else None
        return studentized(found, fit.loadings[None], self._noise.floor(fit.loadings[None]), plain)

    def _fuzzy(self, reduced: Estimate, of_treatment: np.ndarray, fit: _Fit) -> Estimate:
        """The estimate shown is the local linear ratio, less its linearized bias. Tests invert the
        jump in outcome - effect x treatment, which holds however weak the first stage is (Feir,
        Lemieux and Marmer 2016)."""
        assert reduced.influence is not None
        (jump, first), linear = fit.jumps, self.sides(fit.rows, 1).loadings @ self._values[fit.rows]
        if min(abs(first), abs(linear[1])) < _ROUNDING:
            return Estimate(np.nan, None, np.nan, (WEAK,))
        ratio, conventional, loadings = (
            jump / first,
            linear[0] / linear[1],
            fit.loadings[None] / first,
        )
        influence = (reduced.influence - ratio * of_treatment) / first
        floored = studentized(
            replace(reduced, influence=influence), loadings, self._noise.floor(loadings)
        )
        raised = floored.std_error / (np.linalg.norm(influence) or 1.0)
        tested = Fieller(
            ratio,
            influence * raised,
            reduced.df,
            linear=reduced,
            of_denominator=of_treatment / first,
        )
        errors = reduced.influence - conventional * of_treatment
        if self.sample.cluster is None:
            errors = fit.parts[0] - conventional * fit.parts[1]
        found = replace(
            floored,
            value=float(conventional + (jump - conventional * first) / linear[1]),
            variance=float(errors @ errors / linear[1] ** 2),
            tested=tested,
        )
        return (
            found if np.isfinite(found.reach(1.96)) else replace(found, notes=(*found.notes, WEAK))
        )

    def compared(self, difference: Estimate, one: Estimate, other: Estimate) -> Estimate:
        """From `Estimate.less`. Two ratios' intervals give their difference's, as for compliers."""
        if not isinstance(difference, Studentized):
            return difference
        assert isinstance(one, Studentized) and isinstance(other, Studentized)
        if self._values.shape[1] == 1:
            return studentized(
                difference.tested, difference.loadings, self._noise.floor(difference.loadings)
            )
        gap = one.tested.less(other.tested, difference.df)
        tested = Recovered.of(gap, one.tested, other.tested, 1.0)
        return replace(difference, variance=tested.variance, tested=tested)
