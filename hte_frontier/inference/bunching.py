"""The jump in the running variable's density at a cutoff, after McCrary (2008).

A quadratic is fitted on each side to the heights of a histogram. The jump is given as a fraction of
the two limits' mean, so that groups of any size can be compared.
"""

from __future__ import annotations

import numpy as np

from ..base.arrays import effective_count
from ..study.local_fit import TwoSides
from ..study.sample import Sample
from .estimators import Estimate

_BINS = 50  # on a side; the estimate hardly changes past a few dozen
# With this many rows to a value, values on a grid serve as the bins, which would otherwise hold
# uneven numbers of them.
_ROWS_A_VALUE = 5
# On a grid this share of the gaps is the usual one, as between working days, or at most twice its
# neighbour, as between scaled scores. Of gaps between random points, a third are.
_EVEN_GAPS = 0.7
# Sorting disturbs a few bins, so the largest tenth of their squared errors is left out. The rest
# have this mean if they are normal.
_KEPT, _MEAN_OF_KEPT = 0.9, 0.623
_FEWEST_BINS = 10  # on a side; sorting would disturb most of fewer, and so hide itself
_OVERDISPERSED = 2.0  # from here the variance rests mostly on the bins, and so do its df
_FEWEST_ROWS = 40  # near the cutoff, for a count to be about normal


def density_jump(sample: Sample, mask: np.ndarray) -> Estimate:
    """The density on the treated side less that on the other, within the bandwidth."""
    assert sample.positions is not None
    distance = sample.positions.distance
    near = np.abs(distance) < 1
    if np.count_nonzero(mask & near) < _FEWEST_ROWS:
        return Estimate(np.nan, None, np.nan, (f"fewer than {_FEWEST_ROWS} rows near the cutoff",))
    bins, middles, treated, on_grid = _histogram(distance[near], sample.treated[near])
    weights, loadings = sample.row_weights * mask, np.zeros(len(sample))
    loadings[near] = TwoSides(middles, treated, np.ones(len(middles))).loadings[bins]
    loadings *= weights
    level = loadings @ np.where(sample.treated, 0.5, -0.5)
    if not level > 0:
        return Estimate(np.nan, None, np.nan, ("too few rows at the cutoff",))
    unit, dispersion, df = sample.units, 1.0, np.inf
    # Clusters that are a grid's own values say nothing of how its counts vary.
    by_value = on_grid and len(np.unique(unit[near] + 1j * bins)) == len(middles)
    if sample.cluster is None or by_value:
        unit, (dispersion, df) = np.arange(len(sample)), _dispersion(bins, treated, weights[near])
    # Counts are Poisson, so a cluster's loadings are its influence; those of the level are left
    # out, as they vanish where there is no jump.
    df = max(min(df, effective_count(np.bincount(unit, loadings**2)) - 1), 1.0)
    influence = np.sqrt(dispersion) * np.bincount(unit, loadings / level)
    return Estimate(float(loadings.sum() / level), influence, df)


def _histogram(
    distance: np.ndarray, treated: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    """Each row's bin; each bin's middle and side; and whether the bins are a grid's values."""
    values, first, place = np.unique(distance, return_index=True, return_inverse=True)
    if len(distance) >= _ROWS_A_VALUE * len(values) and _is_grid(values):
        return place, values, treated[first], True
    bins = (np.abs(distance) * _BINS).astype(np.intp) + _BINS * treated
    middles = (np.arange(_BINS) + 0.5) / _BINS
    return bins, np.tile(middles, 2), np.repeat([False, True], _BINS), False


def _is_grid(values: np.ndarray) -> bool:
    gaps = np.diff(values)
    usual = np.isclose(gaps, np.median(gaps), rtol=0.01)
    gradual = np.abs(np.diff(np.log2(gaps))) < 1.01
    return bool(max(usual.mean(), gradual.mean()) >= _EVEN_GAPS)


def _dispersion(bins: np.ndarray, treated: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """How many times Poisson's variance the counts have, and at least 1; and its degrees of
    freedom.

    A town's years, or a heap, add many rows to a bin at once. Second differences between
    neighbouring bins show that, and cancel any smooth density.
    """
    if min(treated.sum(), (~treated).sum()) < _FEWEST_BINS:
        return 1.0, np.inf
    counts, variances = (np.bincount(bins, w, len(treated)) for w in (weights, weights**2))
    squares = []
    for side in (treated, ~treated):
        expected = np.convolve(variances[side], [1, 4, 1], "valid")
        squares += [np.diff(counts[side], 2)[expected > 0] ** 2 / expected[expected > 0]]
    ordered = np.sort(np.concatenate(squares))
    if not (kept := int(_KEPT * len(ordered))):
        return 1.0, np.inf
    dispersion = max(float(ordered[:kept].mean()) / _MEAN_OF_KEPT, 1.0)
    # Each bin is in three differences.
    return dispersion, len(ordered) / 3 if dispersion > _OVERDISPERSED else np.inf
