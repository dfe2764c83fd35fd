"""The winner's curse: how much of a chosen group's difference from the ATE is noise."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import special

from ..inference.scores import SHARE
from ..rules.coding import Part, Rules
from .categories import Category
from .sums import Aggregator

# In standard errors around the estimate. The normal density is negligible beyond 8, and steps of
# 0.025 are fine beside its width.
_GRID = np.linspace(-8, 8, 641)


def selection_bias(t: float, critical: float) -> float:
    """In standard errors, for an estimate that is reported because its t passed `critical`.

    The corrected t is the mean of the normalized conditional likelihood (Ghosh, Zou and Wright
    2008), over true values on the side that was found. The bias is 0 far past the critical value,
    and about 60% of the estimate at it.
    """
    truths = t + _GRID[t + _GRID >= 0]
    log_likelihood = -((t - truths) ** 2) / 2 - special.log_ndtr(truths - critical)
    return max(float(t - special.softmax(log_likelihood) @ truths), 0.0)


def level_bias(rules: Rules, categories: Sequence[Category], aggregator: Aggregator) -> float:
    """In the outcome's units, the noise in the means of the levels that the rule set picks.

    However clear a set of levels is, its borderline levels are in it by luck.
    """
    used, bias = {aggregator.conditions.column[index] for rule in rules for index in rule}, 0.0
    for category in categories:
        if category.column in used:
            rest = aggregator.level_sums(category.column, Part(outside=rules)).totals[:, SHARE]
            bias += category.shrinkage * np.average(category.means, weights=category.shares - rest)
    return float(aggregator.variances.unit * bias)
