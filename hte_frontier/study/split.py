"""The split into training and held-out rows: whether it can be used, which rows to test, and the
side of each row that the study had to leave out."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..base.arrays import means_by
from ..errors import InputError, warn
from ..rules.cells import read_cells
from .allocation import Allocation
from .roles import MAX_PEOPLE, RoleReader, Roles
from .sample import Sample
from .study import Study

# In each arm, on each side. It is a rule of thumb for a mean to be about normal. Two clusters in
# each are the fewest that give a variance.
LEAST_ROWS = 10
# Held-out rows in one-armed strata are dropped only if this share of all held-out rows remains.
# Otherwise too little would be left to test, and a warning has to do.
_LEAST_KEPT = 0.2


def _named_arms(allocation: Allocation) -> list[tuple[str, np.ndarray]]:
    return list(
        zip(
            ("treated ", "control ") if allocation.has_arms else ("",), allocation.arms, strict=True
        )
    )


def _counted(allocation: Allocation) -> str:
    """What the design's rows stand for."""
    details = allocation.details if isinstance(allocation, Sample) else None
    return "rows" if details is None else details.counted


def check_split(allocation: Allocation, training: np.ndarray) -> None:
    """Refuse a split that divides a cluster, or leaves a side too small to use."""
    divided = np.flatnonzero(allocation.holding(training) & allocation.holding(~training))
    if len(divided):
        raise InputError(
            f"train puts {len(divided):,} clusters on both sides of the split, so the held-out "
            "rows are not independent of the training rows. Split whole clusters, or leave train "
            "out."
        )
    for side, rows in (("training", training), ("held-out", ~training)):
        for arm, in_arm in _named_arms(allocation):
            count = np.sum(rows & in_arm)
            clusters = allocation.n_units_in(rows & in_arm)
            if count < LEAST_ROWS or clusters < 2:
                raise InputError(
                    f"The {side} side has {count} {arm}{_counted(allocation)}"
                    + (f" in {clusters} clusters" if allocation.cluster is not None else "")
                    + f"; each side needs {LEAST_ROWS} {_counted(allocation)} and 2 clusters in "
                    "each arm. Use more data or another test_size."
                )


def check_scannable(allocation: Allocation) -> None:
    """Refuse a study that is too small to scan: what a split's two sides would need. A panel's unit
    averages several periods, and half as many hold the level (see the benchmarks)."""
    noun = _counted(allocation)
    least = LEAST_ROWS if noun == "units" else 2 * LEAST_ROWS
    for arm, rows in _named_arms(allocation):
        count = rows.sum()
        clusters = allocation.n_units_in(rows)
        if count < least or clusters < 4:
            raise InputError(
                f"There are {count} {arm}{noun}"
                + (f" in {clusters} clusters" if allocation.cluster is not None else "")
                + f"; a scan needs {least} {noun} and 4 clusters in each arm."
            )


def rows_to_test(
    allocation: Allocation, training: np.ndarray, *, given: bool = False
) -> np.ndarray:
    """The held-out rows, less those of a stratum whose other arm is all in training.

    The training rows fix such a row's arm and mirror its noise. A user's `given` split can divide
    strata, and so can one that must keep clusters whole across them.
    """
    held = ~training
    blocks = allocation.blocks
    if blocks is None:
        return held
    sides = blocks.totals(training), blocks.totals(held)
    alone = held & (sides[1].min(axis=1) == 0)[blocks.stratum]
    small = np.bincount(blocks.stratum, allocation.small_strata(training.mean())) > 0
    divided = (sides[0].sum(axis=1) > 0) & (sides[1].sum(axis=1) > 0)
    divided &= (sides[1].min(axis=1) == 0) | (small & given)
    if not divided.any():
        return held
    kept = held & ~alone
    enough = np.bincount(allocation.treated[kept], minlength=2).min() >= LEAST_ROWS
    dropping = enough and kept.sum() >= _LEAST_KEPT * held.sum()
    warn(_divided_strata_message(divided.sum(), alone.sum(), dropping, given))
    return kept if dropping else held


def _divided_strata_message(strata: int, alone: int, dropping: bool, given: bool) -> str:
    if not alone:
        result = "The tests lose precision."
    elif dropping:
        result = (
            f"The {alone:,} held-out rows with no one of the other arm beside them are left out of "
            "the groups' tests."
        )
    else:
        result = "Their held-out rows mirror the training rows, so tests may reject far too often."
    cause = "To keep clusters whole, the split"
    remedy = "Merge the small strata to avoid that."
    if given:
        cause = "train"
        remedy = "Keep each stratum on one side, or leave train out."
    return f"{cause} parts {strata:,} pairs or small strata. {result} {remedy}"


def people(rows: np.ndarray) -> np.ndarray:
    """A number for each person, the same in any study of one table. `rows` ascend, and repeat
    as their frequency weights say."""
    return rows.astype(np.int64) * MAX_PEOPLE + np.arange(len(rows)) - np.searchsorted(rows, rows)


class TableLabels:
    """Numbers for clusters, strata and units that are the same in any study of one table."""

    def __init__(self, table: pd.DataFrame, roles: Roles) -> None:
        self._reader = RoleReader(table, np.arange(len(table)))
        self._roles = roles
        self._read: dict[str, np.ndarray | None] = {}  # each role's labels, for the whole table

    def of(self, role: str, rows: np.ndarray) -> np.ndarray | None:
        if role not in self._read:
            self._read[role] = self._reader.labels(getattr(self._roles, role), role, strict=False)
        labels = self._read[role]
        return None if labels is None else labels[rows]

    def units(self, rows: np.ndarray) -> np.ndarray:
        """Each row's independent unit."""
        cluster = self.of("cluster", rows)
        return people(rows) if cluster is None else cluster


class TableSplit:
    """A row without the main outcome can have another, and counts towards attrition.

    It follows `train`, or else its cluster, or else its stratum if that lies on one side. Failing
    those its side is random, at the rate of the others, so the held-out rows stay a fair sample.
    """

    def __init__(self, study: Study, roles: Roles, in_training: np.ndarray, seed: int) -> None:
        self._study = study
        self._roles = roles
        self._training = in_training
        self._seed = seed
        self._labels = TableLabels(study.table, roles)

    def units(self, rows: np.ndarray) -> np.ndarray:
        return self._labels.units(rows)

    def in_training(self, rows: np.ndarray) -> np.ndarray:
        known = self._study.rows
        random_key = self.units(rows)
        side = by_person = self._side_of(people(known), people(rows))
        if self._roles.train is not None:
            cells = read_cells(
                RoleReader(self._study.table, rows).series(self._roles.train, "train")
            )
            mark = pd.factorize(cells.values)[0]
            given = self._side_of(mark[side >= 0], mark, side[side >= 0])
            side = np.where(side < 0, given, side)
        for role in ("cluster", "strata"):
            labels = self._labels.of(role, rows)
            if labels is not None:
                known_labels = self._labels.of(role, known)
                assert known_labels is not None
                side = np.where(side < 0, self._side_of(known_labels, labels), side)
                if role == "strata":
                    random_key = np.where(np.isin(labels, known_labels), random_key, -1 - labels)
        # The 7 only sets this random stream apart from the others that use the seed.
        salt = np.random.default_rng([self._seed, 7]).integers(2**62)
        uniform = pd.util.hash_array(random_key ^ salt) / 2.0**64
        sides = np.where(side < 0, uniform < self._training.mean(), side == 1)
        if self._roles.cluster is not None and self._roles.train is None:
            # A new cluster that spans strata follows its first row.
            _, first, unit = np.unique(self.units(rows), return_index=True, return_inverse=True)
            return np.where(by_person < 0, sides[first[unit]], sides)
        return sides

    def _side_of(
        self, known: np.ndarray, wanted: np.ndarray, sides: np.ndarray | None = None
    ) -> np.ndarray:
        """1 or 0 where all `known` rows with that label lie on that side, and else -1."""
        codes, labels = pd.factorize(known)
        means = means_by(codes, self._training if sides is None else sides)
        whole = np.where(np.isin(means, (0, 1)), means, -1)
        return np.append(whole, -1)[pd.Index(labels).get_indexer(wanted)]
