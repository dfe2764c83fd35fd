"""How treatment was allocated and rows were sampled, how the strata are made up, and the ways in
which rows may be divided."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import scipy

from ..base.arrays import means_by

# A stratum is small with fewer assignment units than this in an arm. Its variances within arms are
# then noisy. A higher limit would pool more strata, which is safe but costs degrees of freedom.
SMALL = 7
# This many small strata give enough degrees of freedom as one variance cluster each.
_MANY = 20

_BULKY = 0.1  # of the rows: more than a division can hand to one side and stay even

_Rows = TypeVar("_Rows", bound="Allocation")


class Blocks:
    """How the strata are made up.

    A *cell* is one arm of one stratum, numbered 2 x stratum + arm. An *assignment unit* is what
    was assigned as one (a row or a cluster), within one stratum.

    Attributes
    ----------
    stratum, cell, assignment_unit : (rows,), each numbered from 0.
    size : the number of strata.
    counts : (strata, 2), the assignment units in each cell.
    two_armed : (strata,), whether it has both arms.
    small : (strata,), whether an arm has fewer than SMALL assignment units.
    paired : (strata,), whether each arm has one assignment unit.
    singleton : (strata,), whether an arm has under two units, and so no variance within it.
    pooled : (strata,), whether it counts as one variance cluster, as the singleton strata do.
    crossed : whether some cluster lies in several strata.
    """

    def __init__(
        self,
        strata: np.ndarray,
        treated: np.ndarray,
        weights: np.ndarray,
        assigned: np.ndarray,
        units: np.ndarray,
    ) -> None:
        self.stratum = np.unique(strata, return_inverse=True)[1]
        self.size = int(self.stratum.max()) + 1
        self.cell = 2 * self.stratum + treated
        self._weights = weights
        self.assignment_unit, self._assignment_cell = _nested(assigned, self.cell, 2 * self.size)
        self._clustered, self._cluster_cell = _nested(units, self.cell, 2 * self.size)
        everyone = np.ones(len(strata), dtype=bool)
        self.counts = self.assignment_units_with(everyone)
        self.two_armed = self.counts.min(axis=1) > 0
        self.paired = (self.counts == 1).all(axis=1)
        self.small = self.counts.min(axis=1) < SMALL
        self.singleton = self.units_with(everyone).min(axis=1) < 2

        self.unit_in_stratum, stratum_of_unit = _nested(units, self.stratum, self.size)
        self.n_units = np.bincount(stratum_of_unit)
        self.crossed = len(stratum_of_unit) > units.max() + 1
        many = self.small.sum() >= _MANY and not self.crossed
        self.pooled = self.singleton | (self.small & many)
        squares = np.bincount(stratum_of_unit, np.bincount(self.unit_in_stratum) ** 2.0)
        self._spread = 1 / np.sqrt(squares)[self.stratum]

        # An arm of one unit enters no mean: it would be among a row's others only for some
        # assignments.
        usable = np.where((self.counts > 1) & self.two_armed[:, None], self.counts, 0)
        self._has_mean = usable.max(axis=1) > 0
        mix = usable / np.maximum(usable.sum(axis=1, keepdims=True), 1)
        self._same_arm = (mix / np.maximum(self.counts - 1, 1)).ravel()[self._assignment_cell]
        self._other_arm = (mix / np.maximum(self.counts, 1)).ravel()

    def totals(self, values: np.ndarray) -> np.ndarray:
        """(strata, 2): the sum in each cell."""
        return np.bincount(self.cell, values, 2 * self.size).reshape(-1, 2)

    def assignment_units_with(self, mask: np.ndarray) -> np.ndarray:
        """(strata, 2): how many assignment units hold a row of the mask."""
        return self._holding(self.assignment_unit, self._assignment_cell, mask)

    def units_with(self, mask: np.ndarray) -> np.ndarray:
        """(strata, 2): how many clusters, or rows without them, hold a row of the mask."""
        return self._holding(self._clustered, self._cluster_cell, mask)

    def _holding(self, label: np.ndarray, cell: np.ndarray, mask: np.ndarray) -> np.ndarray:
        return np.bincount(cell, np.bincount(label, mask) > 0, 2 * self.size).reshape(-1, 2)

    def pooled_influence(self, influence: np.ndarray, pooled: np.ndarray) -> np.ndarray:
        """Each pooled stratum's total, spread over its rows so that its units' squares add up to
        the total's square. Sums by unit then give variances and covariances by stratum."""
        whole = np.bincount(self.stratum, influence)[self.stratum] * self._spread
        return np.where(pooled[self.stratum], whole, influence)

    def leave_one_out_means(self, values: np.ndarray, otherwise: float) -> np.ndarray:
        """For each row, the mean of the other assignment units of its stratum; `otherwise` in a
        pair, or where the stratum has one arm.

        The arms are mixed in fixed shares, so its expectation is the same in either arm, and taking
        it off an outcome biases no effect.
        """
        means = means_by(self.assignment_unit, values, self._weights)
        cell = self._assignment_cell
        sums = np.bincount(cell, means, 2 * self.size)
        other_cell = cell ^ 1  # the stratum's other arm
        others = self._same_arm * (sums[cell] - means) + (self._other_arm * sums)[other_cell]
        return np.where(self._has_mean[self.stratum], others[self.assignment_unit], otherwise)

    def partners(self, values: np.ndarray) -> np.ndarray:
        """For each row of a pair, the mean of the other assignment unit."""
        means = means_by(self.cell, values, self._weights)
        other_cell = np.minimum(self.cell ^ 1, self.cell.max())
        return means[other_cell]

    def leave_one_out_transpose(self, coefficients: np.ndarray) -> np.ndarray:
        """Each row's coefficient in `coefficients @ leave_one_out_means(values)`."""
        by_unit = np.bincount(self.assignment_unit, coefficients)
        cell = self._assignment_cell
        sums = np.bincount(cell, by_unit, 2 * self.size)
        transposed = (
            self._same_arm * (sums[cell] - by_unit) + self._other_arm[cell] * sums[cell ^ 1]
        )
        per_weight = transposed / np.bincount(self.assignment_unit, self._weights)
        return per_weight[self.assignment_unit] * self._weights


def _nested(label: np.ndarray, outer: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Each row's number among the pairs (label, outer), and each such pair's outer."""
    keys, number = np.unique(label * count + outer, return_inverse=True)
    return number, keys % count


@dataclass(frozen=True)
class Allocation:
    """Who was treated, with what chance, and in which clusters and strata. Each array is (rows,).

    `propensity` is each row's chance of treatment, which is `known` if the user gave it. It
    reweights a difference in means only where `unequal` says that it varies in a way that `strata`
    do not capture. Scores from elsewhere may come without arms, and then no row is `treated`.
    """

    treated: np.ndarray
    propensity: np.ndarray
    unequal: bool = False
    weights: np.ndarray | None = None
    cluster: np.ndarray | None = None
    strata: np.ndarray | None = None
    known: bool = False
    has_arms: bool = True

    def __len__(self) -> int:
        return len(self.treated)

    def take(self: _Rows, rows: np.ndarray) -> _Rows:
        """The given rows alone."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{k: v[rows] for k, v in values.items() if isinstance(v, np.ndarray)})

    @property
    def arms(self) -> tuple[np.ndarray, ...]:
        """Masks of the treated and the controls; or, without arms, one of all rows."""
        return (self.treated, ~self.treated) if self.has_arms else (~self.treated,)

    @cached_property
    def units(self) -> np.ndarray:
        """The independent unit, a cluster or else a row, that each row belongs to, from 0 up."""
        if self.cluster is None:
            return np.arange(len(self))
        return np.unique(self.cluster, return_inverse=True)[1]

    @cached_property
    def n_units(self) -> int:
        return int(self.units.max(initial=-1)) + 1

    def of_units(self, labels: np.ndarray) -> np.ndarray:
        """(units,): each unit's label, from labels of the rows that are the same within a unit."""
        by_unit = np.empty(self.n_units, dtype=labels.dtype)
        by_unit[self.units] = labels
        return by_unit

    def holding(self, rows: np.ndarray) -> np.ndarray:
        """(units,): whether each holds any of the rows."""
        return np.bincount(self.units[rows], minlength=self.n_units) > 0

    def n_units_in(self, mask: np.ndarray) -> int:
        return int(np.count_nonzero(mask if self.cluster is None else self.holding(mask)))

    @cached_property
    def assigned(self) -> np.ndarray:
        """(rows,): the number of what treatment was assigned to. That is the row's cluster if none
        has both arms, and otherwise the row itself."""
        whole = np.isin(means_by(self.units, self.treated), (0, 1)).all()
        return self.units if whole else np.arange(len(self))

    @cached_property
    def assignment(self) -> tuple[np.ndarray, np.ndarray]:
        """(assignment units,) each: the chance of treatment, whatever the weight, and the arm."""
        treated = means_by(self.assigned, self.treated)
        if self.unequal:
            return means_by(self.assigned, self.propensity), treated == 1
        chance = np.full(len(treated), treated.mean())
        if self.blocks is not None:
            counts = self.blocks.counts
            shares = np.where(self.blocks.two_armed, counts[:, 1] / counts.sum(axis=1), chance[0])
            chance = means_by(self.assigned, shares[self.blocks.stratum])
        return chance, treated == 1

    @cached_property
    def blocks(self) -> Blocks | None:
        if self.strata is None:
            return None
        return Blocks(self.strata, self.treated, self.row_weights, self.assigned, self.units)

    @cached_property
    def variance_clusters(self) -> np.ndarray:
        """Each row's variance cluster: its pooled stratum, or else its independent unit."""
        if self.blocks is None or self.blocks.crossed:
            return self.units
        stratum = self.blocks.stratum
        return np.where(self.blocks.pooled[stratum], self.n_units + stratum, self.units)

    def by_unit(self, influence: np.ndarray) -> np.ndarray:
        """The rows' influence values, summed to one for each independent unit."""
        if self.blocks is not None:
            influence = self.blocks.pooled_influence(influence, self.blocks.pooled)
        if self.cluster is None:
            return influence
        return np.bincount(self.units, influence, self.n_units)

    def centred(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Values less their weighted mean in the row's stratum, or overall without strata."""
        if self.blocks is None:
            return values - weights @ values / (weights.sum() or 1.0)
        stratum = self.blocks.stratum
        return values - means_by(stratum, values, weights)[stratum]

    @cached_property
    def row_weights(self) -> np.ndarray:
        return np.ones(len(self)) if self.weights is None else self.weights

    @cached_property
    def arm_indicators(self) -> np.ndarray:
        """(rows, 2): 1 in the first column for a control, and in the second for a treated row."""
        return np.array([~self.treated, self.treated], dtype=float).T

    @cached_property
    def contrasts(self) -> np.ndarray:
        """(rows,): each residual's factor in a doubly robust score, which is 1 / p for the treated
        and -1 / (1 - p) for the controls."""
        return np.where(self.treated, self.inverse_chances, -self.inverse_chances)

    @cached_property
    def inverse_chances(self) -> np.ndarray:
        """One over the chance of the arm that each row got."""
        return 1 / np.where(self.treated, self.propensity, 1 - self.propensity)

    def small_strata(self, share: float) -> np.ndarray:
        """The rows of the strata that could not give each side two of each arm.

        Once one side has seen a part of such a stratum, the other side's assignment is no longer
        random. A bulky stratum is divided as long as each side gets one of each arm.
        """
        blocks = self.blocks
        if blocks is None:
            return np.zeros(len(self), dtype=bool)
        least = blocks.counts.min(axis=1) * min(share, 1 - share)
        bulky = np.bincount(blocks.stratum) > _BULKY * len(self)
        return (least < np.where(bulky, 1, 2))[blocks.stratum]

    def split_units(self, share: float) -> np.ndarray:
        """Each row's *split unit*: the rows that stay together when `share` of all are set apart.

        That is its unit, joined to all that share a small stratum with it. Where clusters across
        small strata would join too many rows, they stay apart.
        """
        units = self.units
        small = self.small_strata(share)
        if self.blocks is None or not small.any():
            return units
        size = self.n_units + self.blocks.size
        links = units[small], self.n_units + self.blocks.stratum[small]
        graph = scipy.sparse.coo_array((np.ones(small.sum()), links), shape=(size, size))
        joined = scipy.sparse.csgraph.connected_components(graph, directed=False)[1][units]
        if self.blocks.crossed:
            bulky = np.bincount(joined)[joined] > _BULKY * len(self)
            joined = np.where(bulky, size + units, joined)
        return np.unique(joined, return_inverse=True)[1]

    def draw(
        self, share: float, rng: np.random.Generator, arms: np.ndarray | None = None
    ) -> np.ndarray:
        """A mask of about `share` of the split units, in each arm or in each of several `arms`."""
        places = self._systematic_order(share, rng, arms) + rng.random() / share
        return np.floor((places + 1) * share) > np.floor(places * share)

    def held_out(self, test_size: float, seed: int, arms: np.ndarray | None = None) -> np.ndarray:
        """The mask of an analysis's held-out rows."""
        return self.draw(test_size, np.random.default_rng([seed, 0]), arms)

    def folds(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Each row's fold."""
        return self._systematic_order(1 / count, rng) % count

    def _systematic_order(
        self, share: float, rng: np.random.Generator, arms: np.ndarray | None = None
    ) -> np.ndarray:
        """The place of each row's split unit, when sorted by arm, then stratum, then at random.

        Systematic sampling along this order balances every cell, even cells of one unit, which
        scikit-learn's stratified splitters refuse. Whole strata are sorted by size.
        """
        split_unit = self.split_units(share)
        arms = self.treated if arms is None else arms
        arm = means_by(split_unit, arms)
        arm[np.bincount(split_unit, arms != arm[split_unit]) > 0] = 0.5  # it holds several arms
        stratum = np.zeros(len(arm))
        if self.strata is not None:
            stratum[split_unit] = rng.permutation(self.strata.max() + 1)[self.strata]
            whole = np.bincount(split_unit, self.small_strata(share)) > 0
            stratum[whole] = -np.bincount(split_unit)[whole]
        order = np.lexsort((rng.random(len(arm)), stratum, arm))
        return np.argsort(order)[split_unit]
