"""How treatment was assigned and rows were sampled, and the ways in which they may be divided."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TypeVar

import numpy as np
import scipy

from ..base.arrays import means_by
from .blocks import Blocks

_BULKY = 0.1  # of the rows: more than a division can hand to one side and stay even

_Rows = TypeVar("_Rows", bound="Design")


@dataclass(frozen=True)
class Design:
    """One entry a row in each array.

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
        """Each unit's label, from labels of the rows that are the same within a unit."""
        by_unit = np.empty(self.n_units, dtype=labels.dtype)
        by_unit[self.units] = labels
        return by_unit

    def holding(self, rows: np.ndarray) -> np.ndarray:
        """Which units hold any of the rows."""
        return np.bincount(self.units[rows], minlength=self.n_units) > 0

    def n_units_in(self, mask: np.ndarray) -> int:
        return int(np.count_nonzero(mask if self.cluster is None else self.holding(mask)))

    @cached_property
    def assigned(self) -> np.ndarray:
        """What treatment was assigned to: the clusters if none has both arms, or else the rows."""
        whole = np.isin(means_by(self.units, self.treated), (0, 1)).all()
        return self.units if whole else np.arange(len(self))

    @cached_property
    def assignment(self) -> tuple[np.ndarray, np.ndarray]:
        """For each of `assigned`: its chance of treatment, whatever its weight, and its arm."""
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
        return (
            influence if self.cluster is None else np.bincount(self.units, influence, self.n_units)
        )

    def centred(self, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Values less their weighted mean in the row's stratum, or overall without strata."""
        stratum = np.zeros(len(self), dtype=int) if self.blocks is None else self.blocks.stratum
        return values - means_by(stratum, values, weights)[stratum]

    @cached_property
    def row_weights(self) -> np.ndarray:
        return np.ones(len(self)) if self.weights is None else self.weights

    @cached_property
    def inverse_chances(self) -> np.ndarray:
        """One over the chance of the arm that each row got."""
        return 1 / np.where(self.treated, self.propensity, 1 - self.propensity)

    def small_strata(self, share: float) -> np.ndarray:
        """The rows of the strata that could not give each side two of each arm.

        Once one side has seen a part of such a stratum, the other side's assignment is no longer
        random. A bulky stratum is divided as long as each side gets one of each arm.
        """
        if (blocks := self.blocks) is None:
            return np.zeros(len(self), dtype=bool)
        least = blocks.counts.min(axis=1) * min(share, 1 - share)
        bulky = np.bincount(blocks.stratum) > _BULKY * len(self)
        return (least < np.where(bulky, 1, 2))[blocks.stratum]

    def split_units(self, share: float) -> np.ndarray:
        """Each row's *split unit*: the rows that stay together when `share` of all are set apart.

        That is its unit, joined to all that share a small stratum with it. Where clusters across
        small strata would join too many rows, they stay apart.
        """
        units, small = self.units, self.small_strata(share)
        if self.blocks is None or not small.any():
            return units
        size = self.n_units + self.blocks.size
        links = units[small], self.n_units + self.blocks.stratum[small]
        graph = scipy.sparse.coo_array((np.ones(small.sum()), links), shape=(size, size))
        joined = scipy.sparse.csgraph.connected_components(graph, directed=False)[1][units]
        if self.blocks.crossed:
            joined = np.where(
                np.bincount(joined)[joined] > _BULKY * len(self), size + units, joined
            )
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
