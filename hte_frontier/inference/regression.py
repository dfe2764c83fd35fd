"""One coefficient of a weighted regression, with its HC2 or CR2 variance in parts.

statsmodels has no CR2, and no library returns the parts, which overlapping groups need.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np


class Coefficient(NamedTuple):
    """A unit's parts sum to its share of the error; the squares of those sums, to the variance."""

    value: float
    parts: np.ndarray  # (rows,)
    df: float


def last_coefficient(
    design: np.ndarray, response: np.ndarray, weights: np.ndarray, cluster: np.ndarray | None
) -> Coefficient:
    """The last column's coefficient. Degrees of freedom are n - k, or Bell and McCaffrey's."""
    weighted = design * (weights / weights.mean())[:, None]
    bread = np.linalg.inv(design.T @ weighted)
    coefficients = bread @ (weighted.T @ response)
    residuals = response - design @ coefficients
    if cluster is None:
        leverage = np.einsum("ij,ij->i", design @ bread, weighted)
        loadings = weighted @ bread[-1] / np.sqrt(np.maximum(1 - leverage, 1e-12))
        df = float(len(design) - design.shape[1])
    else:
        loadings, df = _cr2(design, weighted, bread, np.unique(cluster, return_inverse=True)[1])
    return Coefficient(float(coefficients[-1]), loadings * residuals, df)


def _cr2(
    design: np.ndarray, weighted: np.ndarray, bread: np.ndarray, cluster: np.ndarray
) -> tuple[np.ndarray, float]:
    """Each row's loading on its residual, and the degrees of freedom.

    CR2 multiplies cluster c's residuals by the inverse root of its block of (I - H)(I - H)'. With
    Z = [X, WX] that matrix is I + Z K Z' for one small K, so the root is found in the span of
    Z_c, at O(k^3) a cluster whatever its size.
    """
    k = design.shape[1]
    z = np.hstack([design, weighted])
    core = np.block([[bread @ weighted.T @ weighted @ bread, -bread], [-bread, np.zeros((k, k))]])
    gram = np.empty((cluster.max() + 1, 2 * k, 2 * k))
    for i, j in zip(*np.triu_indices(2 * k), strict=True):
        gram[:, i, j] = gram[:, j, i] = np.bincount(cluster, z[:, i] * z[:, j])
    root, inverse_root = _powers(gram, 0.5, -0.5)
    [correction] = _powers(np.eye(2 * k) + root @ core @ root, -0.5)
    combination = inverse_root @ correction @ root @ np.append(np.zeros(k), bread[-1])
    loadings = np.einsum("ij,ij->i", z, combination[cluster])

    own = np.bincount(cluster, loadings**2)
    projected = np.einsum("cij,cj->ci", gram, combination)
    shared = np.einsum("ci,ij,cj->c", projected, core, projected)
    between = core @ projected.T @ projected
    squares = own @ own + 2 * own @ shared + np.trace(between @ between)
    return loadings, float((own.sum() + shared.sum()) ** 2 / squares)


def _powers(matrices: np.ndarray, *exponents: float) -> list[np.ndarray]:
    """Powers of symmetric matrices, taken on the eigenvalues that are not rounding error."""
    values, vectors = np.linalg.eigh(matrices)
    real = values > 1e-12 * values[:, -1:]
    safe = np.where(real, values, 1.0)
    return [(vectors * (real * safe**e)[:, None]) @ vectors.transpose(0, 2, 1) for e in exponents]
