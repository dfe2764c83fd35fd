"""What panels and cutoffs share. Neither has arms that were assigned at random.

The scan searches pooled scores, and each group that is reported is estimated from its own rows. The
models behind both are part of the estimator, and are fitted to whichever rows it is applied to.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from ..base.arrays import effective_count
from ..base.matrices import Matrix
from ..errors import InputError
from ..inference.estimators import FEW_EVENTS, Estimate
from ..inference.heterogeneity import TOO_FEW_EVENTS
from ..rules.cells import Columns
from ..study.sample import Sample
from .base import Estimand
from .effects import Effects

if TYPE_CHECKING:
    from ..inference.loaded_scores import Pooled
    from ..inference.scores import Scores
    from ..models.adjustment import Adjustment


@dataclass(frozen=True)
class DesignEffects(Effects):
    """If `adjusted`, each group's estimate is adjusted for the covariates."""

    covariates: Columns
    adjusted: bool
    seed: int
    n_jobs: int | None

    linear = False

    @property
    @abstractmethod
    def pooled(self) -> Pooled:
        """The scores that the scan searches, and that a forest learns from."""

    @cached_property
    def nuisance(self) -> Adjustment:
        from ..models.adjustment import Adjustment

        return Adjustment(self.covariates, self.sample, "difference", self.seed, self.n_jobs)

    @cached_property
    def overall(self) -> Estimate:
        return self.estimate(np.ones(len(self), dtype=bool))

    def take(self, rows: np.ndarray) -> Effects:
        if len(rows) == len(self) and (rows == np.arange(len(self))).all():
            return self
        return replace(self, sample=self.sample.take(rows), covariates=self.covariates.take(rows))

    def joined(self, others: Effects, sample: Sample, mine: np.ndarray) -> Effects:
        assert isinstance(others, DesignEffects)
        place = np.argsort(np.argsort(~mine, kind="stable"))
        covariates = self.covariates.followed_by(others.covariates).take(place)
        return replace(self, sample=sample, covariates=covariates)

    def expansion(self) -> tuple[Sample, float, np.ndarray]:
        """Rows are weighted by their shares, which is nearly by their scores' precision."""
        if np.isnan(self.overall.value):
            raise InputError(
                f"The training rows give no effect: {'; '.join(self.overall.notes)}. Use a smaller "
                "test_size, or scan all rows."
            )
        shares = self.pooled.shares / self.pooled.shares.sum()
        scores = self.pooled.values / shares
        sample = replace(self.sample, weights=shares * len(self), scores=scores)
        return sample, self.overall.value, np.ones(len(self))

    def scores(self, features: Matrix) -> Scores:
        from ..inference.loaded_scores import LoadedScores

        return LoadedScores.from_pooled(self.pooled, self.sample, features)

    def slope(self, predicted: np.ndarray) -> Estimate:
        """Of the pooled scores, with the scan's variance."""
        # As for a trial: four units in each arm fit a slope and leave a variance.
        if self.overall.influence is None or self.smaller_arm()[1] < 4:
            return Estimate(np.nan, None, np.nan, ("too few held-out rows or clusters",))
        if np.ptp(predicted) <= 1e-12 * np.abs(predicted).max():
            return Estimate(np.nan, None, np.nan, ("the predicted effects do not vary",))
        scores, outcome = self.scores(predicted[:, None]), self.sample.outcome
        contrast = predicted - scores.weights @ predicted
        contrast *= scores.unit / (scores.weights @ contrast**2)
        value = float(contrast @ scores.values)
        if np.count_nonzero(outcome != np.median(outcome)) < FEW_EVENTS:
            return Estimate(value, None, np.nan, (TOO_FEW_EVENTS,))
        df = effective_count(self.sample.by_unit(np.abs(contrast * scores.design_weights))) - 1
        influence = self.sample.by_unit(contrast * scores.residuals)
        return Estimate(value, influence, max(df, 1.0), variance=scores.variance(contrast))

    def imbalance(self, features: np.ndarray) -> float:
        """The arms need not be alike."""
        return np.nan

    def bootstrapped(
        self, masks: np.ndarray, estimates: list[Estimate], count: int, seed: int
    ) -> list[Estimate]:
        raise InputError(
            "bootstrap cannot be used with design: it resamples a trial's arms. Drop it."
        )


class ByDesign(Estimand):
    """Effects are known for the treated alone, or at the cutoff, so none says what a new policy
    would gain."""

    kind: ClassVar[type[DesignEffects]]
    values_policies = False

    def apply(self, covariates: Columns, sample: Sample) -> DesignEffects:
        return self.kind(sample, covariates, self.estimator != "difference", self.seed, self.n_jobs)

    @cached_property
    def effects(self) -> DesignEffects:
        return self.apply(self.covariates, self.sample)

    @cached_property
    def nuisance(self) -> Adjustment:
        return self.effects.nuisance

    def scores(self, covariates: Columns, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        effects = self.apply(covariates, sample)
        shares = effects.pooled.shares / effects.pooled.shares.sum()
        a = effects.pooled.values + effects.overall.value * shares
        return a / sample.row_weights, shares / sample.row_weights
