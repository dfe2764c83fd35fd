"""Checks of the design's assumptions. They read covariates and treatment, never outcomes."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from ..base.arrays import distinct_values
from ..errors import InputError, warn
from ..study.departures import assigned_within_clusters, binomial_variance, departure_z
from ..study.design import Design

IMBALANCE_P = 0.001  # so that a clean trial is all but never told to doubt its randomization
_TAKEUP_GAP = 0.1  # less is more like a flaw in the randomization, unless it doubles the share
_TRIM = 0.01  # so that no row's weight passes 100
_POOR_OVERLAP = 0.05  # a row beyond it stands for twenty or more of the other arm


class Imbalance(NamedTuple):
    """The test of all features together, and each feature's z statistic: positive if it is higher
    among the treated."""

    p_value: float
    z: np.ndarray


def imbalance(design: Design, features: np.ndarray) -> Imbalance:
    """A weighted score test that treatment, less its chance, is unrelated to the features.

    It takes the better of Bonferroni's test on single features and a chi-square test on all, which
    has no power with fewer than ten clusters or rows a feature. No variance is less than the
    binomial one: a rare level that falls wholly in the larger arm has almost no robust variance.
    """
    weights = design.row_weights / design.row_weights.mean()
    sizes = np.abs(features).max(axis=0)
    contrasts = [
        design.centred(x / (s or 1), weights) for x, s in zip(features.T, sizes, strict=True)
    ]
    scores = [x * weights * (design.treated - design.propensity) for x in contrasts]
    by_unit = np.column_stack([design.by_unit(score) for score in scores])
    sums, gram = np.sum(scores, axis=1), by_unit.T @ by_unit
    floor = [binomial_variance(design, x * weights) for x in contrasts]
    np.fill_diagonal(gram, np.maximum(np.diag(gram), floor))
    varies = np.diag(gram) > 1e-20
    scale = np.sqrt(np.where(varies, np.diag(gram), np.inf))
    z = sums = sums / scale
    gram = gram / np.outer(scale, scale)
    if assigned_within_clusters(design):
        z = varies * np.array([departure_z(design, x) for x in contrasts])
    single = min(special.chdtrc(1, np.max(z**2)) * len(z), 1.0)
    values, vectors = np.linalg.eigh(gram)
    real = values > 1e-8
    if not real.any() or 10 * real.sum() > len(np.unique(design.variance_clusters)):
        return Imbalance(float(single), z)
    joint = special.chdtrc(real.sum(), np.sum((sums @ vectors[:, real]) ** 2 / values[real]))
    return Imbalance(float(min(2 * min(single, joint), 1.0)), z)


def like_takeup(design: Design, values: np.ndarray, *, ordered: bool) -> bool:
    """Whether there are two values, of which the higher is much more common among the treated.
    Unless they are `ordered`, either may be."""
    distinct, treated = distinct_values(values), design.treated
    if len(distinct) != 2 or len(np.unique(treated)) < 2:
        return False
    among_treated, among_controls = (
        np.mean(values[arm] == distinct[1]) for arm in (treated, ~treated)
    )
    gap = among_treated - among_controls
    return bool((gap if ordered else abs(gap)) >= min(_TAKEUP_GAP, among_controls))


def checked_overlap(propensity: np.ndarray) -> np.ndarray:
    """Estimated propensities, held within 1% and 99%, with a warning if overlap is poor."""
    distance = np.minimum(propensity, 1 - propensity)
    if np.mean(distance < _TRIM) > 0.5:
        raise InputError(
            "The covariates all but determine treatment, so treated and untreated rows cannot be "
            "compared. Leave out the covariate that gives treatment away, or keep only rows "
            "that could have been in either arm."
        )
    if np.mean(distance < _POOR_OVERLAP) > 0.01 or distance.min() < _TRIM:
        warn(
            f"Overlap is poor: {np.mean(distance < _POOR_OVERLAP):.1%} of rows have an estimated "
            f"propensity outside 5% to 95%, and {np.sum(distance < _TRIM):,} were clipped to 1% or "
            "99%. Intervals may be too short; consider dropping rows that had no real choice of "
            "arm."
        )
    return trimmed_chances(propensity)


def trimmed_chances(propensity: np.ndarray) -> np.ndarray:
    return propensity.clip(_TRIM, 1 - _TRIM)
