"""From the search's candidates to the finding, its table, and its near equals."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..base.options import InferenceOptions
from ..estimands.effects import Effects
from ..inference.contrasts import Groups, Known
from ..inference.estimators import Estimate
from .bands import REST_BANDS, Comparisons, refitted_figures, symmetric_figures
from .categories import Category
from .correction import level_bias, selection_bias
from .search import Group
from .significance import GroupTests
from .space import Rules, RuleSpace, complexity
from .sums import ScoreAggregator

_DESCRIPTION = ["rule_set", "complexity", "share", "estimate", "std_error", "vs_ate"]
ALTERNATIVE_COLUMNS = [*_DESCRIPTION, "overlap"]
COLUMNS = [
    *("rule_set", "complexity", "found", "share", "estimate", "std_error", "corrected"),
    *("band_low", "band_high", "vs_ate", "vs_ate_corrected", "vs_ate_band_low"),
    *("vs_ate_band_high", "p_adjusted"),
]
# The least Jaccard overlap of two descriptions' members, and of their non-members. A lower one
# would list more alternatives, which would describe other people.
_ALIKE = 0.6
_WITHIN_NOISE = 2.5  # standard errors; more than 2, since the finding is the best of several
# Keeps the summary short.
_MOST_ALTERNATIVES = 3


class Selection(NamedTuple):
    """The best rule set of one complexity. `std_error` is that of its band against the ATE, and
    `group.t` is no more than that standard error allows."""

    group: Group
    effect: Estimate
    vs_ate: float
    std_error: float
    p_value: float
    criterion: float
    pooled: Comparisons | None = None  # where the group is reported as refitted
    shown: Comparisons | None = None


@dataclass(frozen=True)
class Selector:
    """Chooses among the groups on one side of the ATE. `p_value` is the headline's.

    Groups are tested by `effects`, and shown by `reported` if the estimand refits them.
    Criteria are rounded to 6 places, so that rounding error cannot break a tie.
    """

    effects: Effects
    reported: Effects | None
    aggregator: ScoreAggregator
    space: RuleSpace
    tests: GroupTests
    categories: Sequence[Category]
    options: InferenceOptions
    sign: int
    p_value: float
    known: Known = field(default_factory=lambda: Known({}, {}))
    known_refits: Known = field(default_factory=lambda: Known({}, {}))

    @property
    def _size(self) -> float:
        return 1 - self.options.level

    def _p_value(self, group: Group) -> float:
        """No group is significant unless the effect varies."""
        return max(self.tests.p_value(group), self.p_value)

    def _groups(self, rule_sets: Sequence[Rules]) -> Groups:
        masks = np.array([self.space.mask(rules) for rules in rule_sets])
        return Groups(self.effects, masks, self.options, self.known)

    def _shown(self, rule_sets: Sequence[Rules]) -> Groups:
        if self.reported is None or self.reported is self.effects:
            return self._groups(rule_sets)
        masks = np.array([self.space.mask(rules) for rules in rule_sets])
        return Groups(self.reported, masks, self.options, self.known_refits)

    def share(self, group: Group) -> float:
        """Of the weighted rows. For a ratio, `group.share` is of its denominator."""
        if self.effects.linear:
            return group.share
        return float(np.average(self.space.mask(group.rules), weights=self.effects.sample.weights))

    def _net_of_effect(self, group: Group) -> tuple[float, float]:
        """The group's standard error once its effect is fitted, and its penalized t^2 with that."""
        scores, mask = self.aggregator.scores, self.space.mask(group.rules)
        # An outcome without noise leaves only rounding error, which must not rank the groups.
        std_error = max(scores.net_of(mask).std_error(mask), 1e-9 * scores.unit)
        t = scores.unit * (scores.values @ mask) / group.share / std_error
        return std_error, t**2 - 2 * self.space.penalty(group.rules, group.share)

    def selections(self, candidates: Sequence[Group]) -> list[Selection]:
        """For each complexity, the significant group of greatest penalized t^2, or else the nearest
        to being significant. One that only respells a simpler selection is passed over."""
        selections, seen = [], set()
        for count in sorted({complexity(group.rules) for group in candidates}):
            groups = [group for group in candidates if complexity(group.rules) == count]
            significant = [group for group in groups if self._p_value(group) < self._size]
            ranked = sorted(significant, key=lambda group: -round(self._net_of_effect(group)[1], 6))
            others = [group for group in groups if group not in significant]
            ranked += sorted(others, key=lambda group: -round(self._penalized(group), 6))
            for group in ranked:
                rows = np.packbits(self.space.mask(group.rules)).tobytes()
                if rows not in seen and (selection := self._selection(group)) is not None:
                    seen.add(rows)
                    selections.append(selection)
                    break
        return selections

    def _penalized(self, group: Group) -> float:
        """The signed t^2 less twice the rule set's penalty, which is minus its log prior weight."""
        return group.t * abs(group.t) - 2 * self.space.penalty(group.rules, group.share)

    def _selection(self, group: Group) -> Selection | None:
        """None if the group, or the rest, has too few rows or clusters in an arm."""
        estimates = self._groups([group.rules])
        difference = estimates.versus_ate(0)
        if not np.isfinite(difference.std_error):
            return None
        std_error, criterion = self._net_of_effect(group)
        if self.reported is not None:
            pooled = shown = Comparisons.of(estimates)
            if self.reported is not self.effects:
                shown = Comparisons.of(self._shown([group.rules]))
            if (
                not (pooled.comparable and shown.comparable)
                or self.share(group) < self.space.min_share
            ):
                return None
            group = group._replace(t=min(group.t, pooled.t(self.sign)))
            figures = difference.value, std_error, self._p_value(group), criterion
            return Selection(group, shown.effect, *figures, pooled, shown)
        std_error = max(std_error, difference.std_error)
        group = group._replace(t=min(group.t, self.sign * difference.value / std_error))
        figures = difference.value, std_error, self._p_value(group), criterion
        return Selection(group, estimates.effect(0), *figures)

    def finding(self, selections: Sequence[Selection]) -> Selection | None:
        significant = [selection for selection in selections if selection.p_value < self._size]
        return max(significant, key=lambda selection: round(selection.criterion, 6), default=None)

    def passed_over(self, candidates: Sequence[Group]) -> tuple[Group, str] | None:
        """The group that the scores favour most, and why it cannot be named, if it is significant
        and it or the rest has no bounded estimate."""
        best = max(candidates, key=lambda group: round(self._penalized(group), 6), default=None)
        if best is None or self.reported is None or not self._p_value(best) < self._size:
            return None
        shown = Comparisons.of(self._shown([best.rules]))
        if shown.comparable and np.isfinite(shown.vs_rest.reach(2.0)):  # at about 95%
            return None
        return best, shown.obstacle or "it has no estimate"

    def critical_value(self, selection: Selection) -> float:
        return self.tests.critical_value(selection.group, self._size)

    def table(
        self, selections: Sequence[Selection], finding: Selection | None, ate_std_error: float
    ) -> pd.DataFrame:
        """findings.csv."""
        rows = []
        for selection in selections:
            critical, significant = self.critical_value(selection), selection.p_value < self._size
            distance, corrected = self.sign * selection.vs_ate, self._corrected(selection, finding)
            if selection.pooled is None or (shown := selection.shown) is None:
                half_width = critical * selection.std_error
                if not significant:  # the band must then hold the ATE, as the test does
                    reach = max(critical / max(selection.group.t, 1), 1 + 1e-9)
                    half_width = max(half_width, distance * reach)
                bias = self.sign * np.clip(distance - corrected, 0, half_width)
                vs_ate, given = selection.vs_ate, (half_width, bias, critical, ate_std_error)
                figures = symmetric_figures(selection.effect, vs_ate, *given)
            else:
                kept, vs_ate = (
                    min(corrected / distance, 1.0) if distance > 0 else 1.0,
                    shown.vs_ate.value,
                )
                figures = refitted_figures(selection.pooled, shown, critical, kept, significant)
            row = self._described(selection.group, selection.effect, vs_ate) | figures
            rows.append(row | {"found": selection is finding, "p_adjusted": selection.p_value})
        return typed(rows, COLUMNS + REST_BANDS * (self.reported is not None))

    def _corrected(self, selection: Selection, finding: Selection | None) -> float:
        """The group's distance beyond the ATE, without the winner's curse.

        A group that is not significant gets what it would have if the finding were the whole truth.
        """
        mask, weights = self.space.mask(selection.group.rules), self.aggregator.scores.weights
        if selection.p_value < self._size:
            distance, t = self.sign * selection.vs_ate, selection.group.t
            by_test = distance / t * selection_bias(t, self.critical_value(selection))
            by_levels = level_bias(selection.group.rules, mask, self.categories, self.aggregator)
            return max(distance - max(by_test, self.sign * by_levels), 0.0)
        if finding is None:
            return 0.0
        shared = weights @ (mask & self.space.mask(finding.group.rules)) / selection.group.share
        fraction = (shared - finding.group.share) / (1 - finding.group.share)
        return max(float(fraction), 0.0) * self._corrected(finding, finding)

    def alternatives(self, candidates: Sequence[Group], finding: Selection | None) -> pd.DataFrame:
        """Significant rule sets on other columns, no more complex, that cover much the same rows,
        and whose effect is not clearly weaker."""
        rows: list[dict] = []
        if finding is not None:
            found, weights = finding.group.rules, self.aggregator.scores.weights
            inside, seen = self.space.mask(found), {self._columns(found)}
            for group in sorted(candidates, key=lambda group: -round(group.t, 6)):
                simple = complexity(group.rules) <= complexity(found)
                new = self._columns(group.rules) not in seen and len(rows) < _MOST_ALTERNATIVES
                if not (simple and new and self._p_value(group) < self._size):
                    continue
                mask = self.space.mask(group.rules)
                overlap = (weights @ (mask & inside)) / (weights @ (mask | inside))
                outside = (weights @ ~(mask | inside)) / (weights @ ~(mask & inside))
                if min(overlap, outside) < _ALIKE:
                    continue
                both = self._shown([found, group.rules])
                gap = self._groups([found, group.rules]).difference(0, 1)
                if not self.sign * gap.value > _WITHIN_NOISE * gap.std_error:
                    seen.add(self._columns(group.rules))
                    row = self._described(group, both.effect(1), both.versus_ate(1).value)
                    rows.append(row | {"overlap": overlap})
        return typed(rows, ALTERNATIVE_COLUMNS)

    def _columns(self, rules: Rules) -> frozenset[int]:
        return frozenset(self.space.conditions.column[index] for rule in rules for index in rule)

    def _described(self, group: Group, effect: Estimate, vs_ate: float) -> dict:
        text = str(self.space.conditions.rule_set(group.rules))
        figures = complexity(group.rules), self.share(group), effect.value, effect.std_error, vs_ate
        return dict(zip(_DESCRIPTION, (text, *figures), strict=True))


def typed(rows: list[dict], columns: list[str]) -> pd.DataFrame:
    kinds = {"rule_set": str, "complexity": np.int64, "found": bool}
    return pd.DataFrame(rows, columns=columns).astype({c: kinds.get(c, float) for c in columns})
