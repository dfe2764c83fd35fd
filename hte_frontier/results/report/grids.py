"""The tables that people read, as cells of text."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...holdout.record import Record
from ...rules import text
from ...search.points import Points
from .findings import Findings
from .numbers import formatter, interval, p_cell, percent, plain
from .story import Story

_BRIEF_ROWS = 3  # rule sets beside the selected one, so that the summary fits one screen
_BRIEF_RULE = 55  # characters, or two lines there; longer rule sets are left to the full summary
# Least shares at which a frontier is shown: round, and closer where the mean ITE changes fastest.
FLOORS_SHOWN = (0.01, 0.05, 0.1, 0.25, 0.5, 0.75, 0.9)


@dataclass(frozen=True)
class Grid:
    """Columns named in `words` hold text and align left; the others hold figures."""

    header: list[str]
    rows: list[list[str]]
    words: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, table: pd.DataFrame, columns: dict[str, Callable[[Any], Any]], words: Iterable[str]
    ) -> Grid:
        rows = [
            [text.printable(str(cell(row))) for cell in columns.values()]
            for row in table.itertuples()
        ]
        return cls(list(columns), rows, tuple(words))


class TablePanel(NamedTuple):
    """A further table, with the sentences that introduce it and its notes."""

    title: str
    introduction: str
    grid: Grid
    notes: str


def with_error(show: Callable[[float], str], value: float, std_error: float) -> str:
    return f"{show(value)} ({show(std_error)})" if show(std_error) else show(value)


def marked(row: Any) -> str:
    return f"{row.id}{'*' * row.selected}"


def tests(findings: Findings, *, intervals: bool = False, rules: bool = False) -> Grid:
    """The held-out tests."""
    show = findings.effect

    columns: dict[str, Callable[[Any], Any]] = {
        "Group": marked,
        "Rule set": lambda r: r.rule_set,
        "Share": lambda r: percent(r.test_share),
        "Mean ITE": lambda r: show(r.test_mean_ite),
        "Effect (SE)": lambda r: with_error(show, r.estimate, r.std_error),
        f"{findings.level} interval": lambda r: interval(show, r.conf_low, r.conf_high),
        "p": lambda r: p_cell(r.p_value),
        "Adj. p": lambda r: p_cell(r.p_adjusted),
        f"vs {findings.short} (SE)": lambda r: (
            "" if r.kind == "everyone" else with_error(show, r.vs_ate, r.vs_ate_std_error)
        ),
        "Its adj. p": lambda r: p_cell(r.vs_ate_p_adjusted),
        "Power": lambda r: formatter(0.2)(r.power),
    }
    if (findings.groups.filter(like="response_") < 1).any(axis=None):
        columns["Response"] = lambda r: "/".join(
            filter(None, map(percent, (r.response_treated, r.response_control)))
        ).replace("%/", "/")
    if not rules:
        del columns["Rule set"]
    if not intervals:
        del columns[f"{findings.level} interval"]
    return Grid.of(findings.groups[~findings.idle], columns, ["Group", "Rule set"])


def brief_tests(findings: Findings) -> Grid:
    """The selected group, everyone, and a few others whose rule text is short. No rule is cut."""
    show = findings.effect
    groups = findings.groups[~findings.idle]
    groups = groups[groups.selected | (groups.rule_set.str.len() <= _BRIEF_RULE)]
    others = groups.index[(groups.kind == "rule_set") & ~groups.selected]
    spread = np.linspace(0, len(others) - 1, min(len(others), _BRIEF_ROWS)).round().astype(int)
    columns: dict[str, Callable[[Any], Any]] = {
        "Group": lambda r: "all" if r.kind == "everyone" else marked(r),
        "Share": lambda r: percent(r.test_share),
        "Effect (SE)": lambda r: with_error(show, r.estimate, r.std_error),
        f"vs {findings.short} (SE)": lambda r: (
            "" if r.kind == "everyone" else with_error(show, r.vs_ate, r.vs_ate_std_error)
        ),
        "Its adj. p": lambda r: p_cell(r.vs_ate_p_adjusted),
        "Rule set": lambda r: "as above" if r.selected and r.kind != "everyone" else r.rule_set,
    }
    return Grid.of(groups.drop(others.delete(spread)), columns, ["Group", "Rule set"])


def scanned(story: Story, *, raw: bool = True) -> Grid:
    """The scan's best rule set at each complexity."""
    show = story.effect
    columns: dict[str, Callable[[Any], Any]] = {
        "Conditions": lambda r: f"{r.complexity}{'*' if r.found else ' '}",
        "Share": lambda r: percent(r.share),
        "Effect (SE)": lambda r: with_error(show, r.estimate, r.std_error),
        "Corrected": lambda r: show(r.corrected),
        f"{story.level} band": lambda r: interval(show, r.band_low, r.band_high),
        "Adj. p": lambda r: p_cell(r.p_adjusted),
        "Rule set": lambda r: r.rule_set,
    }
    if not raw:
        del columns["Effect (SE)"]
    return Grid.of(story.scanned.findings, columns, ["Rule set"])


def key(findings: Findings) -> Grid:
    """Each group's rule text, without a header."""
    groups = findings.groups[(findings.groups.kind != "everyone") & ~findings.idle]
    return Grid(["", ""], [[marked(row), row.rule_set] for row in groups.itertuples()], ("",))


def planning(findings: Findings) -> Grid:
    show = findings.effect
    chance = formatter(0.2)
    columns: dict[str, Callable[[Any], Any]] = {
        "Group": marked,
        "Treated": lambda r: f"{r.n_treated:,}",
        "Control": lambda r: f"{r.n_control:,}",
        "vs the rest (SE)": lambda r: with_error(show, r.vs_rest, r.vs_rest_std_error),
        "Power": lambda r: chance(r.power),
        f"Power vs {findings.short}": lambda r: chance(r.power_vs_ate),
        "Detectable effect": lambda r: show(r.mde),
        "Held-out rows for 80%": lambda r: formatter(100)(r.n_test_needed),
        "Note": lambda r: r.note,
    }
    if not findings.everyone.n_treated:  # scores without arms
        del columns["Treated"], columns["Control"]
    return Grid.of(findings.groups, columns, ["Group", "Note"])


def trees(result: Record, findings: Findings) -> Grid:
    show = findings.effect
    columns: dict[str, Callable[[Any], Any]] = {
        "Depth": lambda r: r.depth,
        "Cost": lambda r: show(r.cost),
        "Share": lambda r: f"{percent(r.tree_train_share)} / {percent(r.train_share)}",
        "Conditions": lambda r: f"{r.tree_complexity} / {r.complexity}",
        "Training mean ITE": lambda r: f"{show(r.tree_train_mean_ite)} / {show(r.train_mean_ite)}",
        "Held-out effect": lambda r: f"{show(r.tree_estimate)} / {show(r.estimate)}",
        "Difference (SE)": lambda r: with_error(show, r.difference, r.difference_std_error),
        "Ahead": lambda r: r.ahead.replace("rule_set", "rules"),
        "Gain over none": lambda r: f"{show(r.tree_gain_vs_none)} / {show(r.gain_vs_none)}",
        "Gain over all": lambda r: f"{show(r.tree_gain_vs_all)} / {show(r.gain_vs_all)}",
    }
    if result.points.costed:
        rate = formatter(findings.everyone.gain_per_cost_std_error)
        columns["Cost"] = lambda r: rate(r.cost)
        columns["Share"] = lambda r: (
            f"{percent(r.tree_train_cost_share)} / {percent(r.train_cost_share)}"
        )
        columns["Difference (SE)"] = lambda r: with_error(
            rate, r.difference, r.difference_std_error
        )
    return Grid.of(result.trees, columns, ["Ahead"])


def contributions(result: Record, findings: Findings, group: str) -> Grid:
    columns: dict[str, Callable[[Any], Any]] = {
        "Part": lambda r: r.rule if r.part == "rule" else f"↳ {r.condition}",
        "It alone": lambda r: "lets in" if r.part == "rule" else "keeps out",
        "Share": lambda r: percent(r.share),
        "Their mean ITE": lambda r: findings.effect(r.mean_ite),
        "Mean ITE without it": lambda r: findings.effect(r.mean_ite_without),
    }
    return Grid.of(
        result.contributions[result.contributions.id == group], columns, ["Part", "It alone"]
    )


def profile(result: Record, group: str) -> Grid:
    columns: dict[str, Callable[[Any], Any]] = {
        "Covariate": lambda r: f"{r.covariate} ({r.label})" if r.label else r.covariate,
        "Members": lambda r: plain(r.members),
        "Others": lambda r: plain(r.others),
        "Difference in SDs": lambda r: formatter(0.2)(r.standardized_difference),
    }
    return Grid.of(result.profiles[result.profiles.id == group].head(6), columns, ["Covariate"])


def readings(table: pd.DataFrame) -> Grid:
    columns: dict[str, Callable[[Any], Any]] = {
        "Covariate": lambda r: r.column,
        "Label": lambda r: r.label,
        "Read as": lambda r: r.read_as,
        "Missing": lambda r: f"{r.missing:,}",
        "Note": lambda r: r.note,
    }
    for name in ("label", "note"):
        if not (table[name] != "").any():
            del columns[name.title()]
    return Grid.of(table, columns, ["Covariate", "Label", "Read as", "Note"])


def frontier_columns(result: Record) -> tuple[str, str]:
    """The columns of a tested group that place it on the frontier's axes."""
    if result.points.costed:
        return "train_cost_share", "train_gain_per_cost"
    return "train_share", "train_mean_ite"


def frontier_points(frontier: Points) -> pd.DataFrame:
    """The best rule set at each of a few support floors."""
    table = frontier.tidy()
    rows = table.get("cost_share", table.share).searchsorted(
        [floor - 1e-12 for floor in FLOORS_SHOWN]
    )
    return table.iloc[sorted(set(rows))]


def frontier_sample(frontier: Points) -> Grid:
    points = frontier_points(frontier)
    show = formatter((frontier.score_range[1] - frontier.score_range[0]) / 200)
    columns: dict[str, Callable[[Any], Any]] = {
        "Share": lambda r: percent(r.share),
        "Mean ITE": lambda r: show(r.mean_ite),
        "Ceiling": lambda r: show(r.ceiling),
        "Rule set": lambda r: r.rule_set,
    }
    if frontier.costed:
        del columns["Mean ITE"]
        columns = {
            "Spending": lambda r: percent(r.cost_share),
            "Gain per cost": lambda r: show(r.gain_per_cost),
        } | columns
    return Grid.of(points, columns, ["Rule set"])
