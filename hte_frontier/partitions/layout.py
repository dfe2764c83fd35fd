"""The strata and clusters of a long table, which may lie in any of its partitions."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from ..base.arrays import distinct_values
from ..base.frames import listing
from ..errors import InputError, warn
from ..inference.null_draws import BINS
from ..study.arms import warn_of_no_arm, warn_of_other_arms
from ..study.blocks import SMALL
from ..study.roles import ONE_ARMED_STRATA
from ..study.study import warn_of_missing_outcomes
from . import limits
from .hashing import mixed
from .limits import UnservedError
from .roster import Assigned, Roster
from .survey import LongTable

# More clusters are merged at random into so many. A merged cluster's variance is the sum of its
# parts' on average, and a standard error is off by about 1 / sqrt(2 x 4,096), which is 1%.
_MOST_CLUSTERS = 8 * BINS
_CELL_BITS = np.uint64(14)  # which hold the cell of any of `limits.MOST_STRATA` strata


@dataclass(frozen=True)
class Layout:
    """A *cell* is one arm of one stratum, numbered 2 x stratum + arm. Tables are (strata, 2), and
    count the rows that have an outcome.

    Attributes
    ----------
    strata, one_armed : the keys of the strata that are used, in order; and of those left out.
    units : the independent units in each cell: clusters, or else rows.
    clusters : the clusters' keys in order, unless they are so many as to be merged.
    whole_clusters : whether no cluster has both arms.
    """

    strata: np.ndarray
    one_armed: np.ndarray
    counts: np.ndarray
    weights: np.ndarray
    units: np.ndarray
    n_assigned: int
    n_one_armed: int
    n_clusters: int | None = None
    clusters: np.ndarray | None = None
    whole_clusters: bool = False

    @property
    def n_numbers(self) -> int:
        if self.n_clusters is None:
            return BINS
        return min(self.n_clusters, _MOST_CLUSTERS)

    def used(self, rows: Assigned) -> tuple[Assigned, np.ndarray]:
        """Less those of the strata with one arm, and with their cells. A row that lacks both its
        outcome and a known stratum is counted in the first."""
        if len(self.one_armed):
            rows = rows.take(~np.isin(rows.stratum, self.one_armed))
        stratum = pd.Index(self.strata).get_indexer(pd.Index(rows.stratum)).clip(0)
        return rows, 2 * stratum + rows.treated

    def numbered(self, rows: Assigned, positions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each row's cluster as a number below `n_numbers`, and a random sign for that cluster. A
        row without clusters is one. `positions` are those of the batch."""
        keys = (
            mixed(positions[rows.rows], 3) if rows.cluster is None else rows.cluster >> _CELL_BITS
        )
        signs = 1 - 2 * (mixed(keys, 4) >> np.uint64(63)).astype(np.int8)
        if self.clusters is None:
            return (keys % np.uint64(self.n_numbers)).astype(np.int16), signs
        return self.clusters.searchsorted(keys).clip(max=self.n_numbers - 1).astype(np.int16), signs


def read_layout(table: LongTable, roster: Roster, other_arms: list[str]) -> Layout:
    """It warns of all rows that are left out. `other_arms` are the treatment's unused labels."""
    cells, unassigned = pd.DataFrame(), np.zeros(2, dtype=int)
    for counted, left_out in table.visit(partial(_tallied, roster=roster), roster.columns):
        cells = pd.concat([cells, counted]).groupby(level=["stratum", "treated"]).sum()
        unassigned += left_out
        if len(cells) > 4 * limits.MOST_STRATA:
            break
    by_stratum = cells.unstack(fill_value=0)
    if len(by_stratum) > limits.MOST_STRATA:
        raise UnservedError(f"over {limits.MOST_STRATA:,} strata")
    assigned, counts, weights = (
        by_stratum[name].reindex(columns=[False, True], fill_value=0).to_numpy()
        for name in ("assigned", "seen", "weight")
    )
    warn_of_other_arms(unassigned[1], roster.treatment, other_arms)
    warn_of_no_arm(unassigned[0], roster.treatment)
    warn_of_missing_outcomes((assigned - counts).sum(axis=0), assigned.sum(axis=0))
    both, keys = counts.all(axis=1), by_stratum.index.to_numpy(np.uint64)
    one_armed = ~both & counts.any(axis=1)
    if not both.any():
        raise InputError(ONE_ARMED_STRATA)
    if one_armed.any():
        warn(
            f"Left out the {one_armed.sum():,} strata of {listing(roster.strata)} that hold one "
            f"arm only ({counts[one_armed].sum():,} rows). Estimates apply to the others."
        )
    tables = counts[both], weights[both], counts[both]
    sizes = int(assigned.sum()), int(counts[one_armed].sum())
    layout = Layout(keys[both], keys[one_armed], *tables, *sizes)
    if roster.cluster is not None:
        layout = _with_clusters(layout, table, roster)
    small = layout.units.min(axis=1) < SMALL
    if roster.strata and layout.counts[small].sum() > limits.MOST_IN_SMALL_STRATA * counts.sum():
        units = "rows" if roster.cluster is None else "clusters"
        raise UnservedError(f"small strata (under {SMALL} {units} in an arm)")
    return layout


def _tallied(
    frame: pd.DataFrame, positions: np.ndarray, roster: Roster
) -> tuple[pd.DataFrame, np.ndarray]:
    """By stratum and arm; and the numbers of rows with no treatment, and in other arms. This
    is the first pass over the roles, so it also checks them."""
    rows = roster.assigned(frame)
    roster.check(frame, rows.rows[rows.seen], positions)
    weights = rows.seen * (1.0 if rows.weights is None else rows.weights)
    columns = {"stratum": rows.stratum, "treated": rows.treated, "seen": rows.seen}
    table = pd.DataFrame(columns | {"assigned": 1, "weight": weights})
    blank = int(frame[roster.treatment].isna().sum())
    left_out = np.array([blank, len(frame) - len(table) - blank])
    return table.groupby(["stratum", "treated"]).sum(), left_out


def _with_clusters(layout: Layout, table: LongTable, roster: Roster) -> Layout:
    """This alone takes memory that grows with the table: 8 bytes for each cluster in each cell."""
    work = partial(_clusters_in_cells, roster=roster, layout=layout)
    pairs = np.empty(0, dtype=np.uint64)
    for found in table.visit(work, roster.columns):
        pairs = distinct_values(np.append(pairs, found))
    keys, cell = pairs >> _CELL_BITS, (pairs % (np.uint64(1) << _CELL_BITS)).astype(np.intp)
    clusters, by_arm = (
        distinct_values(keys),
        [distinct_values(keys[cell % 2 == arm]) for arm in (0, 1)],
    )
    return replace(
        layout,
        units=np.bincount(cell, minlength=layout.counts.size).reshape(-1, 2),
        n_clusters=len(clusters),
        clusters=clusters if len(clusters) <= _MOST_CLUSTERS else None,
        whole_clusters=sum(map(len, by_arm)) == len(clusters),
    )


def _clusters_in_cells(
    frame: pd.DataFrame, positions: np.ndarray, roster: Roster, layout: Layout
) -> np.ndarray:
    """Each pair as one number: the cluster's key, with the cell in its last bits."""
    rows, cell = layout.used(roster.assigned(frame))
    assert rows.cluster is not None
    return distinct_values(
        (rows.cluster >> _CELL_BITS << _CELL_BITS | cell.astype(np.uint64))[rows.seen]
    )
