"""Dividing rows at random, by whole clusters and evenly over arms and strata."""

from __future__ import annotations

import numpy as np

from .errors import InputError
from .inference.sample import Sample

LEAST_ROWS = 10  # in each arm, on each side


def _dealing_order(sample: Sample, rng: np.random.Generator) -> np.ndarray:
    """Each row's unit's place when units are sorted by arm, then stratum, then at random.

    Dealing units out along this order balances every cell, even cells of one unit, which
    scikit-learn's stratified splitters refuse.
    """
    units = sample.units
    arm = np.round(2 * np.bincount(units, sample.treated) / np.bincount(units))
    stratum = np.zeros(sample.n_units)
    if sample.strata is not None:
        stratum[units] = rng.permutation(sample.strata.max() + 1)[sample.strata]
    order = np.lexsort((rng.random(sample.n_units), stratum, arm))
    return np.argsort(order)[units]


def draw(sample: Sample, share: float, rng: np.random.Generator) -> np.ndarray:
    """A mask of about `share` of the units."""
    places = _dealing_order(sample, rng) + rng.random() / share
    return np.floor((places + 1) * share) > np.floor(places * share)


def folds(sample: Sample, count: int, rng: np.random.Generator) -> np.ndarray:
    """Each row's fold."""
    return _dealing_order(sample, rng) % count


def check_split(sample: Sample, training: np.ndarray) -> None:
    """Refuse a split that divides a cluster, or leaves a side too small to use."""
    units = sample.units
    divided = np.intersect1d(units[training], units[~training])
    if len(divided):
        raise InputError(
            f"train puts {len(divided):,} clusters on both sides of the split, so the held-out "
            "rows "
            "are not independent of the training rows. Split whole clusters, or leave train out."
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
