"""What covariates say about the outcome and the treatment, learned on one set of rows."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..inference.diagnostics import checked_overlap
from ..inference.sample import Sample, doubly_robust_scores
from ..splitting import folds
from .features import Encoder
from .nuisance import CrossFit

_FOLDS = 5


class Adjustment:
    """Readies samples for an estimator. Each model is fitted when it is first needed.

    The rows learned from get cross-fitted predictions; other rows get those of the same models,
    so their own outcomes play no part.
    """

    def __init__(
        self,
        covariates: pd.DataFrame,
        sample: Sample,
        estimator: str,
        known_propensity: bool,
        seed: int,
    ) -> None:
        self.covariates, self._given, self._estimator = covariates, sample, estimator
        self._learns_propensity = estimator == "aipw" and not known_propensity
        self._fold = folds(sample, _FOLDS, np.random.default_rng([seed, 1]))

    @cached_property
    def encoder(self) -> Encoder:
        return Encoder(self.covariates)

    @cached_property
    def features(self) -> np.ndarray:
        return self.encoder.complete(self.covariates)

    @cached_property
    def sample(self) -> Sample:
        """The rows learned from, ready for the estimator."""
        return self._readied(self._given, None)

    def apply(self, covariates: pd.DataFrame, sample: Sample) -> Sample:
        """Other rows, ready for the estimator."""
        if self._estimator == "difference":
            return sample
        return self._readied(sample, _with_design(self.encoder.complete(covariates), sample))

    @cached_property
    def expected_outcome(self) -> np.ndarray:
        """E[Y | X] for the rows learned from."""
        if self._estimator != "aipw":
            return self._outcome.fitted
        untreated, treated = (model.fitted for model in self._arms)
        return untreated + self.sample.propensity * (treated - untreated)

    def scores(self, ite: np.ndarray) -> np.ndarray:
        """Doubly robust scores around the given ITEs, for the rows learned from."""
        untreated = self.expected_outcome - self.sample.propensity * ite
        return doubly_robust_scores(self.sample, untreated, untreated + ite)

    def _readied(self, sample: Sample, features: np.ndarray | None) -> Sample:
        def predicted(model: CrossFit) -> np.ndarray:
            return model.fitted if features is None else model.predict(features)

        if self._estimator == "difference":
            return sample
        if self._estimator == "adjusted":
            return replace(sample, adjustment=predicted(self._outcome))
        if self._learns_propensity:
            chances = checked_overlap(predicted(self._treatment))
            sample = replace(sample, propensity=chances, unequal=True)
        return replace(sample, scores=doubly_robust_scores(sample, *map(predicted, self._arms)))

    @cached_property
    def _predictors(self) -> np.ndarray:
        return _with_design(self.features, self._given)

    @cached_property
    def _outcome(self) -> CrossFit:
        return CrossFit(self._predictors, self._given.outcome, self._fold)

    @cached_property
    def _treatment(self) -> CrossFit:
        return CrossFit(self._predictors, self._given.treated, self._fold, chance=True)

    @cached_property
    def _arms(self) -> list[CrossFit]:
        outcome, treated = self._given.outcome, self._given.treated
        return [
            CrossFit(self._predictors, outcome, self._fold, learn_from=arm)
            for arm in (~treated, treated)
        ]


def _with_design(features: np.ndarray, sample: Sample) -> np.ndarray:
    """Where the design's propensity varies, it predicts the outcome and the treatment too."""
    if sample.strata is None and not sample.unequal:
        return features
    return np.column_stack([features, sample.propensity])
