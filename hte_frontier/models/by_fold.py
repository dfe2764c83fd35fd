"""Cross-fitted models for rows beyond those that they learned from, without those rows."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..inference.diagnostics import trimmed_chances
from ..study.sample import Sample, doubly_robust_scores
from .controls import Controls
from .nuisance import CrossFit


class ByFold(NamedTuple):
    """One model of the outcome; or for AIPW one for each arm, with its `controls`, and one of the
    `treatment` unless its chances are known."""

    outcomes: Sequence[CrossFit]
    controls: Controls | None = None
    treatment: CrossFit | None = None

    def __call__(self, features: np.ndarray, sample: Sample, fold: np.ndarray) -> Sample:
        """Each row gets the predictions of the models that left out its fold, so neither its own
        outcome nor its cluster's has any part in them. `sample` has no strata."""
        if sample.unequal:
            features = np.column_stack([features, sample.propensity])
        if self.controls is None:
            return replace(sample, adjustment=self.outcomes[0].predict(features, fold))
        if self.treatment is not None:
            chances = self.treatment.predict(self.controls.for_treatment(features), fold)
            sample = replace(sample, propensity=trimmed_chances(chances), unequal=True)
        columns = self.controls.for_outcome(features)
        untreated, treated = (model.predict(columns, fold) for model in self.outcomes)
        return replace(sample, scores=doubly_robust_scores(sample, untreated, treated))
