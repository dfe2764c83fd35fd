"""The sums from which any group's effect and variance follow.

Rows that some rule sets treat alike form an *atom*, and every group of those is a set of atoms.
A row's *base* b is its weight, over its chance if that is stated. Its measure e is taken from the
mean of its cell, and its outcome o from the usual one, each in units of about one standard
deviation, so that sums of squares lose no digits.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..rules.coding import Rules, Spans
from .blocks import Block, CodedRows, in_passes
from .kernels import add_rows

# The sums of: 1, the weight, o, and whether o is not 0; b times (1, e, o); b^2 times the products
# of those; b^3 times (1, e, e^2, e^3); b^4; and the weight over the arm's chance, times (1, o).
ROWS, WEIGHT, OUTCOME, EVENTS, BASE, BASE_MEASURE, BASE_OUTCOME = range(7)
SQUARES = range(7, 13)
CUBES = range(13, 17)
FOURTHS, CONTROL_WEIGHT, CONTROL_OUTCOME = range(17, 20)
_SUMS = 20
_ROWS_AT_ONCE = 2**15  # whose terms then stay in the processor's cache

# Rule sets on the block's codes; or None, for those that were matched as the rows were coded.
Family = Sequence[Rules] | None


class CellTotals(NamedTuple):
    """Each table is (strata, 2), over all rows that have an outcome or, `of_response`, over all
    that were assigned, with having an outcome as the measure.

    Attributes
    ----------
    weights, weighted_sums : the sums of the weights, and of those times the measure.
    bases, means : the sum of the bases, and the measure's mean under them.
    adjusted : whether the measure is the block's, and not the outcome itself.
    by_chance : whether a base is a weight over a stated chance.
    mean_of_scores : whether an effect is the measure's mean, and not a difference between arms.
    unit, usual : the outcome's spread and its median, in the sample.
    restored : the factor that gives a cluster's residual back what its cell's mean took.
    """

    weights: np.ndarray
    weighted_sums: np.ndarray
    bases: np.ndarray
    means: np.ndarray
    of_response: bool
    adjusted: bool
    by_chance: bool
    mean_of_scores: bool
    unit: float
    usual: float
    restored: np.ndarray

    @classmethod
    def of(cls, rows: CodedRows, *, of_response: bool = False, adjusted: bool = True) -> CellTotals:
        long = rows.long
        layout = rows.layout
        outcomes = np.ones(1) if of_response else long.outcomes
        mean_of_scores = rows.doubly_robust and not of_response
        by_chance = (long.assignment.varies or rows.doubly_robust) and not mean_of_scores
        units = layout.units.clip(2)
        absorbed = layout.whole_clusters and len(units) > 1
        zeros = np.zeros(layout.counts.shape)
        empty = cls(
            weights=zeros,
            weighted_sums=zeros,
            bases=zeros,
            means=zeros,
            of_response=of_response,
            adjusted=adjusted,
            by_chance=by_chance,
            mean_of_scores=mean_of_scores,
            unit=float(outcomes.std()) or 1.0,
            usual=float(np.quantile(outcomes, 0.5, method="lower")),
            restored=np.sqrt(units / (units - absorbed)),
        )
        weights, weighted_sums, bases, sums = rows.total(_by_cell, totals=empty)
        means = np.full(bases.shape, sums.sum() / bases.sum()) if mean_of_scores else sums / bases
        return empty._replace(
            weights=weights, weighted_sums=weighted_sums, bases=bases, means=means
        )

    def columns(self, block: Block, rows: slice) -> tuple[np.ndarray, ...]:
        """Those rows' weights, bases, measures and outcomes."""
        outcome = block.outcome[rows]
        weights = block.weights[rows] if len(block.weights) else np.ones(len(outcome))
        bases = weights / block.chance[rows] if self.by_chance else weights
        if self.of_response:
            seen = 1.0 * ~np.isnan(outcome)
            return weights, bases, seen, seen
        return weights, bases, block.measure[rows] if self.adjusted else outcome, outcome

    def n_rows(self, block: Block) -> int:
        return len(block.outcome) if self.of_response else block.n_seen


def _by_cell(block: Block, totals: CellTotals) -> list[np.ndarray]:
    rows = slice(totals.n_rows(block))
    weights, bases, measure, _ = totals.columns(block, rows)
    terms = weights, weights * measure, bases, bases * measure
    sums = [np.bincount(block.cell[rows], values, totals.means.size) for values in terms]
    return [one.astype(float).reshape(-1, 2) for one in sums]  # no rows give whole numbers


class Moments(NamedTuple):
    """`masks` is (rule sets, atoms), and `by_cell` is (atoms, strata, 2, sums). With clusters,
    `by_cluster` is (atoms, clusters, 2, 3): the sums of (1, e, o), weighted up to the strata."""

    masks: np.ndarray
    by_cell: np.ndarray
    by_cluster: np.ndarray | None


def moments_of(
    rows: CodedRows, totals: CellTotals, families: Sequence[Family], spans: Spans | None = None
) -> list[Moments]:
    """In as few passes as their tables allow."""
    layout = rows.layout
    found = []
    n_clusters = 0 if layout.n_clusters is None else layout.n_numbers
    masks = [_masks(rows, family) for family in families]
    per_atom = 16 * (_SUMS * len(layout.strata) + 3 * n_clusters)
    for some in in_passes([one.shape[1] * per_atom for one in masks]):
        tables = rows.total(
            _summed,
            totals=totals,
            families=families[some],
            spans=spans,
            patterns=rows.patterns if None in families[some] else None,
            n_clusters=n_clusters,
        )
        for one, by_cell, by_cluster in zip(masks[some], tables[::2], tables[1::2], strict=True):
            clusters = by_cluster.reshape(one.shape[1], -1, 2, 3) if n_clusters else None
            found.append(Moments(one, by_cell.reshape(one.shape[1], -1, 2, _SUMS), clusters))
    return found


def _masks(rows: CodedRows, family: Family) -> np.ndarray:
    if family is None:
        return rows.masks
    return (np.arange(2 ** len(family)) >> np.arange(len(family))[:, None]) % 2 > 0


def _summed(
    block: Block,
    totals: CellTotals,
    families: Sequence[Family],
    spans: Spans,
    patterns: np.ndarray,
    n_clusters: int,
) -> list[np.ndarray]:
    n_cells = totals.means.size
    count = totals.n_rows(block)
    tables = []
    for family in families:
        n_atoms = len(patterns) if family is None else 2 ** len(family)
        tables += [np.zeros((n_atoms * n_cells, _SUMS)), np.zeros((n_atoms * 2 * n_clusters, 3))]
    if None in families:
        place = {pattern.tobytes(): atom for atom, pattern in enumerate(patterns)}
        known = np.array([place[one.tobytes()] for one in block.tally.patterns], dtype=np.int32)
    upward = np.ones(n_cells)
    if not totals.mean_of_scores:
        upward = (totals.weights.sum(axis=1, keepdims=True) / totals.bases).ravel()
    for start in range(0, count, _ROWS_AT_ONCE):
        rows = slice(start, min(start + _ROWS_AT_ONCE, count))
        cell = block.cell[rows].astype(np.int32)
        terms = _terms(block, rows, totals)
        if n_clusters:
            cluster = 2 * block.number[rows].astype(np.int32) + cell % 2
            linear = terms[:, BASE : BASE_OUTCOME + 1] * upward[cell, None]
            linear[:, 1] *= totals.restored.ravel()[cell]
        for family, by_cell, by_cluster in zip(families, tables[::2], tables[1::2], strict=True):
            atom = known[block.pattern[rows]] if family is None else np.zeros_like(cell)
            for bit, rules in enumerate(family or ()):
                atom += spans.covered(block.codes[:, rows], rules) * np.int32(1 << bit)
            add_rows(by_cell, atom * n_cells + cell, terms)
            if n_clusters:
                add_rows(by_cluster, atom * (2 * n_clusters) + cluster, linear)
    return tables


def _terms(block: Block, rows: slice, totals: CellTotals) -> np.ndarray:
    weights, b, measure, outcome = totals.columns(block, rows)
    e = (measure - totals.means.ravel()[block.cell[rows]]) / totals.unit
    o = (outcome - totals.usual) / totals.unit
    shares = (totals.weights / totals.weights.sum(axis=1, keepdims=True)).ravel()
    upward = weights / (block.chance[rows] if len(block.chance) else shares[block.cell[rows]])
    be = b * e
    bo = b * o
    bb = b * b
    products = bb, b * be, b * bo, be * be, be * bo, bo * bo
    higher = bb * b, bb * be, b * be * be, be * be * be, bb * bb
    terms = np.zeros((_SUMS, len(b)))
    columns: tuple = 1.0, weights, o, o != 0, b, be, bo, *products, *higher, upward, upward * o
    for into, column in zip(terms, columns, strict=False):
        into[:] = column
    return np.ascontiguousarray(terms.T)
