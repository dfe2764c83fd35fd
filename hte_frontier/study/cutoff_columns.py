"""Which columns may define a group at a cutoff: those whose groups lie alike on both sides."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import special

from ..base.arrays import effective_count, means_by, over_pairs
from ..errors import warn
from ..rules.cells import Cells, Columns
from .design_reading import Verdict
from .local_fit import TwoSides, kernel
from .sample import Sample

# The chance of barring any covariate that does not jump. A user's own rule is refused only at the
# second figure, and at the first gets a warning.
_JUMP_P, _SURE_JUMP_P = 0.01, 1e-4
# Of a column's variance. If the running variable explains more, the column's groups lie side by
# side along it, and few of them reach the cutoff.
_EXPLAINED = 0.8
_BINS, _ROWS_A_BIN = 20, 20  # for that share, of which chance then explains about 5%
# A cluster's rows at one running value, such as a village's, are one place. With so many to a bin
# chance explains about a quarter, and so few bins still explain 94% of a straight line.
_PLACES_A_BIN, _FEWEST_BINS = 6, 4
_FEWEST_ROWS = 30  # that a level needs, for its test to be about normal
# Rows are said to share their noise if that raises a variance by this factor, at this p-value. With
# no more values than the last figure, the misfit of the curves would look the same.
_DESIGN_EFFECT, _SHARED_P, _FEWEST_VALUES = 1.3, 0.001, 12
_MOST_LEVELS = 50  # of a category; the more frequent are tested


@dataclass(frozen=True)
class CutoffScreen:
    sample: Sample

    def verdict(self, columns: Columns, *, in_given_rules: bool) -> Verdict:
        assert self.sample.positions is not None
        running, barred = self.sample.positions.running, {}
        for name, cells in columns.cells.items():
            terms = _terms(cells)
            if name == running or self._follows_running(terms):
                what = "is" if name == running else "is all but a function of"
                barred[name] = (
                    f"{what} the running variable, so its groups do not reach both sides of the "
                    "cutoff"
                )
            elif (p_value := self._jump_p_value(terms) * len(columns.cells)) < _JUMP_P:
                reason = (
                    f"jumps at the cutoff (adjusted two-sided p = {max(p_value, 1e-300):.1g}), so "
                    "its groups hold other people on each side. Treatment may have moved it, or "
                    "people may have chosen their side, which would bias every effect"
                )
                if in_given_rules and p_value >= _SURE_JUMP_P:
                    warn(f"{name!r} {reason}.")
                else:
                    barred[name] = reason
        return Verdict(barred)

    def check_clusters(self, in_roles: Collection[str]) -> None:
        """Rows that share a running value may share a place or a date, and its shocks. A one-way
        analysis of variance shows whether they do."""
        assert self.sample.positions is not None
        value, count = pd.factorize(self._distance)[0], len(self.sample)
        if (
            self.sample.cluster is not None
            or not _FEWEST_VALUES < (values := value.max() + 1) < 0.9 * count
        ):
            return
        # Under sampling weights the curves would miss the plain means, which would look shared.
        residuals = TwoSides(self._distance, self.sample.treated, np.ones(count)).residuals(
            self.sample.outcome
        )
        between = means_by(value, residuals)[value]
        within = np.sum((residuals - between) ** 2) / (count - values)
        dfs = values - 6, count - values  # the quadratics took six
        ratio = between @ between / dfs[0] / (within or np.inf)
        if ratio > _DESIGN_EFFECT and special.fdtrc(*dfs, ratio) < _SHARED_P:
            warn(
                f"Rows with the same value of {self.sample.positions.running!r} share their noise "
                f"(F = {ratio:.1f} over {values:,} values), so standard errors are too small. If "
                "they belong to one district, school or date, give that column as cluster "
                "(--cluster)."
            )

    @cached_property
    def _distance(self) -> np.ndarray:
        assert self.sample.positions is not None
        return self.sample.positions.distance

    @cached_property
    def _fit(self) -> TwoSides:
        return TwoSides(self._distance, self.sample.treated, self.sample.row_weights)

    @cached_property
    def _bin(self) -> np.ndarray:
        count = int(np.clip(len(self.sample) // _ROWS_A_BIN, 2, _BINS))
        if self.sample.cluster is not None:
            places = len(np.unique(self.sample.units + 1j * self._distance))
            count = min(count, max(places // _PLACES_A_BIN, _FEWEST_BINS))
        count = count // 4 * 4 or count  # so that a number's middle half is made of whole bins
        edges = np.quantile(self._distance, np.arange(1, count) / count)
        return 2 * np.searchsorted(edges, self._distance) + self.sample.treated

    def _follows_running(self, terms: list[np.ndarray]) -> bool:
        explained = total = 0.0
        for term in terms:
            centred = term - term.mean()
            explained += np.sum(means_by(self._bin, centred)[self._bin] ** 2)
            total += centred @ centred
        return bool(explained > _EXPLAINED * total)

    @cached_property
    def _inflated_loadings(self) -> np.ndarray:
        return self._fit.loadings * self._fit.inflation(self.sample.units)

    @cached_property
    def _df(self) -> float:
        return max(effective_count(self.sample.by_unit(self._fit.loadings**2)) - 1, 1.0)

    def _jump_p_value(self, terms: list[np.ndarray]) -> float:
        """Bonferroni's, over the terms, by Student's t on the effective number of clusters."""
        t = max((abs(self._jump_t(1.0 * term)) for term in terms), default=0.0)
        return float(2 * special.stdtr(self._df, -t) * max(len(terms), 1))

    def _jump_t(self, term: np.ndarray) -> float:
        """With the larger of the robust variance, and the pooled one: that if all rows had one
        variance, and all pairs in a cluster one covariance."""
        residuals, unit, loadings = self._fit.residuals(term), self.sample.units, self._fit.loadings
        robust = np.sum(np.bincount(unit, self._inflated_loadings * residuals) ** 2)
        variance, (n_pairs, of_loadings) = self._kernel_shares @ residuals**2, self._pairs
        covariance = np.clip(over_pairs(unit, residuals) / n_pairs, 0, variance)
        pooled = variance * (loadings @ loadings) + covariance * of_loadings
        # The floor stands in for the variance of a term that the polynomials fit exactly.
        return float(loadings @ term / np.sqrt(max(robust, pooled, 1e-12)))

    @cached_property
    def _kernel_shares(self) -> np.ndarray:
        weights = kernel(self._distance)
        return weights / weights.sum()

    @cached_property
    def _pairs(self) -> tuple[float, float]:
        """Of two rows in one cluster: their number, and the sum of their loadings' products."""
        unit = self.sample.units
        n_pairs = over_pairs(unit, np.ones(len(unit)))
        return max(n_pairs, 1), max(over_pairs(unit, self._fit.loadings), 0)


def _terms(cells: Cells) -> list[np.ndarray]:
    """Each from 0 to 1: a number's ranks and whether it lies in its middle half, or a category's
    levels; and whether the cell is missing."""
    values = pd.Series(cells.values)
    if cells.kind == "category" and not cells.ordered:
        marks = [values == level for level in values.value_counts().index[:_MOST_LEVELS]]
        terms = []
    else:
        ranks = values.rank(pct=True).fillna(0.5)
        marks, terms = [ranks.between(0.25, 0.75)] * (values.nunique() > 2), [ranks]
    marks.append(values.isna())
    terms += [mark for mark in marks if _FEWEST_ROWS <= mark.sum() <= len(mark) - _FEWEST_ROWS]
    return [term.to_numpy() for term in terms]
