"""Further cut points, where the effect changes between two of the usual ones."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from ..base.arrays import sampled_rows
from ..base.options import MAX_CUTS
from ..rules.cells import Columns
from ..rules.conditions import default_cuts
from ..rules.cuts import cut_points

# The chance of a needless cut, by Bonferroni over all columns and cuts. A larger one would find
# fainter changes, and give the search more noise to fit.
_TEST_SIZE = 0.02
_ROWS = 200_000  # longer data is thinned to this, which bounds the time at some cost in power


def fine_cuts(
    covariates: Columns, effects: np.ndarray, weights: np.ndarray
) -> dict[str, list[float]]:
    """For each numeric column that needs them. `effects` is a measure of each row's.

    The usual cuts cannot name the top 2% of incomes, and a cut at every percentile of every column
    would slow the search and feed it noise.
    """
    n_cuts = default_cuts(len(covariates))
    rows = sampled_rows(len(covariates), _ROWS)
    critical_value = -special.ndtri(_TEST_SIZE / 2 / (MAX_CUTS * len(covariates.cells)))
    found = {}
    for name, cells in covariates.take(rows).cells.items():
        known = np.isfinite(cells.values)
        values = cells.values[known]
        if cells.kind == "category" or len(pd.unique(values)) <= n_cuts + 1:
            continue
        usual = cut_points(values, n_cuts, cells.unit)
        fine = np.array(cut_points(values, MAX_CUTS - 1, cells.unit))
        statistics = _change_statistics(
            values, usual, fine, effects=effects[rows][known], weights=weights[rows][known]
        )
        cuts = fine[np.abs(statistics) > critical_value]
        if len(cuts):
            found[name] = cuts.tolist()
    return found


def _change_statistics(
    values: np.ndarray,
    usual: list[float],
    fine: np.ndarray,
    effects: np.ndarray,
    weights: np.ndarray,
) -> np.ndarray:
    """For each fine cut, the t statistic between its two sides, as far as the usual cuts.

    t = (mean above - mean below) / sqrt(V above + V below), where a side's V is sum (w (effect -
    ATE))^2 / (sum w)^2.
    """
    edges = np.union1d(usual, fine)
    codes = np.searchsorted(edges, values, side="right")
    ends = np.concatenate([[0], np.searchsorted(edges, usual) + 1, [len(edges) + 1]])
    middle = np.searchsorted(edges, fine) + 1
    around = np.searchsorted(ends, middle, side="right")
    effects = effects - np.average(effects, weights=weights)

    def sums_by_side(addends: np.ndarray) -> np.ndarray:
        """(2, fine cuts): below each, and above it."""
        running = np.append(0, np.cumsum(np.bincount(codes, addends, len(edges) + 1)))
        return np.diff(running[np.array([ends[around - 1], middle, ends[around]])], axis=0)

    sizes = sums_by_side(weights)
    weighted_effects = weights * effects
    both = sizes.min(axis=0) > 1e-9 * weights.sum()
    sizes = np.where(both, sizes, 1.0)
    # Squares about the ATE, not about the side's mean, so that a few rows cannot look precise.
    means = sums_by_side(weighted_effects) / sizes
    variances = sums_by_side(weighted_effects**2) / sizes**2
    std_errors = np.sqrt(np.maximum(variances.sum(axis=0), 1e-300))
    return np.where(both, (means[1] - means[0]) / std_errors, 0.0)
