"""R's grf (Athey, Tibshirani and Wager 2019): its causal forest on arms, and its regression forest
on scores."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

import r_bridge

from ..base import progress
from ..base.r_calls import calling_r
from ..base.workers import thread_count
from ..errors import BackendError
from ..rules.cells import Columns
from .categories import LevelEffects
from .protocol import FASTER, ForestData, ForestSettings, Ites, announce, features_tried

# grf's defaults. The last is the least share of a node that a split takes off.
_TREES = 2000
_LEAST_LEAF = 5
_ALPHA = 0.05
# Roughly, of one core, for a row and a feature at one depth of one tree. It only decides whether to
# warn of a long wait.
_SECONDS = 2.5e-9


class GrfForest(ForestSettings):
    """It caps no residual."""

    def __call__(self, data: ForestData, new_covariates: Columns) -> Ites:
        allocation = data.allocation
        n_trees = self.n_trees or _TREES
        leaf = self.min_leaf or _LEAST_LEAF
        levels = LevelEffects(data)
        encode = data.encoder.with_missing
        features = np.hstack([encode(data.covariates), levels.training])
        new_features = np.hstack([encode(new_covariates), levels.of(new_covariates)])
        together = allocation.split_units(0.5)
        bundled = allocation.cluster is not None or together.max() + 1 < len(data)
        threads = thread_count(self.n_jobs)
        work = n_trees * len(data) * np.log2(len(data)) * features_tried(features.shape[1])
        announce("grf's forest", _SECONDS * work / threads, FASTER)
        if data.by_arms:
            name = "causal_forest"
            grow = partial(
                r_bridge.causal_forest, treated=allocation.treated, propensity=allocation.propensity
            )
        else:
            name = "regression_forest"
            grow = partial(r_bridge.regression_forest)
        with calling_r(), progress.stage("Growing the causal forest in R"):
            forest = grow(
                features,
                data.target,
                clusters=together + 1 if bundled else None,
                weights=allocation.weights,
                new_features=new_features if len(new_covariates) else None,
                n_trees=n_trees,
                min_leaf=leaf,
                alpha=0.0 if _has_rare_value(features) else _ALPHA,
                seed=self.seed,
                threads=threads,
            )
        new = np.empty(0) if forest.new is None else forest.new
        if pd.isna(forest.oob).any() or pd.isna(new).any():
            raise BackendError("grf gave no ITE for some rows. Raise n_trees.")
        description = (
            f"grf {forest.version} {name}, out of bag ({n_trees:,} trees; least leaf {leaf})"
        )
        return Ites(forest.oob, new, description, forest.scores)


def _has_rare_value(features: np.ndarray) -> bool:
    """Whether some feature's rows nearly all agree, so that its every split is too uneven."""
    for column in features.T:
        counts = np.unique(column, return_counts=True)[1]
        # The margin of 1.5 allows for subsamples in which the rare value is rarer still.
        if len(counts) > 1 and counts.max() > (1 - 1.5 * _ALPHA) * len(column):
            return True
    return False
