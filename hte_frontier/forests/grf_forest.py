"""R's grf::causal_forest (Athey, Tibshirani and Wager 2019)."""

from __future__ import annotations

import numpy as np
import pandas as pd

import r_bridge

from ..base import progress
from ..base.r_calls import calling_r
from ..base.workers import thread_count
from ..errors import BackendError
from ..learners.adjustment import Adjustment
from ..rules.cells import Columns
from .categories import LevelEffects
from .protocol import FASTER, ForestSettings, Ites, announce, features_tried

_TREES = 2000  # grf's default, as is the least leaf of 5 below
# Roughly, of one core, for a row and a feature at one depth of one tree. It only decides whether to
# warn of a long wait.
_SECONDS = 2.5e-9
_ALPHA = 0.05  # grf's default for the least share of a node that a split takes off


class GrfForest(ForestSettings):
    """It caps no residual."""

    def __call__(self, training: Adjustment, new_covariates: Columns) -> Ites:
        sample = training.sample
        encode = training.encoder.with_missing
        n_trees = self.n_trees or _TREES
        leaf = self.min_leaf or 5
        levels = LevelEffects(training)
        together = sample.split_units(0.5)
        features = np.hstack([encode(training.covariates), levels.training])
        new_features = np.hstack([encode(new_covariates), levels.of(new_covariates)])
        bundled = sample.cluster is not None or together.max() + 1 < len(sample)
        threads = thread_count(self.n_jobs)
        tried = features_tried(features.shape[1])
        work = n_trees * len(sample) * np.log2(len(sample)) * tried
        announce("grf's forest", _SECONDS * work / threads, FASTER)
        with calling_r(), progress.stage("Growing the causal forest in R"):
            forest = r_bridge.causal_forest(
                features,
                sample.outcome,
                sample.treated,
                propensity=sample.propensity,
                clusters=together + 1 if bundled else None,
                weights=sample.weights,
                new_features=new_features if len(new_covariates) else None,
                n_trees=n_trees,
                min_leaf=leaf,
                alpha=0.0 if _has_rare_value(features) else _ALPHA,
                seed=self.seed,
                threads=threads,
            )
        new = forest.oob[:0] if forest.new is None else forest.new
        if pd.isna(forest.oob).any() or pd.isna(new).any():
            raise BackendError("grf gave no ITE for some rows. Raise n_trees.")
        description = (
            f"grf {forest.version} causal_forest, out of bag ({n_trees:,} trees; least leaf {leaf})"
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
