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
# With this many rows to a value, the values serve as the bins, which would otherwise hold uneven
# numbers of them.
_ROWS_A_VALUE = 5
_FEWEST_ROWS = 40  # near the cutoff, for a count to be about normal


def density_jump(sample: Sample, mask: np.ndarray) -> Estimate:
    """The density on the treated side less that on the other, within the bandwidth."""
    assert sample.positions is not None
    distance = sample.positions.distance
    near = np.abs(distance) < 1
    if np.count_nonzero(mask & near) < _FEWEST_ROWS:
        return Estimate(np.nan, None, np.nan, (f"fewer than {_FEWEST_ROWS} rows near the cutoff",))
    loadings = np.zeros(len(sample))
    loadings[near] = _loadings(distance[near], sample.treated[near])
    loadings *= sample.row_weights * mask
    level = loadings @ np.where(sample.treated, 0.5, -0.5)
    if not level > 0:
        return Estimate(np.nan, None, np.nan, ("too few rows at the cutoff",))
    value = float(loadings.sum() / level)
    # Counts are Poisson, so a cluster's loadings are its influence; those of the level are left
    # out, as they vanish where there is no jump.
    df = max(effective_count(sample.by_unit(loadings**2)) - 1, 1.0)
    return Estimate(value, sample.by_unit(loadings / level), df)


def _loadings(distance: np.ndarray, treated: np.ndarray) -> np.ndarray:
    """Each row's part in the jump of the histogram."""
    values, first, place = np.unique(distance, return_index=True, return_inverse=True)
    if len(distance) >= _ROWS_A_VALUE * len(values):
        return TwoSides(values, treated[first], np.ones(len(values))).loadings[place]
    middles = (np.arange(_BINS) + 0.5) / _BINS
    sides = TwoSides(np.tile(middles, 2), np.repeat([False, True], _BINS), np.ones(2 * _BINS))
    return sides.loadings[(np.abs(distance) * _BINS).astype(np.intp) + _BINS * treated]
