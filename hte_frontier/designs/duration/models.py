"""Who is at risk of the event, and who of being censored, in one arm.

Each has a proportional hazards model (Cox 1972). A term that predicts either enters both, as in
double selection (Belloni, Chernozhukov and Hansen 2014). Small trees add groups with other risks,
and groups that are censored at other times. They are grown first, since a smooth term would take
up enough of a step to hide it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from sklearn.tree import DecisionTreeRegressor

from ...base.arrays import means_by, ratio_or_zero, sampled_rows
from ...base.matrices import Matrix, chunks
from ...learners.forward_selection import predictors
from ...learners.noise import leaves
from ...learners.sizes import SLOW_FIT_ROWS
from ...learners.standardizing import Tails
from .spells import TimeGrid

_LEAVES = 6
_LEAST_LEAF = 30  # each leaf needs rows enough for a curve of its own
_LEAF_SCALE = 3.0  # of its dummy, so that the penalty allows a leaf a very different risk
_PERIODS = 3  # early, middle and late censoring, which the tree tells apart
_STEPS = 25  # of Newton's method, which mostly needs under ten
_MOST_LOG_RISK = 5.0  # a relative hazard of 150, past which a row's fate is all but certain


class Hazards:
    """`time` is cut at the horizon, and `event` marks the spells that ended before it."""

    def __init__(
        self, all_features: Matrix, time: np.ndarray, event: np.ndarray, horizon: float
    ) -> None:
        rows = sampled_rows(len(time), SLOW_FIT_ROWS)
        features = all_features[rows]
        time = time[rows]
        event = event[rows]
        grid = TimeGrid.of(time, horizon)
        censored = ~event & (time < horizon)
        self._tails = Tails(features)
        self._curved = np.array([len(np.unique(column)) > 2 for column in features.T])
        candidates = self._candidates(features)
        candidates -= candidates.mean(axis=0)
        events = _Stops.of(grid, event, censoring=False)
        losses = _Stops.of(grid, censored, censoring=True)
        event_residuals = events.martingale_residuals(periods=1)
        self._chosen = np.union1d(
            predictors(candidates, event_residuals[:, 0]),
            predictors(candidates, losses.martingale_residuals(periods=1)[:, 0]),
        )
        self._event_tree = _tree(features, event_residuals)
        self._censoring_tree = _tree(features, losses.martingale_residuals(_PERIODS))
        terms, leaf = self._terms(features)
        self._event_model = _cox(events, terms, stratum=np.zeros_like(leaf))
        self._censoring_model = _cox(losses, terms, stratum=leaf)

    def _candidates(self, features: np.ndarray) -> np.ndarray:
        """The features, and the squares of those with over two values, in standard deviations."""
        standard = self._tails.standard(features)
        return np.hstack([standard, (standard[:, self._curved] ** 2 - 1) / np.sqrt(2)])

    def _terms(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The regressors, and each row's leaf in the censoring's tree."""
        _, event_dummies = _leaves(self._event_tree, features)
        leaf, censoring_dummies = _leaves(self._censoring_tree, features)
        smooth = self._candidates(features)[:, self._chosen]
        terms = [smooth, _LEAF_SCALE * event_dummies, _LEAF_SCALE * censoring_dummies]
        return np.hstack(terms), leaf

    def predict(self, features: Matrix) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each row's relative hazards of the event and of censoring, and its leaf."""
        of_event = np.empty(len(features))
        of_censoring = np.empty(len(features))
        leaf = np.empty(len(features), dtype=np.intp)
        for rows in chunks(features):
            terms, leaf[rows] = self._terms(features[rows])
            of_event[rows] = self._event_model.risks(terms)
            of_censoring[rows] = self._censoring_model.risks(terms)
        return of_event, of_censoring, leaf


def _leaves(tree: DecisionTreeRegressor, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's leaf, and the dummies (rows, leaves - 1) of all but the first."""
    leaf = leaves(features, tree).astype(np.intp)
    return leaf, leaf[:, None] == np.arange(1, tree.get_n_leaves())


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


@dataclass(frozen=True)
class _Stops:
    """One kind of stop, the event or censoring, on a grid of times. `stopped` marks the rows that
    met it, and `exposure` is how much of its last interval each row was at risk."""

    grid: TimeGrid
    stopped: np.ndarray
    exposure: np.ndarray

    @classmethod
    def of(cls, grid: TimeGrid, stopped: np.ndarray, *, censoring: bool) -> _Stops:
        return cls(grid, stopped, grid.exposure(stopped, censoring=censoring))

    def expected(self, risk: np.ndarray, stratum: np.ndarray, intervals: int) -> np.ndarray:
        """Each row's cumulative hazard in the first so many intervals, on Breslow's baseline."""
        grid = self.grid
        at_risk = grid.at_risk(risk, self.exposure, stratum)
        baseline = grid.totals(self.stopped, stratum)  # (strata, intervals)
        baseline[:, :-1] = ratio_or_zero(baseline[:, :-1], at_risk)
        baseline[:, intervals:] = 0
        through_last = baseline.cumsum(axis=1)[stratum, grid.interval]
        in_last = baseline[stratum, grid.interval]
        return risk * (through_last - (1 - self.exposure) * in_last)

    def martingale_residuals(self, periods: int) -> np.ndarray:
        """(rows, periods), without covariates, in periods with about equal numbers of stops."""
        interval = self.grid.interval
        n_intervals = len(self.grid.ends)
        stops = np.bincount(interval, self.stopped, n_intervals).cumsum()
        ends = np.searchsorted(stops, stops[-1] * np.arange(1, periods) / periods) + 1
        risk = np.ones(len(interval))
        stratum = np.zeros(len(interval), dtype=np.intp)
        so_far = [
            (self.stopped & (interval < end)) - self.expected(risk, stratum, end)
            for end in [*ends, n_intervals]
        ]
        return np.diff(so_far, axis=0, prepend=0).T


@dataclass(frozen=True)
class _RelativeRisks:
    """A fitted Cox model: the terms' means, and their slopes."""

    centre: np.ndarray
    slopes: np.ndarray

    def risks(self, terms: np.ndarray) -> np.ndarray:
        log_risks = (terms - self.centre) @ self.slopes
        return np.exp(log_risks.clip(-_MOST_LOG_RISK, _MOST_LOG_RISK))


def _cox(stops: _Stops, terms: np.ndarray, stratum: np.ndarray) -> _RelativeRisks:
    """With a baseline for each stratum, and a standard normal prior on each coefficient.

    statsmodels' `PHReg` loops over every distinct time in Python, and would take longer than the
    whole scan.
    """
    model = _RelativeRisks(terms.mean(axis=0), np.zeros(terms.shape[1]))
    if not terms.size:
        return model
    for _ in range(_STEPS):
        expected = stops.expected(model.risks(terms), stratum, len(stops.grid.ends))
        means = np.column_stack([means_by(stratum, term, expected)[stratum] for term in terms.T])
        centred = terms - means
        information = centred.T * expected @ centred + np.eye(terms.shape[1])
        gradient = centred.T @ (stops.stopped - expected) - model.slopes
        step = np.linalg.solve(information, gradient)
        # A step that moves some row's log risk by more than 2 could overshoot.
        damping = max(np.abs(centred @ step).max() / 2, 1)
        model = _RelativeRisks(model.centre, model.slopes + step / damping)
        if step @ information @ step < 1e-3:  # far inside the coefficients' standard errors
            break
    return model
