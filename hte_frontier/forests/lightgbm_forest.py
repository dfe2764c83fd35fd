"""The fast forest: LightGBM's bagged histogram trees on the R-loss of Nie and Wager (2021).

While it seeks a split, LightGBM guesses a side's rows from its share of the weight. With unequal
arms or weights a few heavy rows pass for many, and those leaves are the noisiest of all. The true
counts are in the grown model's text, so there such splits are taken out.
"""

from __future__ import annotations

import math
import re
from functools import partial
from typing import Any

import numpy as np

from ..base.matrices import Matrix, for_each_row, taken
from ..base.workers import Workers
from ..errors import library
from ..learners.adjustment import Adjustment
from ..learners.features import binned, side_by_side
from ..rules.cells import Columns
from ..rules.narrow import Narrow
from .capping import forest_outcome
from .categories import LevelEffects
from .protocol import ForestSettings, Ites, binary_unit, grow_batches, unseen_by

_FOLDS = 4  # each tree can use 75% of the rows; more folds would leave each row fewer trees
# On long data, and on short. More trees lower the ITEs' Monte Carlo error, and take longer.
_TREES = 64, 256
_BATCH_TREES = 16  # which share one LightGBM data set, so that it is built seldom
_PILOT_TREES = 16, 32  # on long data, and on short; few, as the pilot only centres residuals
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

# A tree's text has a line for each of these, with a value for each split or each leaf.
_OF_SPLITS = (
    *("split_feature", "split_gain", "threshold", "decision_type", "left_child", "right_child"),
    *("internal_value", "internal_weight", "internal_count"),
)
_OF_LEAVES = "leaf_value", "leaf_weight", "leaf_count"
_TREE = re.compile(r"^Tree=\d+\n(?:.+\n)+", re.MULTILINE)


def lightgbm() -> Any:
    """The library, which only this forest loads."""
    with library("Loading LightGBM", f"On a Mac it needs `brew install libomp`. {_REMEDY}"):
        import lightgbm

    return lightgbm


class FastForest(ForestSettings):
    """The rows are divided into folds several times over, and each fold gets its ITEs from trees
    grown on the others. Each leaf is shrunk towards its parent, so no size needs choosing."""

    def __call__(self, training: Adjustment, new_covariates: Columns) -> Ites:
        sample = training.sample
        # Between the limits, trees x rows is held constant, and so roughly is the time.
        n_trees = self.n_trees or int(np.clip(8e6 / len(sample), *_TREES))
        rows_a_tree = _BAGGED * min(len(sample) * (1 - 1 / _FOLDS), _MOST_ROWS)
        # These trade bias for variance. With more rows a tree gets more leaves, but also larger
        # ones and more shrinkage towards the parent (`path_smooth`, in rows).
        leaf = self.min_leaf or max(10, round(rows_a_tree / 1000))
        shape = {
            "min_data_in_leaf": leaf,
            "num_leaves": int(np.clip(rows_a_tree**0.5 / 3, 24, 64)),
            "path_smooth": max(15, rows_a_tree / 400),
        }
        with Workers(self.n_jobs) as workers:
            features, new = _binned(training, new_covariates, workers)
            rng = np.random.default_rng([self.seed, 2])
            grower = _LightgbmGrower(training, features, _SETTINGS | shape, rng, workers)

            def pilot() -> np.ndarray:
                count = _PILOT_TREES[len(sample) < _MOST_ROWS]
                return grower.grow(count, sample.outcome, new[:0], "Growing the pilot forest")[0]

            target = forest_outcome(training, self, None, pilot)
            out_of_fold, predicted, count = grower.grow(
                n_trees, target.outcome, new, "Growing the fast forest"
            )
        unseen = unseen_by(sample, sample.split_units(1 / _FOLDS).max() + 1 < len(sample))
        notes = filter(None, [f"{count:,} trees", f"least leaf {leaf}", target.note])
        description = f"LightGBM {lightgbm().__version__} forest, {unseen} ({'; '.join(notes)})"
        return Ites(out_of_fold + target.shift, predicted + target.shift, description)


def _binned(training: Adjustment, new: Columns, workers: Workers) -> list[Matrix]:
    """A column for each covariate, with its missing cells, and then the levels' scores.

    LightGBM never takes a category's missing cells against the rest, so a 0/1 column marks them.
    """
    levels = LevelEffects(training)
    known = training.covariates
    both = [(cells, new.cells[name]) for name, cells in known.cells.items()]
    categories = _categories(known)

    def coded(column: int) -> tuple[Narrow, Narrow]:
        old, further = both[column]
        if column in categories:
            return old.narrow, further.narrow
        return binned(old.values, further.values, _BINS)

    pairs = workers.map(coded, range(len(both)))
    pairs += [binned(*two, _BINS) for two in zip(levels.training.T, levels.of(new).T, strict=True)]
    gaps = ([np.isnan(cells.values) for cells in both[column]] for column in categories)
    pairs += [(Narrow(old), Narrow(further)) for old, further in gaps if old.any()]
    return [side_by_side(columns, np.float32) for columns in zip(*pairs, strict=True)]


def _categories(covariates: Columns) -> list[int]:
    cells = enumerate(covariates.cells.values())
    return [j for j, column in cells if len(column.levels) > 2 and not column.ordered]


class _LightgbmGrower:
    def __init__(
        self,
        training: Adjustment,
        features: Matrix,
        settings: dict[str, Any],
        rng: np.random.Generator,
        workers: Workers,
    ) -> None:
        self._sample = training.sample
        self._expected = training.expected_outcome
        self._features = features
        self._categories = _categories(training.covariates)
        self._settings = settings
        self._rng = rng
        self._workers = workers

    def grow(
        self, n_trees: int, outcome: np.ndarray, new: Matrix, title: str
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """ITEs for the training rows and for `new`, and the number of trees.

        With r = Y - E[Y | X] and propensity e, least squares on r / (W - e), weighted by (W - e)^2,
        minimizes the R-loss, sum (r - ITE (W - e))^2.
        """
        sample = self._sample
        unit = binary_unit(self._sample.outcome)
        treatment_residual = sample.treated - sample.propensity
        weights = sample.row_weights / sample.row_weights.mean() * treatment_residual**2
        # Where a stratum has one arm, its rows have no weight.
        target = (
            (outcome - self._expected)
            / unit
            / np.where(treatment_residual, treatment_residual, np.inf)
        )
        divisions = max(round(n_trees / _FOLDS / _BATCH_TREES), 1)
        folds = [sample.folds(_FOLDS, self._rng).astype(np.int8) for _ in range(divisions)]
        batches = [
            (fold, int(left_out), int(self._rng.integers(2**31 - 1)))
            for fold in folds
            for left_out in np.flatnonzero(np.bincount(fold))
        ]
        size = math.ceil(n_trees / len(batches))

        def run(batch: tuple[np.ndarray, int, int]) -> tuple[np.ndarray, np.ndarray]:
            fold, left_out, seed = batch
            rows = np.flatnonzero(fold != left_out)
            if len(rows) > _MOST_ROWS:
                rows = np.sort(np.random.default_rng(seed).choice(rows, _MOST_ROWS, replace=False))
            # LightGBM takes a tree that finds no split to predict 0, and not the mean.
            mean = np.sum(weights[rows] * target[rows]) / (weights[rows].sum() or 1.0)
            with library("LightGBM's forest", _REMEDY):
                trees = self._fitted(rows, target[rows] - mean, weights[rows], size, seed)
                predict = partial(trees.predict, num_threads=1)
                out_of_fold, for_new = (
                    unit * (mean + for_each_row(features, predict))
                    if len(features)
                    else np.empty(0)
                    for features in (taken(self._features, fold == left_out), new)
                )
            return out_of_fold, for_new

        grown = grow_batches(run, batches, self._workers, title)
        out_of_fold = np.zeros(len(sample))
        for (fold, left_out, _), (ites, _) in zip(batches, grown, strict=True):
            out_of_fold[fold == left_out] += ites / divisions
        return out_of_fold, np.mean([for_new for _, for_new in grown], axis=0), size * len(batches)

    def _fitted(
        self, rows: np.ndarray, target: np.ndarray, weights: np.ndarray, n_trees: int, seed: int
    ) -> Any:
        module = lightgbm()
        settings = self._settings | {"seed": seed}
        data = module.Dataset(
            self._features[rows],
            target,
            weight=weights / (weights.mean() or 1.0),
            categorical_feature=self._categories,
            params=settings,
        )
        trees = module.Booster(settings, data)
        for _ in range(n_trees):
            trees.update()
        pruned = without_small_leaves(trees.model_to_string(), settings["min_data_in_leaf"])
        return trees if pruned is None else module.Booster(model_str=pruned)


def without_small_leaves(model: str, least: int) -> str | None:
    """The model's text with no leaf of under `least` rows, or None if it has no such leaf."""
    pruned = _TREE.sub(lambda tree: _pruned(tree[0], least), model)
    # The trees' lengths in bytes only let LightGBM read them in parallel.
    return None if pruned == model else re.sub(r"\ntree_sizes=.*", "", pruned, count=1)


def _pruned(text: str, least: int) -> str:
    lines = dict(line.split("=", 1) for line in text.splitlines())
    if lines["num_leaves"] == "1" or min(map(int, lines["leaf_count"].split())) >= least:
        return text
    tree = _Tree({name: lines[name].split() for name in (*_OF_SPLITS, *_OF_LEAVES)})
    lines |= tree.lines(tree.prune(0, least))
    return "".join(f"{name}={values}\n" for name, values in lines.items())


class _Tree:
    """As in LightGBM, node i is split i, and node ~i, which is negative, is leaf i."""

    def __init__(self, fields: dict[str, list[str]]) -> None:
        self._fields = fields
        sides = (map(int, fields[name]) for name in ("left_child", "right_child"))
        self._children = [list(pair) for pair in zip(*sides, strict=True)]
        self._values = list(map(float, fields["leaf_value"]))
        self._weights = list(map(float, fields["leaf_weight"]))
        self._counts = list(map(int, fields["leaf_count"]))

    def prune(self, node: int, least: int) -> int:
        """The node that stands here once each split with a small leaf has given way to its other
        side. That side keeps its splits, and takes the small leaf's rows."""
        if node < 0:
            return node
        pair = self._children[node] = [self.prune(child, least) for child in self._children[node]]
        for small, other in (pair, pair[::-1]):
            if small < 0 and self._counts[~small] < least:
                self._absorb(~small, [~below for below in self._below(other) if below < 0])
                return other
        return node

    def _absorb(self, small: int, leaves: list[int]) -> None:
        """Shift the leaves so that the tree keeps its weighted mean. Small leaves form around
        extreme outcomes, and to drop them would trim one tail of a skewed outcome."""
        weight = sum(self._weights[leaf] for leaf in leaves)
        mean = sum(self._weights[leaf] * self._values[leaf] for leaf in leaves) / weight
        added = self._weights[small] / weight
        for leaf in leaves:
            self._values[leaf] += (self._values[small] - mean) * added / (1 + added)
            self._weights[leaf] *= 1 + added
        if len(leaves) == 1:  # otherwise it is not known which of them the rows reach
            self._counts[leaves[0]] += self._counts[small]

    def _below(self, node: int) -> list[int]:
        """This node, and then all those under it."""
        if node < 0:
            return [node]
        return [node, *(below for child in self._children[node] for below in self._below(child))]

    def lines(self, root: int) -> dict[str, str]:
        """The lines of the tree under `root`, with its nodes numbered afresh."""
        nodes = self._below(root)
        splits = [node for node in nodes if node >= 0]
        leaves = [~node for node in nodes if node < 0]
        number = {node: i for i, node in enumerate(splits)}
        number |= {~node: ~i for i, node in enumerate(leaves)}
        lines = {name: " ".join(self._fields[name][node] for node in splits) for name in _OF_SPLITS}
        for side, name in enumerate(("left_child", "right_child")):
            lines[name] = " ".join(str(number[self._children[node][side]]) for node in splits)
        of_leaves: list[list[Any]] = [self._values, self._weights, self._counts]
        for name, values in zip(_OF_LEAVES, of_leaves, strict=True):
            lines[name] = " ".join(repr(values[node]) for node in leaves)
        return lines | {"num_leaves": str(len(leaves))}
