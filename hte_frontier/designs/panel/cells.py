"""Differences in differences for each cohort and period (Callaway and Sant'Anna 2021).

A *cell* is a cohort k and a period t. Its effect is a signed sum of weighted means: in a panel, the
treated units' change since the base period less the controls'; in repeated cross-sections, four
means of levels.

Row i's weight in a cell is a product, by_cohort[i, k] x by_period[i, t]. Figures for the cells are
(cohorts, periods), and those for rows are for the mean's own `rows`.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy

from ...base.arrays import mask_key
from .histories import Histories
from .kernels import add_influence, add_loadings

# A control's weight is the odds of the cohort against the controls. This floor under the chance of
# being a control holds those odds under 100.
_LEAST_CHANCE = 0.01
_RECENT = 3  # groups whose rows are kept: one, the rest, and everyone


class _Factors(NamedTuple):
    """Of each row's weight in a cell: (rows, cohorts) and (rows, periods), or (rows, 1)."""

    by_cohort: np.ndarray
    by_period: np.ndarray


class CohortCells(NamedTuple):
    """One group's figures, each (cohorts, periods). `totals` and `means` have one for each mean.

    `size` is the cell's treated weight, by which effects are averaged. Where a mean has no rows the
    cell is not `estimable`, and its `effect` is 0.
    """

    mask: np.ndarray
    totals: np.ndarray
    means: np.ndarray
    effect: np.ndarray
    size: np.ndarray
    estimable: np.ndarray


class FittedTrends(Protocol):
    """Outcomes `net` of a fitted trend. `models.py` documents them."""

    net: np.ndarray

    def influence(self, loadings: np.ndarray) -> np.ndarray: ...


@dataclass(frozen=True)
class Comparison:
    """The means behind all cells, for one choice of base period. The treated's come first.

    `exposure` is each cell's periods since treatment, and `covered` marks the cells that it serves.
    `base` is each cohort's base period. With `trends`, the error of their fit counts too.
    """

    means: list[CellMean]
    signs: tuple[int, ...]
    counted: CellMean
    exposure: np.ndarray
    covered: np.ndarray
    base: np.ndarray
    trends: FittedTrends | None = None

    @classmethod
    def of(
        cls,
        histories: Histories,
        outcomes: np.ndarray,
        weights: np.ndarray,
        chances: np.ndarray | None = None,
        *,
        lag: int = 1,
        backwards: bool = False,
        overlap: bool = False,
    ) -> Comparison:
        """The base is `lag` periods before the cohort's start. Cells lie after it or, for placebos,
        `backwards` from it; then the controls are those of the cohort's first treated period.

        `chances` is (rows, cohorts + 1), with the never treated last. With them a control is
        weighted by the odds of the cohort (Abadie 2005). With `overlap` both arms are also
        weighted by the chance of being a control, which bounds all weights (Li, Morgan and
        Zaslavsky 2018).
        """
        starts = histories.starts
        periods = np.arange(histories.n_periods)
        base = np.maximum(starts - lag, 0)
        exposure = periods - starts[:, None]
        covered = (exposure < -lag if backwards else exposure >= 0) & (starts >= lag)[:, None]
        arms = _weights(histories, chances, backwards, overlap)
        weights = weights[:, None]
        if histories.period is None:
            seen = ~np.isnan(outcomes)
            # Less a level of the unit's own, which would only cost digits.
            levels = np.where(seen, outcomes - np.nanmax(outcomes, axis=1, keepdims=True), 0.0)
            at_base = weights * seen[:, base]
            means: list[CellMean] = [
                MeanChange.of(at_base * by_cohort, seen * by_period, levels, levels[:, base])
                for by_cohort, by_period in arms
            ]
            signs: tuple[int, ...] = (1, -1)
            counted = means[0]
        else:

            def level(by_cohort: np.ndarray, by_period: np.ndarray) -> MeanLevel:
                return MeanLevel.of(weights * by_cohort, by_period, covered, outcomes)

            in_period = histories.period[:, None] == periods
            in_base = histories.period[:, None] == base
            means = [level(by_cohort, in_period * by_period) for by_cohort, by_period in arms]
            means += [level(in_base * by_cohort, by_period) for by_cohort, by_period in arms]
            signs = (1, -1, -1, 1)
            counted = level(arms[0].by_cohort, arms[0].by_period)
        return cls(
            means=means, signs=signs, counted=counted, exposure=exposure, covered=covered, base=base
        )

    @cached_property
    def _recent(self) -> dict[bytes, list[Any]]:
        return {}

    def _within(self, mask: np.ndarray) -> list[Any]:
        """The means over a group's rows. A group and the rest are asked for several times in
        turn."""
        key = mask_key(mask)
        means = self._recent.get(key)
        if means is None:
            if len(self._recent) >= _RECENT:
                self._recent.clear()
            means = self._recent[key] = [mean.within(mask) for mean in self.means]
        return means

    def cells(self, mask: np.ndarray) -> CohortCells:
        means = self._within(mask)
        totals = np.array([mean.totals() for mean in means])
        values = np.array([mean.sums() for mean in means]) / np.where(totals > 0, totals, np.inf)
        estimable = self.covered & (totals > 0).all(axis=0)
        effect = np.tensordot(self.signs, values, 1) * estimable
        size = totals[0] if self.counted is self.means[0] else self.sizes(mask)
        return CohortCells(
            mask=mask, totals=totals, means=values, effect=effect, size=size, estimable=estimable
        )

    def sizes(self, mask: np.ndarray) -> np.ndarray:
        return self.counted.within(mask).totals()

    def influence(self, cells: CohortCells, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the sum over cells of weights x effect: each row's influence value, and (means, rows)
        its signed loading in each mean."""
        influence = np.zeros(len(cells.mask))
        loadings = np.zeros((len(self.means), len(cells.mask)))
        by_outcome = np.zeros(() if self.trends is None else self.trends.net.shape[::-1])
        for index, mean in enumerate(self._within(cells.mask)):
            sign = self.signs[index]
            totals = cells.totals[index]
            coefficients = weights / np.where(totals > 0, totals, np.inf)
            values, loadings[index, mean.rows] = mean.influence(coefficients, cells.means[index])
            influence[mean.rows] += sign * values
            loadings[index] *= sign
            if self.trends is not None:
                mean.add_outcome_loadings(by_outcome, sign * coefficients, self.base)
        if self.trends is not None:
            influence += self.trends.influence(by_outcome)
        return influence, loadings

    def later_mean(self, cells: CohortCells, weights: np.ndarray, outcomes: np.ndarray) -> float:
        """The sum over cells of weights x the treated's mean outcome in that period."""
        sums = self._within(cells.mask)[0].later_sums(outcomes)
        return float(np.sum(weights * sums / np.where(weights > 0, cells.totals[0], 1)))

    def size_influence(self, mask: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Each row's part in the sum over cells of coefficient x size."""
        influence = np.zeros(len(mask))
        influence[self.counted.rows] = self.counted.loadings(coefficients)
        return influence * mask


def _weights(
    histories: Histories, chances: np.ndarray | None, backwards: bool, overlap: bool
) -> tuple[_Factors, _Factors]:
    """Of the treated and of the controls, before sampling weights and missing periods."""
    starts = histories.starts
    one = np.ones((len(histories.start), 1))
    member = histories.start[:, None] == starts
    is_control = histories.is_control(histories.start)
    of_cohort = np.broadcast_to(1.0, member.shape)
    of_control = np.broadcast_to(1.0, is_control.shape)
    if chances is not None:
        of_cohort = chances[:, :-1]
        of_control = control_chances(histories, chances)
    if overlap:
        return _Factors(member, of_control), _Factors(of_cohort, is_control)
    treated = _Factors(member, one)
    by_period = is_control / np.maximum(of_control, _LEAST_CHANCE)
    if backwards:
        return treated, _Factors(of_cohort * by_period[:, starts], one)
    return treated, _Factors(of_cohort, by_period)


def control_chances(histories: Histories, chances: np.ndarray) -> np.ndarray:
    """(rows, periods): the chance of serving as a control."""
    return chances @ histories.is_control(np.append(histories.starts, histories.n_periods))


class MeanChange(NamedTuple):
    """Of units' changes, later[t, i] - earlier[k, i]. Both are held already multiplied by the
    weights on their side. Each method costs O(units x cohorts x periods)."""

    rows: np.ndarray
    by_cohort: np.ndarray
    by_period: np.ndarray
    later: np.ndarray
    earlier: np.ndarray

    @classmethod
    def of(
        cls, by_cohort: np.ndarray, by_period: np.ndarray, later: np.ndarray, earlier: np.ndarray
    ) -> MeanChange:
        """From arrays with the units first. They are held with the units last, for speed."""
        rows = np.flatnonzero(by_cohort.any(axis=1) & by_period.any(axis=1))
        by_cohort = by_cohort[rows]
        by_period = by_period[rows]

        def held(values: np.ndarray) -> np.ndarray:
            return np.ascontiguousarray(values.T, dtype=float)

        return cls(
            rows=rows,
            by_cohort=held(by_cohort),
            by_period=held(by_period),
            later=held(by_period * later[rows]),
            earlier=held(by_cohort * earlier[rows]),
        )

    def within(self, mask: np.ndarray) -> MeanChange:
        inside = np.flatnonzero(mask[self.rows])
        if len(inside) == len(self.rows):
            return self
        return MeanChange._make(values.take(inside, axis=-1) for values in self)

    def totals(self) -> np.ndarray:
        return self.by_cohort @ self.by_period.T

    def sums(self) -> np.ndarray:
        return self.by_cohort @ self.later.T - self.earlier @ self.by_period.T

    def later_sums(self, outcomes: np.ndarray) -> np.ndarray:
        """Of these outcomes in the cell's own period."""
        return self.by_cohort @ (self.by_period.T * np.nan_to_num(outcomes[self.rows]))

    def loadings(self, coefficients: np.ndarray) -> np.ndarray:
        """Each row's weight in the sum over cells of coefficient x total."""
        loadings = np.zeros(len(self.rows))
        add_loadings(coefficients, self.by_cohort, self.by_period, loadings)
        return loadings

    def influence(
        self, coefficients: np.ndarray, means: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each row's sum over cells of coefficient x weight x (value - mean), and its loading."""
        influence = np.zeros(len(self.rows))
        loadings = np.zeros(len(self.rows))
        add_influence(
            coefficients,
            means,
            self.by_cohort,
            self.by_period,
            self.later,
            self.earlier,
            influence,
            loadings,
        )
        return influence, loadings

    def add_outcome_loadings(
        self, total: np.ndarray, coefficients: np.ndarray, base: np.ndarray
    ) -> None:
        """To (periods, units): each outcome's weight in the sum over cells of coefficient x sum."""
        loadings = coefficients.T @ self.by_cohort * self.by_period
        at_base = coefficients @ self.by_period * self.by_cohort
        for period, earlier in zip(base, at_base, strict=True):
            loadings[period] -= earlier
        total[:, self.rows] += loadings


class MeanLevel(NamedTuple):
    """The same, of the outcomes in repeated cross-sections. A row is seen once and enters few
    cells, so `weights` is a sparse matrix of (cells, rows). `inside` is 1 for the rows of the
    group."""

    rows: np.ndarray
    weights: scipy.sparse.csr_array
    shape: tuple[int, ...]
    values: np.ndarray
    inside: np.ndarray

    @classmethod
    def of(
        cls, by_cohort: np.ndarray, by_period: np.ndarray, covered: np.ndarray, outcomes: np.ndarray
    ) -> MeanLevel:
        """Only the cells that are `covered` get any weight."""
        rows = np.flatnonzero(by_cohort.any(axis=1) & by_period.any(axis=1))
        in_period = scipy.sparse.csr_array(
            np.broadcast_to(by_period[rows], (len(rows), covered.shape[1])).T
        )
        blocks = [
            scipy.sparse.diags_array(1.0 * periods)
            @ in_period
            @ scipy.sparse.diags_array(of_cohort[rows])
            for periods, of_cohort in zip(covered, by_cohort.T, strict=True)
        ]
        values = outcomes[rows] - outcomes.mean()
        return cls(
            rows, scipy.sparse.vstack(blocks, "csr"), covered.shape, values, np.ones(len(rows))
        )

    def within(self, mask: np.ndarray) -> MeanLevel:
        return self._replace(inside=1.0 * mask[self.rows])

    def totals(self) -> np.ndarray:
        return (self.weights @ self.inside).reshape(self.shape)

    def sums(self) -> np.ndarray:
        return (self.weights @ (self.inside * self.values)).reshape(self.shape)

    def later_sums(self, outcomes: np.ndarray) -> np.ndarray:
        return self._replace(values=outcomes[self.rows]).sums()

    def loadings(self, coefficients: np.ndarray) -> np.ndarray:
        return self.inside * (self.weights.T @ coefficients.ravel())

    def influence(
        self, coefficients: np.ndarray, means: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        loadings = self.loadings(coefficients)
        return loadings * self.values - self.loadings(coefficients * means), loadings

    def add_outcome_loadings(
        self, total: np.ndarray, coefficients: np.ndarray, base: np.ndarray
    ) -> None:
        total[self.rows] += self.loadings(coefficients)


CellMean = MeanChange | MeanLevel
