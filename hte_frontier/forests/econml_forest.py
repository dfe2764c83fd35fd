"""econml's honest forests, with a leaf size chosen out of bag: CausalForestDML with the design's
propensity on arms, and RegressionForest on scores.

The method is the causal forest of Wager and Athey (2018), with the local centring of Athey,
Tibshirani and Wager (2019).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
from econml.dml import CausalForestDML
from econml.grf import RegressionForest
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin

from ..base.matrices import Matrix, chunks, columns_of, taken
from ..base.workers import Workers
from ..errors import InputError, library, warn
from ..learners.features import binned, side_by_side
from ..rules.cells import Columns
from .capping import Capped, capped, may_cap
from .categories import LevelEffects
from .protocol import (
    FASTER,
    ForestData,
    ForestSettings,
    Ites,
    binary_unit,
    features_tried,
    grow_batches,
    some_of,
    unseen_by,
)

_LEAVES = (5, 12, 30, 70, 200, 500)  # candidates for the least leaf, about evenly spaced in logs
# More trees lower the ITEs' Monte Carlo error, and take longer. Long data gets the fewest.
_FEWEST_TREES = 200
_MOST_TREES = 800
# Long data gets half of each of these.
_PILOT_TREES = 80  # few, as the pilot only ranks leaf sizes and centres residuals
_BATCH_TREES = 40  # small batches share out evenly, but each has a set-up cost
_MOST_ROWS_A_TREE = 25_000  # bounds one tree's time and memory
# A batch takes this multiple of a tree's rows from long data. More would make its trees less alike,
# but econml makes several copies of them.
_TREES_OF_ROWS = 4
_BINS = 255  # for one feature: cuts far finer than the rules', and fewer to try than raw values
_UNCUT = (0,)  # the one size of leaf to which no tree is cut back
_REDRAWS = 20  # failures, after which a division with both arms on each side is taken to be rare


class _KnownOutcome(RegressorMixin, BaseEstimator):
    """econml takes no fitted nuisances, so they ride in its last two control columns."""

    def fit(self, X: np.ndarray, y: np.ndarray, sample_weight: Any = None) -> _KnownOutcome:
        return self

    def predict(self, X: np.ndarray) -> np.ndarray:
        return X[:, -2]


class _KnownPropensity(ClassifierMixin, BaseEstimator):
    def fit(self, X: np.ndarray, y: np.ndarray, sample_weight: Any = None) -> _KnownPropensity:
        self.classes_ = np.array([0, 1])
        return self

    def predict_proba(self, X: np.ndarray) -> np.ndarray:
        return np.column_stack([1 - X[:, -1], X[:, -1]])

    def predict(self, X: np.ndarray) -> np.ndarray:
        return (X[:, -1] > 0.5).astype(int)


@dataclass(frozen=True)
class _TreeBatch:
    leaf: int
    n_trees: int
    seed: int
    rows: np.ndarray | None  # half of the clusters or small strata; None for all rows


class EconmlForest(ForestSettings):
    """Grown in batches of one thread each, averaged in order: econml's threads add trees up
    in the order they finish, which would tie the last digits, and so the rules, to `n_jobs`."""

    def __call__(self, data: ForestData, new_covariates: Columns) -> Ites:
        # Between the limits, trees x rows is held about constant, and so is the time.
        usual_trees = int(np.clip(round(8e6 / len(data), -2), _FEWEST_TREES, _MOST_TREES))
        features, new = _binned(data, new_covariates)
        with Workers(self.n_jobs) as workers:
            grower = _EconmlGrower(data, features, np.random.default_rng([self.seed, 2]), workers)
            cap = Capped(data.target)
            if may_cap(data, self):
                leaf, pilot = grower.pilot(self.min_leaf)
                cap = capped(data, self, pilot, features)
            elif self.min_leaf is None:
                leaf, _ = grower.pilot()
            else:
                leaf = self.min_leaf
            batches = grower.batches(leaf, self.n_trees or usual_trees)
            [out_of_bag], for_new = grower.grow(
                batches, cap.target, sizes=_UNCUT, new=new, title="Growing the causal forest"
            )
        name = "CausalForestDML" if data.by_arms else "RegressionForest"
        n_trees = sum(batch.n_trees for batch in batches)
        how = "chosen out of bag" if self.min_leaf is None else "as given"
        notes = "; ".join([f"{n_trees:,} trees", f"least leaf {leaf}, {how}", *cap.notes])
        description = f"econml {name}, {unseen_by(data.allocation, grower.by_halves)} ({notes})"
        return Ites(out_of_bag + cap.shift, for_new + cap.shift, description)


def _binned(data: ForestData, new: Columns) -> tuple[Matrix, Matrix]:
    """The training rows' features, and the new rows', with the levels' scores last."""
    levels = LevelEffects(data)
    training_columns = chain(columns_of(data.features), levels.training.T)
    new_columns = chain(columns_of(data.encoder.features(new)), levels.of(new).T)
    pairs = [
        binned(of_training, of_new, _BINS)
        for of_training, of_new in zip(training_columns, new_columns, strict=True)
    ]
    return side_by_side(pairs, float)


class _EconmlGrower:
    def __init__(
        self, data: ForestData, features: Matrix, rng: np.random.Generator, workers: Workers
    ) -> None:
        self._data = data
        self._features = features
        self._rng = rng
        self._workers = workers
        self._rows_a_tree = min(len(data) // 2, _MOST_ROWS_A_TREE)
        self._is_long = self._rows_a_tree == _MOST_ROWS_A_TREE
        self._unit = binary_unit(data.target)
        # econml's out-of-bag trees hold a row's cluster-mates, and its partner in a pair.
        self.by_halves = data.allocation.split_units(0.5).max() + 1 < len(data)

    def pilot(self, min_leaf: int | None = None) -> tuple[int, np.ndarray]:
        """The leaf size with the least out-of-bag R-loss, unless one is given, and its ITEs. One
        small forest is grown to the smallest size, and cut back to the others.

        Leaves stay under a sixteenth of a tree's rows: a rule set averages away the noise of small
        leaves, but cannot restore what large ones smooth over.
        """
        data = self._data
        if min_leaf is None:
            # The five largest that fit, since growing to tiny leaves is slow on long data.
            leaves = [leaf for leaf in _LEAVES if leaf <= max(self._rows_a_tree / 16, 5)][-5:]
        else:
            leaves = [min_leaf]
        batches = self.batches(leaves[0], _PILOT_TREES // 2 if self._is_long else _PILOT_TREES)
        title = "Choosing the forest's leaf size"
        ites, _ = self.grow(batches, data.target, sizes=leaves, new=self._features[:0], title=title)
        residuals = data.target - data.expected - ites * data.treatment_residual
        losses = np.sum(residuals**2 * data.allocation.row_weights, axis=1)
        best = int(losses.argmin())
        return leaves[best], ites[best]

    def batches(self, leaf: int, n_trees: int) -> list[_TreeBatch]:
        """Where rows belong together, batches come in pairs, on the two halves of a division."""
        count = math.ceil(n_trees / (_BATCH_TREES // 2 if self._is_long else _BATCH_TREES))
        halves: list[np.ndarray | None]
        if self.by_halves:
            firsts = [self._half() for _ in range(math.ceil(count / 2))]
            halves = [half for first in firsts for half in (first, ~first)]
        else:
            halves = [None for _ in range(count)]
        size = math.ceil(n_trees / len(halves))
        return [
            _TreeBatch(leaf, n_trees=size, seed=int(self._rng.integers(2**31 - 1)), rows=half)
            for half in halves
        ]

    def _half(self) -> np.ndarray:
        allocation = self._data.allocation
        needed = allocation.arms if self._data.by_arms else [np.ones(len(allocation), dtype=bool)]
        for _ in range(_REDRAWS):
            half = allocation.draw(0.5, self._rng)
            if all(half[rows].any() and not half[rows].all() for rows in needed):
                return half
        raise InputError(
            "The training rows' clusters or strata cannot be halved with both arms on each side, "
            "as the forest needs. Use more of them, or a smaller test_size."
        )

    def grow(
        self,
        batches: list[_TreeBatch],
        target: np.ndarray,
        sizes: Sequence[int],
        new: Matrix,
        title: str,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The training rows' ITEs (sizes, rows), by trees that never saw them, cut back to each
        size of leaf; and the `new` rows' ITEs."""

        def run(batch: _TreeBatch) -> tuple[np.ndarray, np.ndarray]:
            rows = np.arange(len(target)) if batch.rows is None else np.flatnonzero(batch.rows)
            rows = some_of(rows, _TREES_OF_ROWS * _MOST_ROWS_A_TREE, batch.seed)
            forest = self._fitted(batch, target, rows)
            trees = [tree.tree_ for tree in forest]
            if batch.rows is None:
                seen = [rows[subsample] for subsample in forest.get_subsample_inds()]
                out_of_bag = cut_effects(trees, self._features, sizes, seen)
            else:
                out_of_bag = np.full((len(sizes), len(target)), np.nan)
                unseen = taken(self._features, ~batch.rows)
                out_of_bag[:, ~batch.rows] = cut_effects(trees, unseen, sizes)
            [for_new] = cut_effects(trees, new, _UNCUT)
            return out_of_bag * self._unit, for_new * self._unit

        grown = grow_batches(run, batches, self._workers, title, FASTER)
        out_of_bag = np.array([of_training for of_training, _ in grown])  # (batches, sizes, rows)
        counts = np.isfinite(out_of_bag).sum(axis=0)
        if not counts.all():
            warn("Some rows were in every tree and got the mean ITE. Raise n_trees.")
        means = np.nansum(out_of_bag, axis=0) / np.maximum(counts, 1)
        means[counts == 0] = np.nanmean(out_of_bag)
        return means, np.mean([for_new for _, for_new in grown], axis=0)

    def _fitted(self, batch: _TreeBatch, target: np.ndarray, rows: np.ndarray) -> Any:
        data = self._data
        allocation = data.allocation
        features = self._features[rows]
        scaled_target = target[rows] / self._unit
        weights = None
        if allocation.weights is not None:
            weights = allocation.weights[rows] / allocation.weights.mean()
        settings = {
            "n_estimators": batch.n_trees,
            "min_samples_leaf": batch.leaf,
            "max_features": features_tried(features.shape[1]),
            "max_samples": min(self._rows_a_tree, len(features)),
            "min_balancedness_tol": 0.5,  # its default never splits off a group of under 5%
            "inference": False,
            "n_jobs": 1,
            "random_state": batch.seed,
        }
        remedy = "Use more rows or clusters, or a smaller min_leaf."
        # econml's sensitivity statistics sometimes divide by zero.
        with library("econml's forest", remedy), np.errstate(all="ignore"):
            if not data.by_arms:
                regression = RegressionForest(**settings)
                return regression.fit(features, scaled_target, sample_weight=weights)
            causal = CausalForestDML(
                model_y=_KnownOutcome(),
                model_t=_KnownPropensity(),
                discrete_treatment=True,
                cv=1,
                drate=False,
                **settings,
            )
            causal.fit(
                scaled_target,
                allocation.treated[rows].astype(int),
                X=features,
                W=np.column_stack([data.expected[rows] / self._unit, allocation.propensity[rows]]),
                sample_weight=weights,
                inference=None,
            )
        [forest] = causal.model_cate.estimators_  # one for each outcome
        return forest


def cut_effects(
    trees: Sequence[Any],
    features: Matrix,
    sizes: Sequence[int],
    seen: Sequence[np.ndarray] | None = None,
) -> np.ndarray:
    """(sizes, rows): each row's effect, if it stops at the last node that has so many rows.

    Every node holds both sides of its normal equations. They are summed over trees and then solved,
    as econml does with leaves. A tree is left out for the rows that it has `seen`; a row that all
    have seen gets NaN.
    """
    moments = [_node_moments(tree, np.array(sizes)) for tree in trees]
    in_order = [np.sort(rows) for rows in seen or ()]
    effects = np.empty((len(sizes), len(features)))
    for rows in chunks(features):
        block = features[rows]
        sums = np.zeros((len(block), len(sizes), moments[0].shape[-1]))
        for index, tree in enumerate(trees):
            leaves = tree.apply(block)
            if in_order:
                first, last = in_order[index].searchsorted([rows.start, rows.stop])
                leaves[in_order[index][first:last] - rows.start] = tree.node_count
            sums += moments[index][leaves]
        effects[:, rows] = _solved(sums)
    return effects


def _node_moments(tree: Any, sizes: np.ndarray) -> np.ndarray:
    """(nodes + 1, sizes, moments): X'y and X'X where a row in that node stops. The last node, with
    nothing in it, is for the rows that the tree has seen."""
    moments = np.hstack([tree.precond, tree.jac])[_stops(tree, sizes)]
    return np.concatenate([moments, np.zeros_like(moments[:1])])


def _solved(sums: np.ndarray) -> np.ndarray:
    """(sizes, rows), from the sums (rows, sizes, moments).

    A regression forest's X is a constant, which gives two moments and their mean. A causal forest's
    is the treatment's residual and a constant, which gives six. Its effect is the forest-weighted
    Cov(Y, W) / Var(W) of Athey, Tibshirani and Wager (2019).
    """
    if sums.shape[-1] == 2:
        total, count = sums.T
        with np.errstate(invalid="ignore"):
            return total / count
    cross_product, outcome, square, treatment, _, count = sums.T
    with np.errstate(invalid="ignore", divide="ignore"):
        centred_square = square - treatment**2 / count
        # Where all of a row's leaves hold one arm, the solution of least norm.
        least_norm = cross_product / (square + count)
        return np.where(
            centred_square > 1e-12 * square,
            (cross_product - outcome * treatment / count) / centred_square,
            least_norm,
        )


def _stops(tree: Any, sizes: np.ndarray) -> np.ndarray:
    """(nodes, sizes): the node itself, or else its nearest ancestor that is large enough."""
    nodes = np.arange(tree.node_count)
    parent = np.zeros_like(nodes)
    inner = tree.children_left >= 0
    parent[tree.children_left[inner]] = nodes[inner]
    parent[tree.children_right[inner]] = nodes[inner]
    stops = np.where(tree.n_node_samples[:, None] >= sizes, nodes[:, None], parent[:, None])
    for _ in range(int(tree.max_depth).bit_length()):  # each step doubles the reach
        stops = np.take_along_axis(stops, stops, axis=0)
    return stops
