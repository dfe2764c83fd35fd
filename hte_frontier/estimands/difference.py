"""The treated mean less the control mean: the average treatment effect."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ..inference import bounds
from ..inference.estimators import Estimate
from ..inference.scale import Scale, compare_scales
from ..rules.cells import Columns
from ..study.sample import Sample
from .base import Estimand, Words
from .effects import Effects

if TYPE_CHECKING:
    from ..models.model import CateModel, Ites

_AIPW = "augmented inverse propensity weighting (AIPW)"


def adjusted_words(estimator: str, plain: str) -> tuple[str, str]:
    """The words for the scan's scores, and for the estimator whose `plain` form is given."""
    if estimator == "aipw":
        return "AIPW scores", f"{plain} by {_AIPW}"
    return "covariate-adjusted scores", "covariate-adjusted " * (estimator == "adjusted") + plain


def difference_words(estimator: str) -> Words:
    scores, name = adjusted_words(estimator, "difference in means")
    return Words("average effect (ATE)", scores, _AIPW if estimator == "aipw" else name, True)


class MeanDifferences(Effects):
    """A group's effect is a weighted difference in means, or the mean of doubly robust scores."""

    def on_ratio_scale(
        self, mask: np.ndarray, effects: tuple[Estimate, Estimate], critical: float
    ) -> Scale | None:
        return compare_scales(self.sample, mask, effects, critical)

    def attrition_bounds(
        self, assigned: Sample, masks: np.ndarray, level: float
    ) -> tuple[np.ndarray, str]:
        figures = [bounds.lee_bounds(assigned, mask, level) for mask in masks]
        return np.reshape(figures, (len(masks), len(bounds.COLUMNS))), ""


class Difference(Estimand):
    """A group's estimate is the textbook one for the design, and not a mean of scores, so that it
    agrees with other software. docs/inference.md has the formulas."""

    @property
    def refits(self) -> bool:
        return False

    @property
    def words(self) -> Words:
        return difference_words(self.estimator)

    def scores(self, covariates: Columns, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        """The doubly robust score (Robins, Rotnitzky and Zhao 1994), and 1."""
        doubly_robust = self.net_gains(covariates, self.apply(covariates, sample), 0.0)
        return doubly_robust, np.ones(len(sample))

    @cached_property
    def effects(self) -> Effects:
        """Predictions for these rows are cross-fitted."""
        if self.estimator == "difference":
            return MeanDifferences(self.sample)
        return MeanDifferences(self.nuisance.sample)

    def apply(self, covariates: Columns, sample: Sample) -> Effects:
        return MeanDifferences(self.nuisance.apply(covariates, sample))

    def for_scan(self) -> tuple[Effects, np.ndarray]:
        """The scan favours covariates that predict the outcome, net of the average effect."""
        sample = self.nuisance.with_sparse_predictions()
        net_outcome = sample.centred(self.nuisance.net_outcome, sample.row_weights)
        return MeanDifferences(sample), net_outcome

    def of_takeup(self, takeup: np.ndarray) -> Estimand:
        return replace(self, sample=self.sample.with_outcome(takeup))

    def fit_forest(self, forest: CateModel, new_covariates: Columns) -> tuple[Ites, Effects]:
        ites = forest(self.nuisance, new_covariates)
        net = replace(self.effects.sample, adjustment=self.nuisance.expected_outcome)
        return ites, MeanDifferences(net)

    def pseudo_outcomes(self, ite: np.ndarray | None = None) -> np.ndarray:
        return self.nuisance.plain_scores if ite is None else self.nuisance.scores(ite)

    def net_gains(self, covariates: Columns, effects: Effects, threshold: float) -> np.ndarray:
        return self.nuisance.new_scores(covariates, effects.sample) - threshold
