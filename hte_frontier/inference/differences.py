"""Weighted differences in means, with their variance in parts."""

from __future__ import annotations

import numpy as np

from ..study.sample import Sample
from .regression import last_coefficients


def differences(
    sample: Sample, rows: np.ndarray, weights: np.ndarray, block: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In each block of `rows`: the difference, the rows' parts of its error, and its df.

    Those are Bell and McCaffrey's with clusters, and else Welch's on each arm's effective size.
    """
    treated, response = sample.treated[rows], sample.response[rows]
    response = response - response.mean()
    if sample.cluster is not None:
        design = np.column_stack([np.ones(len(rows)), treated])
        return last_coefficients(design, response, weights, sample.units[rows], block)
    # That regression's HC2, in closed form: a row's leverage is its share of its arm's weight.
    cell = 2 * block + treated
    shares = weights / np.bincount(cell, weights)[cell]
    means, squares = np.bincount(cell, shares * response), shares**2
    parts = (response - means[cell]) * shares / np.sqrt(np.maximum(1 - shares, 1e-12))
    parts *= 2 * treated - 1
    sizes = np.bincount(cell, squares) ** 2 / np.bincount(cell, squares**2)
    variances = np.bincount(cell, parts**2).reshape(-1, 2)
    dfs = _satterthwaite(variances, (sizes - 1).clip(1).reshape(-1, 2))
    return means[1::2] - means[::2], parts, dfs


def satterthwaite(variances: np.ndarray, dfs: np.ndarray) -> float:
    """The degrees of freedom of a sum of independent variance estimates."""
    return float(_satterthwaite(variances[None], dfs[None])[0])


def _satterthwaite(variances: np.ndarray, dfs: np.ndarray) -> np.ndarray:
    variances = np.where(variances.any(axis=1, keepdims=True), variances, 1.0)
    return 1 / np.sum((variances / variances.sum(axis=1, keepdims=True)) ** 2 / dfs, axis=1)
