"""The columns that AIPW's models control for, chosen by double selection.

A term that predicts either the outcome or the treatment enters the models of both (Belloni,
Chernozhukov and Hansen 2014), since a confounder may be plain in one and faint in the other.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from ..base.matrices import Matrix
from ..study.sample import Sample
from .rule_terms import CutRule, JointRegression, JumpSearch, covers
from .standardizing import Tails

_ROWS = 30_000  # which place a cut to about one row in as many; more only cost time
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
_RULE_SCALE = {"outcome": 300.0, "treatment": 3.0}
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
    """Learns the columns on one sample's rows, and gives them for any rows.

    They are the features, and the curves and `rules` chosen. `owners` names each feature's
    covariate.
    """

    def __init__(self, given: Matrix, owners: Sequence[str], sample: Sample) -> None:
        if len(sample) > _ROWS:  # at random, since every other row may be one arm of the pairs
            rows = np.random.default_rng(0).choice(len(sample), _ROWS, replace=False)
            given = given[rows]
            sample = sample.take(rows)
        features = given[:]
        self._tails = Tails(features)
        selection = _Selection(features, self._tails, owners, sample)
        terms = selection.chosen()
        self._curves = selection.curves
        self._chosen = [term for term in terms if isinstance(term, int)]
        self.rules = [term for term in terms if not isinstance(term, int)]
        curves = self._curves.columns(self._tails.standard(features), self._chosen)
        self._centre = curves.mean(axis=0)
        self._scale = curves.std(axis=0)

    def for_outcome(self, features: np.ndarray) -> np.ndarray:
        return self._columns(features, np.inf, _RULE_SCALE["outcome"])

    def for_treatment(self, features: np.ndarray) -> np.ndarray:
        return self._columns(features, _TAIL_REACH, _RULE_SCALE["treatment"])

    def _columns(self, features: np.ndarray, reach: float, rule_scale: float) -> np.ndarray:
        standard = self._tails.standard(features, reach)
        amounts = self._tails.amounts(features).clip(-reach, reach)
        curves = (self._curves.columns(standard, self._chosen) - self._centre) / self._scale
        rules = [rule_scale * covers(rule, features) for rule in self.rules]
        return np.column_stack([standard, amounts, curves, *rules])


class _Selection:
    """Stepwise selection among curves and rules, in a regression that holds the features.

    A regression term stays while its gain, a chi-square statistic, exceeds a penalty of about 2
    log(the number of candidates like it): the risk inflation criterion of Foster and George (1994).
    """

    def __init__(
        self, features: np.ndarray, tails: Tails, owners: Sequence[str], sample: Sample
    ) -> None:
        standard = tails.standard(features)
        strength = correlations(standard, JointRegression(sample, standard[:, :0]).residuals)
        most = int(np.clip(len(sample) // _ROWS_A_FEATURE, 1, _FEATURES))
        searched = np.argsort(-np.sum(strength**2, axis=1), kind="stable")[:most]
        linear = np.hstack([standard[:, searched], tails.amounts(features)[:, :most]])
        self._linear = JointRegression(sample, linear)
        self._search = JumpSearch(features, owners, searched)
        self.curves = Curves(standard, self._linear.residuals)
        self._curves = self.curves.columns(standard, range(self.curves.count))
        self._steps = min(_MOST_TERMS, len(sample) // _ROWS_A_TERM)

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
                searches = searches + 1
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
            if (best) is not None:
                kept.append(best)
        return kept

    def _best(self, fit: JointRegression, terms: list[Term]) -> Term | None:
        """The term whose gain exceeds its penalty by most, if any does."""
        net = [round(fit.robust_gain(self._column(t)) - self._penalty(t), 6) for t in terms]
        return terms[int(np.argmax(net))] if max(net, default=0) > 0 else None

    def _fit(self, terms: list[Term]) -> JointRegression:
        return self._linear.extended([self._column(term) for term in terms])

    def _column(self, term: Term) -> np.ndarray:
        return self._curves[:, term] if isinstance(term, int) else self._search.covers(term)

    def _penalty(self, term: Term) -> float:
        if isinstance(term, int):
            return 2 * float(np.log(self.curves.count + 1))
        return self._search.penalty(term)


class Curves:
    """Squares, hinges and products of standardized features, numbered from 0 to `count`.

    A few such terms fitted without shrinkage leave less bias in a small sample than trees do, and
    bias is what a doubly robust estimate cannot bear. Of many features, those are used that bend or
    spread the `residuals` (rows, targets) most.
    """

    def __init__(self, features: np.ndarray, residuals: np.ndarray) -> None:
        scores = np.hstack(
            [correlations(features**2, residuals), correlations(features, residuals**2)]
        )
        order = np.argsort(-scores.max(axis=1), kind="stable")
        # Each term is two features and a knot; the knot is NaN for a product or a square.
        terms = [(*pair, np.nan) for pair in combinations(np.sort(order[:_MULTIPLIED]), 2)]
        for index in np.sort(order[:_CURVED]):
            column = features[:, index]
            if np.any((column > column.min()) & (column < column.max())):
                knots = np.unique(np.quantile(column, _KNOTS))
                terms += [(index, index, knot) for knot in (np.nan, *knots)]
        self._terms = terms
        self.count = len(terms)

    def columns(self, features: np.ndarray, chosen: Sequence[int]) -> np.ndarray:
        """(rows, chosen terms)."""
        clipped = features.T.clip(-_REACH, _REACH)
        columns = np.empty((len(chosen), len(features)))
        clipped = np.ascontiguousarray(clipped)
        for column, index in zip(columns, chosen, strict=True):
            first, second, knot = self._terms[index]
            if np.isnan(knot):
                np.multiply(clipped[first], clipped[second], out=column)
            else:
                np.maximum(features[:, first] - knot, 0, out=column)
        return columns.T


def correlations(features: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """(features, targets): absolute Pearson correlations, and 0 for a constant.

    They are rounded so that floating-point error does not decide their order.
    """
    left, right = ((x - x.mean(axis=0)) / (x.std(axis=0) + 1e-9) for x in (features, targets))
    return np.abs(left.T @ right / len(features)).round(9)
