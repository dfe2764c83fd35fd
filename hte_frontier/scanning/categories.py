"""Categories with many levels: whether the levels' effects differ, and their best sets."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..base.arrays import distinct_values, means_by, ratio_or_zero
from ..inference.scores import SCORE, Scores
from ..rules.cells import Cells, Columns
from .space import RuleSpace, size_weight
from .sums import Aggregator

_LEAST_LEVELS = 4  # with fewer, = and != name every set
_SET_CELLS = 4e6  # at once, which bounds the memory


def level_means(covariates: Columns, scores: Scores) -> dict[str, np.ndarray]:
    """For each unordered category that has sets, its levels' mean scores.

    The set that explains most holds the levels above some cut in this order (Fisher 1958).
    """
    means = {}
    for name, cells in covariates.cells.items():
        if has_sets(cells):
            level = np.nan_to_num(cells.values, nan=len(cells.levels)).astype(np.intp)
            means[name] = means_by(level, scores.values / scores.weights, scores.weights)
    return means


def has_sets(cells: Cells) -> bool:
    unordered = cells.kind == "category" and not cells.ordered
    return unordered and len(distinct_values(cells.values)) >= _LEAST_LEVELS


@dataclass(frozen=True)
class Category:
    """`chi_square` has the observed value first, and then its null draws. `best_set` is each
    draw's greatest size weight x exp(t^2 / 2) over the sets of levels."""

    column: int
    n_levels: int
    shares: np.ndarray  # by code, as are the means
    means: np.ndarray
    chi_square: np.ndarray
    best_set: np.ndarray

    @classmethod
    def of(cls, column: int, aggregator: Aggregator, space: RuleSpace) -> Category:
        """A missing cell counts as one more level."""
        sums = aggregator.level_sums(column)
        found = aggregator.statistics(sums)
        present = found.share > 0
        share = found.share[present]
        by_bin = sums.for_draws[present].astype(float)
        draws = by_bin @ aggregator.bootstrap.multipliers
        # The pooled variances only weight the levels. The draws have the robust ones.
        raised = np.sqrt(
            aggregator.variances.robust_variance(np.ones(len(share)), sums.totals[present])
        )
        weights = (1 - share) / np.where(found.pooled > 0, found.pooled, np.inf)[present]
        scores = np.column_stack([found.score[present], raised[:, None] * draws])
        return cls(
            column=column,
            n_levels=len(share),
            shares=found.share,
            means=ratio_or_zero(sums.totals[:, SCORE], found.share),
            chi_square=weights @ scores**2,
            best_set=_best_sets(draws, by_bin @ by_bin.T, share, space.least_share),
        )

    @property
    def shrinkage(self) -> float:
        """The share of noise in the levels' spread, by James and Stein's (1961) rule.

        It is (levels - 3) / chi-square, and at most 1.
        """
        return float(min((self.n_levels - 3) / max(self.chi_square[0], 1e-9), 1.0))


def _best_sets(
    draws: np.ndarray, covariance: np.ndarray, share: np.ndarray, least: float
) -> np.ndarray:
    """Each draw orders the levels afresh, as the observed scores did. O(draws x levels^2)."""
    best = []
    step = max(int(_SET_CELLS / covariance.size), 1)
    for start in range(0, draws.shape[1], step):
        sums = draws[:, start : start + step].T
        order = np.argsort(sums / share, axis=1)
        ordered = covariance[order[:, :, None], order[:, None, :]]
        added = 2 * np.tril(ordered).sum(axis=2) - np.diagonal(ordered, axis1=1, axis2=2)
        variance = added.cumsum(axis=1)
        shares = share[order].cumsum(axis=1)
        usable = (np.minimum(shares, 1 - shares) >= least) & (variance > 1e-9 * covariance.max())
        squares = np.take_along_axis(sums, order, axis=1).cumsum(axis=1) ** 2
        squares /= np.where(usable, variance, np.inf)
        best.append(np.max(usable * size_weight(shares) * np.exp(squares / 2), axis=1))
    return np.concatenate(best)


def category_evidence(categories: Sequence[Category], space: RuleSpace) -> np.ndarray:
    """(categories, 1 + draws): minus the log of each chi-square test's p-value over the category's
    prior weight. The observed value comes first."""
    tails = [
        special.chdtrc(category.n_levels - 1, category.chi_square) / space.weights[category.column]
        for category in categories
    ]
    return -np.log(np.maximum(tails, 1e-300))
