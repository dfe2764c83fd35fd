"""The frontier: the best rule set at every size, and at every complexity."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .checks import number, whole
from .errors import InputError
from .rules import Condition, Rule, RuleSet
from .rules.model import Levels
from .rules.source import Sources

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Shares are sums of floats; a floor of 0.25 must admit a group of exactly a quarter.
_SLACK = 1e-12
FLOORS = np.arange(1, 101) / 100


def lift_area(shares: np.ndarray, effects: np.ndarray, overall: float) -> float:
    """The mean over floors of 1%, 2%, ... 100% of the best effect at that share or more, less
    the overall effect. Everyone always counts as a group."""
    reaches = np.asarray(shares)[None, :] >= FLOORS[:, None] - _SLACK
    best = np.max(np.where(reaches, effects, overall), axis=1, initial=overall)
    return float(best.mean() - overall)


@dataclass(frozen=True, eq=False, repr=False)
class Frontier:
    """Rule sets that no other beats in both support and mean ITE, on the rows searched.

    Attributes
    ----------
    overall_ite : the mean ITE of all rows.
    ceiling_area : the lift area of ranking rows by their own ITE, which no rule set can pass.
    proven_optimal : whether every rule set within the limits was tried.
    options, warnings : what the search was given, and what it had to say.
    """

    # One row a rule set, from the smallest up, with the best at each complexity. `score` is the
    # mean ITE, turned so that higher is better, less any penalty for harm. `freedom` is the
    # complexity that it pays for, in which a set of levels counts for several conditions.
    _points: pd.DataFrame
    _rules: list[list[list[int]]]
    _conditions: tuple[Condition, ...]
    _levels: Levels
    _sources: Sources
    _ceiling: pd.DataFrame
    _score_range: tuple[float, float]
    overall_ite: float
    ceiling_area: float
    proven_optimal: bool
    options: dict[str, Any]
    warnings: list[str] = field(default_factory=list)
    provenance: dict[str, Any] = field(default_factory=dict)

    def tidy(
        self, *, max_complexity: int | None = None, by_complexity: bool = False
    ) -> pd.DataFrame:
        """A row for each Pareto rule set, from the smallest up, as in frontier.csv.

        `max_complexity` gives the frontier under a lower limit. `by_complexity` adds every rule
        set that is the best under some lower limit.
        """
        points = self._within(max_complexity) if by_complexity else self._pareto(max_complexity)
        table = points.drop(columns=["score", "freedom"]).assign(proven_optimal=self.proven_optimal)
        table.insert(0, "rule_set", [self._text(index) for index in points.index])
        return table.reset_index(drop=True)

    @property
    def rule_sets(self) -> list[RuleSet]:
        """The rule sets of `tidy()`, in its order."""
        return [self._rule_set(index) for index in self._pareto().index]

    def select(
        self,
        *,
        min_share: float | None = None,
        max_share: float | None = None,
        min_effect: float | None = None,
        alpha: float | None = None,
        max_complexity: int | None = None,
    ) -> RuleSet:
        """One rule set. Each keyword given is a constraint; the first that applies is the aim.

        alpha : the greatest objective, share^alpha x rescaled mean ITE.
        min_share : the strongest mean ITE among groups at least this large.
        min_effect : the largest group whose mean ITE is at least this (at most this, under
            direction="lower").
        max_share : a budget; the greatest total effect among groups no larger, or the largest
            group if none has an effect in the direction sought.
        """
        points = self._pareto(max_complexity)
        reach = f"shares {points.share.min():.3g} to 1 and mean ITEs {points.mean_ite.min():.4g}"
        reach += f" to {points.mean_ite.max():.4g}"
        if min_share is not None:
            points = points[points.share >= number("min_share", min_share, 0, 1) - _SLACK]
        if max_share is not None:
            points = points[points.share <= number("max_share", max_share, 0, 1) + _SLACK]
        if min_effect is not None:
            least = self._sign * number("min_effect", min_effect)
            points = points[self._sign * points.mean_ite >= least - _SLACK * abs(least)]
        if points.empty:
            raise InputError(f"No rule set meets that. The frontier has {reach}; ask within them.")
        merit = self._merit(points)
        if alpha is not None:
            low, high = self._score_range
            aim = points.share ** number("alpha", alpha, 0) * (merit - low) / (high - low or 1)
        elif min_share is not None:
            aim = merit
        elif min_effect is not None:
            aim = points.share
        elif max_share is not None:
            aim = points.share * merit if merit.max() > 0 else points.share
        else:
            raise InputError("Say which rule set: give min_share, max_share, min_effect or alpha.")
        return self._rule_set(aim.idxmax())

    def lift_area(self, *, max_complexity: int | None = None) -> float:
        """How far the best mean ITE exceeds everyone's, averaged over floors of 1%, ... 100%."""
        points, sign = self._pareto(max_complexity), self._sign
        effects = sign * points.mean_ite.to_numpy()
        return lift_area(points.share.to_numpy(), effects, sign * self.overall_ite)

    @property
    def reach(self) -> float:
        """The lift area as a share of the ceiling's; NaN if all ITEs are equal."""
        return self.lift_area() / self.ceiling_area if self.ceiling_area > 0 else float("nan")

    def ceiling(self) -> pd.DataFrame:
        """`share` and `mean_ite` when rows are ranked by their own ITE."""
        return self._ceiling.copy()

    def plot(self, ax: Axes | None = None) -> Axes:
        """Mean ITE against share, at several complexities and under the ceiling."""
        from .report.figures import draw_frontier

        return draw_frontier(self, ax=ax)

    def save(self, folder: str | PathLike[str]) -> None:
        """Write frontier.csv, result.json and a figure; `load` brings the frontier back."""
        from .outputs import save_frontier

        save_frontier(self, folder)

    def __len__(self) -> int:
        return len(self._pareto())

    def __repr__(self) -> str:
        from .report.summary import summarize_frontier

        return str(summarize_frontier(self))

    def _repr_html_(self) -> str:
        from .report.summary import summarize_frontier

        return summarize_frontier(self)._repr_html_()

    @property
    def _sign(self) -> int:
        return 1 if self.options["direction"] == "higher" else -1

    def _merit(self, points: pd.DataFrame) -> pd.Series:
        return points.score - self.options["complexity_penalty"] * points.freedom

    def _within(self, max_complexity: int | None) -> pd.DataFrame:
        if max_complexity is None:
            return self._points
        return self._points[self._points.complexity <= whole("max_complexity", max_complexity, 0)]

    def _pareto(self, max_complexity: int | None = None) -> pd.DataFrame:
        points = self._within(max_complexity)
        merit = self._merit(points).to_numpy()
        order = np.lexsort((points.complexity, -merit, -points.share.to_numpy()))
        best_larger = np.append(-np.inf, np.maximum.accumulate(merit[order])[:-1])
        rounding = 1e-11 * (self._score_range[1] - self._score_range[0])
        return points.iloc[order[merit[order] > best_larger + rounding][::-1]]

    def _rule_set(self, index: int) -> RuleSet:
        rules = (Rule(tuple(self._conditions[i] for i in rule)) for rule in self._rules[index])
        return self._own(RuleSet(tuple(rules)))

    def _own(self, rule_set: RuleSet) -> RuleSet:
        """The same rules, knowing the columns as this frontier's rule sets do."""
        return RuleSet(rule_set.rules, levels=self._levels, _sources=self._sources)

    @cached_property
    def _spelled(self) -> list[str]:
        return [str(condition) for condition in self._conditions]

    def _text(self, index: int) -> str:
        """`str(self._rule_set(index))`, without building thousands of objects for one table."""
        rules = [" AND ".join(self._spelled[i] for i in rule) for rule in self._rules[index]]
        return " OR ".join(f"({rule})" if rule else "everyone" for rule in rules)
