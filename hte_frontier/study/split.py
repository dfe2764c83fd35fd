"""The split into training and held-out rows: whether it can be used, and which rows to test."""

from __future__ import annotations

import numpy as np

from ..errors import InputError, warn
from .design import Design
from .sample import Sample

# In each arm, on each side. It is a rule of thumb for a mean to be about normal. Two clusters in
# each are the fewest that give a variance.
LEAST_ROWS = 10
# Held-out rows in one-armed strata are dropped only if this share of all held-out rows remains.
# Otherwise too little would be left to test, and a warning has to do.
_LEAST_KEPT = 0.2


def _named_arms(design: Design) -> list[tuple[str, np.ndarray]]:
    return list(
        zip(("treated ", "control ") if design.has_arms else ("",), design.arms, strict=True)
    )


def _counted(design: Design) -> str:
    """What the design's rows stand for."""
    histories = design.histories if isinstance(design, Sample) else None
    return "rows" if histories is None or histories.period is not None else "units"


def check_split(design: Design, training: np.ndarray) -> None:
    """Refuse a split that divides a cluster, or leaves a side too small to use."""
    divided = np.flatnonzero(design.holding(training) & design.holding(~training))
    if len(divided):
        raise InputError(
            f"train puts {len(divided):,} clusters on both sides of the split, so the held-out "
            "rows are not independent of the training rows. Split whole clusters, or leave train "
            "out."
        )
    for side, rows in (("training", training), ("held-out", ~training)):
        for arm, in_arm in _named_arms(design):
            count, clusters = np.sum(rows & in_arm), design.n_units_in(rows & in_arm)
            if count < LEAST_ROWS or clusters < 2:
                raise InputError(
                    f"The {side} side has {count} {arm}{_counted(design)}"
                    + (f" in {clusters} clusters" if design.cluster is not None else "")
                    + f"; each side needs {LEAST_ROWS} {_counted(design)} and 2 clusters in each "
                    "arm. Use more data or another test_size."
                )


def check_scannable(design: Design) -> None:
    """Refuse a study that is too small to scan: what a split's two sides would need. A panel's unit
    averages several periods, and half as many hold the level (see the benchmarks)."""
    noun = _counted(design)
    least = LEAST_ROWS if noun == "units" else 2 * LEAST_ROWS
    for arm, rows in _named_arms(design):
        count, clusters = rows.sum(), design.n_units_in(rows)
        if count < least or clusters < 4:
            raise InputError(
                f"There are {count} {arm}{noun}"
                + (f" in {clusters} clusters" if design.cluster is not None else "")
                + f"; a scan needs {least} {noun} and 4 clusters in each arm."
            )


def rows_to_test(design: Design, training: np.ndarray, *, given: bool = False) -> np.ndarray:
    """The held-out rows, less those of a stratum whose other arm is all in training.

    The training rows fix such a row's arm and mirror its noise. A user's `given` split can divide
    strata, and so can one that must keep clusters whole across them.
    """
    held = ~training
    if (blocks := design.blocks) is None:
        return held
    sides = blocks.totals(training), blocks.totals(held)
    alone = held & (sides[1].min(axis=1) == 0)[blocks.stratum]
    small = np.bincount(blocks.stratum, design.small_strata(training.mean())) > 0
    divided = (sides[0].sum(axis=1) > 0) & (sides[1].sum(axis=1) > 0)
    divided &= (sides[1].min(axis=1) == 0) | (small & given)
    if not divided.any():
        return held
    kept = held & ~alone
    enough = np.bincount(design.treated[kept], minlength=2).min() >= LEAST_ROWS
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
    cause, remedy = "To keep clusters whole, the split", "Merge the small strata to avoid that."
    if given:
        cause, remedy = "train", "Keep each stratum on one side, or leave train out."
    return f"{cause} parts {strata:,} pairs or small strata. {result} {remedy}"
