"""Who is at risk of the event, and who of being censored, in one arm.

Each has a proportional hazards model (Cox 1972). A term that predicts either enters both, as in
double selection (Belloni, Chernozhukov and Hansen 2014). Small trees add groups with other risks,
and groups that are censored at other times. They are grown first, since a smooth term would take
up enough of a step to hide it.
"""

from __future__ import annotations

import numpy as np
from sklearn.tree import DecisionTreeRegressor

from ...base.arrays import means_by, ratio_or_zero, sampled_rows
from ...base.matrices import Matrix, chunks
from ...learners.forward_selection import predictors
from ...learners.sizes import SLOW_FIT_ROWS
from ...learners.standardizing import Tails
from .spells import TimeGrid

_LEAVES, _LEAST_LEAF = 6, 30  # each leaf needs rows enough for a curve of its own
_PERIODS = 3  # early, middle and late censoring, which the tree tells apart
_STEPS = 25  # of Newton's method, which mostly needs under ten
_MOST_LOG_RISK = 5.0  # a relative hazard of 150, past which a row's fate is all but certain


class Hazards:
    """`time` is cut at the horizon, and `event` marks the spells that ended before it."""

    def __init__(self, given: Matrix, time: np.ndarray, event: np.ndarray, horizon: float) -> None:
        rows = sampled_rows(len(time), SLOW_FIT_ROWS)
        features = given[rows]
        time = time[rows]
        event = event[rows]
        grid = TimeGrid.of(time, horizon)
        censored = ~event & (time < horizon)
        self._tails = Tails(features)
        self._trees = []
        self._curved = np.array([len(np.unique(column)) > 2 for column in features.T])
        candidates = self._candidates(features)
        one = np.zeros(len(time), dtype=np.intp)
        kinds = _Cox(grid, event, censoring=False), _Cox(grid, censored, censoring=True)
        centred = candidates - candidates.mean(axis=0)
        without = [cox.fit(centred[:, :0], one) for cox in kinds]
        self._chosen = np.union1d(*(predictors(centred, cox.residuals()[:, 0]) for cox in without))
        self._trees = [
            _tree(features, cox.residuals(k)) for cox, k in zip(without, (1, _PERIODS), strict=True)
        ]
        terms, leaf = self._terms(features)
        self._models = kinds[0].fit(terms, one), kinds[1].fit(terms, leaf)

    def _candidates(self, features: np.ndarray) -> np.ndarray:
        """The features, and the squares of those with over two values, in standard deviations."""
        standard = self._tails.standard(features)
        return np.hstack([standard, (standard[:, self._curved] ** 2 - 1) / np.sqrt(2)])

    def _terms(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The regressors, and each row's leaf in the censoring's tree."""
        terms = [self._candidates(features)[:, self._chosen]]
        leaf = np.zeros(len(features), np.intp)
        for tree in self._trees:
            nodes = np.flatnonzero(tree.tree_.children_left < 0)
            leaf = np.searchsorted(nodes, tree.apply(features))
            # Scaled by 3, so that the penalty allows a leaf a very different risk.
            terms.append(3.0 * (leaf[:, None] == np.arange(1, len(nodes))))
        return np.hstack(terms), leaf

    def predict(self, features: Matrix) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The relative hazards of the event and of censoring, and the leaf."""
        risks = np.empty((2, len(features)))
        leaf = np.empty(len(features), dtype=np.intp)
        for rows in chunks(features):
            terms, leaf[rows] = self._terms(features[rows])
            risks[:, rows] = [model.risks(terms) for model in self._models]
        return risks[0], risks[1], leaf


def _tree(features: np.ndarray, residuals: np.ndarray) -> DecisionTreeRegressor:
    """A split must pass Schwarz's (1978) penalty for its means, and once more for its place."""
    count, width = residuals.shape
    spreads = residuals.std(axis=0)
    return DecisionTreeRegressor(
        max_leaf_nodes=_LEAVES,
        min_samples_leaf=_LEAST_LEAF,
        min_impurity_decrease=(width + 1) / width * np.log(count) / count,
        random_state=0,
    ).fit(features, residuals / np.where(spreads > 0, spreads, 1))


class _Cox:
    """The model of one kind of stop, on a grid of times. statsmodels' `PHReg` loops over every
    distinct time in Python, and would take longer than the whole scan."""

    def __init__(self, grid: TimeGrid, stopped: np.ndarray, *, censoring: bool) -> None:
        self._grid = grid
        self._stopped = stopped
        self._exposure = grid.exposure(stopped, censoring=censoring)

    def fit(self, terms: np.ndarray, stratum: np.ndarray) -> _Cox:
        """With a baseline for each stratum, and a standard normal prior on each coefficient."""
        self._centre = terms.mean(axis=0)
        self._slopes = np.zeros(terms.shape[1])
        self._terms = terms
        self._stratum = stratum
        for _ in range(_STEPS if terms.size else 0):
            expected = self._expected(len(self._grid.ends))
            centred = terms - np.column_stack(
                [means_by(stratum, term, expected)[stratum] for term in terms.T]
            )
            information = centred.T * expected @ centred + np.eye(terms.shape[1])
            step = np.linalg.solve(
                information, centred.T @ (self._stopped - expected) - self._slopes
            )
            # A step that moves some row's log risk by more than 2 could overshoot.
            self._slopes += step / max(np.abs(centred @ step).max() / 2, 1)
            if step @ information @ step < 1e-3:  # far inside the coefficients' standard errors
                break
        return self

    def risks(self, terms: np.ndarray) -> np.ndarray:
        return np.exp(((terms - self._centre) @ self._slopes).clip(-_MOST_LOG_RISK, _MOST_LOG_RISK))

    def _expected(self, intervals: int) -> np.ndarray:
        """Each row's cumulative hazard in the first so many intervals, on Breslow's baseline."""
        grid = self._grid
        stratum = self._stratum
        risk = self.risks(self._terms)
        at_risk = grid.at_risk(risk, self._exposure, stratum)
        baseline = grid.totals(self._stopped, stratum)
        baseline[:, :-1] = ratio_or_zero(baseline[:, :-1], at_risk)
        baseline[:, intervals:] = 0
        own = stratum, grid.interval
        return risk * (baseline.cumsum(axis=1)[own] - (1 - self._exposure) * baseline[own])

    def residuals(self, periods: int = 1) -> np.ndarray:
        """(rows, periods): martingale residuals, in periods with about equal numbers of stops."""
        interval = self._grid.interval
        count = len(self._grid.ends)
        stops = np.bincount(interval, self._stopped, count).cumsum()
        ends = np.searchsorted(stops, stops[-1] * np.arange(1, periods) / periods) + 1
        so_far = [self._stopped * (interval < end) - self._expected(end) for end in (*ends, count)]
        return np.diff(so_far, axis=0, prepend=0).T
