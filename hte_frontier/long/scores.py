"""The scan's scores for a long study: `inference.scores`, with its means taken over the blocks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..base.arrays import intraclass_correlation, ratio_or_zero
from ..inference.null_draws import BINS
from ..inference.scores import BY_ARM, SCORE, SHARE, SQUARED, Variances, spread_ratios
from ..learners.noise import MOST_LEAVES
from ..rules.coding import Crossing, Part, Spans
from .blocks import Block, CodedRows
from .kernels import cross, fill_summands
from .moments import CellTotals

# These follow the six summands, each with its cluster's sign.
_RESIDUAL = 6
_SPREAD = 7
_SUMMED_AT_ONCE = 2**15  # rows, whose summands then stay in the processor's cache


class ScoreTables(NamedTuple):
    """What turns a block's rows into their summands.

    Attributes
    ----------
    by_cell : the arm's share of its stratum's weight; the measure's fitted value under one effect
        for all; the factor that gives a residual back what its stratum's mean took; and the arm's
        share of the stratum's units.
    by_cluster : (clusters, arms) of 1 / sqrt(1 - leverage).
    by_arm : the residuals' standard deviation, and `spread_ratios`.
    by_leaf : their mean square.
    scales : the total weight, the scores' unit, and whether the measure is a doubly robust score.
    """

    by_cell: np.ndarray
    by_cluster: np.ndarray
    by_arm: np.ndarray
    by_leaf: np.ndarray
    scales: tuple[float, float, bool]

    def summands(self, block: Block, rows: np.ndarray) -> np.ndarray:
        out = _aligned(len(rows), np.empty)
        fill_summands(
            rows,
            block.measure,
            block.weights,
            block.chance,
            block.likely,
            block.cell,
            block.number,
            block.sign,
            block.leaf,
            self.by_cell,
            self.by_cluster,
            self.by_arm,
            self.by_leaf,
            self.scales,
            out,
        )
        return out


class LongScores(Variances):
    def __init__(self, rows: CodedRows, totals: CellTotals) -> None:
        layout = rows.layout
        self._rows = rows
        self.clustered = layout.n_clusters is not None
        self.n_bins = min(layout.n_numbers, BINS)
        self.n_rows = int(layout.counts.sum())
        # A score is a share of the weight times a residual, so it stays far from overflow.
        self.unit = totals.unit / np.sqrt(self.n_rows)

        # The spreads are measured with tables in which they are still 1.
        tables = ScoreTables(
            by_cell=_cell_table(rows, totals),
            by_cluster=np.ones((layout.n_numbers, 2)),
            by_arm=np.array([[1.0, 0.0], [1.0, 0.0]]),
            by_leaf=np.ones(MOST_LEAVES),
            scales=(float(layout.weights.sum()), float(self.unit), rows.doubly_robust),
        )
        if self.clustered:
            _, _, (_, _, sizes, _) = rows.total(_spreads, tables=tables)
            leverage = sizes / sizes.sum(axis=0)
            tables = tables._replace(by_cluster=1 / np.sqrt(np.maximum(1 - leverage, 1e-6)))
        by_arm, by_leaf, by_cluster = rows.total(_spreads, tables=tables)
        count, squares, design_squares, plain_squares, fourths = by_arm
        deviations = np.sqrt(squares / design_squares)
        ratios = spread_ratios(plain_squares / count, fourths / count, count)
        leaf_squares, leaf_weights = by_leaf
        self._tables = tables._replace(
            by_arm=np.column_stack([deviations, ratios]),
            by_leaf=ratio_or_zero(leaf_squares, leaf_weights),
        )
        self.correlation = 0.0
        if self.clustered:
            # The clusters' signs make the products between merged clusters cancel on average.
            residuals, spreads, _, counts = by_cluster
            self.correlation = intraclass_correlation(
                seen=np.sum(residuals.sum(axis=1) ** 2) - squares.sum(),
                most=np.sum((spreads @ deviations) ** 2) - squares.sum(),
                least=-1 / max(counts.sum(axis=1).max() - 1, 1),
            )

    def table_bytes(self, crossing: Crossing, n_codes: np.ndarray) -> int:
        binned = crossing.binned * 4 * self.n_bins * (1 + self.clustered)
        return int(np.prod(crossing.shape(n_codes))) * (64 + binned)

    def tabulated(
        self, crossings: Sequence[Crossing], spans: Spans, n_codes: np.ndarray
    ) -> dict[Crossing, tuple[np.ndarray, np.ndarray | None]]:
        """In one pass: each crossing's totals, and its binned sums with the bins and values
        first."""
        alike: dict[tuple[Part, bool], list[Crossing]] = {}
        for crossing in dict.fromkeys(crossings):
            alike.setdefault((crossing.part, crossing.binned), []).append(crossing)
        jobs = [
            (part, (1 + self.clustered) * binned, *_pairs(some, n_codes))
            for (part, binned), some in alike.items()
        ]
        sums = iter(self._rows.total(_crossed, tables=self._tables, spans=spans, jobs=jobs))
        found = {}
        for some, totals, binned in zip(alike.values(), sums, sums, strict=True):
            start = 0
            for crossing in some:
                shape = crossing.shape(n_codes)
                cells = slice(start, start + shape[0] * shape[1])
                start = cells.stop
                by_bin = binned[..., cells].reshape(-1, *shape) if len(binned) else None
                found[crossing] = totals[cells, : SCORE + 1].reshape(*shape, -1).copy(), by_bin
        return found


def _aligned(count: int, made: Callable[[int], np.ndarray] = np.zeros) -> np.ndarray:
    """(count, 8), with each row in one line of the processor's cache."""
    room = made(8 * (count + 1))
    return room[-room.ctypes.data % 64 // 8 :][: 8 * count].reshape(count, 8)


def _cell_table(rows: CodedRows, totals: CellTotals) -> np.ndarray:
    """(cells, 4), as `ScoreTables.by_cell`."""
    layout = rows.layout
    units = layout.units if layout.whole_clusters else layout.counts
    in_stratum = units.sum(axis=1, keepdims=True)
    taken_by_the_mean = 1 if len(units) > 1 else 0
    columns = np.broadcast_arrays(
        layout.weights / layout.weights.sum(axis=1, keepdims=True),
        _fitted(totals, rows.doubly_robust),
        np.sqrt(in_stratum / (in_stratum - taken_by_the_mean)),
        units / in_stratum,
    )
    return np.stack(columns, axis=-1).reshape(-1, 4)


def _fitted(totals: CellTotals, doubly_robust: bool) -> np.ndarray:
    """(strata, 2): a stratum's mean and one effect for all, as steps 2 and 3 of docs/scan.md."""
    weights = totals.weights
    arm = np.array([0.0, 1.0])
    if doubly_robust:
        return np.full(weights.shape, totals.weighted_sums.sum() / weights.sum())
    sizes = weights.sum(axis=1, keepdims=True)
    means = totals.weighted_sums.sum(axis=1, keepdims=True) / sizes
    shares = weights[:, 1:] / sizes
    contrasts = (2 * arm - 1) * (totals.bases if totals.by_chance else sizes)
    effect = np.sum(contrasts * (totals.means - means)) / np.sum(contrasts * (arm - shares))
    return means + effect * (arm - shares)


def _spreads(block: Block, tables: ScoreTables) -> list[np.ndarray]:
    """Sums by arm (5, 2), by leaf (2, leaves), and by cluster and arm (4, clusters, 2), while the
    tables' spreads are still 1."""
    seen = slice(block.n_seen)
    summands = tables.summands(block, np.arange(block.n_seen, dtype=np.uint32))
    squares = summands[:, SQUARED]
    arm = block.cell[seen] & 1
    leaf = block.leaf[seen]
    plain = squares / summands[:, BY_ARM]
    by_arm = [np.bincount(arm, v, 2) for v in (None, squares, summands[:, BY_ARM], plain, plain**2)]
    by_leaf = [np.bincount(leaf, v, MOST_LEAVES) for v in (squares, summands[:, SHARE] ** 2)]
    spreads = summands[:, _SPREAD]
    cell = 2 * block.number[seen] + arm
    by_cluster = [
        np.bincount(cell, values, tables.by_cluster.size).reshape(-1, 2)
        for values in (summands[:, _RESIDUAL], spreads, np.abs(spreads), None)
    ]
    return [np.array(sums, dtype=float) for sums in (by_arm, by_leaf, by_cluster)]


def _pairs(crossings: Sequence[Crossing], n_codes: np.ndarray) -> tuple[np.ndarray, int]:
    """As `kernels.cross` takes them, for tables that lie one after the other; and their cells."""
    pairs = []
    start = 0
    for crossing in crossings:
        height, width = crossing.shape(n_codes)
        first = crossing.first
        offset = start + width + 1
        for column in crossing.columns:
            stride = width * (first >= 0)
            pairs.append((max(first, 0), height - 1, column, n_codes[column], offset, stride))
            offset += n_codes[column] + 1
        start += height * width
    return np.array(pairs, dtype=np.int64), start


def _crossed(
    block: Block, tables: ScoreTables, spans: Spans, jobs: list[tuple[Part, int, np.ndarray, int]]
) -> list[np.ndarray]:
    """For each job: its totals, and its binned sums. A job has a part of the rows, the number of
    values to bin, its pairs, and its cells."""
    found = []
    for part, n_binned, pairs, n_cells in jobs:
        rows = np.flatnonzero(part.mask(spans, block.codes[:, : block.n_seen])).astype(np.uint32)
        totals = _aligned(n_cells)
        binned = np.zeros(((len(block.borders) - 1) * bool(n_binned), n_binned, n_cells), "f")
        for start in range(0, len(rows), _SUMMED_AT_ONCE):
            some = rows[start : start + _SUMMED_AT_ONCE]
            borders = some.searchsorted(block.borders) if n_binned else np.array([0, len(some)])
            cross(block.codes, some, borders, tables.summands(block, some), pairs, totals, binned)
        found += [totals, binned]
    return found
