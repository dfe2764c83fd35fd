"""All the blocks of a long study, and the sums over them that others ask for."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..base import progress
from ..rules import RuleSet
from ..rules.coding import Coder
from . import limits
from .blocks import Block, Coding, recoded
from .learning import RowModels
from .limits import UnservedError
from .reading import LongStudy

# Of tables that one block gives in one pass. Larger ones would save passes, but several are in
# memory at once.
_TABLE_BYTES = 2**26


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
        self.long, self.layout, self.rule_sets = long, long.layout, rule_sets
        self.doubly_robust = models is not None and models.nuisance.controls is not None
        cells = long.covariates.cells
        kinds = {name: column.take(np.arange(0)) for name, column in cells.items()}
        coding = Coding(long.roster, long.layout, long.assignment, kinds, coders, models, rule_sets)
        with progress.stage("Coding all rows") as long.table.runner.advance:
            blocks = list(long.table.visit(coding, long.table.columns, keep=True))
        self._handles, tallies = [handle for handle, _ in blocks], [tally for _, tally in blocks]
        patterns = np.vstack([tally.patterns for tally in tallies])
        self.patterns = np.unique(patterns, axis=0) if rule_sets else patterns
        clusters = self.layout.n_numbers * (self.layout.n_clusters is not None)
        if rule_sets and (
            len(self.patterns) * len(self.layout.strata) > limits.MOST_CELLS
            or len(self.patterns) * clusters > limits.MOST_CLUSTER_CELLS
        ):
            raise UnservedError(
                f"so many groups at once (they overlap in {len(self.patterns):,} ways)"
            )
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
    start, held = 0, 0
    for place, size in enumerate(sizes):
        if held and held + size > _TABLE_BYTES:
            yield slice(start, place)
            start, held = place, 0
        held += size
    if sizes:
        yield slice(start, None)
