"""What covariates say about the outcome and the treatment, learned on one set of rows."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import means_by
from ..base.matrices import Matrix, mapped, matrix_of
from ..errors import InputError, library, warn
from ..rules.cells import Columns
from ..study.sample import Sample, doubly_robust_scores
from ..study.small_levels import with_small_levels
from .controls import Controls
from .cross_fitting import CrossFit
from .features import Encoder
from .fixed_effects import FixedEffects

# More folds give each model more rows, and cost a fit each. Five leave it 80% of the rows.
_FOLDS = 5
# From this many rows two folds serve, since half of the rows fit a model about as well as all.
_LONG = 50_000
_FAILURE = "The model of the covariates", "Name fewer covariates, or use more rows."

_TRIM = 0.01  # so that no row's weight passes 100
_POOR_OVERLAP = 0.05  # a row beyond it stands for twenty or more of the other arm


class Adjustment:
    """The nuisance predictions that an estimator needs. Each model is fitted when first needed.

    The rows learned from get cross-fitted predictions; other rows get those of the same models, so
    their outcomes play no part, but for the means of `FixedEffects.of`. AIPW's controls are chosen
    once, on the rows learned from.

    Cross-fitting follows Chernozhukov and others (2018), and the doubly robust (AIPW) scores
    Robins, Rotnitzky and Zhao (1994). Below, Y is the outcome, W the treatment and e the
    propensity.
    """

    def __init__(
        self,
        covariates: Columns,
        sample: Sample,
        estimator: str,
        seed: int,
        n_jobs: int | None = 1,
        fold: np.ndarray | None = None,
    ) -> None:
        self._n_jobs = n_jobs
        self.covariates = covariates
        self._given = sample
        self._estimator = estimator
        self._learns_propensity = estimator == "aipw" and not sample.known
        count = _FOLDS if len(sample) < _LONG else 2
        self.fold = sample.folds(count, np.random.default_rng([seed, 1])) if fold is None else fold

    @cached_property
    def encoder(self) -> Encoder:
        return Encoder(self.covariates)

    @cached_property
    def features(self) -> Matrix:
        return self.encoder.features(self.covariates)

    @cached_property
    def sample(self) -> Sample:
        """The rows learned from, with the nuisance predictions that the estimator needs."""
        return self._with_predictions(self._given, None)

    def apply(self, covariates: Columns, sample: Sample) -> Sample:
        """Other rows, with the nuisance predictions that the estimator needs."""
        if self._estimator == "difference":
            return sample
        return self._with_predictions(sample, covariates)

    def new_scores(self, covariates: Columns, sample: Sample) -> np.ndarray:
        """Doubly robust scores for other rows, as `apply` returned them."""
        if sample.scores is not None:
            return sample.scores
        expected = (
            self.expected(covariates, sample) if sample.adjustment is None else sample.adjustment
        )
        effect = _common_effect(self.sample, self.sample.outcome - self.expected_outcome)
        untreated = expected - sample.propensity * effect
        return doubly_robust_scores(sample, untreated, untreated + effect)

    def expected(self, covariates: Columns, sample: Sample) -> np.ndarray:
        """E[Y | X] for other rows."""
        return self._outcome.predict(_with_design(self.encoder.features(covariates), sample))

    def with_sparse_predictions(self) -> Sample:
        """The rows learned from, with as little noise as covariates can leave. For the scan."""
        if self._estimator == "aipw":
            return self.sample
        return replace(self._given, adjustment=self._sparse.fitted)

    @cached_property
    def _sparse(self) -> CrossFit:
        return self._fitted(self.net_outcome, sparse=True)

    def by_fold(self) -> ByFold:
        """The models behind those predictions. They serve no category that is `absorbed`."""
        if self._estimator != "aipw":
            return ByFold([self._sparse.alone()])
        treatment = self._treatment.alone() if self._learns_propensity else None
        return ByFold([model.alone() for model in self._arms], self._controls, treatment)

    @cached_property
    def net_outcome(self) -> np.ndarray:
        """The outcome less the average effect where the row is treated."""
        sample = self.sample if self._estimator == "aipw" else self._given
        effect = _common_effect(sample, sample.centred(sample.outcome, sample.row_weights))
        return sample.outcome - effect * sample.treated

    @cached_property
    def expected_outcome(self) -> np.ndarray:
        """E[Y | X, stratum] for the rows learned from."""
        if self._estimator != "aipw":
            expected = self._outcome.fitted
        else:
            untreated, treated = (self._offsets + model.fitted for model in self._arms)
            expected = untreated + self.sample.propensity * (treated - untreated)
        return expected + _shrunken_stratum_means(self.sample, self.sample.outcome - expected)

    @cached_property
    def plain_scores(self) -> np.ndarray:
        """Doubly robust scores around a constant effect, so that they owe nothing to the ITEs."""
        sample = self.sample
        residuals = self.sample.outcome - self.expected_outcome
        return self.scores(np.full(len(sample), _common_effect(sample, residuals)))

    def scores(self, ite: np.ndarray) -> np.ndarray:
        """Doubly robust scores around the given ITEs, for the rows learned from.

        The outcome models are m0 = E[Y | X] - e ITE and m1 = m0 + ITE, and the score is m1 - m0 + W
        (Y - m1) / e - (1 - W) (Y - m0) / (1 - e).
        """
        untreated = self.expected_outcome - self.sample.propensity * ite
        return doubly_robust_scores(self.sample, untreated, untreated + ite)

    def _with_predictions(self, sample: Sample, covariates: Columns | None) -> Sample:
        """Without `covariates`, for the rows learned from."""
        if self._estimator == "difference":
            return sample
        if self._estimator == "adjusted":
            predicted = _predicted(self._outcome, self._new_features(sample, covariates))
            return replace(sample, adjustment=predicted)
        sample, *outcomes = self.by_arm(sample, covariates)
        return replace(sample, scores=doubly_robust_scores(sample, *outcomes))

    def _new_features(self, sample: Sample, covariates: Columns | None) -> Matrix | None:
        return (
            None if covariates is None else _with_design(self.encoder.features(covariates), sample)
        )

    def by_arm(
        self, sample: Sample, covariates: Columns | None
    ) -> tuple[Sample, np.ndarray, np.ndarray]:
        """For AIPW: the rows with their propensity, and their predicted outcomes without and with
        treatment. Without `covariates`, they are the rows learned from."""
        features = self._new_features(sample, covariates)
        if self._learns_propensity:
            columns = None if features is None else self._for_treatment(features)
            chances = checked_overlap(_predicted(self._treatment, columns))
            sample = replace(sample, propensity=chances, unequal=True)
        columns = None
        offsets = self._offsets
        if covariates is not None and features is not None:
            features = self._unabsorbed(features)
            columns = mapped(features, self._controls.for_outcome)
            if self._fixed_effects is not None:
                offsets = self._fixed_effects.of(covariates, features, sample)
        untreated, treated = (offsets + _predicted(model, columns) for model in self._arms)
        return sample, untreated, treated

    @cached_property
    def _predictors(self) -> Matrix:
        return _with_design(self.features, self._given)

    @cached_property
    def _outcome(self) -> CrossFit:
        return self._fitted(self._given.outcome)

    @cached_property
    def absorbed(self) -> dict[str, np.ndarray]:
        """The categories whose levels are too small for AIPW's dummies. A known propensity leaves
        nothing to confound."""
        return with_small_levels(self.covariates, self._given) if self._learns_propensity else {}

    @cached_property
    def _across_strata(self) -> list[str]:
        """Those that the strata do not absorb already. They get fixed effects."""
        return [
            name
            for name, level in self.absorbed.items()
            if self._given.blocks is None or self._given.centred(level, np.ones(len(level))).any()
        ]

    def _dummies_of(self, names: Collection[str]) -> np.ndarray:
        return np.flatnonzero([name in names for name in self.encoder.owners])

    def _unabsorbed(self, features: Matrix) -> Matrix:
        if not self.absorbed:
            return features
        dummies = self._dummies_of(self.absorbed)

        def without(block: np.ndarray) -> np.ndarray:
            others = np.delete(block, dummies, axis=1)
            return others if others.size else np.zeros((len(block), 1))

        return mapped(features, without)

    @cached_property
    def _fixed_effects(self) -> FixedEffects | None:
        if not self._across_strata:
            return None
        features = self._unabsorbed(self._predictors)
        return FixedEffects(self.covariates, self._across_strata, features, self._given)

    @property
    def _offsets(self) -> np.ndarray | float:
        return 0.0 if self._fixed_effects is None else self._fixed_effects.offsets

    @cached_property
    def _controls(self) -> Controls:
        owners = [name for name in self.encoder.owners if name not in self.absorbed]
        net = self._given.with_outcome(self._given.outcome - self._offsets)
        with library(*_FAILURE):
            return Controls(self._unabsorbed(self._predictors), owners, net)

    def _for_treatment(self, features: Matrix) -> Matrix:
        """A category with fixed effects keeps its dummies here, unscaled. So the ridge penalty
        gives each level's log odds a prior standard deviation of 1, as a random effect would."""
        controls = self._controls
        dummies = self._dummies_of(self._across_strata)

        def columns(block: np.ndarray) -> np.ndarray:
            others = self._unabsorbed(block)[:]
            return np.hstack([controls.for_treatment(others), block[:, dummies]])

        return mapped(features, columns)

    @cached_property
    def _treatment(self) -> CrossFit:
        columns = self._for_treatment(self._predictors)
        return self._fitted(self._given.treated, columns, chance=True)

    @cached_property
    def _arms(self) -> list[CrossFit]:
        outcome = self._given.outcome - self._offsets
        treated = self._given.treated
        columns = mapped(self._unabsorbed(self._predictors), self._controls.for_outcome)
        return [self._fitted(outcome, columns, learn_from=arm) for arm in (~treated, treated)]

    def _fitted(self, target: np.ndarray, controls: Matrix | None = None, **kind: Any) -> CrossFit:
        with library(*_FAILURE):
            columns = self._predictors if controls is None else controls
            given = columns, target, self.fold, self._given.row_weights
            return CrossFit(*given, **kind, scaled=controls is not None, n_jobs=self._n_jobs)


def _predicted(model: CrossFit, features: Matrix | None) -> np.ndarray:
    return model.fitted if features is None else model.predict(features)


def _common_effect(sample: Sample, residuals: np.ndarray) -> float:
    """Robinson's (1988) estimate of a constant effect: sum w (W - e) r / sum w (W - e)^2, for
    weights w and outcome residuals r."""
    treatment_residual = sample.treated - sample.propensity
    weights = sample.row_weights
    return float(
        np.sum(weights * treatment_residual * residuals) / np.sum(weights * treatment_residual**2)
    )


def _shrunken_stratum_means(sample: Sample, residuals: np.ndarray) -> np.ndarray | float:
    """Each stratum's mean residual, shrunk towards 0 by empirical Bayes (Efron and Morris 1973).

    The factor is B / (B + V), where V is the sampling variance of the stratum's mean, and B the
    method-of-moments estimate of the variance between strata.
    """
    blocks = sample.blocks
    weights = sample.row_weights
    if blocks is None or not 1 < blocks.size < len(sample):
        return 0.0
    residuals = residuals - _common_effect(sample, residuals) * (sample.treated - sample.propensity)
    means = means_by(blocks.stratum, residuals, weights)
    within = np.sum((residuals - means[blocks.stratum]) ** 2) / (len(sample) - blocks.size)
    sampling_variance = (
        within * means_by(blocks.stratum, weights, weights) / np.bincount(blocks.stratum, weights)
    )
    between = np.mean((means**2 - sampling_variance)[blocks.stratum])
    return (means * between / (between + sampling_variance))[blocks.stratum] if between > 0 else 0.0


def _with_design(features: Matrix, sample: Sample) -> Matrix:
    """Where the design's propensity varies, it predicts the outcome and the treatment too."""
    if sample.strata is None and not sample.unequal:
        return features
    chances = _design_propensity(sample)
    return matrix_of(len(sample), lambda rows: np.column_stack([features[rows], chances[rows]]))


def _design_propensity(sample: Sample) -> np.ndarray:
    """A stratum's propensity is the treated share of its weight or rows. With weights or clusters
    that tells which of its units were treated, so a model of the outcome may not learn from it."""
    if sample.unequal or (sample.weights is None and sample.cluster is None):
        return sample.propensity
    return sample.assignment[0][sample.assigned]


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


def checked_overlap(propensity: np.ndarray) -> np.ndarray:
    """Estimated propensities, held within 1% and 99%, with a warning if overlap is poor."""
    distance = np.minimum(propensity, 1 - propensity)
    if np.mean(distance < _TRIM) > 0.5:
        raise InputError(
            "The covariates all but determine treatment, so treated and untreated rows cannot be "
            "compared. Leave out the covariate that gives treatment away, or keep only rows "
            "that could have been in either arm."
        )
    if np.mean(distance < _POOR_OVERLAP) > 0.01 or distance.min() < _TRIM:
        warn(
            f"Overlap is poor: {np.mean(distance < _POOR_OVERLAP):.1%} of rows have an estimated "
            f"propensity outside 5% to 95%, and {np.sum(distance < _TRIM):,} were clipped to 1% or "
            "99%. Intervals may be too short; consider dropping rows that had no real choice of "
            "arm."
        )
    return trimmed_chances(propensity)


def trimmed_chances(propensity: np.ndarray) -> np.ndarray:
    return propensity.clip(_TRIM, 1 - _TRIM)
