"""One coefficient of a weighted regression, with influence values for its robust variance.

That is HC2 (MacKinnon and White 1985), or CR2 with clusters (Bell and McCaffrey 2002). statsmodels
has no CR2, and does not return the influence values, which overlapping groups need.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..base.arrays import effective_count, means_by
from ..study.sample import Sample

# From here on, t's two-sided 5% critical value is within 2.5% of the normal one, so the choice of
# degrees of freedom hardly matters.
_AMPLE_DF = 50


class Coefficient(NamedTuple):
    """The variance is the sum over units of the square of each unit's total `influence`."""

    value: float
    influence: np.ndarray  # (rows,)
    df: float


def last_coefficient(
    design: np.ndarray, response: np.ndarray, weights: np.ndarray, cluster: np.ndarray | None
) -> Coefficient:
    """The last column's coefficient, with the degrees of freedom that its precision bears."""
    one = np.zeros(len(design), dtype=np.intp)
    values, influence, dfs = last_coefficients(design, response, weights, cluster, one)
    return Coefficient(float(values[0]), influence, float(dfs[0]))


def last_coefficients(
    design: np.ndarray,
    response: np.ndarray,
    weights: np.ndarray,
    cluster: np.ndarray | None,
    block: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A separate regression in each block (numbered from 0): coefficients, influence values and df.

    The degrees of freedom are Bell and McCaffrey's (2002) with clusters, and without them the
    effective number of rows, less one. Floors such as 1e-12 only prevent a division by 0.
    """
    weighted = design * (weights / means_by(block, weights)[block])[:, None]
    bread = np.linalg.inv(_products(block, design, weighted))
    coefficients = (bread @ _products(block, weighted, response[:, None]))[:, :, 0]
    residuals = response - np.einsum("ij,ij->i", design, coefficients[block])
    if cluster is None:
        leverage = np.einsum("ij,ijk,ik->i", design, bread[block], weighted)
        loadings = np.einsum("ij,ij->i", weighted, bread[block, -1])
        loadings /= np.sqrt(np.maximum(1 - leverage, 1e-12))
        dfs = np.maximum(
            np.bincount(block, loadings**2) ** 2 / np.bincount(block, loadings**4) - 1, 1.0
        )
    else:
        loadings, dfs = _cr2(design, weighted, bread, cluster, block)
    return coefficients[:, -1], loadings * residuals, dfs


def usual_df(usual: float, effective: float) -> float:
    """The count that other software gives, unless the precision rests on too few rows for that."""
    return usual if effective >= _AMPLE_DF else min(usual, effective)


def _products(label: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """(labels, j, k): left' right over the rows of each label."""
    return np.array([[np.bincount(label, a * b) for a in left.T] for b in right.T]).T


def _cr2(
    design: np.ndarray,
    weighted: np.ndarray,
    bread: np.ndarray,
    cluster: np.ndarray,
    block: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's loading on its residual, and each block's degrees of freedom.

    CR2 multiplies cluster c's residuals by the inverse root of its block of (I - H)(I - H)'. With
    Z = [X, WX] that matrix is I + Z K Z' for one small K, so the root is found in the span of
    Z_c, at O(k^3) a cluster whatever its size.
    """
    keys, cluster = np.unique(cluster * len(bread) + block, return_inverse=True)
    block_of_cluster = keys % len(bread)
    z = np.hstack([design, weighted])
    meat = bread @ _products(block, weighted, weighted) @ bread
    core = np.block([[meat, -bread], [-bread, np.zeros_like(bread)]])
    gram = _products(cluster, z, z)
    root, inverse_root = _powers(gram, 0.5, -0.5)
    [correction] = _powers(np.eye(z.shape[1]) + root @ core[block_of_cluster] @ root, -0.5)
    picked = np.hstack([np.zeros_like(bread[:, -1]), bread[:, -1]])[block_of_cluster, :, None]
    combination = (inverse_root @ correction @ root @ picked)[:, :, 0]
    loadings = np.einsum("ij,ij->i", z, combination[cluster])

    squared_loadings = np.bincount(cluster, loadings**2)
    projected = np.einsum("cij,cj->ci", gram, combination)
    shared = np.einsum("ci,cij,cj->c", projected, core[block_of_cluster], projected)
    between = core @ _products(block_of_cluster, projected, projected)
    squares = np.bincount(
        block_of_cluster, squared_loadings * (squared_loadings + 2 * shared)
    ) + np.einsum("bij,bji->b", between, between)
    return loadings, np.maximum(
        np.bincount(block_of_cluster, squared_loadings + shared) ** 2 / np.maximum(squares, 1e-300),
        1.0,
    )


def _powers(matrices: np.ndarray, *exponents: float) -> list[np.ndarray]:
    """Powers of symmetric matrices, taken on the eigenvalues that are not rounding error."""
    values, vectors = np.linalg.eigh(matrices)
    real = values > 1e-12 * values[:, -1:]
    safe = np.where(real, values, 1.0)
    return [(vectors * (real * safe**e)[:, None]) @ vectors.transpose(0, 2, 1) for e in exponents]


def satterthwaite(variances: np.ndarray, dfs: np.ndarray) -> float:
    """The degrees of freedom of a sum of independent variance estimates.

    They are (sum of v)^2 / sum of (v^2 / df), from Satterthwaite (1946).
    """
    return float(satterthwaite_by_row(variances[None], dfs[None])[0])


def satterthwaite_by_row(variances: np.ndarray, dfs: np.ndarray) -> np.ndarray:
    variances = np.where(variances.any(axis=1, keepdims=True), variances, 1.0)
    return 1 / np.sum((variances / variances.sum(axis=1, keepdims=True)) ** 2 / dfs, axis=1)


def _distinct(units: np.ndarray) -> int:
    return int(np.count_nonzero(np.bincount(units)))


def mean_score(sample: Sample, rows: np.ndarray | slice, scores: np.ndarray) -> Coefficient:
    """The weighted mean score, with the CR1 sandwich over G variance clusters.

    A row's influence value is its share of the weight x (score - mean) x sqrt(G / (G - 1)). The
    degrees of freedom are the effective number of variance clusters, less one.
    """
    scores = scores[rows]
    weights = sample.row_weights[rows]
    clusters = sample.variance_clusters[rows]
    shares = weights / weights.sum()
    value = float(np.sum(shares * scores))
    count = max(_distinct(clusters), 2)
    influence = shares * (scores - value) * np.sqrt(count / (count - 1))
    return Coefficient(
        value, influence, max(effective_count(np.bincount(clusters, shares)) - 1, 1.0)
    )
