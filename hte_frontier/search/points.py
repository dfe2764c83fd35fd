"""The search's table of points: the best rule set at every size, and at every complexity."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..base.validation import number, whole
from ..errors import InputError
from ..rules import Condition, Rule, RuleSet
from ..rules.condition import Levels
from ..rules.source import Sources

# Shares are sums of floats; a floor of 0.25 must admit a group of exactly a quarter.
_SLACK = 1e-12
FLOORS = np.arange(1, 101) / 100  # the least shares over which `lift_area` averages


def lift_area(shares: np.ndarray, effects: np.ndarray, overall: float) -> float:
    """The mean over floors of 1%, 2%, ... 100% of the best effect at that share or more, less
    the overall effect. Everyone always counts as a group."""
    reaches = np.asarray(shares)[None, :] >= FLOORS[:, None] - _SLACK
    best = np.max(np.where(reaches, effects, overall), axis=1, initial=overall)
    return float(best.mean() - overall)


@dataclass(frozen=True, eq=False)
class Points:
    """The rule sets that a search kept.

    `table` has a row for each of `rules`, from the smallest up, and its last is everyone.

    Its `score` is the mean ITE, turned so that higher is better, less any penalty for harm.
    `freedom` is the complexity that is penalized, in which a set of levels counts for several
    conditions. With costs, `share` is of spending and `mean_ite` is the gain per unit of cost, and
    `row_share` and `row_mean_ite` are the plain ones. `Frontier` presents all this, and documents
    the methods that it shares.
    """

    table: pd.DataFrame
    rules: list[list[list[int]]]  # positions in `conditions`
    conditions: tuple[Condition, ...]
    levels: Levels
    sources: Sources
    ceiling: pd.DataFrame
    score_range: tuple[float, float]
    overall_ite: float
    ceiling_area: float
    proven_optimal: bool
    options: dict[str, Any]

    def tidy(
        self, *, max_complexity: int | None = None, by_complexity: bool = False
    ) -> pd.DataFrame:
        points = self.within(max_complexity) if by_complexity else self.pareto(max_complexity)
        table = points.drop(columns=["score", "freedom"]).assign(proven_optimal=self.proven_optimal)
        if self.costed:
            table = table.drop(columns=["row_share", "row_mean_ite"]).assign(
                share=points.row_share,
                mean_ite=points.row_mean_ite,
                cost_share=points.share,
                gain=points.row_share * points.row_mean_ite,
                gain_per_cost=points.mean_ite,
            )
        table.insert(0, "rule_set", [self._text(index) for index in points.index])
        return table.reset_index(drop=True)

    def select(
        self,
        *,
        min_share: float | None = None,
        max_share: float | None = None,
        min_effect: float | None = None,
        alpha: float | None = None,
        max_complexity: int | None = None,
    ) -> RuleSet:
        points = self.pareto(max_complexity)
        reach = f"shares {points.share.min():.3g} to 1 and mean ITEs {points.mean_ite.min():.4g}"
        reach += f" to {points.mean_ite.max():.4g}"
        if min_share is not None:
            points = points[points.share >= number("min_share", min_share, 0, 1) - _SLACK]
        if max_share is not None:
            points = points[points.share <= number("max_share", max_share, 0, 1) + _SLACK]
        if min_effect is not None:
            least = self.sign * number("min_effect", min_effect)
            points = points[self.sign * points.mean_ite >= least - _SLACK * abs(least)]
        if points.empty:
            raise InputError(f"No rule set meets that. The frontier has {reach}; ask within them.")
        signed_mean = self.signed_mean(points)
        if alpha is not None:
            low, high = self.score_range
            effect = signed_mean - low
            aim = points.share ** number("alpha", alpha, 0) * effect / (high - low or 1)
        elif min_share is not None:
            aim = signed_mean
        elif min_effect is not None:
            aim = points.share
        elif max_share is not None:
            aim = points.share * signed_mean if signed_mean.max() > 0 else points.share
        else:
            raise InputError("Say which rule set: give min_share, max_share, min_effect or alpha.")
        return self.rule_set(aim.idxmax())

    def lift_area(self, *, max_complexity: int | None = None) -> float:
        points = self.pareto(max_complexity)
        sign = self.sign
        effects = sign * points.mean_ite.to_numpy()
        return lift_area(points.share.to_numpy(), effects, sign * self.overall_ite)

    @property
    def reach(self) -> float:
        return self.lift_area() / self.ceiling_area if self.ceiling_area > 0 else float("nan")

    @property
    def costed(self) -> bool:
        return "row_share" in self.table

    @property
    def sign(self) -> int:
        return 1 if self.options["direction"] == "higher" else -1

    def signed_mean(self, points: pd.DataFrame) -> pd.Series:
        return points.score - self.options["complexity_penalty"] * points.freedom

    def within(self, max_complexity: int | None) -> pd.DataFrame:
        if max_complexity is None:
            return self.table
        return self.table[self.table.complexity <= whole("max_complexity", max_complexity, 0)]

    def pareto(self, max_complexity: int | None = None) -> pd.DataFrame:
        return self._pareto if max_complexity is None else self._best(self.within(max_complexity))

    @cached_property
    def _pareto(self) -> pd.DataFrame:
        return self._best(self.table)

    def _best(self, points: pd.DataFrame) -> pd.DataFrame:
        signed_mean = self.signed_mean(points).to_numpy()
        order = np.lexsort((points.complexity, -signed_mean, -points.share.to_numpy()))
        best_larger = np.append(-np.inf, np.maximum.accumulate(signed_mean[order])[:-1])
        # The archive's TOLERANCE, on the scale of the scores.
        rounding = 1e-11 * (self.score_range[1] - self.score_range[0])
        return points.iloc[order[signed_mean[order] > best_larger + rounding][::-1]]

    def rule_set(self, index: int) -> RuleSet:
        rules = (Rule(tuple(self.conditions[i] for i in rule)) for rule in self.rules[index])
        return self.with_columns(RuleSet(tuple(rules)))

    def with_columns(self, rule_set: RuleSet) -> RuleSet:
        """The same rules, knowing the columns as this frontier's rule sets do."""
        return RuleSet(rule_set.rules, levels=self.levels, sources=self.sources)

    @cached_property
    def _spelled(self) -> list[str]:
        return [str(condition) for condition in self.conditions]

    def _text(self, index: int) -> str:
        """`str(self.rule_set(index))`, without building thousands of objects for one table."""
        rules = [" AND ".join(self._spelled[i] for i in rule) for rule in self.rules[index]]
        return " OR ".join(f"({rule})" if rule else "everyone" for rule in rules)
