"""The loops that a panel spends most of its time in. `cells.py` explains the arrays."""

from __future__ import annotations

import numpy as np

from ...base.compiling import kernel

_BLOCK = 512  # units whose periods and cohorts all stay in the processor's cache


@kernel
def add_loadings(
    coefficients: np.ndarray, by_cohort: np.ndarray, by_period: np.ndarray, loadings: np.ndarray
) -> None:
    """The loadings of `add_influence` alone."""
    for first in range(0, len(loadings), _BLOCK):
        last = first + _BLOCK
        weights = loadings[first:last]
        for k in range(coefficients.shape[0]):
            of_cohort = by_cohort[k, first:last]
            for t in range(coefficients.shape[1]):
                coefficient = coefficients[k, t]
                of_period = by_period[t, first:last]
                for i in range(len(weights) if coefficient else 0):
                    weights[i] += coefficient * of_period[i] * of_cohort[i]


@kernel
def add_influence(
    coefficients: np.ndarray,
    means: np.ndarray,
    by_cohort: np.ndarray,
    by_period: np.ndarray,
    later: np.ndarray,
    earlier: np.ndarray,
    influence: np.ndarray,
    loadings: np.ndarray,
) -> None:
    """Over the cells, adds coefficient x weight x (change - mean) to each unit's `influence`, and
    coefficient x weight to its loading. It costs O(units x cells with a coefficient)."""
    for first in range(0, len(influence), _BLOCK):
        last = first + _BLOCK
        sums = influence[first:last]
        weights = loadings[first:last]
        for k in range(coefficients.shape[0]):
            of_cohort = by_cohort[k, first:last]
            before = earlier[k, first:last]
            for t in range(coefficients.shape[1]):
                coefficient = coefficients[k, t]
                mean = means[k, t]
                if coefficient == 0:
                    continue
                of_period = by_period[t, first:last]
                after = later[t, first:last]
                for i in range(len(sums)):
                    weight = coefficient * of_period[i]
                    gap = coefficient * after[i] - mean * weight
                    sums[i] += of_cohort[i] * gap - weight * before[i]
                    weights[i] += of_cohort[i] * weight
