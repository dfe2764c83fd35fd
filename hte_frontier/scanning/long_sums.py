"""The scan's sums, trends and views where the rows lie in blocks."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from ..base.options import InferenceOptions
from ..inference.groups import Groups
from ..inference.null_draws import Multipliers
from ..long.blocks import CodedRows, in_passes
from ..long.effects import SummedEffects
from ..long.moments import CellTotals, moments_of
from ..long.scores import LongScores
from ..rules.coding import Crossing, Part, Rules, Spans
from ..rules.conditions import ConditionSet
from .sums import Aggregator
from .views import View


class LongAggregator(Aggregator):
    """After the conditions' columns, `n_codes` has any forbidden ones, and the predicted
    outcome."""

    def __init__(
        self, conditions: ConditionSet, n_codes: np.ndarray, scores: LongScores, size: float
    ) -> None:
        self._scores = scores
        self.n_codes = n_codes
        self._spans = Spans(conditions.column, conditions.spans)
        self._ready: dict[Crossing, tuple[np.ndarray, np.ndarray | None]] = {}
        totals, binned = self.tabulated(Crossing(Part(), -1, (0,), True))
        assert binned is not None
        by_bin = binned.sum(axis=(0, 1)).reshape(scores.n_bins, -1).T.copy()
        draws = Multipliers.drawn(scores.n_bins, size, np.random.default_rng(0))
        multipliers = Multipliers(draws, scores.n_rows)
        super().__init__(conditions, n_codes, scores, multipliers, totals.sum(axis=(0, 1)), by_bin)

    def rounds(self, crossings: Sequence[Crossing]) -> Iterator[slice]:
        for some in in_passes([self._scores.table_bytes(one, self.n_codes) for one in crossings]):
            self._ready |= self._scores.tabulated(crossings[some], self._spans, self.n_codes)
            yield some

    def tabulated(self, crossing: Crossing) -> tuple[np.ndarray, np.ndarray | None]:
        found = self._ready.pop(crossing, None)
        if (found) is None:
            found = self._scores.tabulated([crossing], self._spans, self.n_codes)[crossing]
        totals, binned = found
        if binned is None:
            return totals, None
        return totals, np.ascontiguousarray(np.moveaxis(binned, 0, 2), dtype=float)


class LongViews:
    refitted = False
    linear = True

    def __init__(
        self, rows: CodedRows, totals: CellTotals, spans: Spans, options: InferenceOptions
    ) -> None:
        self._rows = rows
        self._totals = totals
        self._spans = spans
        self._options = options
        self._known: dict[tuple[Rules, ...], SummedEffects] = {}

    def prepare(self, families: Iterable[Sequence[Rules]]) -> None:
        new = [one for one in dict.fromkeys(map(tuple, families)) if one not in self._known]
        found = moments_of(self._rows, self._totals, new, self._spans)
        for family, moments in zip(new, found, strict=True):
            self._known[family] = SummedEffects.of(self._rows, self._totals, moments)

    def of(self, rule_sets: Sequence[Rules], *, once: bool = False) -> View:
        self.prepare([rule_sets])
        effects = self._known[tuple(rule_sets)]
        masks = effects.moments.masks
        weights = effects.sample.row_weights
        groups = Groups(effects, masks, self._options)
        return View(
            masks, weights / weights.sum(), effects, groups, groups, effects.versus_everyone
        )
