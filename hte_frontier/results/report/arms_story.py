"""Several arms, in words and tables."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from ...files.writing import csv_bytes
from ...holdout.record import ArmsRecord, Record
from ...rules import text
from ...rules.assignment import arm_text
from . import grids
from .findings import Findings
from .further import Further
from .grids import Grid, with_error
from .markup import latex_grid, latex_rule, markdown_table
from .numbers import formatter, interval, p_cell, p_phrase, percent
from .story import where
from .summary import Summary, joined, summary_of
from .tables import latex, markdown

_KINDS = {"assignment": "The assignment", "best_arm": "Best single arm", "tree": "Policy tree"}


class ArmsStory:
    """Tests that each arm has once (its ATE, its headline, its finding) are adjusted by
    Bonferroni's method; the groups' held-out tests are adjusted already."""

    def __init__(self, arms: ArmsRecord) -> None:
        self._arms = arms
        self._count = len(arms.records)
        self._shared = Findings(arms.first)
        self._rows = {row.policy: row for row in arms.values.itertuples()}
        self._size = self._shared.size
        self.outcome = self._shared.outcome
        self._gain = formatter(arms.values.std_error.min() / 2)
        self._control = arm_text(arms.control)
        self._best = f"giving everyone {arm_text(arms.best_arm.label)}"
        share = arms.best_arm.share
        if (share) < 1:
            self._best = f"giving {arm_text(arms.best_arm.label)} to {percent(share)} at random"
        if arms.best_arm.rest is not None:
            self._best += f" and {arm_text(arms.best_arm.rest)} to the rest"
        self._fees = {arm: record.options["threshold"] for arm, record in arms.records.items()}
        self._net = isinstance(arms.options["threshold"], dict) and any(self._fees.values())

    def _beats(self, kind: str) -> bool:
        row = self._rows[kind]
        return bool(row.vs_best_arm > 0 and self._clear(row))

    def headline(self) -> str:
        said = self._headline()
        return f"Net of each arm's cost: {said[0].lower()}{said[1:]}" if self._net else said

    def _headline(self) -> str:
        if self._beats("assignment"):
            return f"Assigning arms by rule beats {self._best}."
        if "tree" in self._rows and self._beats("tree"):
            return (
                f"No evidence that our assignment beats {self._best}, though the policy tree may."
            )
        return f"No evidence that assigning arms by rule beats {self._best}."

    def _over_arms(self, p_value: float) -> float:
        return float(np.minimum(p_value * self._count, 1.0))

    def opening(self) -> str:
        return (
            f"Each arm's average effect on {self.outcome} against {self._control}, in a trial of "
            f"{self._arms.n_train + self._arms.n_test:,} rows{where(self._arms.options)}, "
            "and the test "
            "of whether it varies. These p-values allow for all the arms."
            + " Each ATE is tested against its arm's threshold."
            * any(self._fees.values())
        )

    def overview(self) -> Grid:
        table = pd.DataFrame(
            {"arm": str(arm), "varies": record.p_value, **asdict(record.ate)}
            for arm, record in self._arms.records.items()
            if record.ate is not None
        )
        show = formatter(min(table.std_error))
        columns: dict[str, Callable[[Any], Any]] = {
            "Arm": lambda r: r.arm,
            "ATE (SE)": lambda r: with_error(show, r.estimate, r.std_error),
            "Adj. p": lambda r: p_cell(self._over_arms(r.p_value)),
            "Varies, adj. p": lambda r: p_cell(self._over_arms(r.varies)),
        }
        return Grid.of(table, columns, ["Arm"])

    def groups(self) -> list[str]:
        return [
            f"{arm_text(arm)}: {self._group(record)}" for arm, record in self._arms.records.items()
        ]

    def _group(self, record: Record) -> str:
        findings = Findings(record)
        story = findings.story
        row = findings.selected
        takeup = Further(record, findings).overall_takeup()
        if (
            story
            and story.finding
            and (p := self._over_arms(story.finding.p_adjusted)) < self._size
        ):
            found = story.whom().removeprefix("The finding: ").removesuffix(".")
            size = story.effect(story.finding.corrected)
            test = f"{story.sides} {p_phrase(p)} against its ATE"
            return joined(
                f"{found}. There it is {size}, corrected for the winner's curse ({test}).", takeup
            )
        if story:
            return joined("no group stands out on all rows.", takeup)
        if np.isnan(row.vs_ate_p_adjusted):
            return joined("no group could be compared with its ATE.", takeup)
        return joined(
            f"the selected group is {row.rule_set}, with a held-out effect of "
            f"{findings.effect(row.estimate)} ({findings.test(row.vs_ate_p_adjusted, 'its ATE')}).",
            takeup,
        )

    def chosen(self) -> str:
        budget = self._arms.options["budget"]
        within = "" if budget is None else f" within a budget of {percent(budget)}"
        within = " for its net gain" * self._net + within
        return f"The assignment, chosen{within} on {self._arms.n_train:,} training rows:"

    def listed(self) -> Grid:
        rules = self._arms.assignment.rules
        otherwise = self._arms.assignment.otherwise
        rows = [
            ["", str(arm), f"{'else ' * bool(i)}if {rule_set}"]
            for i, (rule_set, arm) in enumerate(rules)
        ]
        rows.append(["", str(otherwise), "everyone else" if rules else "everyone"])
        return Grid(["", "", ""], [list(map(text.printable, row)) for row in rows], ("",))

    def verdict(self) -> str:
        row = self._rows["assignment"]
        show = self._gain
        best = f"{self._best}, the best single arm on the training rows"
        if np.isnan(row.vs_best_arm_p_value):
            comparison = f"That is the same as {best}."
        else:
            how = self._fares(row)
            ends = interval(show, row.vs_best_arm_conf_low, row.vs_best_arm_conf_high)
            comparison = (
                f"On {self._arms.n_test:,} held-out rows it {how} {best}: the difference "
                f"is {show(row.vs_best_arm)} a person ({self._shared.level} interval {ends}; "
                f"two-sided {p_phrase(row.vs_best_arm_p_value)})."
            )
        if "tree" not in self._rows:
            return comparison
        tree = self._rows["tree"]
        test = f" (unadjusted {p_phrase(tree.vs_best_arm_p_value)})" * self._clear(tree)
        return (
            f"{comparison} The optimal policy tree of depth 2 {self._fares(tree)} that arm{test}."
        )

    def _clear(self, row: Any) -> bool:
        return bool(row.vs_best_arm_p_value < self._size)

    def _fares(self, row: Any) -> str:
        if not self._clear(row):
            return "does not clearly beat"
        return "beats" if row.vs_best_arm > 0 else "does worse than"

    def values(self) -> Grid:
        show = self._gain
        table = self._arms.values
        columns: dict[str, Callable[[Any], Any]] = {
            "Policy": lambda r: _KINDS.get(r.policy, r.rule.replace("everyone", "Everyone", 1)),
            "Spend": lambda r: percent(r.spend),
            "Gain (SE)": lambda r: with_error(show, r.gain, r.std_error),
            "vs best arm (SE)": lambda r: with_error(show, r.vs_best_arm, r.vs_best_arm_std_error),
        }
        if "vs_tree" in table:
            columns["vs tree (SE)"] = lambda r: with_error(show, r.vs_tree, r.vs_tree_std_error)
        return Grid.of(table, columns, ["Policy"])

    def notes(self) -> str:
        fees = {arm: text.number(fee) for arm, fee in self._fees.items()}
        less = f", less {next(iter(fees.values()))} for each who gets another arm"
        if self._net:
            each = ", ".join(f"{fee} for {arm_text(arm)}" for arm, fee in fees.items())
            less = f", net of the threshold of the arm that each gets ({each})"
        return (
            f"Gains are per person, on held-out rows, over giving everyone {self._control}"
            + less * any(self._fees.values())
            + ", and a fall in the outcome counts as a gain"
            * (self._arms.options["direction"] == "lower")
            + ". Spend is a share of the cost of giving everyone the dearest arm."
        )


def summarize_arms(arms: ArmsRecord, *, full: bool = False) -> Summary:
    story = ArmsStory(arms)
    more = "For each arm's held-out tests, see the report, --full or summary(full=True)."
    blocks: list[str | Grid] = [story.opening(), story.overview(), *story.groups()]
    blocks += [story.chosen(), story.listed(), story.verdict(), story.values()]
    blocks.append(joined(story.notes(), "" if full else more))
    if full:
        blocks.append(f"The tree: {'; '.join(str(arms.tree).splitlines())}." if arms.tree else "")
        for arm, record in arms.records.items():
            findings = Findings(record)
            blocks += [
                f"{arm_text(arm)}: {findings.family()}",
                grids.tests(findings),
                grids.key(findings),
            ]
            panels = Further(record, findings).panels()
            blocks += [block for panel in panels for block in (panel.grid, panel.notes)]
    return summary_of(story.headline(), blocks)


def _latex(arms: ArmsRecord) -> str:
    story = ArmsStory(arms)
    named = arms.values[arms.values.policy != "arm"]
    rules = [latex_rule("", f"{_KINDS[row.policy]}: {row.rule}") for row in named.itertuples()]
    caption = f"What assigning arms is worth for {story.outcome}"
    return latex_grid(caption, story.values(), story.notes(), rules) + "".join(
        map(latex, arms.records.values())
    )


def _markdown(arms: ArmsRecord) -> str:
    story = ArmsStory(arms)
    named = arms.values[arms.values.policy != "arm"]
    rules = (f"{_KINDS[row.policy]}: {row.rule}." for row in named.itertuples())
    return "\n".join(
        [
            markdown_table(story.values(), joined(story.notes(), *rules)),
            *map(markdown, arms.records.values()),
        ]
    )


ARMS_FORMATS: dict[str, Callable[[ArmsRecord], str]] = {
    "latex": _latex,
    "markdown": _markdown,
    "csv": lambda arms: csv_bytes(arms.subgroups).decode(),
}
