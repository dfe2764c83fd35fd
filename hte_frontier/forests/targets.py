"""What a forest learns from: a trial's arms, or the scores of an effect that is a ratio of
means."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from ..learners.adjustment import Adjustment
from ..learners.cross_fitting import FoldedRows
from ..learners.stacking import StackFit, fit_for_precision
from ..rules.cells import Columns
from ..study.sample import Sample
from .protocol import CateModel, Ites

_LEAST_DENOMINATOR = 0.1  # of the mean, since the scan needs every row's weight to be above 0


class ForestTarget(Protocol):
    """Rows with what they say of their effects."""

    def ites(self, forest: CateModel, new_covariates: Columns) -> Ites:
        """Fit the forest, and predict for these rows and for new ones."""

    def pseudo_outcomes(self, ite: np.ndarray | None = None) -> np.ndarray:
        """(rows,) of values whose mean, given the covariates, is the effect. With `ite`, they may
        use those predictions to be less noisy."""


@dataclass(frozen=True)
class ArmsTarget:
    """The arms of a trial, with its models of the outcome and the treatment."""

    nuisance: Adjustment

    def ites(self, forest: CateModel, new_covariates: Columns) -> Ites:
        return forest(self.nuisance, new_covariates)

    def pseudo_outcomes(self, ite: np.ndarray | None = None) -> np.ndarray:
        return self.nuisance.plain_scores if ite is None else self.nuisance.scores(ite)


class ScoreModels:
    """The `expansion` is a sample, an origin, and the denominator's scores over their mean. A row's
    effect is the origin + its effect in that sample / E[its denominator | X].

    A ratio is wildest where its denominator is small, which is where the data say least. So an ITE
    is never divided by less than 1, which shrinks such rows' ITEs towards everyone's effect.
    """

    def __init__(
        self,
        nuisance: Adjustment,
        expansion: tuple[Sample, float, np.ndarray],
        seed: int,
        n_jobs: int | None,
        least_effect: float = -np.inf,
    ) -> None:
        self._least_effect = least_effect
        self._sample, self._origin, self._denominators = expansion
        self._nuisance = nuisance
        self._seed = seed
        self._n_jobs = n_jobs

    @cached_property
    def _model(self) -> StackFit | None:
        if not np.ptp(self._denominators) > 1e-9:
            return None
        rows = FoldedRows(
            self._nuisance.features,
            self._denominators,
            self._nuisance.fold,
            self._sample.row_weights,
        )
        return fit_for_precision(rows, n_jobs=self._n_jobs)

    @cached_property
    def denominators(self) -> np.ndarray:
        """E[denominator | X], cross-fitted, and held above 0."""
        if self._model is None:
            return np.ones(len(self._sample))
        return np.maximum(self._model.out_of_fold, _LEAST_DENOMINATOR)

    @cached_property
    def _learner(self) -> Adjustment:
        """A trial with the same effects. Scores s make one if a coin gives each row an arm, and an
        outcome of s / 2 or -s / 2: its R-loss is then the squared error of s."""
        sample = self._sample
        if sample.scores is None:
            trial = sample.with_outcome(sample.response)
        else:
            coin = np.random.default_rng([self._seed, 8]).permutation(len(sample)) % 2 == 1
            design = {"weights": sample.weights, "cluster": sample.cluster}
            outcome = (sample.scores - self._mean) * (coin - 0.5)
            trial = Sample(coin, np.full(len(coin), 0.5), outcome=outcome, **design)  # type: ignore[arg-type]
        return Adjustment(self._nuisance.covariates, trial, "difference", self._seed, self._n_jobs)

    @cached_property
    def _mean(self) -> float:
        scores = self._sample.scores
        return 0.0 if scores is None else float(np.average(scores, weights=self._sample.weights))

    @property
    def expected_outcome(self) -> np.ndarray:
        return self._learner.expected_outcome

    def _as_effects(self, values: np.ndarray, denominators: np.ndarray | float) -> np.ndarray:
        return self._origin + (self._mean + values) / np.maximum(denominators, 1)

    def ites(self, forest: CateModel, new_covariates: Columns) -> Ites:
        ites = forest(self._learner, new_covariates)
        of_new = np.ones(len(new_covariates))
        if self._model is not None and len(new_covariates):
            of_new = self._model.model.predict(
                self._nuisance.encoder.features(new_covariates), n_jobs=self._n_jobs
            )
        training = self._as_effects(ites.training, self.denominators)
        divided = ", over a predicted denominator" * (self._model is not None)
        described = f"{ites.description}, fitted to the scores{divided}"
        return Ites(
            training=training.clip(self._least_effect),
            new=self._as_effects(ites.new, of_new).clip(self._least_effect),
            description=described,
        )

    def pseudo_outcomes(self, ite: np.ndarray | None = None) -> np.ndarray:
        return self._as_effects(self._learner.plain_scores, self.denominators)
