"""Any estimator with econml's `fit` and `effect`."""

from __future__ import annotations

import copy
import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base import progress
from ..errors import InputError, library, warn
from ..learners.adjustment import Adjustment
from ..learners.features import Encoder
from ..rules.cells import Columns
from .protocol import Ites

_FOLDS = 5  # each copy of the estimator sees 80% of the rows; more folds cost a fit each


@dataclass(frozen=True)
class CrossFitted:
    """Copies of the estimator are fitted, each without one fold; the user's object is not
    changed."""

    estimator: Any
    seed: int

    def __call__(self, training: Adjustment, new_covariates: Columns) -> Ites:
        sample = training.sample
        name = type(self.estimator).__name__
        accepted = inspect.signature(self.estimator.fit).parameters
        open_ended = any(p.kind is p.VAR_KEYWORD for p in accepted.values())
        extras = {}
        if sample.weights is not None:
            if "sample_weight" not in accepted and not open_ended:
                raise InputError(
                    f"{name}.fit takes no sample_weight. Drop weights, or change cate."
                )
            extras["sample_weight"] = sample.weights
        together = sample.split_units(1 / _FOLDS)
        if together.max() + 1 < len(sample) and "groups" in accepted:
            extras["groups"] = together
        if np.ptp(sample.propensity) > 0:
            warn(f"{name} is not told the design's propensity. The held-out tests still use it.")
        fold = sample.folds(_FOLDS, np.random.default_rng([self.seed, 3]))
        encode = Encoder(training.covariates, drop_first=True).complete
        features = encode(training.covariates)
        new = encode(new_covariates)
        out_of_fold = np.empty(len(sample))
        predicted = []
        remedy = "Check that it fits these rows by itself, or change cate."
        with library(name, remedy), progress.stage(f"Fitting {name}") as advance:
            for left_out in np.unique(fold):
                rows = fold != left_out
                model = copy.deepcopy(self.estimator)
                given = {key: values[rows] for key, values in extras.items()}
                model.fit(
                    sample.outcome[rows],
                    sample.treated[rows].astype(int),
                    X=features[rows],
                    **given,
                )
                out_of_fold[~rows] = _effects(model, features[~rows])
                predicted.append(_effects(model, new) if len(new) else np.empty(0))
                advance((left_out + 1) / _FOLDS)
        return Ites(
            out_of_fold,
            np.mean(predicted, axis=0),
            f"{name}, cross-fitted in {len(predicted)} folds",
        )


def _effects(model: Any, features: np.ndarray) -> np.ndarray:
    effects = np.asarray(model.effect(features), dtype=float).reshape(-1)
    if len(effects) != len(features) or not np.isfinite(effects).all():
        raise InputError(f"{type(model).__name__}.effect must give one finite number for each row.")
    return effects
