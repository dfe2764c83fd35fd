"""What is learned on the sample, and is then applied to every row."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from sklearn.tree import DecisionTreeRegressor

from ..base.arrays import sampled_rows
from ..designs.protocol import Effects
from ..designs.trial.difference import MeanDifferences
from ..inference.scores import Scores
from ..learners.adjustment import Adjustment, ByFold
from ..learners.features import Encoder
from ..learners.noise import ArmChances, leaves, variance_tree
from ..learners.ridge import Linear, ridge
from ..learners.standardizing import Standard, standard_for
from ..rules.coding import Coder
from ..study.sample import Sample
from .limits import UnservedError
from .reading import LongStudy

_BASELINE_BINS = 20  # whose means keep about 98% of a normal variable's variance
_BASELINE_ROWS = 25_000  # in each fold, as for the scan's other choices by prognosis


class ScanModels(NamedTuple):
    """Of the standardized features: the scores' spread, the chances that weights may make up for,
    and for each fold the outcome's prediction by the other."""

    standard: Standard
    spreads: DecisionTreeRegressor
    chances: ArmChances | None
    baselines: list[Linear]
    baseline_coder: Coder

    def __call__(
        self, features: np.ndarray, sample: Sample, fold: np.ndarray
    ) -> dict[str, np.ndarray]:
        features = self.standard(features)
        baseline = np.choose(fold, [model(features) for model in self.baselines])
        found = {"leaf": leaves(features, self.spreads), "baseline": self.baseline_coder(baseline)}
        if self.chances is not None:
            chance = self.chances(features, sample.propensity)
            found["likely"] = np.where(sample.treated, chance, 1 - chance)
        return found


class RowModels(NamedTuple):
    encoder: Encoder
    nuisance: ByFold
    for_scan: ScanModels | None = None


@dataclass(frozen=True)
class Learned:
    """`effects` are those of the sample, with its predictions."""

    models: RowModels
    effects: Effects
    adjustment: Adjustment

    @classmethod
    def of(cls, long: LongStudy, estimator: str, n_jobs: int | None) -> Learned:
        study = long.study
        kind = "aipw" if estimator == "aipw" else "adjusted"
        adjustment = Adjustment(study.covariates, study.sample, kind, 0, n_jobs, long.fold)
        name = next(iter(adjustment.absorbed), None)
        if name:
            raise UnservedError(f'estimator="aipw" and a covariate with as many levels as {name!r}')
        models = RowModels(adjustment.encoder, adjustment.by_fold())
        return cls(models, MeanDifferences(adjustment.with_sparse_predictions()), adjustment)

    def for_scan(self) -> tuple[RowModels, ScanInputs]:
        adjustment = self.adjustment
        sample = self.effects.sample
        net_outcome = sample.centred(adjustment.net_outcome, sample.row_weights)
        standard = standard_for(adjustment.features, sample.row_weights)
        features = standard(adjustment.features[:])  # in place, as the models are fitted
        scores = Scores.of(sample, features)
        fold = adjustment.fold
        spreads = variance_tree(features, (scores.residuals / scores.weights) ** 2)
        chances = None
        if sample.weights is not None and not (sample.known or sample.scores is not None):
            chances = ArmChances.of(features, sample.treated, sample.propensity)
        # As in `prognosis`, these weights keep a prediction uncorrelated with the scores.
        weights = scores.precisions + 1e-9
        target = net_outcome / (np.ptp(net_outcome) or 1.0)
        others = (np.flatnonzero(fold != k) for k in (0, 1))
        thinned = (rows[sampled_rows(len(rows), _BASELINE_ROWS)] for rows in others)
        baselines = [ridge(features[rows], target[rows], weights[rows]) for rows in thinned]
        baselines = [model._replace(intercept=0.0) for model in baselines]
        baseline = np.choose(fold, [model(features) for model in baselines])
        cuts = np.unique(np.quantile(baseline, np.arange(1, _BASELINE_BINS) / _BASELINE_BINS))
        coder = Coder.of(cuts, range(len(cuts) + 1), len(cuts) + 1)
        models = ScanModels(standard, spreads, chances, baselines, coder)
        inputs = ScanInputs(features, net_outcome, scores, baseline)
        return self.models._replace(for_scan=models), inputs


class ScanInputs(NamedTuple):
    """Of the sample: its standardized features, its outcome net of the average effect, its scores,
    and its predicted outcome."""

    features: np.ndarray
    net_outcome: np.ndarray
    scores: Scores
    baseline: np.ndarray
