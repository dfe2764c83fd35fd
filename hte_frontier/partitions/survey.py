"""The first look at a long table: a random sample, and the rows that show each column's values."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..rules import RuleSet
from ..rules.conditions import MAX_LEVELS
from ..rules.matching import Rows
from ..study.further import report_where
from . import limits
from .hashing import is_sampled
from .runners import Runner
from .sources import Source, joined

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
        source: Source,
        runner: Runner,
        columns: Sequence[str],
        where: RuleSet | None,
        where_columns: Sequence[str],
    ) -> None:
        self.runner, self.columns = runner, list(dict.fromkeys([*columns, *where_columns]))
        self._source, self._where, self._where_columns = source, where, where_columns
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

    def surveyed(self, read: Collection[str], as_labels: Collection[str]) -> Surveyed:
        """The table shows the extremes of the columns that are `read`, and every value of those
        that hold labels, or are taken `as_labels`."""
        count = self._n_rows
        if self._where is not None:
            count = sum(self.visit(_counted, self.columns[:1]))
            report_where(self._where, count, self._n_rows)
        chance = 1.0 if count <= limits.SHORT else limits.SAMPLE / count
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
    missing, ordered = column.isna().to_numpy(), column.dtype.kind in "iufbmM"
    if missing.all():
        return [0]
    rows = [int(missing.argmax())] * bool(missing.any())
    rows += [int(column.argmin()), int(column.argmax())] if ordered else []
    most = _FEW_VALUES if ordered and not as_labels else MAX_LEVELS + 2
    for part in (column.iloc[:_HEAD], column):
        hashable = part.astype(str).where(part.notna()) if part.dtype == object else part
        if len(firsts := np.flatnonzero(~hashable.duplicated().to_numpy())) >= most:
            break
    return [*rows, *firsts[:most]]
