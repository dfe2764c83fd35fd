"""Any estimator with econml's `fit` and `effect`."""

from __future__ import annotations

import copy
import inspect
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base import progress
from ..errors import InputError, library, warn
from ..learners.features import Encoder
from ..rules.cells import Columns
from ..study.allocation import Allocation
from .protocol import ForestData, Ites

_FOLDS = 5  # each copy of the estimator sees 80% of the rows; more folds cost a fit each


@dataclass(frozen=True)
class CrossFitted:
    """Copies of the estimator are fitted, each without one fold; the user's object is not
    changed."""

    estimator: Any
    seed: int

    @property
    def _name(self) -> str:
        return type(self.estimator).__name__

    def __call__(self, data: ForestData, new_covariates: Columns) -> Ites:
        name = self._name
        keywords = self._keywords(data.allocation)
        outcome, treated = self._as_trial(data)
        fold = data.allocation.folds(_FOLDS, np.random.default_rng([self.seed, 3]))
        encoder = Encoder(data.covariates, drop_first=True)
        features = encoder.complete(data.covariates)
        new_features = encoder.complete(new_covariates)
        out_of_fold = np.empty(len(outcome))
        for_new = []
        remedy = "Check that it fits these rows by itself, or change cate."
        with library(name, remedy), progress.stage(f"Fitting {name}") as advance:
            for left_out in np.unique(fold):
                rows = fold != left_out
                model = copy.deepcopy(self.estimator)
                of_rows = {keyword: values[rows] for keyword, values in keywords.items()}
                model.fit(outcome[rows], treated[rows].astype(int), X=features[rows], **of_rows)
                out_of_fold[~rows] = _effects(model, features[~rows])
                for_new.append(_effects(model, new_features))
                advance((left_out + 1) / _FOLDS)
        description = f"{name}, cross-fitted in {len(for_new)} folds"
        return Ites(out_of_fold, np.mean(for_new, axis=0), description)

    def _keywords(self, allocation: Allocation) -> dict[str, np.ndarray]:
        """The weights and the clusters, as the estimator's `fit` takes them."""
        accepted = inspect.signature(self.estimator.fit).parameters
        takes_any = any(one.kind is one.VAR_KEYWORD for one in accepted.values())
        keywords = {}
        if allocation.weights is not None:
            if "sample_weight" not in accepted and not takes_any:
                raise InputError(
                    f"{self._name}.fit takes no sample_weight. Drop weights, or change cate."
                )
            keywords["sample_weight"] = allocation.weights
        together = allocation.split_units(1 / _FOLDS)
        if together.max() + 1 < len(allocation) and "groups" in accepted:
            keywords["groups"] = together
        return keywords

    def _as_trial(self, data: ForestData) -> tuple[np.ndarray, np.ndarray]:
        """The outcome and the arm, without which such an estimator fits nothing.

        Scores s make a trial with the same effects if a coin gives each row an arm, and an outcome
        of s / 2 or -s / 2. Its R-loss is then the squared error of s.
        """
        if not data.by_arms:
            heads = np.random.default_rng([self.seed, 8]).permutation(len(data)) % 2 == 1
            return data.target * (heads - 0.5), heads
        if np.ptp(data.allocation.propensity) > 0:
            warn(
                f"{self._name} is not told the design's propensity. The held-out tests still use "
                "it."
            )
        return data.target, data.allocation.treated


def _effects(model: Any, features: np.ndarray) -> np.ndarray:
    if not len(features):
        return np.empty(0)
    effects = np.asarray(model.effect(features), dtype=float).reshape(-1)
    if len(effects) != len(features) or not np.isfinite(effects).all():
        raise InputError(f"{type(model).__name__}.effect must give one finite number for each row.")
    return effects
