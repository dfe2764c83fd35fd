"""Cross-fitted predictions of the outcome or the treatment from covariates."""

from __future__ import annotations

import copy
import warnings

import numpy as np
from joblib import parallel_config
from scipy import special
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LassoLarsIC, LogisticRegression

from ..base.arrays import sampled_rows
from ..base.matrices import LEARNED_FROM, Matrix, extremes
from ..base.workers import Workers
from .boosting import Booster
from .ridge import Linear, ridge
from .standardizing import Fences, fences_if_outlying, moments

# Rows, by whether the features are AIPW's controls. Those hold curves and rules already, and in
# smaller samples trees took most of the time and removed no more bias.
_BOOST_FROM = {False: 1_000, True: 15_000}
_LONG = 20_000  # rows, from which fits use threads
_CHUNK = 10_000  # rows predicted at once, which bounds the memory
_AMPLE_ROWS = 100  # rows for each feature, from which no lasso would help


class CrossFit:
    """A ridge regression, plus as much of each correction as helps out of fold.

    `fitted` holds each row's prediction by the model that left out its fold, and `predict` averages
    the folds' models. Only rows marked in `learn_from` teach the models. A `chance` is modelled by
    its log odds, which may be shrunk towards their mean.

    A model gets a boosted correction where there are rows enough. A `sparse` one may move towards
    the lasso, where the features are many for the rows. Features are standardized, unless they are
    already `scaled` to the penalty that each should bear. If some values are wild, the models are
    fitted again with medians in their place, and the fit that is better out of fold is kept.

    The corrections are combined by stacking (Breiman 1996), and the folds are those of
    cross-fitting (Chernozhukov and others 2018).
    """

    def __init__(
        self,
        features: Matrix,
        target: np.ndarray,
        fold: np.ndarray,
        weights: np.ndarray,
        *,
        learn_from: np.ndarray | None = None,
        chance: bool = False,
        scaled: bool = False,
        sparse: bool = False,
        n_jobs: int | None = 1,
    ) -> None:
        known = np.ones(len(target), dtype=bool) if learn_from is None else learn_from
        target = target.astype(float)
        weights = weights / weights[known].mean()
        self._chance = chance
        self._scaled = scaled
        self._n_jobs = n_jobs
        self._folds = np.flatnonzero(np.bincount(fold)).tolist()
        given = features, target, fold, weights, known, sparse
        if scaled:
            self._fit(*given)
            return
        low, high = extremes(features)
        self._unit = np.maximum(high, -low)
        self._unit[self._unit == 0] = 1.0
        some = features[sampled_rows(len(features), LEARNED_FROM)] / self._unit
        self._fences: Fences | None = None
        self._centre, self._scale = moments(some)
        self._fit(*given)
        # Only the target can tell a code of 9999 from a firm that is truly so large.
        fences = fences_if_outlying(some)
        if fences:
            first = dict(vars(self))
            before = (target - self.fitted)[known]
            self._fences = fences
            self._centre, self._scale = moments(fences.tamed(some))
            self._fit(*given)
            after = (target - self.fitted)[known]
            if weights[known] @ before**2 <= weights[known] @ after**2:
                vars(self).update(first)

    def _fit(
        self,
        features: Matrix,
        target: np.ndarray,
        fold: np.ndarray,
        weights: np.ndarray,
        known: np.ndarray,
        sparse: bool,
    ) -> None:
        chance = self._chance

        def fit(left_out: int) -> _Model:
            rows = np.flatnonzero(known & (fold != left_out))
            rows = rows[sampled_rows(len(rows), LEARNED_FROM)]
            standard = self._standard(features[rows])
            boost = len(rows) >= _BOOST_FROM[self._scaled]
            return _Model(standard, target[rows], weights[rows], chance, sparse, boost)

        def out_of_fold(rows: slice) -> np.ndarray:
            return self._out_of_fold(features[rows], fold[rows])

        # A short fit is mostly Python, where threads would only wait for each other.
        with Workers(self._n_jobs if len(target) > _LONG else 1) as workers:
            self._models = workers.map(fit, self._folds)
            components = np.hstack(workers.map(out_of_fold, _chunks(len(target))))
        residuals, working_weights = _working_residuals(
            components[0, known], target[known], weights[known], chance
        )
        stacking = _stacking_weights(components[1:, known], residuals, working_weights)
        self._blend = np.append(1.0, stacking)[:, None]
        self.fitted = self._blended(components)

    def alone(self) -> CrossFit:
        """Without the rows' predictions, and for one thread, so that it can be sent to a worker."""
        light = copy.copy(self)
        vars(light).update({"fitted": np.empty(0), "_n_jobs": 1})
        return light

    def _out_of_fold(self, features: np.ndarray, fold: np.ndarray) -> np.ndarray:
        standard = self._standard(features)
        components = np.empty((3, len(features)))
        for left_out, model in zip(self._folds, self._models, strict=True):
            inside = fold == left_out
            if (inside).any():
                components[:, inside] = model.components(standard[inside])
        return components

    def predict(self, features: Matrix, fold: np.ndarray | None = None) -> np.ndarray:
        """Rows that are given a `fold` get the one model that left it out."""

        def averaged(rows: slice) -> np.ndarray:
            if fold is not None:
                return self._out_of_fold(features[rows], fold[rows])
            standard = self._standard(features[rows])
            return np.mean([model.components(standard) for model in self._models], axis=0)

        with Workers(self._n_jobs) as workers:
            return self._blended(np.hstack(workers.map(averaged, _chunks(max(len(features), 1)))))

    def _blended(self, components: np.ndarray) -> np.ndarray:
        total = np.sum(self._blend * components, axis=0)
        return special.expit(total) if self._chance else total

    def _standard(self, features: np.ndarray) -> np.ndarray:
        if self._scaled:
            return features
        # Clipped at 6 standard deviations so that one wild value cannot drag a linear prediction
        # with it, and rounded so that a covariate's unit leaves no trace in the last digits.
        standard = features / self._unit
        if self._fences is not None:
            standard = self._fences.tamed(standard)
        standard -= self._centre
        standard /= self._scale
        return standard.clip(-6, 6, out=standard).round(6, out=standard)


def _chunks(count: int) -> list[slice]:
    return [slice(start, start + _CHUNK) for start in range(0, count, _CHUNK)]


def _working_residuals(
    fit: np.ndarray, target: np.ndarray, weights: np.ndarray, chance: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Residuals and weights whose least squares improve the fit; for log odds, by a Newton step.

    That is the step of iteratively reweighted least squares: (y - p) / v with weight w v, where v =
    p (1 - p).
    """
    if not chance:
        return target - fit, weights
    fitted = special.expit(fit)
    variance = np.maximum(fitted * (1 - fitted), 0.01)  # the floor bounds the step near 0 and 1
    return (target - fitted) / variance, weights * variance


def _stacking_weights(
    corrections: np.ndarray, residuals: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Weighted least squares of the residuals on the corrections, with coefficients in [0, 1]."""
    if not residuals.any():
        return np.zeros(2)
    root = np.sqrt(weights) / np.abs(residuals).max()
    terms = corrections * root
    gram = terms @ terms.T
    products = terms @ (residuals * root)
    # The best pair is that of plain least squares, or else it lies on a side of the unit square.
    pairs = [np.linalg.lstsq(gram, products, rcond=None)[0]]
    for free, bound in ((0, 0), (0, 1), (1, 0), (1, 1)):
        pair = np.full(2, float(bound))
        pairs.append(pair)
        pair[free] = (products[free] - gram[0, 1] * bound) / (gram[free, free] or np.inf)
    tried = np.clip(pairs, 0, 1) * corrections.any(axis=1)
    return tried[np.argmin(np.sum(tried * (tried @ gram - 2 * products), axis=1))]


def _logit(features: np.ndarray, target: np.ndarray, weights: np.ndarray) -> Linear:
    # A backend that the user set for the refits would otherwise get scikit-learn's loops.
    with warnings.catch_warnings(), parallel_config("sequential"):
        warnings.filterwarnings("ignore", "lbfgs failed")  # overlap is checked on its result
        # The default of 100 iterations can stop short, as the columns differ in scale.
        model = LogisticRegression(max_iter=500)
        model.fit(features, target, weights if np.ptp(weights) else None)
    return Linear(float(model.intercept_[0]), model.coef_[0])


def _lasso(features: np.ndarray, target: np.ndarray) -> Linear:
    """Its penalty is chosen by Akaike's criterion (Zou, Hastie and Tibshirani 2007), along the path
    of least angle regression (Efron, Hastie, Johnstone and Tibshirani 2004). The rows must well
    exceed the features, since least squares gives the noise's variance."""
    # Collinear features cut the path short, and a perfect fit leaves no noise to divide by. Neither
    # does harm, since the lasso counts only as far as it helps out of fold.
    with warnings.catch_warnings(), np.errstate(divide="ignore", invalid="ignore"):
        warnings.filterwarnings("ignore", category=ConvergenceWarning)
        model = LassoLarsIC("aic").fit(features, target)
    return Linear(float(model.intercept_), model.coef_)


class _Model:
    def __init__(
        self,
        features: np.ndarray,
        target: np.ndarray,
        weights: np.ndarray,
        chance: bool,
        sparse: bool,
        boost: bool,
    ) -> None:
        mean = float(np.average(target, weights=weights)) if len(target) else 0.0
        # The clip keeps the log odds finite in a fold with one arm.
        self._constant = special.logit(np.clip(mean, 0.01, 0.99)) if chance else mean
        self._chance = chance
        self._linear: Linear | None = None
        self._lasso: Linear | None = None
        self._booster: Booster | None = None
        if len(target) < 5 or np.ptp(target) == 0:  # too little to fit more than a mean
            return
        self._linear = (_logit if chance else ridge)(features, target, _evened(weights))
        if sparse and 2 * (features.shape[1] + 1) < len(target) < _AMPLE_ROWS * features.shape[1]:
            self._unit = target.std()
            self._lasso = _lasso(features, target / self._unit)
        if boost:
            fit = self.components(features).sum(axis=0)
            residuals, weights = _working_residuals(fit, target, weights, chance)
            self._spread = residuals.std() or 1.0
            scaled = residuals / self._spread, _evened(weights / weights.mean())
            self._booster = Booster(features, *scaled)

    def components(self, features: np.ndarray) -> np.ndarray:
        """The linear prediction, a correction that shrinks it, and the boosted one."""
        components = np.zeros((3, len(features)))
        components[0] = self._constant if self._linear is None else self._linear(features)
        if self._chance:  # overfitted log odds give needless large weights
            components[1] = self._constant - components[0]
        if self._lasso is not None:
            components[1] = self._unit * self._lasso(features) - components[0]
        if self._booster is not None:
            components[2] = self._spread * self._booster(features)
        return components


def _evened(weights: np.ndarray) -> np.ndarray:
    """Equal weights are exactly 1."""
    return weights if np.ptp(weights) else np.ones(len(weights))
