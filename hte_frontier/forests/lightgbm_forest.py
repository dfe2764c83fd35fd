"""The fast forest: LightGBM's bagged histogram trees on the R-loss of Nie and Wager (2021).

On scores that loss is a plain regression's.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..base.matrices import Matrix, for_each_row, taken
from ..base.workers import Workers
from ..errors import library
from ..learners.features import binned, side_by_side
from ..rules.cells import Columns
from ..rules.narrow import Narrow
from .capping import Capped, capped, may_cap
from .categories import LevelEffects
from .lightgbm_pruning import without_small_leaves
from .protocol import (
    ForestData,
    ForestSettings,
    Ites,
    binary_unit,
    grow_batches,
    some_of,
    unseen_by,
)

_FOLDS = 4  # each tree can use 75% of the rows; more folds would leave each row fewer trees
# More trees lower the ITEs' Monte Carlo error, and take longer. Long data gets the fewest.
_FEWEST_TREES = 64
_MOST_TREES = 256
_BATCH_TREES = 16  # which share one LightGBM data set, so that it is built seldom
_PILOT_TREES = 32  # few, as the pilot only centres residuals; long data gets half as many
_MOST_ROWS = 100_000  # for one batch, which bounds its time and memory
_BAGGED = 0.6  # of those, for one tree; less makes the trees less alike, and each noisier
_BINS = 127  # for one covariate: cuts finer than a percentile, and small histograms
_SETTINGS = {
    "objective": "l2",
    "boosting": "rf",
    "bagging_freq": 1,
    "bagging_fraction": _BAGGED,
    "feature_fraction_bynode": 0.7,  # less makes the trees less alike, but misses more splits
    "lambda_l2": 10,  # shrinks a leaf as ten more rows at the mean would
    # One level against the rest. The best of a category's many sets would mostly fit noise, and
    # where its levels do differ their scores are a feature too.
    "max_cat_to_onehot": 2**30,
    "bin_construct_sample_cnt": 10_000,  # enough, as the features are binned already
    "min_data_in_bin": 1,
    "feature_pre_filter": False,
    "deterministic": True,
    "force_row_wise": True,
    "num_threads": 1,
    "verbose": -1,
}
_REMEDY = 'Use cate="econml".'


def lightgbm() -> Any:
    """The library, which only this forest loads."""
    with library("Loading LightGBM", f"On a Mac it needs `brew install libomp`. {_REMEDY}"):
        import lightgbm

    return lightgbm


class FastForest(ForestSettings):
    """The rows are divided into folds several times over, and each fold gets its ITEs from trees
    grown on the others. Each leaf is shrunk towards its parent, so no size needs choosing."""

    def __call__(self, data: ForestData, new_covariates: Columns) -> Ites:
        # Between the limits, trees x rows is held constant, and so roughly is the time.
        n_trees = self.n_trees or int(np.clip(8e6 / len(data), _FEWEST_TREES, _MOST_TREES))
        rows_a_tree = _BAGGED * min(len(data) * (1 - 1 / _FOLDS), _MOST_ROWS)
        # These trade bias for variance. With more rows a tree gets more leaves, but also larger
        # ones and more shrinkage towards the parent (`path_smooth`, in rows).
        leaf = self.min_leaf or max(10, round(rows_a_tree / 1000))
        shape = {
            "min_data_in_leaf": leaf,
            "num_leaves": int(np.clip(rows_a_tree**0.5 / 3, 24, 64)),
            "path_smooth": max(15, rows_a_tree / 400),
        }
        with Workers(self.n_jobs) as workers:
            features, new = _binned(data, new_covariates, workers)
            rng = np.random.default_rng([self.seed, 2])
            grower = _LightgbmGrower(data, features, _SETTINGS | shape, rng, workers)
            cap = Capped(data.target)
            if may_cap(data, self):
                pilot_trees = _PILOT_TREES if len(data) < _MOST_ROWS else _PILOT_TREES // 2
                pilot = grower.grow(pilot_trees, data.target, new[:0], "Growing the pilot forest")
                cap = capped(data, self, pilot.out_of_fold, data.features)
            grown = grower.grow(n_trees, cap.target, new, "Growing the fast forest")
        bundled = data.allocation.split_units(1 / _FOLDS).max() + 1 < len(data)
        notes = "; ".join([f"{grown.n_trees:,} trees", f"least leaf {leaf}", *cap.notes])
        unseen = unseen_by(data.allocation, bundled)
        description = f"LightGBM {lightgbm().__version__} forest, {unseen} ({notes})"
        return Ites(grown.out_of_fold + cap.shift, grown.new + cap.shift, description)


def _binned(data: ForestData, new: Columns, workers: Workers) -> tuple[Matrix, Matrix]:
    """The training rows' features, and the new rows': a column for each covariate, with its
    missing cells, and then the levels' scores.

    LightGBM never takes a category's missing cells against the rest, so a 0/1 column marks them.
    """
    names = list(data.covariates.cells)
    categories = [names[column] for column in _categories(data.covariates)]

    def coded(name: str) -> tuple[Narrow, Narrow]:
        training = data.covariates.cells[name]
        if name in categories:
            return training.narrow, new.cells[name].narrow
        return binned(training.values, new.cells[name].values, _BINS)

    pairs = workers.map(coded, names)
    levels = LevelEffects(data)
    for of_training, of_new in zip(levels.training.T, levels.of(new).T, strict=True):
        pairs.append(binned(of_training, of_new, _BINS))
    for name in categories:
        missing = np.isnan(data.covariates.cells[name].values)
        if missing.any():
            pairs.append((Narrow(missing), Narrow(np.isnan(new.cells[name].values))))
    return side_by_side(pairs, np.float32)


def _categories(covariates: Columns) -> list[int]:
    """The places of the columns whose levels have no order."""
    cells = enumerate(covariates.cells.values())
    return [j for j, column in cells if len(column.levels) > 2 and not column.ordered]


@dataclass(frozen=True)
class _FoldBatch:
    """Trees that learn from the rows outside one fold of a division."""

    fold: np.ndarray
    left_out: int
    seed: int


@dataclass(frozen=True)
class _FoldItes:
    out_of_fold: np.ndarray
    new: np.ndarray
    n_trees: int


@dataclass(frozen=True)
class _LightgbmGrower:
    data: ForestData
    features: Matrix
    settings: dict[str, Any]
    rng: np.random.Generator
    workers: Workers

    def grow(self, n_trees: int, target: np.ndarray, new: Matrix, title: str) -> _FoldItes:
        """With r = target - expected and the treatment's residual d, least squares on r / d,
        weighted by d^2, minimizes the R-loss, sum (r - ITE d)^2."""
        data = self.data
        unit = binary_unit(data.target)
        residual = data.treatment_residual
        row_weights = data.allocation.row_weights
        weights = row_weights / row_weights.mean() * residual**2
        # Where a stratum has one arm, its rows have no weight.
        labels = (target - data.expected) / unit / np.where(residual, residual, np.inf)
        n_divisions = max(round(n_trees / _FOLDS / _BATCH_TREES), 1)
        batches = self._batches(n_divisions)
        batch_trees = math.ceil(n_trees / len(batches))

        def run(batch: _FoldBatch) -> _FoldItes:
            inside = batch.fold == batch.left_out
            rows = some_of(np.flatnonzero(~inside), _MOST_ROWS, batch.seed)
            # LightGBM takes a tree that finds no split to predict 0, and not the mean.
            mean = np.sum(weights[rows] * labels[rows]) / (weights[rows].sum() or 1.0)
            with library("LightGBM's forest", _REMEDY):
                trees = self._fitted(
                    rows, labels[rows] - mean, weights[rows], n_trees=batch_trees, seed=batch.seed
                )
                out_of_fold = _predicted(trees, taken(self.features, inside))
                for_new = _predicted(trees, new)
            return _FoldItes(unit * (mean + out_of_fold), unit * (mean + for_new), batch_trees)

        grown = grow_batches(run, batches, self.workers, title)
        out_of_fold = np.zeros(len(data))
        for batch, ites in zip(batches, grown, strict=True):
            out_of_fold[batch.fold == batch.left_out] += ites.out_of_fold / n_divisions
        for_new = np.mean([ites.new for ites in grown], axis=0)
        return _FoldItes(out_of_fold, for_new, batch_trees * len(batches))

    def _batches(self, n_divisions: int) -> list[_FoldBatch]:
        allocation = self.data.allocation
        divisions = [allocation.folds(_FOLDS, self.rng).astype(np.int8) for _ in range(n_divisions)]
        return [
            _FoldBatch(fold, int(left_out), seed=int(self.rng.integers(2**31 - 1)))
            for fold in divisions
            for left_out in np.flatnonzero(np.bincount(fold))
        ]

    def _fitted(
        self, rows: np.ndarray, labels: np.ndarray, weights: np.ndarray, n_trees: int, seed: int
    ) -> Any:
        module = lightgbm()
        settings = self.settings | {"seed": seed}
        dataset = module.Dataset(
            self.features[rows],
            labels,
            weight=weights / (weights.mean() or 1.0),
            categorical_feature=_categories(self.data.covariates),
            params=settings,
        )
        trees = module.Booster(settings, dataset)
        for _ in range(n_trees):
            trees.update()
        pruned = without_small_leaves(trees.model_to_string(), settings["min_data_in_leaf"])
        return trees if pruned is None else module.Booster(model_str=pruned)


def _predicted(trees: Any, features: Matrix) -> np.ndarray:
    if not len(features):
        return np.empty(0)
    return for_each_row(features, partial(trees.predict, num_threads=1))
