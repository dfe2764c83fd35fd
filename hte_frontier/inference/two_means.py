"""Weighted differences in means, with their influence values."""

from __future__ import annotations

import numpy as np

from ..study.sample import Sample
from .regression import last_coefficients, satterthwaite_by_row


def differences(
    sample: Sample, rows: np.ndarray, weights: np.ndarray, block: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """In each block of `rows`: the difference in means, the rows' influence values, and its df.

    With clusters the variance is CR2, with the degrees of freedom of Bell and McCaffrey (2002).
    Without them it is HC2 (MacKinnon and White 1985), with Welch's (1947) degrees of freedom on
    each arm's effective size.
    """
    treated = sample.treated[rows]
    response = sample.response[rows]
    response = response - response.mean()
    if sample.cluster is not None:
        design = np.column_stack([np.ones(len(rows)), treated])
        return last_coefficients(design, response, weights, sample.units[rows], block)
    # That regression's HC2, in closed form: a row's leverage is its share of its arm's weight.
    cell = 2 * block + treated
    shares = weights / np.bincount(cell, weights)[cell]
    means = np.bincount(cell, shares * response)
    squares = shares**2
    # A row that is all of its arm has a leverage of 1. The floor keeps its 0 / 0 at 0.
    influence = (response - means[cell]) * shares / np.sqrt(np.maximum(1 - shares, 1e-12))
    influence *= 2 * treated - 1
    sizes = np.bincount(cell, squares) ** 2 / np.bincount(cell, squares**2)
    variances = np.bincount(cell, influence**2).reshape(-1, 2)
    dfs = satterthwaite_by_row(variances, (sizes - 1).clip(1).reshape(-1, 2))
    return means[1::2] - means[::2], influence, dfs
