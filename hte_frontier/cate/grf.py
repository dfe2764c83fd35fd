"""R's grf::causal_forest."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd
from joblib import effective_n_jobs

import r_bridge

from .. import progress
from ..errors import BackendError
from ..r_calls import calling_r
from . import Ites
from .adjustment import Adjustment


@dataclass(frozen=True)
class GrfForest:
    n_trees: int | None
    min_leaf: int | None
    seed: int
    n_jobs: int | None

    def __call__(self, training: Adjustment, new_covariates: pd.DataFrame) -> Ites:
        sample, encode = training.sample, training.encoder.with_missing
        n_trees, leaf = self.n_trees or 2000, self.min_leaf or 5
        with calling_r(), progress.stage("Growing the causal forest in R"):
            forest = r_bridge.causal_forest(
                encode(training.covariates),
                sample.outcome,
                sample.treated,
                propensity=sample.propensity,
                clusters=None if sample.cluster is None else sample.units + 1,
                weights=sample.weights,
                new_features=encode(new_covariates) if len(new_covariates) else None,
                n_trees=n_trees,
                min_leaf=leaf,
                seed=self.seed,
                threads=effective_n_jobs(self.n_jobs or -1),
            )
        new = forest.oob[:0] if forest.new is None else forest.new
        if pd.isna(forest.oob).any() or pd.isna(new).any():
            raise BackendError("grf gave no ITE for some rows. Raise n_trees.")
        description = (
            f"grf {forest.version} causal_forest, out of bag ({n_trees:,} trees; least leaf {leaf})"
        )
        return Ites(forest.oob, new, description, forest.scores)
