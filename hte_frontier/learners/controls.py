"""The columns that AIPW's models control for, chosen by double selection.

A term that predicts either the outcome or the treatment enters the models of both (Belloni,
Chernozhukov and Hansen 2014), since a confounder may be plain in one and faint in the other.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..base.arrays import sampled_rows
from ..base.matrices import Matrix
from .rule_terms import CutRule, JointRegression, JointTargets, JumpSearch, covers
from .sizes import LONG_STUDY
from .standardizing import Standardizer, Tails

# The most predictive features, which are searched for terms. The limit bounds the time; all
# features enter the models.
_FEATURES = 100
_ROWS_A_FEATURE = 5  # so that this regression leaves residuals to select on
_ROWS_A_TERM = 25  # which leaves each arm's model about ten rows for a term
_MOST_TERMS = 30  # this and the next only bound the time
_MOST_SEARCHES = 12
# In each step. The curve with the best classical gain may rest on a few rows, so several are tried;
# each costs a robust variance.
_CURVES_TRIED = 4
# A column's scale sets its penalty. In the ridge regression, a rule bears none to speak of. In the
# logistic one, its log odds get a prior standard deviation of 3, and stay finite in a pure group.
_RULE_SCALE_FOR_OUTCOME = 300.0
_RULE_SCALE_FOR_TREATMENT = 3.0
# Standard deviations, beyond which a long tail moves the log odds no further. Its few rows cannot
# show whether a trend goes on, and an extreme weight costs more there than a flat one.
_TAIL_REACH = 2.0

Term = int | CutRule  # a curve's number, or a rule

_CURVED = 40  # features; with the products, this keeps the terms under 400
_MULTIPLIED = 16  # features whose pairwise products are candidates: 120 products
# Quantiles. More knots would follow a curve more closely, and raise every term's penalty.
_KNOTS = (0.15, 0.33, 0.5, 0.67, 0.85)
_REACH = 3.0  # standard deviations, beyond which squares and products run wild


class Controls:
    """Learns the columns on some rows, and gives them for any rows. They are the features, and the
    curves and `rules` chosen.

    `features` is (rows, features), and `owners` names each feature's covariate. The other arrays
    are (rows,). `cluster` labels the independent units.
    """

    def __init__(
        self,
        features: Matrix,
        owners: Sequence[str],
        *,
        treated: np.ndarray,
        outcome: np.ndarray,
        weights: np.ndarray,
        cluster: np.ndarray,
    ) -> None:
        rows = sampled_rows(len(outcome), LONG_STUDY)
        some = features[rows]
        targets = JointTargets.of(treated[rows], outcome[rows], weights[rows], cluster[rows])
        self._tails = Tails(some)
        selection = _Selection(some, self._tails, owners, targets)
        terms = selection.chosen()
        self._curves = selection.curves
        self._chosen_curves = [term for term in terms if isinstance(term, int)]
        self.rules = [term for term in terms if not isinstance(term, int)]
        curves = self._curves.columns(self._tails.standard(some), self._chosen_curves)
        self._standard_curves = Standardizer.of(curves)

    def for_outcome(self, features: np.ndarray) -> np.ndarray:
        """(rows, columns)."""
        standard = self._tails.standard(features)
        amounts = self._tails.amounts(features)
        return self._with_terms(features, standard, amounts, _RULE_SCALE_FOR_OUTCOME)

    def for_treatment(self, features: np.ndarray) -> np.ndarray:
        """(rows, columns)."""
        standard = self._tails.standard(features, _TAIL_REACH)
        amounts = self._tails.amounts(features).clip(-_TAIL_REACH, _TAIL_REACH)
        return self._with_terms(features, standard, amounts, _RULE_SCALE_FOR_TREATMENT)

    def _with_terms(
        self, features: np.ndarray, standard: np.ndarray, amounts: np.ndarray, rule_scale: float
    ) -> np.ndarray:
        curves = self._standard_curves(self._curves.columns(standard, self._chosen_curves))
        rules = [rule_scale * covers(rule, features) for rule in self.rules]
        return np.column_stack([standard, amounts, curves, *rules])


class _Selection:
    """Stepwise selection among curves and rules, in a regression that holds the features.

    A regression term stays while its gain, a chi-square statistic, exceeds a penalty of about 2
    log(the number of candidates like it): the risk inflation criterion of Foster and George (1994).
    """

    def __init__(
        self, features: np.ndarray, tails: Tails, owners: Sequence[str], targets: JointTargets
    ) -> None:
        standard = tails.standard(features)
        strength = _correlations(standard, JointRegression.of(targets, standard[:, :0]).residuals)
        most = int(np.clip(len(features) // _ROWS_A_FEATURE, 1, _FEATURES))
        searched = np.argsort(-np.sum(strength**2, axis=1), kind="stable")[:most]
        linear = np.hstack([standard[:, searched], tails.amounts(features)[:, :most]])
        self._linear = JointRegression.of(targets, linear)
        self._search = JumpSearch(features, owners, searched)
        self.curves = Curves(standard, self._linear.residuals)
        self._curves = self.curves.columns(standard, range(self.curves.count))
        self._steps = min(_MOST_TERMS, len(features) // _ROWS_A_TERM)

    def chosen(self) -> list[Term]:
        terms: list[Term] = []
        rules: list[CutRule] = []
        searches = 0
        for _ in range(self._steps):
            fit = self._fit(terms)
            # Rounded, here and below, so that floating-point error breaks no tie.
            gains = fit.gains(self._curves).round(6)
            curves = np.argsort(-gains, kind="stable")[:_CURVES_TRIED].tolist()
            best = self._best(fit, [*curves, *rules])
            # A search is slow, so it is not repeated while curves beat the last one's rules.
            if searches < _MOST_SEARCHES and not (searches and isinstance(best, int)):
                rules = self._search.candidates(fit)
                searches += 1
                best = self._best(fit, [*curves, *rules])
            if best is None:
                break
            terms.append(best)
            if not isinstance(best, int):
                terms = self._revised(terms)
        return self._revised(terms)

    def _revised(self, terms: list[Term]) -> list[Term]:
        """Each term given the others: kept, dropped or, if a rule, cut anew or shortened."""
        kept: list[Term] = []
        for index, term in enumerate(terms):
            fit = self._fit(kept + terms[index + 1 :])
            options = [term]
            if not isinstance(term, int):
                moments = fit.moments()
                shorter = [term[:i] + term[i + 1 :] for i in range(len(term)) if len(term) > 1]
                options = [self._search.recut(rule, moments) for rule in (term, *shorter)]
            best = self._best(fit, options)
            if best is not None:
                kept.append(best)
        return kept

    def _best(self, fit: JointRegression, terms: list[Term]) -> Term | None:
        """The term whose gain exceeds its penalty by most, if any does."""
        net = [round(fit.robust_gain(self._column(t)) - self._penalty(t), 6) for t in terms]
        if max(net, default=0) <= 0:
            return None
        return terms[int(np.argmax(net))]

    def _fit(self, terms: list[Term]) -> JointRegression:
        return self._linear.extended([self._column(term) for term in terms])

    def _column(self, term: Term) -> np.ndarray:
        return self._curves[:, term] if isinstance(term, int) else self._search.covers(term)

    def _penalty(self, term: Term) -> float:
        if isinstance(term, int):
            return 2 * float(np.log(self.curves.count + 1))
        return self._search.penalty(term)


class _Product(NamedTuple):
    first: int
    second: int


class _Hinge(NamedTuple):
    feature: int
    knot: float


class Curves:
    """Squares, hinges and products of standardized features, numbered from 0 to `count`.

    A few such terms fitted without shrinkage leave less bias in a small sample than trees do, and
    bias is what a doubly robust estimate cannot bear. Of many features, those are used that bend or
    spread the `residuals` (rows, targets) most.
    """

    def __init__(self, features: np.ndarray, residuals: np.ndarray) -> None:
        scores = np.hstack(
            [_correlations(features**2, residuals), _correlations(features, residuals**2)]
        )
        order = np.argsort(-scores.max(axis=1), kind="stable")
        pairs = combinations(np.sort(order[:_MULTIPLIED]), 2)
        self._terms: list[_Product | _Hinge] = [_Product(first, second) for first, second in pairs]
        for feature in np.sort(order[:_CURVED]):
            column = features[:, feature]
            if np.any((column > column.min()) & (column < column.max())):  # over two values
                self._terms.append(_Product(feature, feature))
                knots = np.unique(np.quantile(column, _KNOTS))
                self._terms += [_Hinge(feature, knot) for knot in knots]
        self.count = len(self._terms)

    def columns(self, features: np.ndarray, chosen: Sequence[int]) -> np.ndarray:
        """(rows, chosen terms)."""
        clipped = np.ascontiguousarray(features.T.clip(-_REACH, _REACH))
        columns = np.empty((len(chosen), len(features)))
        for column, index in zip(columns, chosen, strict=True):
            term = self._terms[index]
            if isinstance(term, _Product):
                np.multiply(clipped[term.first], clipped[term.second], out=column)
            else:
                np.maximum(features[:, term.feature] - term.knot, 0, out=column)
        return columns.T


def _correlations(features: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """(features, targets): absolute Pearson correlations, and 0 for a constant.

    They are rounded so that floating-point error does not decide their order.
    """
    # The floor leaves a column that is only rounding error at about 0.
    left = (features - features.mean(axis=0)) / (features.std(axis=0) + 1e-9)
    right = (targets - targets.mean(axis=0)) / (targets.std(axis=0) + 1e-9)
    return np.abs(left.T @ right / len(features)).round(9)
