"""A search for short rules at whose borders the outcome or the treatment jumps."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import groupby

import numpy as np
import scipy

from .features import Bins
from .joint_regression import JointRegression, gains_from

# In a rule. Longer rules would cost time and bear larger penalties. OR is the complement of AND,
# and a mixture of them takes two rules.
_CONDITIONS = 3
_BINS = 16  # for choosing a condition's feature; its cut is then placed exactly
_STARTS = 5  # features for a first condition, by each of two rankings; a rule needs only one
_FINALISTS = 3  # of each length, whose cuts are placed exactly, which is the slow step
_FALSE_RULES = 0.05  # the chance allowed for a rule in pure noise, whose fit shortens intervals


@dataclass(frozen=True, order=True)
class Condition:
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


Rule = tuple[Condition, ...]


def covers(rule: Rule, features: np.ndarray) -> np.ndarray:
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
        self._features, self._searched = np.asfortranarray(features), searched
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

    def covers(self, rule: Rule) -> np.ndarray:
        return covers(rule, self._features)

    def penalty(self, rule: Rule) -> float:
        """Bonferroni's critical value for the gain, over the M rules of this form.

        Under the null the gain is chi-square on 2 degrees of freedom, whose tail is exp(-x / 2), so
        the critical value is 2 log(M / _FALSE_RULES).
        """
        cuts = (2 ** (len(c.dummies) - 1) if c.dummies else self._cuts[c.feature] for c in rule)
        choices = sum(math.log(2 * len(self._searched) * count) for count in cuts)
        return 2 * (choices - math.lgamma(len(rule) + 1) - math.log(_FALSE_RULES))

    def candidates(self, fit: JointRegression) -> list[Rule]:
        """The few rules of each length that would add most to the regression."""
        moments = fit.moments()
        gains, bins = self._splits(np.ones((1, len(moments)), dtype=bool), moments)
        # A rule's features predict one by one too, but the regression has taken that off.
        first = dict.fromkeys([*np.argsort(-gains[0], kind="stable")[:_STARTS], *range(_STARTS)])
        rules = [
            rule
            for index in first
            if index < len(self._searched)
            for rule in self._children((), index, bins[0, index])
        ]
        found: list[Rule] = []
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

    def recut(self, rule: Rule, moments: np.ndarray) -> Rule:
        """Each condition in turn, placed where it is best given the others."""
        for index, condition in enumerate(rule):
            before, after = rule[:index], rule[index + 1 :]
            rule = (*before, self._placed(condition, self.covers(before + after), moments), *after)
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

    def _children(self, rule: Rule, index: int, last_bin: int) -> list[Rule]:
        feature = int(self._searched[index])
        cut = float(self._features[self._bins[index] <= last_bin, feature].max(initial=-np.inf))
        return [tuple(sorted((*rule, Condition(feature, side, cut)))) for side in (False, True)]

    def _placed(self, condition: Condition, inside: np.ndarray, moments: np.ndarray) -> Condition:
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
            return Condition(dummies[0], bool(above), dummies=dummies, levels=levels)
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
