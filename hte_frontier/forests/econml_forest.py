"""econml's CausalForestDML, with the design's propensity and a leaf size chosen out of bag.

The method is the causal forest of Wager and Athey (2018), with the local centring of Athey,
Tibshirani and Wager (2019).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial
from itertools import chain
from typing import Any

import numpy as np
from econml.dml import CausalForestDML
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin

from ..base.matrices import Matrix, chunks, columns_of, taken
from ..base.workers import Workers
from ..errors import InputError, library, warn
from ..learners.adjustment import Adjustment
from ..learners.features import binned, side_by_side
from ..rules.cells import Columns
from .capping import forest_outcome
from .categories import LevelEffects
from .protocol import (
    FASTER,
    ForestSettings,
    Ites,
    binary_unit,
    features_tried,
    grow_batches,
    unseen_by,
)

_LEAVES = (5, 12, 30, 70, 200, 500)  # candidates for the least leaf, about evenly spaced in logs
# On long data, and on short. More trees lower the ITEs' Monte Carlo error, and take longer.
_TREES = 200, 800
_PILOT_TREES = 40, 80  # likewise; few, as the pilot only ranks leaf sizes and centres residuals
_BATCH_TREES = 20, 40  # likewise; small batches share out evenly, but each has a set-up cost
_MOST_ROWS_A_TREE = 25_000  # bounds one tree's time and memory
# A batch takes this multiple of a tree's rows from long data. More would make its trees less alike,
# but econml makes several copies of them.
_TREES_OF_ROWS = 4
_BINS = 255  # for one feature: cuts far finer than the rules', and fewer to try than raw values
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

    def __call__(self, training: Adjustment, new_covariates: Columns) -> Ites:
        sample = training.sample
        levels = LevelEffects(training)
        # Between the limits, trees x rows is held about constant, and so is the time.
        n_trees = self.n_trees or int(np.clip(round(8e6 / len(sample), -2), *_TREES))
        of_new = training.encoder.features(new_covariates)
        columns = zip(
            chain(columns_of(training.features), levels.training.T),
            chain(columns_of(of_new), levels.of(new_covariates).T),
            strict=True,
        )
        pairs = [binned(*two, _BINS) for two in columns]
        features, new = (side_by_side(coded, float) for coded in zip(*pairs, strict=True))
        with Workers(self.n_jobs) as workers:
            grower = _EconmlGrower(
                training, features, np.random.default_rng([self.seed, 2]), workers
            )
            pilot = cache(partial(grower.choose_leaf, self.min_leaf))
            leaf = self.min_leaf or pilot()[0]
            target = forest_outcome(training, self, features, lambda: pilot()[1])
            batches = grower.batches(leaf, n_trees)
            [out_of_bag], predicted = grower.grow(
                batches, target.outcome, [0], new, "Growing the causal forest"
            )
        how = "chosen out of bag" if self.min_leaf is None else "as given"
        description = (
            f"econml CausalForestDML, {unseen_by(sample, grower.by_halves)} "
            f"({sum(batch.n_trees for batch in batches):,} trees; "
            f"least leaf {leaf}, {'; '.join(filter(None, [how, target.note]))})"
        )
        return Ites(out_of_bag + target.shift, predicted + target.shift, description)


class _EconmlGrower:
    def __init__(
        self, training: Adjustment, features: Matrix, rng: np.random.Generator, workers: Workers
    ) -> None:
        self._sample = training.sample
        self._rng = rng
        self._workers = workers
        self._features = features
        self._expected = training.expected_outcome
        self._treatment_residual = self._sample.treated - self._sample.propensity
        self._rows_a_tree = min(len(self._sample) // 2, _MOST_ROWS_A_TREE)
        self._short = self._rows_a_tree < _MOST_ROWS_A_TREE
        # econml's out-of-bag trees hold a row's cluster-mates, and its partner in a pair.
        self.by_halves = self._sample.split_units(0.5).max() + 1 < len(self._sample)
        self._unit = binary_unit(self._sample.outcome)

    def batches(self, leaf: int, n_trees: int) -> list[_TreeBatch]:
        """Where rows belong together, batches come in pairs, on the two halves of a division."""
        halves: list[np.ndarray | None] = [None] * math.ceil(n_trees / _BATCH_TREES[self._short])
        if self.by_halves:
            firsts = [self._half() for _ in range(math.ceil(len(halves) / 2))]
            halves = [half for first in firsts for half in (first, ~first)]
        size = math.ceil(n_trees / len(halves))
        return [_TreeBatch(leaf, size, int(self._rng.integers(2**31 - 1)), rows) for rows in halves]

    def _half(self) -> np.ndarray:
        for _ in range(_REDRAWS):
            half = self._sample.draw(0.5, self._rng)
            if np.bincount(2 * half + self._sample.treated, minlength=4).all():
                return half
        raise InputError(
            "The training rows' clusters or strata cannot be halved with both arms on each side, "
            "as the forest needs. Use more of them, or a smaller test_size."
        )

    def grow(
        self,
        batches: list[_TreeBatch],
        outcome: np.ndarray,
        sizes: list[int],
        new: Matrix,
        title: str,
    ) -> tuple[np.ndarray, np.ndarray]:
        """ITEs for training rows, by trees that never saw them, cut at each size; and for `new`."""

        def run(batch: _TreeBatch) -> tuple[np.ndarray, np.ndarray]:
            rows = np.arange(len(outcome)) if batch.rows is None else np.flatnonzero(batch.rows)
            if len(rows) > (most := _TREES_OF_ROWS * _MOST_ROWS_A_TREE):
                rows = np.sort(np.random.default_rng(batch.seed).choice(rows, most, replace=False))
            forest = self._fitted(batch, outcome, rows)
            trees = [tree.tree_ for tree in forest]
            if batch.rows is None:
                seen = [rows[subsample] for subsample in forest.get_subsample_inds()]
                out_of_bag = cut_effects(trees, self._features, sizes, seen)
            else:
                out_of_bag = np.full((len(sizes), len(outcome)), np.nan)
                unseen = taken(self._features, ~batch.rows)
                out_of_bag[:, ~batch.rows] = cut_effects(trees, unseen, sizes)
            return out_of_bag * self._unit, cut_effects(trees, new, [0])[0] * self._unit

        grown = grow_batches(run, batches, self._workers, title, FASTER)
        out_of_bag, predicted = map(np.array, zip(*grown, strict=True))
        counts = np.isfinite(out_of_bag).sum(axis=0)
        if not counts.all():
            warn("Some rows were in every tree and got the mean ITE. Raise n_trees.")
        means = np.where(
            counts, np.nansum(out_of_bag, axis=0) / np.maximum(counts, 1), np.nanmean(out_of_bag)
        )
        return means, predicted.mean(axis=0)

    def _fitted(self, batch: _TreeBatch, outcome: np.ndarray, rows: np.ndarray) -> Any:
        sample = self._sample
        features = self._features[rows]
        forest = CausalForestDML(
            model_y=_KnownOutcome(),
            model_t=_KnownPropensity(),
            discrete_treatment=True,
            cv=1,
            drate=False,
            n_estimators=batch.n_trees,
            min_samples_leaf=batch.leaf,
            max_features=features_tried(features.shape[1]),
            max_samples=min(self._rows_a_tree, len(features)),
            min_balancedness_tol=0.5,  # its default never splits off a group of under 5%
            inference=False,
            n_jobs=1,
            random_state=batch.seed,
        )
        remedy = "Use more rows or clusters, or a smaller min_leaf."
        # econml's sensitivity statistics sometimes divide by zero.
        with library("econml's forest", remedy), np.errstate(all="ignore"):
            forest.fit(
                outcome[rows] / self._unit,
                sample.treated[rows].astype(int),
                X=features,
                W=np.column_stack([self._expected / self._unit, sample.propensity])[rows],
                sample_weight=None
                if sample.weights is None
                else sample.weights[rows] / sample.weights.mean(),
                inference=None,
            )
        [trees] = forest.model_cate.estimators_  # one forest for each outcome
        return trees

    def choose_leaf(self, given: int | None) -> tuple[int, np.ndarray]:
        """The leaf size with the least out-of-bag R-loss, and its ITEs, from one pilot forest that
        is grown to the smallest and cut back to the others.

        Leaves stay under a sixteenth of a tree's rows: a rule set averages away the noise of small
        leaves, but cannot restore what large ones smooth over.

        The R-loss is sum w (Y - E[Y | X] - ITE (W - e))^2 (Nie and Wager 2021).
        """
        sample = self._sample
        # The five largest that fit, since growing the pilot to tiny leaves is slow on long data.
        leaves = [leaf for leaf in _LEAVES if leaf <= max(self._rows_a_tree / 16, 5)][-5:]
        leaves = leaves if given is None else [given]
        batches = self.batches(leaves[0], _PILOT_TREES[self._short])
        ites, _ = self.grow(
            batches, sample.outcome, leaves, self._features[:0], "Choosing the forest's leaf size"
        )
        losses = (
            sample.outcome - self._expected - ites * self._treatment_residual
        ) ** 2 * sample.row_weights
        best = int(losses.sum(axis=1).argmin())
        return leaves[best], ites[best]


def cut_effects(
    trees: Sequence[Any],
    features: Matrix,
    sizes: Sequence[int],
    seen: Sequence[np.ndarray] | None = None,
) -> np.ndarray:
    """(sizes, rows): each row's effect, if it stops at the last node that has so many rows.

    Every node holds both sides of the normal equations of the outcome's residual on the treatment's
    residual and a constant. They are summed over trees and then solved, as econml does with leaves,
    so the effect is the forest-weighted Cov(Y, W) / Var(W) of Athey, Tibshirani and Wager (2019). A
    tree is left out for the rows that it has `seen`; a row that all have seen gets NaN.
    """
    # X'y has 2 entries and X'X has 4. A last node, with nothing in it, is for the rows seen.
    moments = [np.hstack([tree.precond, tree.jac])[_stops(tree, np.array(sizes))] for tree in trees]
    moments = [np.concatenate([of_tree, np.zeros_like(of_tree[:1])]) for of_tree in moments]
    in_order = [np.sort(rows) for rows in seen or ()]
    effects = np.empty((len(sizes), len(features)))
    for rows in chunks(features):
        block = features[rows]
        sums = np.zeros((len(block), len(sizes), 6))
        for index, tree in enumerate(trees):
            leaves = tree.apply(block)
            if in_order:
                first, last = in_order[index].searchsorted([rows.start, rows.stop])
                leaves[in_order[index][first:last] - rows.start] = tree.node_count
            sums += moments[index][leaves]
        effects[:, rows] = _solved(sums)
    return effects


def _solved(sums: np.ndarray) -> np.ndarray:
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
    parent[tree.children_left[inner]] = parent[tree.children_right[inner]] = nodes[inner]
    stops = np.where(tree.n_node_samples[:, None] >= sizes, nodes[:, None], parent[:, None])
    for _ in range(int(tree.max_depth).bit_length()):
        stops = np.take_along_axis(stops, stops, axis=0)
    return stops
