"""Which covariates predict the outcome. Those are the likeliest to change the effect, too."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .curves import forward_selection

_FAVOUR = 0.5  # of the scan's level, for them alone
_MOST_TERMS = 30
_ROWS = 50_000
_TYPICAL_T = 3.0  # near which a unit of t is worth this much in log odds


def column_tolls(
    features: np.ndarray, owners: Sequence[str], outcome: np.ndarray
) -> dict[str, float]:
    """For each column, how much larger a t statistic it needs than a prognostic one.

    `outcome` is net of the average effect. It would then be the same under any assignment if the
    effect did not vary, so these tolls cost no test its level.
    """
    rows = slice(None, None, len(outcome) // _ROWS + 1)
    terms, target = (own[rows] - own[rows].mean(axis=0) for own in (features, outcome))
    norms, columns = np.linalg.norm(terms, axis=0), dict.fromkeys(owners, 0.0)
    real = np.flatnonzero(norms > 1e-9)
    most = min(_MOST_TERMS, len(real), len(target) // 10)
    if not (most and target.any()):
        return columns
    slopes = forward_selection(terms[:, real] / norms[real], target / np.linalg.norm(target), most)
    if not (chosen := {owners[index] for index in real[slopes != 0]}):
        return columns
    odds = 1 + _FAVOUR / (1 - _FAVOUR) * len(columns) / len(chosen)
    return {name: 0.0 if name in chosen else float(np.log(odds)) / _TYPICAL_T for name in columns}
