"""The effect in one group, under the study's design."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .regression import Coefficient, last_coefficient
from .sample import Sample

FEW_CLUSTERS = 10  # in an arm
FEW_EVENTS = 10  # in an arm
_SMALL_CELL = 10  # units of one arm in one stratum
_LOPSIDED = 0.3


@dataclass(frozen=True)
class Estimate:
    """`errors @ other.errors` is the covariance of two estimates; None where there is none."""

    value: float
    errors: np.ndarray | None
    df: float
    notes: tuple[str, ...] = ()

    @property
    def std_error(self) -> float:
        return np.nan if self.errors is None else float(np.sqrt(np.sum(self.errors**2)))


def estimate(sample: Sample, mask: np.ndarray) -> Estimate:
    """The average effect among the rows of `mask`."""
    rows = np.flatnonzero(mask)
    treated, units = sample.treated[rows], sample.units[rows]
    least = min(_distinct(units[treated]), _distinct(units[~treated]))
    if least < 2:
        if not len(rows):
            return Estimate(np.nan, None, np.nan, ("it covers no rows",))
        unit = "rows" if sample.cluster is None else "clusters"
        return Estimate(np.nan, None, np.nan, (f"fewer than 2 {unit} in an arm",))
    notes = []
    if sample.scores is not None:
        fit = _mean_score(sample.scores[rows], sample.row_weights[rows], units)
    elif sample.strata is None:
        fit = _difference(sample, rows, sample.unequal)
    elif blocks := _blocks(sample, rows):
        fit = _blocked(sample, rows, blocks)
    else:
        fit = _difference(sample, rows, True)
        notes.append("a stratum is too thin, so rows are weighted by their stratum's treated share")
    outcome = sample.outcome[rows]
    arms = outcome[treated], outcome[~treated]
    # Parts can also vanish within every cluster or stratum, leaving only rounding error.
    errors = np.bincount(units, fit.parts, sample.n_units)
    if min(map(np.ptp, arms)) == 0 or np.abs(errors).max() < 1e-12 * np.ptp(outcome) / len(rows):
        return Estimate(fit.value, None, np.nan, ("no variance in an arm",))
    if sample.cluster is not None and least < FEW_CLUSTERS:
        notes.append(f"fewer than {FEW_CLUSTERS} clusters in an arm")
    return Estimate(fit.value, errors, fit.df, (*notes, *_shape_notes(outcome, arms, fit.parts)))


def _distinct(units: np.ndarray) -> int:
    return int(np.count_nonzero(np.bincount(units)))


def _difference(sample: Sample, rows: np.ndarray, reweigh: bool) -> Coefficient:
    treated, weights = sample.treated[rows], sample.row_weights[rows]
    if reweigh:
        weights = weights * sample.inverse_chances[rows]
    design = np.column_stack([np.ones(len(rows)), treated])
    response = sample.response[rows]
    cluster = None if sample.cluster is None else sample.cluster[rows]
    fit = last_coefficient(design, response - response.mean(), weights, cluster)
    if cluster is not None or np.ptp(weights[treated]) or np.ptp(weights[~treated]):
        return fit
    variances = np.bincount(treated, fit.parts**2)
    return (
        fit._replace(df=_satterthwaite(variances, np.bincount(treated) - 1))
        if variances.any()
        else fit
    )


def _blocks(sample: Sample, rows: np.ndarray) -> list[np.ndarray]:
    """Positions in `rows` by stratum; none unless each has two units in each arm."""
    assert sample.strata is not None
    order = np.argsort(sample.strata[rows], kind="stable")
    blocks = np.split(order, np.flatnonzero(np.diff(sample.strata[rows][order])) + 1)
    for block in blocks:
        treated, units = sample.treated[rows[block]], sample.units[rows[block]]
        if min(len(np.unique(units[treated])), len(np.unique(units[~treated]))) < 2:
            return []
    return blocks


def _blocked(sample: Sample, rows: np.ndarray, blocks: list[np.ndarray]) -> Coefficient:
    if len(blocks) == 1:
        return _difference(sample, rows, sample.unequal)
    weights = sample.row_weights[rows]
    value, parts = 0.0, np.empty(len(rows))
    cells, variances, dfs = [], [], []
    for block in blocks:
        share = weights[block].sum() / weights.sum()
        fit = _difference(sample, rows[block], sample.unequal)
        value += share * fit.value
        parts[block] = share * fit.parts
        units, treated = sample.units[rows[block]], sample.treated[rows[block]]
        cells.append([len(np.unique(own)) for own in (units, units[treated], units[~treated])])
        variances.append(np.sum(np.bincount(units, parts[block]) ** 2))
        dfs.append(fit.df)
    df = _distinct(sample.units[rows]) - 2.0 * len(blocks)
    if _distinct(sample.units[rows]) < np.sum(cells, axis=0)[0]:
        df = _difference(sample, rows, True).df  # clusters span strata, so that count is too low
    elif np.min(cells) < _SMALL_CELL and any(variances):
        df = _satterthwaite(np.array(variances), np.array(dfs))  # that count is too high
    return Coefficient(value, parts, df)


def _satterthwaite(variances: np.ndarray, dfs: np.ndarray) -> float:
    """The degrees of freedom of a sum of independent variance estimates."""
    return float(1 / np.sum((variances / variances.sum()) ** 2 / dfs))


def _mean_score(scores: np.ndarray, weights: np.ndarray, units: np.ndarray) -> Coefficient:
    shares = weights / weights.sum()
    value, count = float(np.sum(shares * scores)), _distinct(units)
    effective = 1 / np.sum(np.bincount(units, shares) ** 2)
    parts = shares * (scores - value) * np.sqrt(count / (count - 1))
    return Coefficient(value, parts, max(effective - 1, 1.0))


def _shape_notes(outcome: np.ndarray, arms: tuple[np.ndarray, ...], parts: np.ndarray) -> list[str]:
    low, high = outcome.min(), outcome.max()
    if ((outcome == low) | (outcome == high)).all():
        events = min(min(np.sum(arm == low), np.sum(arm == high)) for arm in arms)
        rare = f"a rare outcome (under {FEW_EVENTS} cases in an arm), so the t test is rough"
        return [rare] if events < FEW_EVENTS else []
    standard = parts / np.sqrt(np.sum(parts**2))
    lopsided = max(np.max(standard**2), abs(np.sum(standard**3))) > _LOPSIDED
    return ["a few extreme rows drive the estimate, so the t test is rough"] if lopsided else []


def bootstrapped(
    sample: Sample, masks: np.ndarray, estimates: list[Estimate], count: int, seed: int
) -> list[Estimate]:
    """The estimates with errors from resampling units within arms and strata, alike for all."""
    rng, cells = np.random.default_rng(seed), _resampling_cells(sample)
    sizes = np.bincount(cells)
    starts, members = np.cumsum(sizes) - sizes, np.argsort(cells, kind="stable")
    groups = {
        i: _Resampler(sample, np.flatnonzero(masks[i]))
        for i, found in enumerate(estimates)
        if found.errors is not None
    }
    draws = np.empty((len(estimates), count))
    for replicate in range(count):
        drawn = members[starts[cells] + rng.integers(sizes[cells])]
        times = np.bincount(drawn, minlength=len(cells))[sample.units]
        for i, group in groups.items():
            draws[i, replicate] = group.value(times)
    results = list(estimates)
    for i in groups:
        valid = np.isfinite(draws[i])
        errors = np.where(valid, draws[i] - draws[i, valid].mean(), 0) / np.sqrt(valid.sum() - 1)
        lost = () if valid.all() else ("resamples with an empty arm were left out",)
        results[i] = replace(estimates[i], errors=errors, notes=estimates[i].notes + lost)
    return results


def _resampling_cells(sample: Sample) -> np.ndarray:
    """For each unit, its arm and stratum, where units have just one and no cell is a lone unit."""
    cells = np.zeros(sample.n_units, dtype=np.int64)
    for labels in (sample.treated, sample.strata) if sample.scores is None else ():
        if labels is not None:
            of_unit = np.empty(sample.n_units, dtype=np.int64)
            of_unit[sample.units] = labels
            finer = np.unique(cells * (of_unit.max() + 1) + of_unit, return_inverse=True)[1]
            # Resampling within a cell of m units shrinks the variance by (m - 1) / m.
            if (of_unit[sample.units] == labels).all() and np.bincount(finer).min() >= 20:
                cells = finer
    return cells


class _Resampler:
    """A group's point estimate when each row counts a given number of times."""

    def __init__(self, sample: Sample, rows: np.ndarray) -> None:
        self._rows, self._weights = rows, sample.row_weights[rows]
        self._scored = sample.scores is not None
        self._values = (sample.response if sample.scores is None else sample.scores)[rows]
        blocks = [] if sample.strata is None else _blocks(sample, rows)
        block = np.zeros(len(rows), dtype=int)
        for index, members in enumerate(blocks):
            block[members] = index
        self._cell = 2 * block + sample.treated[rows]
        reweigh = sample.unequal or (sample.strata is not None and not blocks)
        self._factors = sample.inverse_chances[rows] if reweigh else 1.0

    def value(self, times: np.ndarray) -> float:
        weights = self._weights * times[self._rows]
        with np.errstate(invalid="ignore"):
            if self._scored:
                return float(np.sum(weights * self._values) / weights.sum())
            factored = weights * self._factors
            sums = np.bincount(self._cell, factored * self._values)
            means = sums / np.bincount(self._cell, factored)
            # A stratum that lost an arm in this resample drops out of it.
            effects = means[1::2] - means[::2]
            shares = np.bincount(self._cell // 2, weights) * np.isfinite(effects)
            return float(np.nansum(shares * effects) / shares.sum())
