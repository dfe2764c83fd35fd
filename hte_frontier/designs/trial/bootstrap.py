"""The nonparametric bootstrap (Efron 1979), in place of the variance formulas."""

from __future__ import annotations

import numpy as np

from ...inference.calibrate import calibrate
from ...inference.estimate import Estimate, Note
from ...study.sample import Sample
from .means import arm_weights
from .strata import Stratified

# Resampling within a cell of m units shrinks the variance by (m - 1) / m.
_LEAST_CELL = 20


def bootstrapped(
    sample: Sample, masks: np.ndarray, estimates: list[Estimate], count: int, seed: int
) -> list[Estimate]:
    """The estimates with bootstrap variances, from resampling variance clusters within arms and
    strata.

    All groups share the resamples. An estimate's `influence` becomes its B centred replicates over
    sqrt(B - 1), so that inner products are the bootstrap covariances.
    """
    variance_cluster = np.unique(sample.variance_clusters, return_inverse=True)[1]
    rng = np.random.default_rng(seed)
    cells = _cells(sample, variance_cluster)
    sizes = np.bincount(cells)
    starts = np.cumsum(sizes) - sizes
    members = np.argsort(cells, kind="stable")
    groups = {
        i: _Resampler(sample, masks[i])
        for i, found in enumerate(estimates)
        if found.influence is not None
    }
    draws = np.empty((len(estimates), count))
    for replicate in range(count):
        resample = members[starts[cells] + rng.integers(sizes[cells])]
        multipliers = np.bincount(resample, minlength=len(cells))[variance_cluster]
        for i, group in groups.items():
            draws[i, replicate] = group.value(multipliers)
    results = list(estimates)
    for i in groups:
        valid = np.isfinite(draws[i])
        deviations = np.where(valid, draws[i] - draws[i, valid].mean(), 0) / np.sqrt(
            valid.sum() - 1
        )
        found = estimates[i]
        notes = tuple(note for note in found.notes if note is not Note.FLOORED)
        if not valid.all():
            notes += ("resamples with an empty arm were left out",)
        resampled = Estimate.of(found.value, deviations, found.df, notes=notes, terms=found.terms)
        results[i] = calibrate(resampled)
    return results


def _cells(sample: Sample, units: np.ndarray) -> np.ndarray:
    """For each unit, its arm and stratum, where units have just one and no cell is small."""
    cells = np.zeros(units.max() + 1, dtype=np.int64)
    for labels in (sample.treated, sample.strata) if sample.scores is None else ():
        if labels is not None:
            of_unit = np.empty_like(cells)
            of_unit[units] = labels
            finer = np.unique(cells * (of_unit.max() + 1) + of_unit, return_inverse=True)[1]
            if (of_unit[units] == labels).all() and np.bincount(finer).min() >= _LEAST_CELL:
                cells = finer
    return cells


class _Resampler:
    """A group's point estimate in a resample. Models and stratum means are not refitted."""

    def __init__(self, sample: Sample, mask: np.ndarray) -> None:
        self._rows = np.flatnonzero(mask)
        blocks = sample.blocks
        self._arm = sample.treated[mask].astype(np.intp)
        self._signs = np.array([-1.0, 1.0])
        self._fit_influence: np.ndarray | None = None
        if sample.scores is not None:
            values = sample.scores
            weights = sample.row_weights
            self._arm = 0 * self._arm
            self._signs = np.ones(1)
        elif blocks is None:
            values = sample.response
            weights = arm_weights(sample)
        else:
            stratified = Stratified(sample, blocks, mask)
            values = stratified.bootstrap_outcomes()
            weights = stratified.weights
            self._fit_influence = (
                stratified.fit_influence if stratified.fit_influence.any() else None
            )
        self._values = values[mask]
        self._weights = weights[mask]

    def value(self, multipliers: np.ndarray) -> float:
        """The estimate with each row's weight multiplied by its count in the resample."""
        weights = self._weights * multipliers[self._rows]
        with np.errstate(invalid="ignore"):
            means = np.bincount(self._arm, weights * self._values) / np.bincount(self._arm, weights)
        return float(
            means @ self._signs
            + (0 if self._fit_influence is None else multipliers @ self._fit_influence)
        )
