"""Covariates that give away the treatment or the outcome, and so cannot be baseline values."""

from __future__ import annotations

import numpy as np
import pandas as pd

from .errors import InputError, warn
from .frames import listing
from .rules.cells import read_cells

_ROWS = 50_000  # enough to see a leak
_CERTAIN = 1 - 1e-9


def check_leaks(covariates: pd.DataFrame, outcome: np.ndarray, treated: np.ndarray) -> None:
    """Refuse a covariate that determines either, and warn of one that comes close.

    Give it training rows only: held-out outcomes decide nothing.
    """
    rows = slice(None, None, len(outcome) // _ROWS + 1)
    cells = {name: read_cells(covariates[name].iloc[rows]).values for name in covariates.columns}
    for what, target, suspect in (("treatment", treated, 0.3), ("outcome", outcome, 0.95)):
        explained = {name: _explained(x, target[rows].astype(float)) for name, x in cells.items()}
        if certain := [name for name, share in explained.items() if share > _CERTAIN]:
            raise InputError(
                f"The {what} can be read off {listing(certain)}, which therefore cannot be "
                "a baseline covariate. Leave it out of the covariates."
            )
        if close := [name for name, share in explained.items() if share > suspect]:
            warn(
                f"{listing(close)} nearly gives away the {what} (it explains "
                f"{max(explained[name] for name in close):.0%} of its variance). If it was "
                "measured "
                "after assignment, leave it out: groups defined by it have no causal meaning."
            )


def _explained(values: np.ndarray, target: np.ndarray) -> float:
    """The share of the target's variance explained by the values' levels, or by their ranks."""
    if np.ptp(target) == 0:
        return 0.0
    centred = target - target.mean()
    levels, codes = np.unique(values, return_inverse=True)  # missing cells are one level
    if len(levels) * 20 <= len(values):
        return float(
            np.sum(np.bincount(codes, centred) ** 2 / np.bincount(codes)) / (centred @ centred)
        )
    present = ~np.isnan(values)
    if present.sum() < 20 or np.ptp(target[present]) == 0 or np.ptp(codes[present]) == 0:
        return float(np.corrcoef(present, target)[0, 1] ** 2) if 0 < present.mean() < 1 else 0.0
    sides = np.unique(target[present])
    if len(sides) == 2:
        low, high = (values[present & (target == side)] for side in sides)
        if min(len(low), len(high)) >= 20 and (low.max() < high.min() or high.max() < low.min()):
            return 1.0
    ranks = np.unique(target[present], return_inverse=True)[1]
    return float(np.corrcoef(codes[present], ranks)[0, 1] ** 2)
