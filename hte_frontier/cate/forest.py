"""econml's CausalForestDML, with the design's propensity and a leaf size chosen out of bag."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from econml.dml import CausalForestDML
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin

from .. import progress
from ..errors import warn
from ..splitting import draw
from ..workers import Workers
from . import Ites
from .adjustment import Adjustment

_LEAVES = (5, 12, 30, 70, 200, 500)
_PILOT_TREES = 80  # for each leaf size
_BATCH_TREES = 40
_MOST_ROWS_A_TREE = 25_000
_CAP = 2.5  # standard deviations of the residuals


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
    rows: np.ndarray | None  # half of the clusters; None for all rows


@dataclass(frozen=True)
class EconmlForest:
    """Grown in batches of one thread each, averaged in order: econml's own threads add trees up
    in the order they finish, which would tie the last digits, and so the rules, to `n_jobs`."""

    n_trees: int | None
    min_leaf: int | None
    seed: int
    n_jobs: int | None

    def __call__(self, training: Adjustment, new_covariates: pd.DataFrame) -> Ites:
        sample = training.sample
        n_trees = self.n_trees or int(np.clip(round(8e6 / len(sample), -2), 200, 800))
        with Workers(self.n_jobs) as workers:
            grower = _Grower(training, np.random.default_rng([self.seed, 2]), workers)
            if self.min_leaf is None:
                leaf, pilot = grower.choose_leaf()
                outcome, shift = grower.capped(pilot)
                how = "chosen out of bag"
                if capped := np.count_nonzero(outcome != sample.outcome):
                    how += f"; {capped:,} extreme residuals capped for the forest alone"
            else:
                leaf, outcome, shift, how = self.min_leaf, sample.outcome, 0.0, "as given"
            batches = grower.batches(leaf, n_trees)
            new = training.encoder.complete(new_covariates)
            own, predicted = grower.grow([batches], outcome, new, "Growing the causal forest")[0]
        unseen = "out of bag" if sample.cluster is None else "from trees of other clusters"
        description = (
            f"econml CausalForestDML, {unseen} ({sum(batch.n_trees for batch in batches):,} trees; "
            f"least leaf {leaf}, {how})"
        )
        return Ites(own + shift, predicted + shift, description)


class _Grower:
    def __init__(self, training: Adjustment, rng: np.random.Generator, workers: Workers) -> None:
        self._sample, self._rng, self._workers = training.sample, rng, workers
        self._features, self._expected = training.features, training.expected_outcome
        self._surprise = self._sample.treated - self._sample.propensity
        self._rows_a_tree = min(len(self._sample) // 2, _MOST_ROWS_A_TREE)

    def batches(self, leaf: int, n_trees: int) -> list[_Batch]:
        """With clusters, batches come in pairs, on the two halves of a division of the clusters."""
        halves: list[np.ndarray | None] = [None] * math.ceil(n_trees / _BATCH_TREES)
        if self._sample.cluster is not None:
            firsts = [draw(self._sample, 0.5, self._rng) for _ in range(math.ceil(len(halves) / 2))]
            halves = [half for first in firsts for half in (first, ~first)]
        size = math.ceil(n_trees / len(halves))
        return [_Batch(leaf, size, int(self._rng.integers(2**31 - 1)), rows) for rows in halves]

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
            inference=False,
            n_jobs=1,
            random_state=batch.seed,
        )
        with np.errstate(all="ignore"):  # econml's sensitivity statistics divide by zero at times
            forest.fit(
                outcome[rows],
                sample.treated[rows].astype(int),
                X=features,
                W=np.column_stack([self._expected, sample.propensity])[rows],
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
        return own, trees.predict(new).ravel() if new is not None and len(new) else np.empty(0)

    def choose_leaf(self) -> tuple[int, np.ndarray]:
        """The leaf size with the least out-of-bag R-loss, and its pilot forest's ITEs.

        Leaves stay under a sixteenth of a tree's rows: a rule set averages away the noise of small
        leaves, but cannot restore what large ones smooth over.
        """
        sample = self._sample
        leaves = [leaf for leaf in _LEAVES if leaf <= max(self._rows_a_tree / 16, 5)][-5:]
        forests = [self.batches(leaf, _PILOT_TREES) for leaf in leaves]
        grown = self.grow(forests, sample.outcome, None, "Choosing the forest's leaf size")
        ites = np.array([own for own, _ in grown])
        losses = (sample.outcome - self._expected - ites * self._surprise) ** 2 * sample.row_weights
        best = int(losses.sum(axis=1).argmin())
        return leaves[best], ites[best]

    def capped(self, pilot: np.ndarray) -> tuple[np.ndarray, float]:
        """The outcome with its extreme residuals capped, and what that takes off the mean effect.

        A few huge earnings otherwise choose the splits. Residuals are taken around the pilot's
        ITEs, so a large effect is no outlier. An outcome of a few values has no tail to cap.
        """
        outcome, weights = self._sample.outcome, self._sample.row_weights
        if len(np.unique(outcome)) <= 10:
            return outcome, 0.0
        residuals = outcome - self._expected - pilot * self._surprise
        beyond = residuals - residuals.clip(-_CAP * residuals.std(), _CAP * residuals.std())
        shift = np.sum(weights * beyond * self._surprise) / np.sum(weights * self._surprise**2)
        return outcome - beyond, float(shift)
