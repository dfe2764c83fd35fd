"""Dividing rows at random: by whole clusters and small strata, evenly over arms and strata."""

from __future__ import annotations

import numpy as np
from scipy.sparse import coo_array, csgraph

from .errors import InputError, warn
from .inference.regression import means_by
from .inference.sample import Sample

LEAST_ROWS = 10  # in each arm, on each side
_LEAST_KEPT = 0.2  # of the held-out rows
_BULKY = 0.1  # of the rows: more than a division can hand to one side and stay even


def _small_strata(sample: Sample, share: float) -> np.ndarray:
    """The rows of the strata that could not give each side two of each arm.

    Once one side has seen a part of such a stratum, the other side's assignment is no longer
    random. A bulky stratum is divided as long as each side gets one of each arm.
    """
    if (blocks := sample.blocks) is None:
        return np.zeros(len(sample), dtype=bool)
    least = blocks.counts.min(axis=1) * min(share, 1 - share)
    bulky = np.bincount(blocks.stratum) > _BULKY * len(sample)
    return (least < np.where(bulky, 1, 2))[blocks.stratum]


def bundles(sample: Sample, share: float) -> np.ndarray:
    """For each row, the number of what it goes with when `share` of the rows are set apart.

    That is its unit, joined to all that share a small stratum with it. Where clusters across small
    strata would join too many rows, they stay apart.
    """
    units, small = sample.units, _small_strata(sample, share)
    if sample.blocks is None or not small.any():
        return units
    size = sample.n_units + sample.blocks.size
    links = units[small], sample.n_units + sample.blocks.stratum[small]
    graph = coo_array((np.ones(small.sum()), links), shape=(size, size))
    joined = csgraph.connected_components(graph, directed=False)[1][units]
    if sample.blocks.crossed:
        joined = np.where(np.bincount(joined)[joined] > _BULKY * len(sample), size + units, joined)
    return np.unique(joined, return_inverse=True)[1]


def _dealing_order(sample: Sample, share: float, rng: np.random.Generator) -> np.ndarray:
    """Each row's bundle's place when bundles are sorted by arm, then stratum, then at random.

    Dealing them out along this order balances every cell, even cells of one unit, which
    scikit-learn's stratified splitters refuse. Whole strata are sorted by size.
    """
    bundle = bundles(sample, share)
    treated = means_by(bundle, sample.treated)
    arm = np.where((treated > 0) & (treated < 1), 0.5, treated)
    stratum = np.zeros(len(arm))
    if sample.strata is not None:
        stratum[bundle] = rng.permutation(sample.strata.max() + 1)[sample.strata]
        whole = np.bincount(bundle, _small_strata(sample, share)) > 0
        stratum[whole] = -np.bincount(bundle)[whole]
    order = np.lexsort((rng.random(len(arm)), stratum, arm))
    return np.argsort(order)[bundle]


def draw(sample: Sample, share: float, rng: np.random.Generator) -> np.ndarray:
    """A mask of about `share` of the bundles."""
    places = _dealing_order(sample, share, rng) + rng.random() / share
    return np.floor((places + 1) * share) > np.floor(places * share)


def folds(sample: Sample, count: int, rng: np.random.Generator) -> np.ndarray:
    """Each row's fold."""
    return _dealing_order(sample, 1 / count, rng) % count


def check_split(sample: Sample, training: np.ndarray) -> None:
    """Refuse a split that divides a cluster, or leaves a side too small to use."""
    units = sample.units
    divided = np.intersect1d(units[training], units[~training])
    if len(divided):
        raise InputError(
            f"train puts {len(divided):,} clusters on both sides of the split, so the held-out "
            "rows are not independent of the training rows. Split whole clusters, or leave train "
            "out."
        )
    for side, rows in (("training", training), ("held-out", ~training)):
        for arm, in_arm in (("treated", sample.treated), ("control", ~sample.treated)):
            count, clusters = np.sum(rows & in_arm), len(np.unique(units[rows & in_arm]))
            if count < LEAST_ROWS or clusters < 2:
                raise InputError(
                    f"The {side} side has {count} {arm} rows"
                    + (f" in {clusters} clusters" if sample.cluster is not None else "")
                    + f"; each side needs {LEAST_ROWS} rows and 2 clusters in each arm. Use more "
                    "data or another test_size."
                )


def rows_to_test(sample: Sample, training: np.ndarray, *, given: bool = False) -> np.ndarray:
    """The held-out rows, less those of a stratum whose other arm is all in training.

    The training rows fix such a row's arm and mirror its noise. A user's `given` split can part
    strata, and so can one that must keep clusters whole across them.
    """
    held = ~training
    if (blocks := sample.blocks) is None:
        return held
    sides = blocks.totals(training), blocks.totals(held)
    alone = held & (sides[1].min(axis=1) == 0)[blocks.stratum]
    small = np.bincount(blocks.stratum, _small_strata(sample, training.mean())) > 0
    parted = (sides[0].sum(axis=1) > 0) & (sides[1].sum(axis=1) > 0)
    parted &= (sides[1].min(axis=1) == 0) | (small & given)
    if not parted.any():
        return held
    kept = held & ~alone
    enough = np.bincount(sample.treated[kept], minlength=2).min() >= LEAST_ROWS
    if not alone.any():
        result = "The tests lose precision."
    elif enough and kept.sum() >= _LEAST_KEPT * held.sum():
        result = (
            f"The {alone.sum():,} held-out rows with no one of the other arm beside them are left "
            "out of the groups' tests."
        )
    else:
        kept = held
        result = "Their held-out rows mirror the training rows, so tests may reject far too often."
    cause, remedy = "To keep clusters whole, the split", "Merge the small strata to avoid that."
    if given:
        cause, remedy = "train", "Keep each stratum on one side, or leave train out."
    warn(f"{cause} parts {parted.sum():,} pairs or small strata. {result} {remedy}")
    return kept
