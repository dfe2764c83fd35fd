"""The further questions on held-out rows, in words and tables: take-up, costs, attrition, more
outcomes and gains."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ...questions.attrition import NOTE as UNEVEN
from ...rules import text
from .comparisons import on_compliers, overall_takeup
from .grid import Cell, CellMakers, Grid, PaperTable, with_error
from .held_out_story import HeldOutStory, marked
from .wording import (
    Formatter,
    formatter,
    interval,
    joined,
    p_cell,
    p_phrase,
    percent,
    points,
    uncapitalized,
)

ASSUMED = (
    "Complier effects assume that assignment affects the outcome only through take-up (exclusion), "
    "and makes no one less likely to take part (monotonicity)."
)
_CURVES = {"rule_sets": "Rule sets", "forest": "The ITEs' ranking", "random": "At random"}
_MOST_NAMED = 4  # outcomes in one sentence; more are easier to read in the table


def curve_name(policy: str) -> str:
    return _CURVES.get(policy) or f"Trees of depth {policy.removeprefix('trees_')}"


def against_ate(show: Formatter, row: Any) -> Cell:
    if row.kind == "everyone":
        return Cell("")
    return with_error(show, row.vs_ate, row.vs_ate_std_error)


def takeup_columns(show: Formatter, level: str) -> CellMakers:
    """The cells of any group's first stage and complier effect."""
    share = formatter(0.02)
    return {
        "First stage (SE)": lambda r: with_error(share, r.takeup, r.takeup_std_error),
        "Its p vs rest": lambda r: p_cell(r.takeup_vs_rest_p_value),
        "Compliers (SE)": lambda r: with_error(show, r.late, r.late_std_error),
        f"{level} interval": lambda r: interval(show, r.late_conf_low, r.late_conf_high),
        "vs rest": lambda r: show(r.late_vs_rest),
        "p": lambda r: p_cell(r.late_vs_rest_p_value),
    }


def response_columns() -> CellMakers:
    return {
        "Treated seen": lambda r: percent(r.response_treated),
        "Controls seen": lambda r: percent(r.response_control),
    }


def bounds_columns(show: Formatter, level: str) -> CellMakers:
    return {
        "Lee's bounds": lambda r: interval(show, r.lee_low, r.lee_high),
        f"{level} interval": lambda r: interval(show, r.lee_conf_low, r.lee_conf_high),
    }


class Further:
    """Each sentence is empty where its question was not asked."""

    def __init__(self, story: HeldOutStory) -> None:
        self._story = story
        self._result = story.result
        self._groups = story.shown
        self._row = story.selected
        self._whom = "everyone held out" if self._row.kind == "everyone" else self._row.id

    def tables(self) -> list[PaperTable]:
        groups = self._groups
        tables = []
        if "late" in groups:
            tables.append(self._takeup_table())
        if "gain_per_cost" in groups:
            tables.append(self._cost_table())
        if "lee_low" in groups and groups.lee_low.notna().any():
            tables.append(self._bounds_table())
        if self._result.outcomes is not None:
            tables.append(self._outcomes_table(self._result.outcomes))
        return tables

    def _table(self, title: str, columns: CellMakers, notes: str, introduction: str) -> PaperTable:
        """With a row for each group."""
        grid = Grid.of(self._groups, {"Group": marked, **columns}, words=["Group"])
        return PaperTable(title, grid, notes, introduction=introduction)

    def overall_takeup(self) -> str:
        if "late" not in self._groups:
            return ""
        scale = self._story.everyone.late_std_error
        return overall_takeup(self._result.ate, self._story.level, scale)

    def takeup(self) -> str:
        """The referee's question, for the selected group."""
        return joined(self._selected_takeup(), ASSUMED) if "late" in self._groups else ""

    def _selected_takeup(self) -> str:
        row = self._row
        if row.kind == "everyone" or np.isnan(row.takeup):
            return ""
        show = formatter(self._story.everyone.late_std_error)
        opening = f"In {row.id}, {on_compliers(row, row.note, show, self._story.level)}."
        if np.isnan(row.late_vs_rest_p_value):
            return f"{opening} It could not be compared with the rest."
        in_takeup = _gap(row.takeup_vs_rest, row.takeup_vs_rest_p_value, points)
        in_effect = _gap(row.late_vs_rest, row.late_vs_rest_p_value, show)
        return (
            f"{opening} Against the rest, two-sided, that change in take-up {in_takeup} and the "
            f"effect on compliers {in_effect}. {self._takeup_verdict()}"
        )

    def _takeup_verdict(self) -> str:
        row = self._row
        size = self._story.size
        sign = 1 if self._result.options["direction"] == "higher" else -1
        moves_more = row.takeup_vs_rest_p_value < size and row.takeup_vs_rest * row.takeup > 0
        helps_more = row.late_vs_rest_p_value < size and sign * row.late_vs_rest > 0
        moved = "the offer moves its take-up more"
        helped = "taking part helps its members more"
        if moves_more and helps_more:
            return f"So {moved}, and {helped} too."
        if moves_more:
            return f"So {moved}; nothing shows that {helped}."
        if helps_more:
            return f"So {helped}; nothing shows that {moved}."
        return f"So these rows show neither that {moved}, nor that {helped}."

    def _takeup_table(self) -> PaperTable:
        show = formatter(self._story.everyone.late_std_error)
        return self._table(
            "Take-up and effects on compliers",
            takeup_columns(show, self._story.level),
            notes="The first stage is the effect of assignment on take-up. The intervals are "
            "Anderson and Rubin's, which hold however weak it is. Tests are two-sided and not "
            f"adjusted. {ASSUMED}",
            introduction=joined(self.overall_takeup(), self._selected_takeup()),
        )

    def cost(self) -> str:
        row = self._row
        everyone = self._story.everyone
        if "gain_per_cost" not in row or row.kind == "everyone" or np.isnan(row.gain_per_cost):
            return ""
        show = formatter(everyone.gain_per_cost_std_error)
        return (
            f"Treating {row.id} takes {percent(row.test_cost_share)} of the cost of treating "
            f"everyone. Its effect for each unit of cost is {show(row.gain_per_cost)} (SE "
            f"{show(row.gain_per_cost_std_error)}), against {show(everyone.gain_per_cost)} for "
            "everyone."
        )

    def _cost_table(self) -> PaperTable:
        show = formatter(self._story.everyone.gain_per_cost_std_error)
        columns: CellMakers = {
            "Share of rows": lambda r: percent(r.test_share),
            "Share of the cost": lambda r: percent(r.test_cost_share),
            "Predicted per cost": lambda r: show(r.train_gain_per_cost),
            "Effect per cost (SE)": lambda r: with_error(
                show, r.gain_per_cost, r.gain_per_cost_std_error
            ),
        }
        notes = "Each group's effect over its mean cost. Only the prediction is from training rows."
        return self._table("Costs", columns, notes, introduction=self.cost())

    def bounds(self) -> str:
        row = self._row
        show = self._story.effect
        if UNEVEN not in row.note or "lee_low" not in row or np.isnan(row.lee_low):
            return ""
        return (
            f"For those in {self._whom} who would have an outcome in either arm, Lee's bounds put "
            f"the effect at {interval(show, row.lee_low, row.lee_high)} ({self._story.level} "
            f"interval {interval(show, row.lee_conf_low, row.lee_conf_high)})."
        )

    def _bounds_table(self) -> PaperTable:
        show = self._story.effect
        columns = response_columns()
        columns["Effect"] = lambda r: show(r.estimate)
        columns |= bounds_columns(show, self._story.level)
        notes = (
            "The bounds are for those who would have an outcome in either arm. They assume that, "
            "within a group, treatment moves response one way only. The interval is Imbens and "
            "Manski's."
        )
        return self._table("Attrition", columns, notes, introduction=self.bounds())

    def outcomes(self) -> str:
        table = self._result.outcomes
        if table is None:
            return ""
        formatters = _formatters(table)
        others = list(table[table.selected].itertuples())[1:]  # the first is the main outcome
        parts = []
        for row in others[:_MOST_NAMED]:
            outcome = text.printable(row.outcome)
            if np.isfinite(row.p_adjusted):
                effect = formatters[row.outcome](row.estimate)
                parts.append(f"{effect} on {outcome} ({p_phrase(row.p_adjusted)})")
            else:
                parts.append(f"untested on {outcome}")
        effects = ", ".join(parts)
        if len(others) > _MOST_NAMED:
            effects += f"; the table has {len(others) - _MOST_NAMED} more"
        return (
            f"For {self._whom}, the effect is {effects}. Each test is two-sided against "
            f"{text.number(self._story.words.null)}, and allows for every group on each of the "
            f"{len(formatters)} outcomes."
        )

    def _outcomes_table(self, outcomes: pd.DataFrame) -> PaperTable:
        formatters = _formatters(outcomes)
        table = outcomes[outcomes.id.isin(self._groups.id)]
        columns: CellMakers = {
            "Outcome": lambda r: r.outcome,
            "Group": marked,
            "Rows": lambda r: f"{r.test_support:,}",
            "Effect (SE)": lambda r: with_error(formatters[r.outcome], r.estimate, r.std_error),
            "Adj. p": lambda r: p_cell(r.p_adjusted),
            f"vs {self._story.short} (SE)": lambda r: against_ate(formatters[r.outcome], r),
            "Its adj. p": lambda r: p_cell(r.vs_ate_p_adjusted),
        }
        notes = (
            "Each outcome is tested on the held-out rows that have it. Tests are two-sided, and "
            "adjusted over all groups and outcomes."
        )
        uneven = dict.fromkeys(table.outcome[table.note.str.contains(UNEVEN, regex=False)])
        if uneven:
            names = ", ".join(map(text.printable, uneven))
            notes += f" For {names}, {UNEVEN}; outcomes.csv has Lee's bounds."
        grid = Grid.of(table, columns, words=["Outcome", "Group"])
        return PaperTable("Further outcomes", grid, notes, introduction=self.outcomes())

    def gains(self) -> str:
        """What readable rules cost."""
        table = self._result.gains
        if table is None:
            return ""
        areas = table[table.policy != "random"].drop_duplicates("policy")
        show = formatter(areas.area_std_error.max())
        parts = []
        for row in areas.itertuples():
            area = with_error(show, row.area, row.area_std_error)
            parts.append(f"{area} for {uncapitalized(curve_name(row.policy))}")
        return (
            "Averaged over all budgets, the held-out gain per person beyond random targeting (the "
            f"Qini coefficient, with its SE) is {'; '.join(parts)}."
        )


def _gap(gap: float, p_value: float, show: Formatter) -> str:
    if not np.isfinite(gap * p_value) or gap == 0:
        return "does not clearly differ"
    return f"is {show(abs(gap))} {'higher' if gap > 0 else 'lower'} ({p_phrase(p_value)})"


def _formatters(outcomes: pd.DataFrame) -> dict[str, Formatter]:
    """Each outcome has the digits that everyone's standard error on it calls for."""
    everyone = outcomes[outcomes.id == "everyone"]
    return {row.outcome: formatter(row.std_error) for row in everyone.itertuples()}
