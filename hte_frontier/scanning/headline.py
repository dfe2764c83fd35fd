"""The test of any heterogeneity, and each group's test and critical value."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import special

from ..base.progress import Advance
from ..base.workers import Workers
from ..inference.null_draws import max_t_critical_value, max_t_p_value, rank_p_values
from ..rules.coding import Rules
from .categories import Category, category_evidence
from .enumeration import Enumeration
from .record import BONFERRONI_SHARE, HELD_OUT_SHARE
from .search import Group, Search
from .space import RuleSpace
from .sums import Aggregator

# The average likelihood ratio and the trends get equal weight in the combined test.
_OF_AVERAGE = _OF_TRENDS = 1.0


class Headline:
    """`trends` is that statistic, and its null draws. `sign` only orders the two sides of the ATE,
    and `p_value` owes it nothing."""

    def __init__(
        self,
        aggregator: Aggregator,
        trends: np.ndarray,
        space: RuleSpace,
        sign: int,
        workers: Workers,
        advance: Advance,
    ) -> None:
        self._space = space
        self._sign = sign
        self._workers = workers
        self.aggregator = aggregator
        self.categories = [Category.of(column, aggregator, space) for column in space.categories]
        self.enumeration = Enumeration(aggregator, space, self.categories, workers, advance)
        self.tests = GroupTests(space, self.enumeration)
        statistics = [
            (_OF_AVERAGE, self.enumeration.average),
            (_OF_TRENDS, trends),
        ]
        if self.categories:
            self._evidence = category_evidence(self.categories, space)
            statistics.append((space.category_weight, self._evidence.max(axis=0)))
        self._sides = self._searched(pooled=False)
        self.p_value = any_heterogeneity(statistics, self.tests, [*self._sides[0], *self._sides[1]])

    def _searched(self, pooled: bool) -> list[list[Group]]:
        searches = [
            Search(self.aggregator, self._space, self.enumeration, sign=side, pooled=pooled)
            for side in (self._sign, -self._sign)
        ]
        return self._workers.map(Search.candidates, searches)

    def candidates(self, *, widely: bool) -> list[list[Group]]:
        """On the side of `sign`, and on the other. Searched `widely`, they include those that the
        pooled variance favours."""
        if not widely:
            return self._sides
        sides = zip(self._sides, self._searched(pooled=True), strict=True)
        return [list({group.rules: group for group in [*a, *b]}.values()) for a, b in sides]

    def clearest_category(self, size: float) -> str | None:
        """The category whose levels differ most clearly, if that passes its share of the size."""
        if not self.categories:
            return None
        space = self._space
        share = space.category_weight / (_OF_AVERAGE + _OF_TRENDS + space.category_weight)
        if rank_p_values(self._evidence.max(axis=0))[0] >= size * share:
            return None
        return space.names[space.categories[int(np.argmax(self._evidence[:, 0]))]]


class GroupTests:
    """Two-sided tests against the ATE, which hold for all rule sets at once.

    A group that the null draws cover is compared with their greatest penalized t (Westfall and
    Young 1993). Every group also has a weighted Bonferroni test, which serves the longer rule sets,
    and gives p-values beyond the last draw.
    """

    def __init__(self, space: RuleSpace, enumeration: Enumeration) -> None:
        self._space = space
        self._enumeration = enumeration
        self._known: dict[tuple[Rules, float], tuple[float | None, float]] = {}

    def _log_weights(self, group: Group) -> tuple[float | None, float]:
        """In the null draws, if they cover the group, and in the Bonferroni test."""
        key = (group.rules, group.share)
        if key not in self._known:
            in_draws = self._enumeration.log_weight(group.rules, group.share)
            prior = self._space.log_weight(group.rules, group.share)
            self._known[key] = in_draws, prior + np.log(BONFERRONI_SHARE)
        return self._known[key]

    def bonferroni(self, group: Group) -> float:
        """2 Phi(-t) over the group's weight (Genovese, Roeder and Wasserman 2006)."""
        log_p = np.log(2) + special.log_ndtr(-group.t) - self._log_weights(group)[1]
        return float(np.exp(min(log_p, 0)))

    def p_value(self, group: Group) -> float:
        """The smaller of the Bonferroni and max-t p-values, each over its share of the size."""
        max_t_log_weight = self._log_weights(group)[0]
        maxima = self._enumeration.null_maxima
        if max_t_log_weight is None or not group.t > 0:
            return self.bonferroni(group)
        counted = max_t_p_value(maxima, group.t, max_t_log_weight) / (1 - BONFERRONI_SHARE)
        return min(counted, self.bonferroni(group))

    def critical_value(self, group: Group, size: float) -> float:
        """The t above which the group's p-value is under `size`."""
        max_t_log_weight, log_weight = self._log_weights(group)
        critical = float(-special.ndtri_exp(log_weight + np.log(size / 2)))
        if max_t_log_weight is None:
            return critical
        maxima = self._enumeration.null_maxima
        of_draws = size * (1 - BONFERRONI_SHARE)
        return min(critical, max_t_critical_value(maxima, max_t_log_weight, of_draws))


def any_heterogeneity(
    statistics: Sequence[tuple[float, np.ndarray]], tests: GroupTests, candidates: Iterable[Group]
) -> float:
    """The p-value against one average effect in every group.

    Each statistic has a weight, and its observed value followed by its null draws. Their
    p-values' weighted harmonic mean (Wilson 2019) is ranked among those of the draws.
    """
    combined = np.sum([weight / rank_p_values(values) for weight, values in statistics], axis=0)
    from_draws = rank_p_values(combined)[0] / (1 - BONFERRONI_SHARE - HELD_OUT_SHARE)
    by_bonferroni = min(map(tests.bonferroni, candidates), default=1.0)
    return float(min(from_draws, by_bonferroni, 1.0))
