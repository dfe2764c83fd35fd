"""The further questions, in words and tables: take-up, costs, gains, attrition, more outcomes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ...holdout.record import Record
from ...questions.attrition import NOTE as UNEVEN
from ...rules import text
from .comparisons import on_compliers, overall_takeup
from .findings import Findings
from .grids import Grid, TablePanel, marked, with_error
from .numbers import formatter, interval, p_cell, p_phrase, percent, points

ASSUMED = (
    "Complier effects assume that assignment affects the outcome only through take-up (exclusion), "
    "and makes no one less likely to take part (monotonicity)."
)
_CURVES = {"rule_sets": "Rule sets", "forest": "The ITEs' ranking", "random": "At random"}
_MOST_NAMED = 4  # outcomes in one sentence; more are easier to read in the table


def curve_name(policy: str) -> str:
    return _CURVES.get(policy) or f"Trees of depth {policy.removeprefix('trees_')}"


def takeup_columns(show: Callable[[float], str], level: str) -> dict[str, Callable[[Any], Any]]:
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


class Further:
    """Each sentence is empty where its question was not asked."""

    def __init__(self, result: Record, findings: Findings) -> None:
        self._result = result
        self._findings = findings
        self._groups = findings.groups[~findings.idle]
        self._row = findings.selected
        self._sign = 1 if result.options["direction"] == "higher" else -1
        self._whom = "everyone held out" if self._row.kind == "everyone" else self._row.id

    def panels(self) -> list[TablePanel]:
        asked = {
            self._takeup_panel: "late" in self._groups,
            self._cost_panel: "gain_per_cost" in self._groups,
            self._bounds_panel: "lee_low" in self._groups and self._groups.lee_low.notna().any(),
            self._outcomes_panel: self._result.outcomes is not None,
        }
        return [panel() for panel, wanted in asked.items() if wanted]

    def _complier(self, row: Any, note: str) -> str:
        return on_compliers(row, note, formatter(self._late_scale()), self._findings.level)

    def _late_scale(self) -> float:
        return float(self._findings.everyone.late_std_error)

    def overall_takeup(self) -> str:
        if "late" not in self._groups:
            return ""
        return overall_takeup(self._result.ate, self._findings.level, self._late_scale())

    def takeup(self) -> str:
        """The referee's question, for the selected group."""
        row = self._row
        size = self._findings.size
        if "late" not in row:
            return ""
        if row.kind == "everyone" or np.isnan(row.takeup):
            return ASSUMED
        opening = f"In {row.id}, {self._complier(row, row.note)}."
        if np.isnan(row.late_vs_rest_p_value):
            return f"{opening} It could not be compared with the rest. {ASSUMED}"
        show = formatter(self._late_scale())
        gaps = [
            f"{name} is {shown} {'higher' if gap > 0 else 'lower'} ({p_phrase(p_value)})"
            if np.isfinite(gap * p_value) and gap
            else f"{name} does not clearly differ"
            for name, shown, gap, p_value in (
                (
                    "that change in take-up",
                    points(abs(row.takeup_vs_rest)),
                    row.takeup_vs_rest,
                    row.takeup_vs_rest_p_value,
                ),
                (
                    "the effect on compliers",
                    show(abs(row.late_vs_rest)),
                    row.late_vs_rest,
                    row.late_vs_rest_p_value,
                ),
            )
        ]
        more = row.takeup_vs_rest_p_value < size and row.takeup_vs_rest * row.takeup > 0
        helps = row.late_vs_rest_p_value < size and self._sign * row.late_vs_rest > 0
        moved = "the offer moves its take-up more"
        helped = "taking part helps its members more"
        verdict = {
            (True, True): f"So {moved}, and {helped} too.",
            (True, False): f"So {moved}; nothing shows that {helped}.",
            (False, True): f"So {helped}; nothing shows that {moved}.",
            (False, False): f"So these rows show neither that {moved}, nor that {helped}.",
        }[bool(more), bool(helps)]
        return f"{opening} Against the rest, two-sided, {' and '.join(gaps)}. {verdict} {ASSUMED}"

    def _takeup_panel(self) -> TablePanel:
        show = formatter(self._late_scale())
        columns = {"Group": marked, **takeup_columns(show, self._findings.level)}
        notes = (
            "The first stage is the effect of assignment on take-up. The intervals are Anderson "
            "and Rubin's, which hold however weak it is. Tests are two-sided and not adjusted."
        )
        introduction = f"{self.overall_takeup()} {self.takeup()}".removesuffix(ASSUMED).strip()
        grid = Grid.of(self._groups, columns, ["Group"])
        return TablePanel(
            "Take-up and effects on compliers", introduction, grid, f"{notes} {ASSUMED}"
        )

    def cost(self) -> str:
        row = self._row
        everyone = self._findings.everyone
        if "gain_per_cost" not in row or row.kind == "everyone" or np.isnan(row.gain_per_cost):
            return ""
        show = formatter(everyone.gain_per_cost_std_error)
        return (
            f"Treating {row.id} takes {percent(row.test_cost_share)} of the cost of treating "
            f"everyone. Its effect for each unit of cost is {show(row.gain_per_cost)} (SE "
            f"{show(row.gain_per_cost_std_error)}), against {show(everyone.gain_per_cost)} for "
            "everyone."
        )

    def _cost_panel(self) -> TablePanel:
        show = formatter(self._findings.everyone.gain_per_cost_std_error)
        columns: dict[str, Callable[[Any], Any]] = {
            "Group": marked,
            "Share of rows": lambda r: percent(r.test_share),
            "Share of the cost": lambda r: percent(r.test_cost_share),
            "Predicted per cost": lambda r: show(r.train_gain_per_cost),
            "Effect per cost (SE)": lambda r: with_error(
                show, r.gain_per_cost, r.gain_per_cost_std_error
            ),
        }
        notes = "Each group's effect over its mean cost. Only the prediction is from training rows."
        return TablePanel("Costs", self.cost(), Grid.of(self._groups, columns, ["Group"]), notes)

    def bounds(self) -> str:
        row = self._row
        show = self._findings.effect
        if UNEVEN not in row.note or np.isnan(row.get("lee_low", np.nan)):
            return ""
        return (
            f"For those in {self._whom} who would have an outcome in either arm, Lee's bounds put "
            f"the effect at {interval(show, row.lee_low, row.lee_high)} ({self._findings.level} "
            f"interval {interval(show, row.lee_conf_low, row.lee_conf_high)})."
        )

    def _bounds_panel(self) -> TablePanel:
        show = self._findings.effect
        columns: dict[str, Callable[[Any], Any]] = {
            "Group": marked,
            "Treated seen": lambda r: percent(r.response_treated),
            "Controls seen": lambda r: percent(r.response_control),
            "Effect": lambda r: show(r.estimate),
            "Lee's bounds": lambda r: interval(show, r.lee_low, r.lee_high),
            f"{self._findings.level} interval": lambda r: interval(
                show, r.lee_conf_low, r.lee_conf_high
            ),
        }
        notes = (
            "The bounds are for those who would have an outcome in either arm. They assume that, "
            "within a group, treatment moves response one way only. The interval is Imbens and "
            "Manski's."
        )
        return TablePanel(
            "Attrition", self.bounds(), Grid.of(self._groups, columns, ["Group"]), notes
        )

    def _outcome_rows(self) -> tuple[pd.DataFrame, dict[str, Callable[[float], str]]]:
        table = self._result.outcomes
        assert table is not None
        shows = {
            r.outcome: formatter(r.std_error) for r in table[table.id == "everyone"].itertuples()
        }
        return table[table.id.isin(self._groups.id)], shows

    def outcomes(self) -> str:
        if self._result.outcomes is None:
            return ""
        table, shows = self._outcome_rows()
        others = list(table[table.selected].itertuples())[1:]
        parts = [
            f"{shows[r.outcome](r.estimate)} on {text.printable(r.outcome)} "
            f"({p_phrase(r.p_adjusted)})"
            if np.isfinite(r.p_adjusted)
            else f"untested on {text.printable(r.outcome)}"
            for r in others[:_MOST_NAMED]
        ]
        more = f"; the table has {len(others) - _MOST_NAMED} more" * (len(others) > _MOST_NAMED)
        return (
            f"For {self._whom}, the effect is {', '.join(parts)}{more}. Each test is two-sided "
            f"against {text.number(self._findings.words.null)}, and allows for every group on each "
            f"of the {len(shows)} outcomes."
        )

    def _outcomes_panel(self) -> TablePanel:
        table, shows = self._outcome_rows()
        columns: dict[str, Callable[[Any], Any]] = {
            "Outcome": lambda r: r.outcome,
            "Group": marked,
            "Rows": lambda r: f"{r.test_support:,}",
            "Effect (SE)": lambda r: with_error(shows[r.outcome], r.estimate, r.std_error),
            "Adj. p": lambda r: p_cell(r.p_adjusted),
            f"vs {self._findings.short} (SE)": lambda r: (
                ""
                if r.kind == "everyone"
                else with_error(shows[r.outcome], r.vs_ate, r.vs_ate_std_error)
            ),
            "Its adj. p": lambda r: p_cell(r.vs_ate_p_adjusted),
        }
        uneven = dict.fromkeys(table.outcome[table.note.str.contains(UNEVEN, regex=False)])
        notes = (
            "Each outcome is tested on the held-out rows that have it. Tests are two-sided, and "
            "adjusted over all groups and outcomes."
            + f" For {', '.join(map(text.printable, uneven))}, {UNEVEN}; outcomes.csv has Lee's "
            "bounds." * bool(uneven)
        )
        grid = Grid.of(table, columns, ["Outcome", "Group"])
        return TablePanel("Further outcomes", self.outcomes(), grid, notes)

    def gains(self) -> str:
        """What readable rules cost."""
        table = self._result.gains
        if (table) is None:
            return ""
        areas = table.drop_duplicates("policy").set_index("policy").drop("random")
        show = formatter(np.nan_to_num(areas.area_std_error.max()))
        names = (name[0].lower() + name[1:] for name in map(curve_name, areas.index))
        figures = (with_error(show, r.area, r.area_std_error) for r in areas.itertuples())
        parts = (f"{figure} for {name}" for figure, name in zip(figures, names, strict=True))
        return (
            "Averaged over all budgets, the held-out gain per person beyond random targeting (the "
            f"Qini coefficient, with its SE) is {'; '.join(parts)}."
        )
