"""What every estimand gives. A new one needs only its words and its scores."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from ..errors import InputError
from ..rules.cells import Columns
from ..study.sample import Sample
from .effects import Effects
from .score_ratios import ScoreRatios

if TYPE_CHECKING:
    from ..models.adjustment import Adjustment
    from ..models.model import CateModel, Ites
    from ..models.score_models import ScoreModels


class Words(NamedTuple):
    """How a report names an estimand. They are saved with a result.

    Attributes
    ----------
    average, short : everyone's effect, in a sentence and in a table's heading.
    scores, estimator : what the scan searches, and how a group's effect is estimated.
    adjusted : whether everyone's effect in a scan is adjusted for the covariates.
    scale : for after the outcome's name, in a title.
    rows : what is counted.
    null : the effect of a treatment that does nothing.
    assumes : sentences on whom the estimates are about, and what they rest on.
    method, sources : sentences for a paper, and their keys in references.bib, set apart by commas.
    """

    average: str
    scores: str
    estimator: str
    adjusted: bool = False
    short: str = "ATE"
    scale: str = ""
    null: float = 0.0
    assumes: str = ""
    method: str = ""
    sources: str = ""
    rows: str = "rows"

    @property
    def observations(self) -> str:
        """What is counted, as a paper says it."""
        return self.rows.replace("rows", "observations")


@dataclass(frozen=True)
class Estimand(ABC):
    """An estimand, with the rows from which its models learn. Each is fitted when first needed.

    `estimator` is the user's choice among "difference", "adjusted" and "aipw". If it `refits`, the
    scan reports its groups by that estimator, and not by the pooled models that it searched with.
    """

    covariates: Columns
    sample: Sample
    estimator: str
    seed: int = 0
    n_jobs: int | None = 1

    reads_takeup: ClassVar[bool] = False
    values_policies: ClassVar[bool] = True

    @classmethod
    def searching_estimator(cls, estimator: str) -> str:
        """The one that the scan tests its groups by, given the user's."""
        return "aipw" if estimator == "aipw" else "adjusted"

    @property
    def refits(self) -> bool:
        return True

    @property
    @abstractmethod
    def words(self) -> Words: ...

    @abstractmethod
    def scores(self, covariates: Columns, sample: Sample) -> tuple[np.ndarray, np.ndarray]:
        """Any rows' scores a and b, such that a group's effect is its mean a over its mean b.

        Whatever is learned must come from `self.sample`, since `sample` may be held out.
        """

    @cached_property
    def nuisance(self) -> Adjustment:
        """The covariates as numbers, and the models of the outcome and the treatment."""
        from ..models.adjustment import Adjustment

        return Adjustment(self.covariates, self.sample, self.estimator, self.seed, self.n_jobs)

    @cached_property
    def effects(self) -> Effects:
        """On the rows learned from."""
        return self.apply(self.covariates, self.sample)

    def apply(self, covariates: Columns, sample: Sample) -> Effects:
        """On other rows, whose outcomes reach no model."""
        a, b = self.scores(covariates, sample)
        return ScoreRatios.of(sample.changed(scores=a), a, b)

    def on_all_rows(self, sample: Sample, learned_from: np.ndarray, others: Effects) -> Effects:
        """On the rows `learned_from` and the `others` together, in their first order. No row's
        prediction comes from coefficients that were fitted to it."""
        return self.effects.joined(others, sample, learned_from)

    def for_scan(self) -> tuple[Effects, np.ndarray]:
        """On the rows learned from, with as little noise as the covariates can leave; and the
        quantity whose predictors the scan should favour."""
        return self.effects.expecting(self.score_models.denominators), np.zeros(len(self.sample))

    def with_estimator(self, estimator: str) -> Estimand:
        return self if estimator == self.estimator else replace(self, estimator=estimator)

    def of_takeup(self, takeup: np.ndarray) -> Estimand:
        """The first stage, on the same rows."""
        raise InputError(f"takeup cannot be used with the {self.words.average}. Drop it.")

    @cached_property
    def score_models(self) -> ScoreModels:
        """What the covariates say of the scores."""
        from ..models.score_models import ScoreModels

        return ScoreModels(self.nuisance, self.effects.expansion(), self.seed, self.n_jobs)

    def fit_forest(self, forest: CateModel, new_covariates: Columns) -> tuple[Ites, Effects]:
        """ITEs, and the rows learned from with the noise that the forest had to beat."""
        ites = self.score_models.ites(forest, new_covariates)
        return ites, self.effects.net_of(self.score_models.expected_outcome)

    def pseudo_outcomes(self, ite: np.ndarray | None = None) -> np.ndarray:
        """For the rows learned from: values whose mean, given the covariates, is the effect. With
        `ite`, they may use those predictions to be less noisy."""
        return self.score_models.pseudo_outcomes()

    def net_gains(self, covariates: Columns, effects: Effects, threshold: float) -> np.ndarray:
        """For other rows, given what `apply` returned for them: scores for the outcome's gain from
        assigning each to treatment, net of an effect of `threshold`. They are a - threshold x b."""
        in_units, cost = effects.in_outcome_units(threshold)
        return in_units.sample.row_scores() - cost
