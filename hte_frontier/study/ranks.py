"""How closely a covariate follows the order of an outcome. Missing cells are NaN."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import special

from ..base.arrays import means_by

FEWEST_UNITS = 10  # fewer could be in one order by luck
# With so few levels, or so many units to each, chance ties a category's mean outcomes only weakly
# to its units' own.
_FEW_LEVELS, _UNITS_A_LEVEL = 10, 30


def centred_ranks(columns: np.ndarray) -> np.ndarray:
    """A missing cell gets 0."""
    ranks = pd.DataFrame(columns).rank()
    return (ranks - ranks.mean()).fillna(0.0).to_numpy()


def log_orders(values: np.ndarray) -> float:
    """The log of the number of distinct orders in which the values could be."""
    ties = np.unique(values, return_counts=True)[1]
    return float(special.gammaln(len(values) + 1) - special.gammaln(ties + 1).sum())


def unit_ranks(columns: np.ndarray) -> np.ndarray:
    """Centred, with a norm of 1, and 0 where they are missing."""
    ranks = centred_ranks(columns)
    return ranks / np.maximum(np.linalg.norm(ranks, axis=0), 1e-9)


def category_scores(codes: np.ndarray, n_levels: int, outcome: np.ndarray) -> np.ndarray:
    """The mean outcome of each unit's category. In small ones the unit is left out of that mean, or
    any category would seem to be made from the outcome."""
    category = np.nan_to_num(codes, nan=n_levels).astype(np.intp)
    means = means_by(category, outcome)[category] + 0 * codes
    if n_levels <= max(_FEW_LEVELS, len(codes) / _UNITS_A_LEVEL):
        return means
    others = np.bincount(category)[category] - 1.0
    return means + (means - outcome) / np.where(others > 0, others, np.nan)


def misfits(values: np.ndarray, outcomes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each column of outcomes: 1 less the rank correlation over the greatest that the values'
    ties allow; and the number of units that have both.

    It is 0 for any monotone function of the outcome. It is not 0 for a trait outside which the
    outcome is always 0, since that trait differs between units with the same outcome.
    """
    missing = np.isnan(values[:, None] + outcomes)
    ours = centred_ranks(values[:, None] + 0 * outcomes)
    products = np.sum(ours * centred_ranks(outcomes + 0 * values[:, None]), axis=0)
    in_order = np.sort(np.where(missing, np.nan, ours), axis=0)  # missing cells come last
    most = np.nansum(in_order * np.arange(len(values))[:, None], axis=0)
    counts = np.sum(~missing, axis=0)
    usable = (most > 0) & (counts >= FEWEST_UNITS)
    return 1 - np.abs(products) / np.where(usable, most, np.inf), counts
