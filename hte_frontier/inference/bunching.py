"""The jump in the running variable's density at a cutoff, after McCrary (2008).

A quadratic is fitted on each side to the heights of a histogram. The jump is given as a fraction of
the two limits' mean, so that groups of any size can be compared.
"""

from __future__ import annotations

import numpy as np

from ..study.local_fit import TwoSides
from ..study.sample import Sample
from .estimators import Estimate
from .regression import effective_count

_BINS = 50  # on a side; the estimate hardly changes past a few dozen
# With this many rows to a value, values are said to repeat. If they also lie on a grid they serve
# as the bins, which would otherwise hold uneven numbers of them.
_ROWS_A_VALUE = 5
# On a grid this share of the gaps is within that fraction of the usual one, as are those between
# working days, or between months in days.
_EVEN_GAPS, _GAP_TOLERANCE = 0.7, 0.15
_FEWEST_ROWS = 40  # near the cutoff, for a count to be about normal


def density_jump(sample: Sample, mask: np.ndarray) -> Estimate:
    """The density on the treated side less that on the other, within the bandwidth."""
    assert sample.positions is not None
    distance = sample.positions.distance
    near = np.abs(distance) < 1
    if np.count_nonzero(mask & near) < _FEWEST_ROWS:
        return Estimate(np.nan, None, np.nan, (f"fewer than {_FEWEST_ROWS} rows near the cutoff",))
    loadings = np.zeros(len(sample))
    values, first, place = np.unique(distance[near], return_index=True, return_inverse=True)
    repeated, unit = near.sum() >= _ROWS_A_VALUE * len(values), sample.units
    if repeated and _is_grid(values):
        sides = TwoSides(values, sample.treated[near][first], np.ones(len(values)))
        loadings[near] = sides.loadings[place]
    else:
        loadings[near] = _binned_loadings(distance[near], sample.treated[near])
        if repeated and sample.cluster is None:  # as a town's years do, they count once
            unit = np.unique(distance, return_inverse=True)[1]
    loadings *= sample.row_weights * mask
    level = loadings @ np.where(sample.treated, 0.5, -0.5)
    if not level > 0:
        return Estimate(np.nan, None, np.nan, ("too few rows at the cutoff",))
    value = float(loadings.sum() / level)
    # Counts are Poisson, so a cluster's loadings are its influence; those of the level are left
    # out, as they vanish where there is no jump.
    df = max(effective_count(np.bincount(unit, loadings**2)) - 1, 1.0)
    return Estimate(value, np.bincount(unit, loadings / level), df)


def _is_grid(values: np.ndarray) -> bool:
    gaps = np.diff(values)
    return bool(np.mean(np.abs(gaps / np.median(gaps) - 1) < _GAP_TOLERANCE) >= _EVEN_GAPS)


def _binned_loadings(distance: np.ndarray, treated: np.ndarray) -> np.ndarray:
    """Each row's part in the jump of the histogram."""
    middles = (np.arange(_BINS) + 0.5) / _BINS
    sides = TwoSides(np.tile(middles, 2), np.repeat([False, True], _BINS), np.ones(2 * _BINS))
    return sides.loadings[(np.abs(distance) * _BINS).astype(np.intp) + _BINS * treated]
