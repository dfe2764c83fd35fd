"""The scan's sums where all rows are at hand."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ..inference.null_draws import Bootstrap
from ..inference.scores import Scores
from ..rules.coding import Crossing, Part, Spans
from ..rules.conditions import ConditionSet
from .kernels import tabulate
from .sums import Aggregator


class ScoreAggregator(Aggregator):
    def __init__(self, conditions: ConditionSet, scores: Scores, bootstrap: Bootstrap) -> None:
        by_bin = [np.bincount(bootstrap.bin, v, bootstrap.n_bins) for v in bootstrap.binned.T]
        totals = scores.summands.sum(axis=0), np.array(by_bin)
        super().__init__(conditions, conditions.n_codes, scores, bootstrap, *totals)
        self._summands, self._bins = scores.summands, bootstrap
        self._codes, count = np.ascontiguousarray(conditions.codes), len(scores.values)
        self._all_rows, self._one_bin = np.arange(count), np.zeros(count, dtype=np.int64)
        self._one_code = np.zeros(count, dtype=np.uint8)

    def rounds(self, crossings: Sequence[Crossing]) -> Iterator[slice]:
        yield slice(None)

    def tabulated(self, crossing: Crossing) -> tuple[np.ndarray, np.ndarray | None]:
        conditions, rows, first = self.conditions, self._all_rows, crossing.first
        if crossing.part != Part():
            spans = Spans(conditions.column, conditions.spans)
            rows = np.flatnonzero(crossing.part.mask(spans, conditions.codes.T))
        codes = self._one_code if first < 0 else np.ascontiguousarray(conditions.codes[:, first])
        columns, starts = np.array(crossing.columns), crossing.starts(self.n_codes)

        def table(bins: np.ndarray, values: np.ndarray, n_bins: int) -> np.ndarray:
            sums = np.zeros((*crossing.shape(self.n_codes), n_bins * values.shape[1]))
            tabulate(rows, codes, self._codes, columns, starts, bins, values, sums)
            return sums

        totals, bins = table(self._one_bin, self._summands, 1), self._bins
        return totals, table(bins.bin, bins.binned, bins.n_bins) if crossing.binned else None
