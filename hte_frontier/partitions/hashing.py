"""Pseudo-random numbers that belong to a row or a label, however the table is partitioned."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..rules import dtypes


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
