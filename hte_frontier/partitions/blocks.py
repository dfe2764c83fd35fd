"""A batch of rows, coded once: a byte for each covariate, and what the models say of the row."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..inference.null_draws import BINS
from ..rules import RuleSet
from ..rules.cells import Cells, Columns
from ..rules.coding import Coder
from ..rules.matching import Rows
from ..rules.narrow import Narrow, as_written
from .hashing import mixed
from .kernels import count_cuts
from .layout import Layout
from .learning import RowModels
from .reading import Assignment
from .roster import Assigned, Roster

_ROWS_AT_ONCE = 8_192  # as 8-byte features, which then stay in the processor's cache
_FEW_CUTS = 64  # with more, a search is faster than counting


class Tally(NamedTuple):
    """Each covariate's missing cells; a checksum for each column; and the distinct ways in which
    the given rule sets cover a row, as packed bits."""

    missing: np.ndarray
    checksums: np.ndarray
    patterns: np.ndarray


@dataclass(frozen=True)
class Block:
    """The rows that have an outcome come first, in the order of their bins, and `borders` says
    where each bin starts. An array that the study does not need is empty.

    Attributes
    ----------
    codes : (columns, rows), with the predicted outcome's code last.
    measure : the outcome less its prediction, or the doubly robust score.
    chance, likely : of the row's own arm, as stated or estimated; and as the covariates have it,
        where weights may make up for it.
    number, sign : the row's cluster, as `Layout.numbered` gives it.
    pattern : the row's place in `tally.patterns`.
    """

    codes: np.ndarray
    outcome: np.ndarray
    measure: np.ndarray
    weights: np.ndarray
    chance: np.ndarray
    likely: np.ndarray
    cell: np.ndarray
    number: np.ndarray
    sign: np.ndarray
    leaf: np.ndarray
    pattern: np.ndarray
    borders: np.ndarray
    tally: Tally

    @property
    def n_seen(self) -> int:
        return int(self.borders[-1])

    def __sizeof__(self) -> int:
        """By this Dask knows when to move a block to disk."""
        return sum(getattr(getattr(self, field.name), "nbytes", 0) for field in fields(self))


def recoded(block: Block, new_codes: Mapping[int, np.ndarray]) -> Block:
    """With a new code for each old one in some columns."""
    codes = block.codes.copy()
    for column, table in new_codes.items():
        codes[column] = table[codes[column]]
    return replace(block, codes=codes)


@dataclass(frozen=True)
class Coding:
    """Makes a block of a batch. `kinds` has each covariate's cells, without rows."""

    roster: Roster
    layout: Layout
    assignment: Assignment
    kinds: Mapping[str, Cells]
    coders: Mapping[str, Coder]
    models: RowModels | None
    rule_sets: Sequence[RuleSet]

    def __call__(self, frame: pd.DataFrame, positions: np.ndarray) -> Block:
        rows, cell = self.layout.used(self.roster.assigned(frame))
        number, sign = self.layout.numbered(rows, positions)
        bins = np.where(rows.seen, number % BINS, BINS).astype(np.int16)
        order, n_bins = np.argsort(bins, kind="stable"), min(self.layout.n_numbers, BINS)
        everyone = len(rows.rows) == len(frame)
        values = {name: self.roster.values(frame, name) for name in self.kinds}
        values = values if everyone else {name: v[rows.rows] for name, v in values.items()}
        learned = self._learned(values, rows, cell, number % 2)
        codes = np.empty((len(self.coders) + ("baseline" in learned), len(order)), dtype=np.uint8)
        for into, (name, coder) in zip(codes, self.coders.items(), strict=False):
            _coded(values[name], coder).take(order, out=into)
        codes[len(self.coders) :] = learned.pop("baseline")[order] if "baseline" in learned else 0
        pattern, patterns = _patterns(Rows(frame).masks(self.rule_sets)[:, rows.rows])

        def ordered(column: np.ndarray | None, kind: type = float) -> np.ndarray:
            return np.empty(0, kind) if column is None else column[order].astype(kind, copy=False)

        seen = rows.seen
        missing = [np.count_nonzero((v != v) & seen) for v in values.values()]
        read = [*values.values(), rows.outcome, rows.treated, rows.weights, rows.chance]
        keys = mixed(positions[rows.rows], 5) | np.uint64(1)
        checksums = [_checksum(column, keys) for column in (*read, rows.cluster, rows.stratum)]
        return Block(
            codes=codes,
            outcome=ordered(rows.outcome),
            measure=ordered(learned["measure"]),
            weights=ordered(rows.weights),
            chance=ordered(learned.get("chance")),
            likely=ordered(learned.get("likely")),
            cell=ordered(cell, np.int16),
            number=number[order],
            sign=sign[order],
            leaf=ordered(learned.get("leaf"), np.uint8),
            pattern=ordered(pattern if self.rule_sets else None, np.int32),
            borders=bins[order].searchsorted(np.arange(n_bins + 1)),
            tally=Tally(np.array(missing), np.array(checksums, dtype=np.uint64), patterns),
        )

    def _learned(
        self, values: dict[str, np.ndarray], rows: Assigned, cell: np.ndarray, fold: np.ndarray
    ) -> dict[str, np.ndarray]:
        """The arrays that come from the models. Only some thousands of rows are ever 8-byte
        features."""
        parts = []
        step = _ROWS_AT_ONCE if self.models is not None else max(len(cell), 1)
        for start in range(0, max(len(cell), 1), step):
            some, found = slice(start, start + step), {}
            sample = self.assignment.sample(rows.take(some), cell[some])
            if (models := self.models) is not None:
                cells = {
                    name: replace(kind, narrow=Narrow(values[name][some]))
                    for name, kind in self.kinds.items()
                }
                features = models.encoder.complete(Columns(cells, len(sample)))
                sample = models.nuisance(features, sample, fold[some])
                if models.for_scan is not None:
                    found = models.for_scan(features, sample, fold[some])
            if self.assignment.varies or sample.scores is not None:
                found["chance"] = 1 / sample.inverse_chances
            parts.append(found | {"measure": sample.measured})
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _coded(values: np.ndarray, coder: Coder) -> np.ndarray:
    """As the coder would, but a 4-byte float is compared as the decimal that it stands for."""
    if values.dtype == np.float32:
        coder = coder._replace(cuts=_least_singles(coder.cuts))
    elif values.dtype.itemsize <= 2:
        kind = np.dtype(f"u{values.dtype.itemsize}")
        every = np.arange(2 ** (8 * kind.itemsize), dtype=kind).view(values.dtype)
        return coder(every.astype(float))[values.view(kind)]
    else:
        values = values.astype(float, copy=False)
    if len(coder.cuts) > _FEW_CUTS:
        return coder(values)
    counts = np.zeros(len(values), dtype=np.uint8)
    count_cuts(np.require(values, requirements=["C", "W"]), coder.cuts, counts)
    codes = coder.codes[counts]
    codes[np.isnan(values)] = coder.missing
    return codes


def _least_singles(cuts: np.ndarray) -> np.ndarray:
    """For each cut, the least 4-byte float whose decimal reaches it."""
    nearest = cuts.astype(np.float32)
    below, above = (np.nextafter(nearest, np.float32(end)) for end in (-np.inf, np.inf))
    reached = [as_written(below) >= cuts, as_written(nearest) >= cuts]
    return np.select(reached, [below, nearest], above)


def _patterns(masks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's number among the distinct columns of the masks, and those as rows of bytes."""
    packed, number = np.packbits(masks, axis=0), np.zeros(masks.shape[1], dtype=np.int64)
    for byte in packed:
        number = pd.factorize(256 * number + byte)[0]
    examples = np.zeros(number.max(initial=-1) + 1, dtype=np.intp)
    examples[number] = np.arange(len(number))
    return number, np.ascontiguousarray(packed[:, examples].T)


def _checksum(column: np.ndarray | None, keys: np.ndarray) -> np.uint64:
    """The sum of the values' bits times their rows' keys, which batches can simply add."""
    if column is None:
        return np.uint64(0)
    if column.dtype != np.uint64:
        column = np.where(column == column, column, np.nan).astype(float).view(np.uint64)
    return (column ^ column >> np.uint64(32)) @ keys
