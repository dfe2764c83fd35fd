"""Sums of the scores over the rows that meet conditions, and the t statistics that they give."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..inference.null_draws import Multipliers
from ..inference.scores import BY_ARM, SCORE, SHARE, SQUARED, Variances
from ..rules.coding import Crossing, Part, Rules
from ..rules.conditions import ConditionSet
from .kernels import accumulate, centre, draw_cells, read_pairs

_ANY_CODE = np.array([[0, 1, 0, 0]])
_EVERYONE = Part()
# With under this share of a table's bins filled, visiting those alone beats a matrix product.
_SPARSE = 0.15


class Statistics(NamedTuple):
    """Of any number of groups. `pooled` is the variance with one spread throughout each arm."""

    share: np.ndarray
    score: np.ndarray
    variance: np.ndarray
    pooled: np.ndarray

    @property
    def t(self) -> np.ndarray:
        return _ratio(self.score, self.variance)

    @property
    def pooled_t(self) -> np.ndarray:
        return _ratio(self.score, self.pooled)

    def take(self, index: np.ndarray | None) -> Statistics:
        """Those groups. None makes arrays of one group's numbers."""
        return Statistics._make(np.asarray(values)[index] for values in self)


def _ratio(score: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return score / np.sqrt(np.where(variance > 0, variance, np.inf))


@dataclass(frozen=True)
class Sums:
    """`totals` is (..., 6), as `Scores.summands`. `binned` is (..., 1 or 2, bins), as
    `Bootstrap.binned`, and is centred: it sums (member - share) x value over all rows. It has no
    bins where neither null draws nor clusters need them."""

    totals: np.ndarray
    binned: np.ndarray

    def __add__(self, other: Sums) -> Sums:
        return Sums(self.totals + other.totals, self.binned + other.binned)

    def take(self, index: np.ndarray | int | slice) -> Sums:
        return Sums(self.totals[index], self.binned[index])

    def sum(self) -> Sums:
        return Sums(self.totals.sum(axis=0), self.binned.sum(axis=0))

    @property
    def for_draws(self) -> np.ndarray:
        return self.binned[..., 0, :]


class Aggregator(ABC):
    """Sums one study's scores over groups. A subclass holds the rows, and only tabulates them.

    `total` is the sum of all rows' summands, and `by_bin` is (1 or 2, bins) of their binned values.
    `n_codes` may name further columns after those of the conditions.
    """

    def __init__(
        self,
        conditions: ConditionSet,
        n_codes: np.ndarray,
        variances: Variances,
        multipliers: Multipliers,
        total: np.ndarray,
        by_bin: np.ndarray,
    ) -> None:
        self.conditions = conditions
        self.variances = variances
        self.bootstrap = multipliers
        self.n_codes = n_codes
        self.total = total
        self._by_bin = by_bin
        self._all = np.arange(len(conditions))
        self._known: dict[Part, Sums] = {}

    @abstractmethod
    def tabulated(self, crossing: Crossing) -> tuple[np.ndarray, np.ndarray | None]:
        """The totals, and any binned sums, in the form that `kernels.tabulate` gives."""

    @abstractmethod
    def rounds(self, crossings: Sequence[Crossing]) -> Iterator[slice]:
        """Says that these are wanted, so that one pass over the rows can serve several. The
        crossings of each slice are to be used before the next is asked for."""

    def crossing(
        self, part: Part, first: int, second: np.ndarray, binned: bool = False
    ) -> Crossing:
        """What the sums for the `second` conditions need."""
        columns = tuple(np.flatnonzero(np.bincount(self.conditions.column[second])).tolist())
        return Crossing(part, first, columns, binned or self.variances.clustered)

    def prepare(self, parts: Iterable[Part]) -> None:
        """Work out `within` for several parts together."""
        new = [part for part in dict.fromkeys(parts) if part not in self._known]
        # All that a rule set leaves out is mostly the larger side, so it is found by subtraction.
        smaller = {part: part if part.within else part._replace(inverted=True) for part in new}
        crossings = [
            self.crossing(smaller[part], -1, self._all)
            for part in new
            if part.outside or part.within
        ]
        for ready in self.rounds(crossings):
            for crossing in crossings[ready]:
                sums = self._read(crossing, _ANY_CODE, self._all)[0].take(0)
                part = crossing.part
                if part.inverted:
                    whole = self._of_everyone
                    sums = Sums(whole.totals - sums.totals, whole.binned - sums.binned)
                self._known[part._replace(inverted=False)] = sums
        if _EVERYONE in new:
            self._known[_EVERYONE] = self._of_everyone

    @cached_property
    def _of_everyone(self) -> Sums:
        return self._read(self.crossing(_EVERYONE, -1, self._all), _ANY_CODE, self._all)[0].take(0)

    def forget(self) -> None:
        """Called between a search's steps. With clusters, the parts' sums are too large to keep."""
        if self.variances.clustered:
            self._known.clear()

    def within(self, part: Part) -> tuple[Sums, Sums]:
        """The sums over the part's rows that meet each condition, and over all its rows."""
        sums = self._known.get(part)
        while sums is None:  # another thread may forget it before it is read
            self.prepare([part])
            sums = self._known.get(part)
        return sums.take(slice(-1)), sums.take(-1)

    def covering(self, rules: Rules) -> Sums:
        """The sums over a rule set's rows."""
        if not rules:
            binned = np.zeros_like(self._by_bin) if self.variances.clustered else np.empty((1, 0))
            return Sums(np.zeros_like(self.total), binned)
        rest = self.within(Part(outside=rules))[1]
        return Sums(self.total - rest.totals, -rest.binned)

    def singles(self, conditions: np.ndarray) -> Sums:
        """For each of the conditions, with its binned sums."""
        crossing = self.crossing(Part(), -1, conditions, binned=True)
        return self._read(crossing, _ANY_CODE, conditions)[0].take(0).take(slice(-1))

    def by_code(self, column: int, part: Part = _EVERYONE) -> Crossing:
        return Crossing(part, -1, (column,), True)

    def level_sums(self, column: int, part: Part = _EVERYONE) -> Sums:
        """For each code of a column."""
        totals, binned = self.tabulated(self.by_code(column, part))
        assert binned is not None
        totals = totals[1, 1:]  # the table has a margin of zeros, for its running sums
        n_values, n_bins = self._by_bin.shape
        by_bin = binned[1, 1:].reshape(-1, n_bins, n_values).swapaxes(1, 2)
        return Sums(totals, by_bin - totals[:, SHARE, None, None] * self._by_bin)

    def of_pairs(self, first: np.ndarray, second: np.ndarray) -> Crossing:
        return self.crossing(Part(), int(self.conditions.column[first[0]]), second, binned=True)

    def pairs(self, first: np.ndarray, second: np.ndarray) -> tuple[Sums, np.ndarray]:
        """(first, second, ...) for the AND of two conditions, and its null draws. The `first` share
        a column."""
        spans = self.conditions.spans[first]
        sums, draws = self._read(self.of_pairs(first, second), spans, second, for_pairs=True)
        if draws is None:
            by_bin = sums.for_draws.reshape(len(first) * len(second), -1)
            draws = by_bin @ self.bootstrap.multipliers
        return sums, draws.reshape(len(first) * len(second), -1)

    def by_level(self, column: int, second: np.ndarray) -> np.ndarray:
        """(codes, second, 6): totals for each code of a column, AND each condition."""
        codes = np.arange(self.n_codes[column])
        spans = np.column_stack([codes, codes + 1, 0 * codes, 0 * codes])
        crossing = self.crossing(Part(), column, second)._replace(binned=False)
        return self._read(crossing, spans, second)[0].totals[:, :-1]

    def std_error(self, sums: Sums) -> float:
        """Of one group's effect less the ATE, in the outcome's units."""
        found = self.statistics(sums)
        return float(self.variances.unit * np.sqrt(found.variance) / found.share)

    def _read(
        self, crossing: Crossing, spans: np.ndarray, second: np.ndarray, for_pairs: bool = False
    ) -> tuple[Sums, np.ndarray | None]:
        """For each span of the first column's codes: the sums with each `second` condition and,
        unless `for_pairs`, last with none. For pairs, also the draws if they are cheaper so."""
        columns = np.array(crossing.columns)
        starts = crossing.starts(self.n_codes)
        place = columns.searchsorted(self.conditions.column[second])
        cells = self.conditions.spans[second] + starts[place, None]
        if not for_pairs:
            cells = np.vstack([cells, [0, starts[1] - 1, 0, 0]])

        def read(table: np.ndarray) -> np.ndarray:
            accumulate(table, starts)
            out = np.empty((len(spans), len(cells), table.shape[2]), table.dtype)
            read_pairs(table, spans, cells, np.empty_like(table[0]), out)
            return out

        by_cell, binned = self.tabulated(crossing)
        draws = None
        if binned is None:
            totals = read(by_cell)
            return Sums(totals, np.empty((*totals.shape[:2], 1, 0))), None
        if for_pairs and self._is_sparse(len(columns), len(spans) * len(second)):
            draws = read(self._cells_draws(by_cell, binned))
        totals = read(by_cell)
        centred = np.empty((len(spans), len(cells), *self._by_bin.shape), "f")
        centre(read(binned), totals, self._by_bin, centred)
        return Sums(totals, centred), draws

    def _is_sparse(self, n_columns: int, n_pairs: int) -> bool:
        """Whether most of a table's bins must be empty."""
        return self.bootstrap.n_rows * n_columns < _SPARSE * n_pairs * self.bootstrap.n_bins

    def _cells_draws(self, totals: np.ndarray, binned: np.ndarray) -> np.ndarray:
        draws = np.empty((*totals.shape[:2], self.bootstrap.n_draws), np.float32)
        draw_cells(binned, totals, self.bootstrap.multipliers, self._everyones_draws, draws)
        return draws

    @cached_property
    def _everyones_draws(self) -> np.ndarray:
        return self._by_bin[0].astype(np.float32) @ self.bootstrap.multipliers

    def _sandwiches(self, sums: np.ndarray, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the scores, and of their pooled standard deviations."""
        if self.variances.clustered:
            return squares[..., 0], squares[..., 1]
        return sums[..., SQUARED], sums[..., BY_ARM]

    def variance(self, sums: np.ndarray, squares: np.ndarray) -> float:
        """Of any contrast: `sums` are the first four summands times its squares, and `squares` the
        sums of squares of its binned sums."""
        sandwich, fully_correlated = self._sandwiches(sums, squares)
        return float(self.variances.largest_variance(sandwich, fully_correlated, sums))

    def statistics(self, sums: Sums) -> Statistics:
        return self.statistics_from(sums.totals, np.einsum("...b,...b", sums.binned, sums.binned))

    def statistics_from(self, totals: np.ndarray, squares: np.ndarray) -> Statistics:
        """`squares` is (..., 2), the sum of the squares of `Sums.binned`. Only clusters need it.

        A group's score is the sum over all rows of (member - share) x the row's score, and its
        variance is `Variances.largest_variance`.
        """
        scores = self.variances
        share = totals[..., SHARE]
        # The sum over all rows of (member - share)^2 x variance.
        sums = (1 - 2 * share[..., None]) * totals[..., :SHARE]
        sums += share[..., None] ** 2 * self.total[:SHARE]
        sandwich, fully_correlated = self._sandwiches(sums, squares)
        return Statistics(
            share=share,
            score=totals[..., SCORE] - share * self.total[SCORE],
            variance=scores.largest_variance(sandwich, fully_correlated, sums),
            pooled=sums[..., BY_ARM] * scores.design_effect(fully_correlated, sums),
        )
