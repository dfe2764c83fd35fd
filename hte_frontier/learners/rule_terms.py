"""Short rules at whose borders the outcome or the treatment jumps, and the regression that scores
them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby

import numpy as np
import scipy

from .features import Bins

_WINSOR = 4.0  # standard deviations of a residual, so that a few outliers cannot choose a term
# The residual sum of squares, in rows, that a term must have, or its slope is mostly noise.
_LEAST_VARIATION = 4.0

# In a rule. Longer rules would cost time and bear larger penalties. OR is the complement of AND,
# and a mixture of them takes two rules.
_CONDITIONS = 3
_BINS = 16  # for choosing a condition's feature; its cut is then placed exactly
_STARTS = 5  # features for a first condition, by each of two rankings; a rule needs only one
_FINALISTS = 3  # of each length, whose cuts are placed exactly, which is the slow step
_FALSE_RULES = 0.05  # the chance allowed for a rule in pure noise, whose fit shortens intervals


@dataclass(frozen=True)
class JointTargets:
    """`values` (rows, 2) are the treatment and the outcome. The `weights` have a mean of 1, and
    `cluster` numbers the independent units from 0 up."""

    values: np.ndarray
    weights: np.ndarray
    cluster: np.ndarray

    @classmethod
    def of(
        cls, treated: np.ndarray, outcome: np.ndarray, weights: np.ndarray, cluster: np.ndarray
    ) -> JointTargets:
        outcome = outcome / (np.abs(outcome).max() or 1.0)
        return cls(
            values=np.column_stack([treated, outcome - outcome.mean()]),
            weights=weights / weights.mean(),
            cluster=np.unique(cluster, return_inverse=True)[1],
        )


class JointRegression:
    """Outcome and treatment on the same columns, by weighted least squares. `basis` (rows, rank)
    spans those columns and a constant, and is orthonormal under the weights.

    A term's `gain` is the sum of two chi-squares: for adding it to the regression of the treatment,
    and to that of the outcome given the treatment. A confounder scores in both.
    """

    def __init__(self, targets: JointTargets, basis: np.ndarray) -> None:
        self._targets = targets
        self.weights = targets.weights
        self.basis = basis

    @classmethod
    def of(cls, targets: JointTargets, columns: np.ndarray) -> JointRegression:
        regressors = np.column_stack([np.ones(len(columns)), columns])
        return cls(targets, _orthonormal(regressors, targets.weights))

    def extended(self, terms: list[np.ndarray]) -> JointRegression:
        """The regression that has these columns too."""
        if not terms:
            return self
        added = _orthonormal(self._net(np.array(terms, dtype=float).T), self.weights)
        return JointRegression(self._targets, np.hstack([self.basis, added]))

    @cached_property
    def residuals(self) -> np.ndarray:
        """(rows, 2), of unit variance: the treatment's, and the outcome's net of treatment."""
        treatment, outcome = self._net(self._targets.values).T
        treatment = self._scaled(treatment)

        def net_of_treatment(values: np.ndarray) -> np.ndarray:
            return self._scaled(values - treatment * np.mean(self.weights * treatment * values))

        winsorized = net_of_treatment(outcome).clip(-_WINSOR, _WINSOR)
        return np.column_stack([treatment, net_of_treatment(self._net(winsorized[:, None])[:, 0])])

    def moments(self) -> np.ndarray:
        """(rows, 3 + columns), whose sum over a group is what `gains_from` needs."""
        ones = np.ones(len(self.weights))
        return self.weights[:, None] * np.column_stack([ones, self.residuals, self.basis])

    def gains(self, terms: np.ndarray) -> np.ndarray:
        """The score statistic (x'r)^2 / x'x of each column of `terms`, summed over both residuals
        r.

        x is the column net of the regressors. This assumes independent residuals of one variance.
        """
        sums = terms.T @ self.moments()
        sums[:, 0] = np.einsum("i,ij,ij->j", self.weights, terms, terms)
        return gains_from(sums)

    def robust_gain(self, term: np.ndarray) -> float:
        """The gain, with the larger of two variances for each score x'r: the random-effects one
        (Moulton 1986) and the cluster-robust one (Liang and Zeger 1986)."""
        partialled = self._net(term[:, None].astype(float))[:, 0]
        weighted = self.weights * partialled
        size = weighted @ partialled
        if size < _LEAST_VARIATION:
            return 0.0
        scores = weighted @ self.residuals
        influence = weighted[:, None] * (self.residuals - np.outer(partialled, scores / size))
        robust = [self._clustered(column) for column in influence.T]
        # A rule that holds one or two clusters fits them exactly, and its robust variance is nil.
        independent = weighted @ weighted
        fully_correlated = self._clustered(weighted)
        correlations = self._intracluster_correlations()
        classical = independent + correlations * (fully_correlated - independent)
        return float(np.sum(scores**2 / np.maximum(robust, classical)))

    def _clustered(self, values: np.ndarray) -> float:
        """The sum of the squares of the clusters' totals."""
        return float(np.sum(np.bincount(self._targets.cluster, values) ** 2))

    def _intracluster_correlations(self) -> np.ndarray:
        """For each residual, the mean product over pairs of rows in one cluster, held in [0, 1]."""
        if self._targets.cluster.max() + 1 == len(self.weights):
            return np.zeros(2)
        pairs = self._clustered(np.ones(len(self.weights))) - len(self.weights)
        products = [self._clustered(column) - column @ column for column in self.residuals.T]
        return np.clip(np.array(products) / pairs, 0, 1)

    def _net(self, columns: np.ndarray) -> np.ndarray:
        return columns - self.basis @ (self.basis.T @ (self.weights[:, None] * columns))

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        spread = np.sqrt(np.mean(self.weights * values**2))
        return values / spread if spread > 1e-10 else np.zeros(len(values))


def _orthonormal(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
    values, vectors = np.linalg.eigh(columns.T @ (weights[:, None] * columns))
    real = values > 1e-8 * len(columns)  # smaller eigenvalues are collinearity
    return columns @ (vectors[:, real] / np.sqrt(values[real]))


def gains_from(sums: np.ndarray) -> np.ndarray:
    """The gains of groups' indicators, from each group's sum of `moments` along the last axis."""
    on_basis = sums[..., 3:]
    variation = sums[..., 0] - np.einsum("...j,...j->...", on_basis, on_basis)
    squared_scores = sums[..., 1] ** 2 + sums[..., 2] ** 2
    return squared_scores / np.where(variation < _LEAST_VARIATION, np.inf, variation)


@dataclass(frozen=True, order=True)
class Cut:
    """A feature above or below `cut`; or, if it has `dummies`, a category in or out of `levels`."""

    feature: int
    above: bool
    cut: float = 0.5
    dummies: tuple[int, ...] = ()
    levels: tuple[int, ...] = ()

    def covers(self, features: np.ndarray) -> np.ndarray:
        if self.dummies:
            chosen = np.bincount(self.levels, minlength=len(self.dummies) + 1) > 0
            return chosen[_level(features, self.dummies)] == self.above
        return (features[:, self.feature] > self.cut) == self.above


CutRule = tuple[Cut, ...]


def covers(rule: CutRule, features: np.ndarray) -> np.ndarray:
    """The rows that meet every condition."""
    inside = np.ones(len(features), dtype=bool)
    for condition in rule:
        inside &= condition.covers(features)
    return inside


class JumpSearch:
    """Grows rules from several first conditions on binned features, and then moves each cut of the
    best few to the exact value, or set of levels, at which the rule's gain is greatest.

    `searched` lists the features to use, the most predictive first. `owners` names each feature's
    covariate. Growing costs O(rows x features), and moving a cut O(rows x regressors).
    """

    def __init__(self, features: np.ndarray, owners: Sequence[str], searched: np.ndarray) -> None:
        self._features = np.asfortranarray(features)
        self._searched = searched
        runs = [tuple(run) for _, run in groupby(range(len(owners)), owners.__getitem__)]
        # Two features of one covariate are a value and the flag of its missing cells.
        self._dummies = {feature: run for run in runs if len(run) > 2 for feature in run}
        self._orders: dict[int | tuple[int, ...], tuple[np.ndarray, np.ndarray]] = {}
        self._bins = np.array([Bins(x, _BINS)(x) for x in features.T[searched]], dtype=np.int32)
        cells = (self._bins.T + _BINS * np.arange(len(searched))).ravel()
        starts = np.arange(len(features) + 1) * len(searched)
        self._histogram = scipy.sparse.csc_array(
            (np.ones(len(cells)), cells, starts), shape=(_BINS * len(searched), len(features))
        )
        # Neighbouring cuts are so alike that a feature counts as one test for each bin's border.
        self._cuts = dict(zip(searched, self._bins.max(axis=1).clip(1), strict=True))

    def covers(self, rule: CutRule) -> np.ndarray:
        return covers(rule, self._features)

    def penalty(self, rule: CutRule) -> float:
        """Bonferroni's critical value for the gain, over the M rules of this form.

        Under the null the gain is chi-square on 2 degrees of freedom, whose tail is exp(-x / 2), so
        the critical value is 2 log(M / _FALSE_RULES).
        """
        log_choices = 0.0
        for condition in rule:
            if condition.dummies:
                n_cuts = 2 ** (len(condition.dummies) - 1)
            else:
                n_cuts = self._cuts[condition.feature]
            log_choices += math.log(2 * len(self._searched) * n_cuts)
        log_orders = math.lgamma(len(rule) + 1)
        return 2 * (log_choices - log_orders - math.log(_FALSE_RULES))

    def candidates(self, fit: JointRegression) -> list[CutRule]:
        """The few rules of each length that would add most to the regression."""
        moments = fit.moments()
        gains, bins = self._splits(np.ones((1, len(moments)), dtype=bool), moments)
        # A rule's features predict one by one too, but the regression has taken that off.
        best_splits = np.argsort(-gains[0], kind="stable")[:_STARTS].tolist()
        most_predictive = list(range(min(_STARTS, len(self._searched))))
        rules = [
            rule
            for index in dict.fromkeys(best_splits + most_predictive)
            for rule in self._children((), index, bins[0, index])
        ]
        found: list[CutRule] = []
        for length in range(1, _CONDITIONS + 1):
            if not rules:
                break
            inside = np.array([self.covers(rule) for rule in rules])
            net = gains_from(inside @ moments) - [self.penalty(rule) for rule in rules]
            for index in np.argsort(-net.round(6), kind="stable")[:_FINALISTS]:
                rules[index] = self.recut(rules[index], moments)
                inside[index] = self.covers(rules[index])
                found.append(rules[index])
            if length < _CONDITIONS:
                gains, bins = self._splits(inside, moments)
                grown = (
                    self._children(rule, index, cuts[index])
                    for rule, index, cuts in zip(rules, gains.argmax(axis=1), bins, strict=True)
                )
                rules = list(dict.fromkeys(rule for pair in grown for rule in pair))
        return list(dict.fromkeys(found))

    def recut(self, rule: CutRule, moments: np.ndarray) -> CutRule:
        """Each condition in turn, placed where it is best given the others."""
        for index, condition in enumerate(rule):
            before = rule[:index]
            after = rule[index + 1 :]
            placed = self._placed(condition, self.covers(before + after), moments)
            rule = (*before, placed, *after)
        return rule

    def _splits(self, inside: np.ndarray, moments: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(groups, features): the gain of a regression tree's best split, and its last bin."""
        group_moments = (moments[:, :3, None] * inside.T[:, None, :]).reshape(len(moments), -1)
        left = (self._histogram @ group_moments).reshape(-1, _BINS, 3, len(inside)).cumsum(axis=1)
        total = left[:, -1:]
        share = left[:, :, 0] / np.maximum(total[:, :, 0], 1e-9)
        contrast = left[:, :, 1:] - share[:, :, None] * total[:, :, 1:]
        # The between-group sum of squares. One more row in the divisor keeps empty sides finite.
        gains = (np.sum(contrast**2, axis=2) / (left[:, :, 0] * (1 - share) + 1)).round(6)
        return gains.max(axis=1).T, gains.argmax(axis=1).T

    def _children(self, rule: CutRule, index: int, last_bin: int) -> list[CutRule]:
        feature = int(self._searched[index])
        cut = float(self._features[self._bins[index] <= last_bin, feature].max(initial=-np.inf))
        return [tuple(sorted((*rule, Cut(feature, side, cut)))) for side in (False, True)]

    def _placed(self, condition: Cut, inside: np.ndarray, moments: np.ndarray) -> Cut:
        dummies = self._dummies.get(condition.feature, ())
        values, sums = self._sums_by_value(dummies or condition.feature, inside, moments)
        if len(values) < 2:
            return condition
        # The best set of levels is sought among runs in the order of their means (Fisher 1958).
        means = sums[:, 1:3].T / np.maximum(sums[:, 0], 1e-9)
        orders = np.argsort(means, kind="stable") if dummies else np.arange(len(values))[None]
        below = sums[orders].cumsum(axis=1)
        gains = np.array([gains_from(below), gains_from(below[:, -1:] - below)])[..., :-1]
        above, order, last = np.unravel_index(gains.round(6).argmax(), gains.shape)
        if dummies:
            levels = tuple(sorted(values[orders[order, last + 1 :]].tolist()))
            return Cut(dummies[0], bool(above), dummies=dummies, levels=levels)
        return replace(condition, above=bool(above), cut=float(values[last : last + 2].mean()))

    def _sums_by_value(
        self, source: int | tuple[int, ...], inside: np.ndarray, moments: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """A feature's distinct values, or a category's levels, among the rows inside."""
        if source not in self._orders:
            features = self._features
            column = _level(features, source) if isinstance(source, tuple) else features[:, source]
            self._orders[source] = column, np.argsort(column, kind="stable")
        column, order = self._orders[source]
        rows = order[inside[order]]
        starts = np.flatnonzero(np.diff(column[rows], prepend=-np.inf))
        if len(starts) == len(rows):
            return column[rows], moments[rows]
        return column[rows[starts]], np.add.reduceat(moments[rows], starts)


def _level(features: np.ndarray, dummies: tuple[int, ...]) -> np.ndarray:
    """Which dummy is set, from 1 up, or 0 for none."""
    is_set = features[:, dummies[0] : dummies[-1] + 1] > 0.5
    return np.max(is_set * np.arange(1, len(dummies) + 1), axis=1)
