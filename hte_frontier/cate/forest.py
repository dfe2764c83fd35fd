"""econml's CausalForestDML, with the design's propensity and a leaf size chosen out of bag."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from econml.dml import CausalForestDML
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin

from ..base import progress
from ..base.workers import Workers
from ..errors import InputError, library, warn
from ..rules.cells import Columns
from .adjustment import Adjustment
from .capping import Capped, capped, has_tail
from .features import as_ranks
from .level_effects import LevelEffects
from .model import Ites

_LEAVES = (5, 12, 30, 70, 200, 500)
_TREES = 200, 800  # on long data, and on short
_PILOT_TREES = 80  # for each leaf size
_BATCH_TREES = 40
_MOST_ROWS_A_TREE = 25_000
_REDRAWS = 20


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
class _Batch:
    leaf: int
    n_trees: int
    seed: int
    rows: np.ndarray | None  # half of the clusters or small strata; None for all rows


@dataclass(frozen=True)
class EconmlForest:
    """Grown in batches of one thread each, averaged in order: econml's own threads add trees up
    in the order they finish, which would tie the last digits, and so the rules, to `n_jobs`."""

    n_trees: int | None
    min_leaf: int | None
    seed: int
    n_jobs: int | None
    cap: str | None = None

    def __call__(self, training: Adjustment, new_covariates: Columns) -> Ites:
        sample, levels = training.sample, LevelEffects(training)
        n_trees = self.n_trees or int(np.clip(round(8e6 / len(sample), -2), *_TREES))
        features, new = as_ranks(
            np.hstack([training.features, levels.training]),
            np.hstack([training.encoder.complete(new_covariates), levels.of(new_covariates)]),
        )
        cap = self.cap or ("auto" if self.min_leaf is None else "never")
        capping = cap != "never" and has_tail(sample.outcome)
        with Workers(self.n_jobs) as workers:
            grower = _Grower(training, features, np.random.default_rng([self.seed, 2]), workers)
            leaf, target = self.min_leaf, Capped(sample.outcome)
            if leaf is None or capping:
                leaf, pilot = grower.choose_leaf(leaf)
            if capping:
                expected = training.expected_outcome
                target = capped(sample, expected, pilot, features, always=cap == "always")
            batches = grower.batches(leaf, n_trees)
            [(own, predicted)] = grower.grow(
                [batches], target.outcome, new, "Growing the causal forest"
            )
        unseen = "out of bag"
        if grower.by_halves:
            unseen = f"from trees of other {'strata' if sample.cluster is None else 'clusters'}"
        how = "chosen out of bag" if self.min_leaf is None else "as given"
        description = (
            f"econml CausalForestDML, {unseen} ({sum(batch.n_trees for batch in batches):,} trees; "
            f"least leaf {leaf}, {'; '.join(filter(None, [how, target.note]))})"
        )
        return Ites(own + target.shift, predicted + target.shift, description)


class _Grower:
    def __init__(
        self, training: Adjustment, features: np.ndarray, rng: np.random.Generator, workers: Workers
    ) -> None:
        self._sample, self._rng, self._workers = training.sample, rng, workers
        self._features, self._expected = features, training.expected_outcome
        self._surprise = self._sample.treated - self._sample.propensity
        self._rows_a_tree = min(len(self._sample) // 2, _MOST_ROWS_A_TREE)
        # econml's own out-of-bag trees hold a row's cluster-mates, and its partner in a pair.
        self.by_halves = self._sample.bundles(0.5).max() + 1 < len(self._sample)
        # Its thresholds are absolute. A power of two changes no digit.
        self._unit = 2.0 ** np.round(np.log2(self._sample.outcome.std() or 1.0))

    def batches(self, leaf: int, n_trees: int) -> list[_Batch]:
        """Where rows belong together, batches come in pairs, on the two halves of a division."""
        halves: list[np.ndarray | None] = [None] * math.ceil(n_trees / _BATCH_TREES)
        if self.by_halves:
            firsts = [self._half() for _ in range(math.ceil(len(halves) / 2))]
            halves = [half for first in firsts for half in (first, ~first)]
        size = math.ceil(n_trees / len(halves))
        return [_Batch(leaf, size, int(self._rng.integers(2**31 - 1)), rows) for rows in halves]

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
        self, forests: list[list[_Batch]], outcome: np.ndarray, new: np.ndarray | None, title: str
    ) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each forest's ITEs: for training rows, by trees that did not see them, and for `new`."""
        batches, done = [batch for forest in forests for batch in forest], []
        with progress.stage(title) as advance:

            def run(batch: _Batch) -> tuple[np.ndarray, np.ndarray]:
                predictions = self._grow_batch(batch, outcome, new)
                done.append(batch)
                advance(len(done) / len(batches))
                return predictions

            results = iter(self._workers.map(run, batches))
        averages = []
        for forest in forests:
            own, predicted = map(np.array, zip(*(next(results) for _ in forest), strict=True))
            counts = np.isfinite(own).sum(axis=0)
            if not counts.all():
                warn("Some rows were in every tree and got the mean ITE. Raise n_trees.")
            means = np.where(
                counts, np.nansum(own, axis=0) / np.maximum(counts, 1), np.nanmean(own)
            )
            averages.append((means, predicted.mean(axis=0)))
        return averages

    def _grow_batch(
        self, batch: _Batch, outcome: np.ndarray, new: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        sample, n_features = self._sample, self._features.shape[1]
        rows = slice(None) if batch.rows is None else batch.rows
        features = self._features[rows]
        forest = CausalForestDML(
            model_y=_KnownOutcome(),
            model_t=_KnownPropensity(),
            discrete_treatment=True,
            cv=1,
            drate=False,
            n_estimators=batch.n_trees,
            min_samples_leaf=batch.leaf,
            max_features=min(n_features, math.ceil(math.sqrt(n_features) + 20)),  # as grf does
            max_samples=min(self._rows_a_tree, len(features)),
            min_balancedness_tol=0.5,  # its default never splits off a group of under 5%
            inference=False,
            n_jobs=1,
            random_state=batch.seed,
        )
        remedy = "Use more rows or clusters, or a smaller min_leaf."
        # econml's sensitivity statistics divide by zero at times.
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
        trees, own = forest.model_cate, np.full(len(sample), np.nan)
        if batch.rows is None:
            own = trees.oob_predict(features).ravel()
        else:
            own[~batch.rows] = trees.predict(self._features[~batch.rows]).ravel()
        predicted = trees.predict(new).ravel() if new is not None and len(new) else np.empty(0)
        return own * self._unit, predicted * self._unit

    def choose_leaf(self, given: int | None) -> tuple[int, np.ndarray]:
        """The leaf size with the least out-of-bag R-loss, and its pilot forest's ITEs.

        Leaves stay under a sixteenth of a tree's rows: a rule set averages away the noise of small
        leaves, but cannot restore what large ones smooth over.
        """
        sample = self._sample
        leaves = [leaf for leaf in _LEAVES if leaf <= max(self._rows_a_tree / 16, 5)][-5:]
        leaves = leaves if given is None else [given]
        forests = [self.batches(leaf, _PILOT_TREES) for leaf in leaves]
        grown = self.grow(forests, sample.outcome, None, "Choosing the forest's leaf size")
        ites = np.array([own for own, _ in grown])
        losses = (sample.outcome - self._expected - ites * self._surprise) ** 2 * sample.row_weights
        best = int(losses.sum(axis=1).argmin())
        return leaves[best], ites[best]
