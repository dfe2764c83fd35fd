"""The first look at a long table: a random sample, and the rows that show each column's values. Its
random numbers belong to a row or a label, however the table is partitioned."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..rules import RuleSet, dtypes
from ..rules.conditions import MAX_LEVELS
from ..rules.matching import Rows
from ..study.further_roles import report_where
from . import limits
from .runners import Runner
from .sources import TableSource, joined

# Of a number, so many distinct values show whether it has only two, and a filled-in mean.
_FEW_VALUES = 6
_HEAD = 1_000  # rows, which are nearly always enough to find those


class Surveyed(NamedTuple):
    """`table` has the rows at `positions`: those that are `sampled`, and those that only show a
    value. If the rows are few, all of them are sampled."""

    table: pd.DataFrame
    positions: np.ndarray
    sampled: np.ndarray
    whole: bool


@dataclass(frozen=True)
class _Visit:
    """Gives the work a batch's rows that meet `where`, and their positions in the whole table."""

    work: Callable[[pd.DataFrame, np.ndarray], Any]
    where: RuleSet | None

    def __call__(self, frames: list[pd.DataFrame], start: int) -> Any:
        frame = joined(frames)
        if self.where is None:
            return self.work(frame, start + np.arange(len(frame)))
        kept = np.flatnonzero(Rows(frame).covered(self.where))
        return self.work(frame.iloc[kept].reset_index(drop=True), start + kept)


class LongTable:
    """Passes over the rows that meet `where`, which reads `where_columns`. `columns` are all that
    will be used."""

    def __init__(
        self,
        source: TableSource,
        runner: Runner,
        columns: Sequence[str],
        where: RuleSet | None,
        where_columns: Sequence[str],
    ) -> None:
        self.runner = runner
        self.columns = list(dict.fromkeys([*columns, *where_columns]))
        self._source = source
        self._where = where
        self._where_columns = where_columns
        self._batches, self._n_rows = source.batches(self.columns, runner)

    def visit(
        self,
        work: Callable[[pd.DataFrame, np.ndarray], Any],
        columns: Sequence[str],
        *,
        keep: bool = False,
    ) -> Iterator[Any]:
        """The work's result for each batch. Only these columns are loaded."""
        names = [name for name in self.columns if name in {*columns, *self._where_columns}]
        tasks = ((self._source.loader(batch.pieces, names), batch.start) for batch in self._batches)
        return self.runner.loading(_Visit(work, self._where), tasks, len(self._batches), keep=keep)

    def surveyed(
        self, read: Collection[str], as_labels: Collection[str], most_at_once: int
    ) -> Surveyed:
        """The table shows the extremes of the columns that are `read`, and every value of those
        that hold labels, or are taken `as_labels`."""
        count = self._n_rows
        if self._where is not None:
            count = sum(self.visit(_counted, self.columns[:1]))
            report_where(self._where, count, self._n_rows)
        chance = 1.0 if count <= most_at_once else limits.SAMPLE / count
        work = partial(_surveyed, chance=chance, read=list(read), as_labels=list(as_labels))
        frames, places = zip(*self.visit(work, self.columns), strict=True)
        # Of the rows that show a value, only the whole table's first stay.
        table, positions = work(joined(list(frames)), np.concatenate(places))
        table = self._source.with_unused(table, positions)
        return Surveyed(table, positions, is_sampled(positions, chance), chance == 1)


def _counted(frame: pd.DataFrame, positions: np.ndarray) -> int:
    return len(positions)


def _surveyed(
    frame: pd.DataFrame, positions: np.ndarray, chance: float, read: list[str], as_labels: list[str]
) -> tuple[pd.DataFrame, np.ndarray]:
    kept = is_sampled(positions, chance)
    for name in read if not kept.all() else ():
        kept[_showing(frame[name], name in as_labels)] = True
    return frame[kept].copy(), positions[kept]


def _showing(column: pd.Series, as_labels: bool) -> list[int]:
    """The first rows with a missing cell, with the least and greatest value, and with each of the
    first distinct values. These are the same rows whether batches are taken together or apart."""
    missing = column.isna().to_numpy()
    ordered = column.dtype.kind in "iufbmM"
    if missing.all():
        return [0]
    rows = [int(missing.argmax())] if missing.any() else []
    rows += [int(column.argmin()), int(column.argmax())] if ordered else []
    most = _FEW_VALUES if ordered and not as_labels else MAX_LEVELS + 2
    for part in (column.iloc[:_HEAD], column):
        hashable = part.astype(str).where(part.notna()) if part.dtype == object else part
        firsts = np.flatnonzero(~hashable.duplicated().to_numpy())
        if len(firsts) >= most:
            break
    return [*rows, *firsts[:most]]


def mixed(keys: np.ndarray, stream: int) -> np.ndarray:
    """64 random bits for each whole number. Streams are independent of each other."""
    offset = pd.util.hash_array(np.array([stream + 1], dtype=np.uint64))
    return pd.util.hash_array(keys.astype(np.uint64) + offset)


def is_sampled(positions: np.ndarray, chance: float) -> np.ndarray:
    return mixed(positions, 0) >> np.uint64(11) < chance * 2.0**53


def label_keys(columns: Sequence[pd.Series]) -> np.ndarray:
    """For each row, 64 bits that stand for its labels in these columns."""
    keys = np.zeros(len(columns[0]), dtype=np.uint64)
    for column in columns:
        codes, labels = pd.factorize(dtypes.without_arrow(column))
        keys = mixed(keys, 1) ^ np.append(_hashed(np.asarray(labels)), np.uint64(0))[codes]
    return mixed(keys, 1)


def _hashed(labels: np.ndarray) -> np.ndarray:
    """A whole number is the same label in any type, as a missing cell can make one batch floats."""
    if labels.dtype == object:
        labels = pd.Series(labels).infer_objects().to_numpy()
    if labels.dtype.kind in "iub":
        return mixed(labels.astype(np.int64), 2)
    if labels.dtype.kind == "f":
        whole = (labels == np.round(labels)) & (np.abs(labels) < 2.0**63)
        as_whole = mixed(np.where(whole, labels, 0).astype(np.int64), 2)
        return np.where(whole, as_whole, pd.util.hash_array(labels.astype(float)))
    if labels.dtype.kind in "mM":
        return pd.util.hash_array(labels.astype(f"{labels.dtype.kind}8[us]"))
    return pd.util.hash_array(labels.astype(str).astype(object), categorize=False)
