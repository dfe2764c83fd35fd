"""Scores from elsewhere: one column whose mean is the effect, or two whose means' ratio is."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from ..errors import InputError
from ..inference.estimators import Estimate
from ..inference.scale import Scale
from ..rules.cells import Columns
from ..study.sample import Sample
from .base import Estimand, Words
from .difference import MeanDifferences
from .effects import Effects, no_bounds
from .score_ratios import ScoreRatios

_SKEWED_MEAN = 0.3  # as for the note on extreme rows
_LONG_TAIL = "the scores have a long tail that so few rows can miss, so the test is rough"


class _Supplied(Effects):
    """Scores do not say how the arms were weighted, or what was done to balance them."""

    def control_mean(self, mask: np.ndarray) -> float:
        return np.nan

    def imbalance(self, features: np.ndarray) -> float:
        return np.nan


class MeanScores(_Supplied, MeanDifferences):
    def estimate(self, mask: np.ndarray) -> Estimate:
        """Without arms, only the other rows can show a tail that the group has missed."""
        found = super().estimate(mask)
        if self.sample.has_arms or found.influence is None or found.notes:
            return found
        rough = self._skewness > _SKEWED_MEAN * np.sqrt(mask.sum())
        return replace(found, notes=(_LONG_TAIL,)) if rough else found

    @cached_property
    def _skewness(self) -> float:
        gaps = self.sample.measured - self.sample.measured.mean()
        return float(abs(np.mean((gaps / (gaps.std() or 1.0)) ** 3)))

    def on_ratio_scale(
        self, mask: np.ndarray, effects: tuple[Estimate, Estimate], critical: float
    ) -> Scale | None:
        weighted = self.sample.known and self.sample.has_outcome
        return super().on_ratio_scale(mask, effects, critical) if weighted else None

    def attrition_bounds(
        self, assigned: Sample, masks: np.ndarray, level: float
    ) -> tuple[np.ndarray, str]:
        if not self.sample.has_outcome:
            return no_bounds(masks, "Lee's bounds need the outcome")
        return super().attrition_bounds(assigned, masks, level)

    def bootstrapped(
        self, masks: np.ndarray, estimates: list[Estimate], count: int, seed: int
    ) -> list[Estimate]:
        if not self.sample.has_arms:
            raise InputError("bootstrap resamples each arm, so it needs treatment. Drop it.")
        return super().bootstrapped(masks, estimates, count, seed)


class SuppliedRatios(_Supplied, ScoreRatios):
    unbounded = "its second scores' mean is not clearly other than 0, so it has no bounds"


class OwnScores(Estimand):
    """No model is fitted to them, but for the scan's weights and a forest."""

    @property
    def refits(self) -> bool:
        return self.sample.denominators is not None

    @property
    def words(self) -> Words:
        two = self.sample.denominators is not None
        what = "ratio of the supplied scores' means" if two else "mean of the supplied scores"
        return Words(
            f"effect (the {what})",
            "supplied scores",
            what,
            short="overall effect",
            assumes="Every test here takes the scores as given: it assumes that they are "
            "cross-fitted and doubly robust, and independent between rows or clusters.",
            method=f"A group's effect is the {what}, which were computed apart from this analysis. "
            "We take them to be cross-fitted and Neyman-orthogonal"
            + ", and use Fieller's intervals, from which a difference's are recovered"
            * two,
            sources="chernozhukov2018dml" + ",fieller1954,zou2008" * two,
        )

    def scores(self, covariates: Columns, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        assert sample.scores is not None
        b = sample.denominators
        return sample.scores, np.ones(len(sample)) if b is None else b

    def apply(self, covariates: Columns, sample: Sample) -> Effects:
        if sample.denominators is None:
            return MeanScores(sample)
        return SuppliedRatios.of(sample, *self.scores(covariates, sample))
