"""Rows coded once, in blocks: a byte for each covariate, and what the models say of the row."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..base import progress
from ..inference.null_draws import BINS
from ..rules import RuleSet
from ..rules.cells import Cells, Columns
from ..rules.coding import Coder
from ..rules.matching import Rows
from ..rules.narrow import Narrow, as_written
from ..study.study import columns_read
from . import limits
from .kernels import count_cuts
from .layout import Assigned, Layout, RoleColumns
from .learning import RowModels
from .limits import UnservedError
from .reading import LongStudy, TreatmentChances
from .survey import mixed

_ROWS_AT_ONCE = 8_192  # as 8-byte features, which then stay in the processor's cache
_FEW_CUTS = 64  # with more, a search is faster than counting

# Of tables that one block gives in one pass. Larger ones would save passes, but several are in
# memory at once.
_TABLE_BYTES = 2**26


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

    role_columns: RoleColumns
    layout: Layout
    assignment: TreatmentChances
    kinds: Mapping[str, Cells]
    coders: Mapping[str, Coder]
    models: RowModels | None
    rule_sets: Sequence[RuleSet]

    def __call__(self, frame: pd.DataFrame, positions: np.ndarray) -> Block:
        rows, cell = self.layout.used(self.role_columns.assigned(frame))
        number, sign = self.layout.numbered(rows, positions)
        bins = np.where(rows.seen, number % BINS, BINS).astype(np.int16)
        order = np.argsort(bins, kind="stable")
        n_bins = min(self.layout.n_numbers, BINS)
        everyone = len(rows.rows) == len(frame)
        values = {name: self.role_columns.values(frame, name) for name in self.kinds}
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
            some = slice(start, start + step)
            found = {}
            sample = self.assignment.sample(rows.take(some), cell[some])
            models = self.models
            if models is not None:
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
    packed = np.packbits(masks, axis=0)
    number = np.zeros(masks.shape[1], dtype=np.int64)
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


class CodedRows:
    """`patterns` has each distinct way in which the `rule_sets` cover a row, as packed bits.
    `readings` and `digest` are those of the whole table."""

    def __init__(
        self,
        long: LongStudy,
        coders: Mapping[str, Coder],
        models: RowModels | None,
        rule_sets: Sequence[RuleSet],
    ) -> None:
        self.long = long
        self.layout = long.layout
        self.rule_sets = rule_sets
        self.doubly_robust = models is not None and models.nuisance.controls is not None
        cells = long.covariates.cells
        kinds = {name: column.take(np.arange(0)) for name, column in cells.items()}
        coding = Coding(
            role_columns=long.role_columns,
            layout=long.layout,
            assignment=long.assignment,
            kinds=kinds,
            coders=coders,
            models=models,
            rule_sets=rule_sets,
        )
        with progress.stage("Coding all rows") as long.table.runner.advance:
            blocks = list(long.table.visit(coding, long.table.columns, keep=True))
        self._handles = [handle for handle, _ in blocks]
        tallies = [tally for _, tally in blocks]
        patterns = np.vstack([tally.patterns for tally in tallies])
        self.patterns = np.unique(patterns, axis=0) if rule_sets else patterns
        counts = np.sum([tally.missing for tally in tallies], axis=0)
        missing = dict(zip(cells, counts.tolist(), strict=True))
        self.readings = _with_missing(long.study.readings, missing)
        checksums = np.sum([tally.checksums for tally in tallies], axis=0, dtype=np.uint64)
        levels = ascii([(name, column.levels) for name, column in cells.items()])
        self.digest = hashlib.sha256(levels.encode() + checksums.tobytes()).hexdigest()

    @property
    def masks(self) -> np.ndarray:
        """(rule sets, patterns)."""
        return np.unpackbits(self.patterns, axis=1, count=len(self.rule_sets)).T > 0

    def total(self, work: Callable[..., list[np.ndarray]], **arguments: Any) -> list[np.ndarray]:
        """The sums of the arrays that the work gives for each `Block`."""
        return self.long.table.runner.total(partial(work, **arguments), self._handles)

    def recode(self, new_codes: Mapping[int, np.ndarray]) -> None:
        """Give some columns a new code for each old one. The old blocks go a few at a time."""
        work: Callable[[Block], Block] = partial(recoded, new_codes=new_codes)
        for start in range(0, len(self._handles), 4):
            some = slice(start, start + 4)
            self._handles[some] = self.long.table.runner.changed(work, self._handles[some])


def _with_missing(readings: pd.DataFrame, missing: Mapping[str, int]) -> pd.DataFrame:
    """A column that was left out is not counted."""
    return readings.assign(missing=[missing.get(name, 0) for name in readings.column])


def in_passes(sizes: Sequence[int]) -> Iterator[slice]:
    """Runs of tables, of these sizes in bytes, that one pass can bear."""
    start = 0
    held = 0
    for place, size in enumerate(sizes):
        if held and held + size > _TABLE_BYTES:
            yield slice(start, place)
            start = place
            held = 0
        held += size
    if sizes:
        yield slice(start, None)


def check_overlaps(long: LongStudy, rule_sets: Sequence[RuleSet]) -> None:
    """Refuse rule sets that cover the rows in too many different ways for the tables of sums."""
    layout = long.layout
    most = limits.MOST_CELLS // len(layout.strata)
    if layout.n_clusters is not None:
        most = min(most, limits.MOST_CLUSTER_CELLS // layout.n_numbers)
    if 2 ** len(rule_sets) <= most:
        return
    work = partial(_patterns_in, rule_sets=rule_sets)
    found = list(long.table.visit(work, columns_read(long.study.table, rule_sets)))
    count = len(np.unique(np.vstack(found), axis=0))
    if count > most:
        raise UnservedError(f"so many groups at once (they overlap in {count:,} ways)")


def _patterns_in(
    frame: pd.DataFrame, positions: np.ndarray, rule_sets: Sequence[RuleSet]
) -> np.ndarray:
    return _patterns(Rows(frame).masks(rule_sets))[1]
