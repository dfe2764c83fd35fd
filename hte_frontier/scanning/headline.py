"""The test of any heterogeneity on one set of scores, with the sums and searches behind it."""

from __future__ import annotations

import numpy as np

from ..base.progress import Advance
from ..base.workers import Workers
from ..inference.null_draws import rank_p_values
from .categories import Category, category_evidence
from .enumeration import Enumeration
from .search import Group, Search
from .significance import GroupTests, any_heterogeneity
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
        self._space, self._sign, self._workers = space, sign, workers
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
        given = self.aggregator, self._space, self.enumeration
        searches = [Search(*given, side, pooled) for side in (self._sign, -self._sign)]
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
