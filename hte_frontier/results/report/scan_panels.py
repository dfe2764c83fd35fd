"""The tables of groups on all rows, each with the notes that say what its figures allow for."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import pandas as pd

from ...questions.base import by_note
from ...rules import text
from .design_words import NOTES
from .further import ASSUMED, takeup_columns
from .grids import Grid, TablePanel, with_error
from .numbers import formatter, interval, p_cell, p_phrase, percent
from .story import Story, design_phrases, on_scale
from .words import labelled, listed

_Columns = dict[str, Callable[[Any], Any]]
_ERRORS = "Standard errors are in parentheses."
_AS_SEARCHED = (
    "The finding was chosen on these rows, and its figures here do not allow for that search."
)


class ScanPanels:
    """Each method gives None where its question was not asked, or an older result lacks it.

    A `brief` table keeps to the width of a terminal.
    """

    def __init__(self, story: Story, *, brief: bool = False) -> None:
        self._story = story
        self._scanned = story.scanned
        self._brief = brief
        self._on = f"Effects on {story.outcome}"

    def all(self) -> dict[str, TablePanel]:
        """By the `kind` that `Scan.table` takes, in the order of a paper."""
        kinds = self.prespecified, self.rest, self.moderators, self.takeup, self.attrition
        made = {kind.__name__: kind() for kind in (*kinds, self.outcomes, self.checks)}
        return {name: panel for name, panel in made.items() if panel is not None}

    def _rule(self, row: Any) -> str:
        return labelled(row.rule_set, self._story.labels)

    def _compared(self, show: Callable[[Any], Callable[[float], str]]) -> _Columns:
        """`show` gives a row's formatter."""
        columns: _Columns = {
            "Share": lambda r: percent(r.share),
            "Effect (SE)": lambda r: with_error(show(r), r.estimate, r.std_error),
            "The rest (SE)": lambda r: with_error(show(r), r.rest, r.rest_std_error),
            "Difference (SE)": lambda r: with_error(show(r), r.vs_rest, r.vs_rest_std_error),
            "p": lambda r: p_cell(r.p_value),
            "Adj. p": lambda r: p_cell(r.p_adjusted),
            "Control mean": lambda r: show(r)(r.control_mean),
            "Treated [controls]": lambda r: f"{r.n_treated:,} [{r.n_control:,}]",
        }
        no_room: tuple[str, ...] = (
            ("p", "Control mean", "Treated [controls]") if self._brief else ("Share",)
        )
        if not self._story.has_arms:
            no_room = (*("p",) * self._brief, "Control mean", "Treated [controls]")
        elif self._scanned.options.get("scores") is not None:
            no_room = (*no_room, "Control mean")
        return {name: cell for name, cell in columns.items() if name not in no_room}

    def _sample(self, estimator: str) -> str:
        sizes = self._scanned.sizes
        design = [text.printable(estimator), *design_phrases(self._scanned.options)]
        design += [f"{sizes.clusters:,} clusters"] if sizes.clusters else []
        used = (
            f"All {sizes.n:,} {self._story.observations} are used ({'; '.join(design)}). {_ERRORS}"
        )
        return f"{self._story.words.assumes} {used}".lstrip()

    def _remarks(self, table: pd.DataFrame, name: Callable[[Any], str]) -> str:
        """Each kind of note once, with the rows that have it."""
        having = by_note([f"({name(row)})" for row in table.itertuples()], table.note)
        return "".join(
            f" For {'every group' if len(names) == len(table) > 1 else listed(names)}: {note}."
            for note, names in having.items()
        )

    def prespecified(self) -> TablePanel | None:
        table = self._scanned.prespecified
        if (table) is None:
            return None
        columns = self._compared(lambda _: self._story.effect) | {"Prespecified": self._rule}
        balance = table.balance_p_value.min()
        notes = (
            f"{self._sample(self._scanned.asked_estimator)} Each group is compared with all "
            "other observations. The p-values are two-sided, against no difference, and are "
            "adjusted by max-t over these groups alone."
            + f" Tests of balance within the groups give {p_phrase(balance)} at the least."
            * bool(balance >= 0)
            + self._remarks(table, self._rule)
        )
        grid = Grid.of(table, columns, ["Prespecified"])
        return TablePanel(
            f"{self._on} in prespecified groups", self._story.prespecified(), grid, notes
        )

    def rest(self) -> TablePanel | None:
        story = self._story
        row = self._story.finding
        if not story.has_rest:
            return None
        show = story.effect
        band = f"{story.level} band"
        of_group = interval(show, row.band_low, row.band_high)
        of_difference = interval(show, row.vs_rest_band_low, row.vs_rest_band_high)
        sizes = (row.n_treated, row.n_control), (row.rest_n_treated, row.rest_n_control)
        rows = [
            ["Effect (SE)", *map(with_error, [show] * 3, *_of_both(row))],
            [band, of_group, "", of_difference],
            ["Corrected", show(row.corrected), "", show(row.vs_rest_corrected)],
            ["Adjusted p", "", "", p_cell(row.p_adjusted)],
            ["Control mean", show(row.control_mean), show(row.rest_control_mean), ""],
            ["Treated; controls", *("{:,}; {:,}".format(*pair) for pair in sizes), ""],
            ["Share", percent(row.share), percent(1 - row.share), ""],
        ]
        absent = ("Treated",) * (not story.has_arms) + ("Control",) * (not show(row.control_mean))
        rows = [cells for cells in rows if not cells[0].startswith(absent)]
        if self._brief:  # the summary's sentences have the others
            rows = [
                cells for cells in rows if cells[0].startswith(("Effect", "Control", "Treated"))
            ]
        rest = self._scanned.search.rest
        notes = (
            f"The finding is ({self._rule(row)})."
            + (f" The rest are ({labelled(rest, story.labels)})." if rest else "")
            + f" {self._sample(story.words.estimator)} Those ignore the search. The bands and the "
            "two-sided p-value allow for it, and corrected figures have the winner's curse taken "
            "off."
            + f" The bands and the p-value come from the {story.words.scores}."
            * (story.refitted and self._scanned.event_study is None)
            + " The test of balance within the finding, which ignores the search, gives "
            f"{p_phrase(row.balance_p_value)}."
            * bool(row.balance_p_value >= 0)
            + self._remarks(self._found(), self._rule)
        )
        grid = Grid(["", "The finding", "The rest", "Difference"], rows, ("",))
        return TablePanel(
            f"{self._on} in the group that the search found, and in the rest", "", grid, notes
        )

    def moderators(self) -> TablePanel | None:
        table = self._scanned.moderators
        if (table) is None or table.empty:
            return None

        def split(row: Any) -> str:
            name = self._story.labels.get(row.covariate) or text.name(row.covariate)
            return self._rule(row) if row.rule_set else name

        columns = self._compared(lambda _: self._story.effect) | {"Best split": split}
        notes = (
            f"{self._sample(self._story.words.estimator)} Each row is one covariate's best split, "
            "against all other observations. The p-values are two-sided, against no difference. "
            "Only the adjusted one allows for the choice of covariate and cut point, by a max-t "
            f"test over {self._scanned.search.draws:,} bootstrap draws; the estimates are "
            "inflated by that choice. That test takes the largest of robust and pooled variances, "
            "which with a skewed outcome can be well above the one "
            f"shown.{self._remarks(table, split)}"
        )
        return TablePanel(
            f"{self._on}, by covariate", "", Grid.of(table, columns, ["Best split"]), notes
        )

    def _found(self) -> pd.DataFrame:
        return self._scanned.findings[self._scanned.findings.found]

    def groups_with(self, column: str) -> pd.DataFrame:
        """The prespecified groups and the finding, if they have that column, with a `kind`."""
        tables = {"prespecified": self._scanned.prespecified, "finding": self._found()}
        named = [
            table.assign(kind=kind)
            for kind, table in tables.items()
            if table is not None and column in table and table[column].notna().any()
        ]
        return pd.concat(named, ignore_index=True) if named else pd.DataFrame()

    def _name(self, row: Any) -> str:
        return "The finding: " * (row.kind == "finding") + self._rule(row)

    def _searched(self) -> str:
        return f" {_AS_SEARCHED}" * (self._story.finding is not None)

    def takeup(self) -> TablePanel | None:
        table = self.groups_with("takeup")
        if (table).empty:
            return None
        assert self._scanned.ate.compliers is not None
        show = formatter(self._scanned.ate.compliers.late_std_error)
        columns = takeup_columns(show, self._story.level) | {"Group": self._name}
        if self._brief:
            del columns[f"{self._story.level} interval"]
        notes = (
            f"The first stage is the effect of assignment on take-up. {_ERRORS} The intervals are "
            "Anderson and Rubin's. Tests are two-sided, against the rest, and not adjusted."
            f"{self._searched()} {ASSUMED}"
        )
        grid = Grid.of(table, columns, ["Group"])
        return TablePanel("Take-up and effects on compliers, on all rows", "", grid, notes)

    def attrition(self) -> TablePanel | None:
        table = self.groups_with("lee_low")
        if (table).empty:
            return None
        show = self._story.effect
        columns: _Columns = {
            "Treated seen": lambda r: percent(r.response_treated),
            "Controls seen": lambda r: percent(r.response_control),
            "Lee's bounds": lambda r: interval(show, r.lee_low, r.lee_high),
            f"{self._story.level} interval": lambda r: interval(
                show, r.lee_conf_low, r.lee_conf_high
            ),
            "Group": self._name,
        }
        notes = (
            "The bounds are for those who would have an outcome in either arm, and are not "
            "adjusted for the covariates. They assume that, within a group, treatment moves "
            f"response one way only. The interval is Imbens and Manski's.{self._searched()}"
        )
        return TablePanel("Attrition, on all rows", "", Grid.of(table, columns, ["Group"]), notes)

    def outcomes(self) -> TablePanel | None:
        table = self._scanned.outcomes
        if (table) is None:
            return None
        everyone = table[table.kind == "everyone"]
        shows = {row.outcome: formatter(row.std_error) for row in everyone.itertuples()}

        def name(row: Any) -> str:
            outcome = self._story.labels.get(row.outcome) or row.outcome
            return f"{outcome}: {'the finding' if row.kind == 'finding' else self._rule(row)}"

        columns = self._compared(lambda r: shows[r.outcome]) | {"Outcome and group": name}
        notes = (
            "Each outcome is studied on all the observations that have it "
            f"({text.printable(self._scanned.asked_estimator)}). {_ERRORS}"
        )
        if len(everyone) < len(table):
            notes += (
                " The p-values are two-sided, against no difference from the rest. They are "
                "adjusted by max-t over these outcomes, for the prespecified groups together and "
                f"for the finding apart.{self._searched()}"
                f"{self._remarks(table[table.kind != 'everyone'], name)}"
            )
        grid = Grid.of(table, columns, ["Outcome and group"])
        return TablePanel(
            on_scale("Further outcomes", self._story.words) + ", on all rows", "", grid, notes
        )

    def checks(self) -> TablePanel | None:
        table = self._scanned.checks
        if (table) is None:
            return None

        def cell(row: Any, value: str, std_error: str) -> str:
            show = formatter(0.1) if row.check == "bunching" else self._story.effect
            return with_error(show, getattr(row, value), getattr(row, std_error))

        def name(row: Any) -> str:
            group = {"everyone": "Everyone", "finding": "The finding"}.get(row.kind)
            return f"{group or self._rule(row)}: {row.check}"

        columns: _Columns = {
            "In the group (SE)": lambda r: cell(r, "estimate", "std_error"),
            "The rest (SE)": lambda r: cell(r, "rest", "rest_std_error"),
            "Difference (SE)": lambda r: cell(r, "vs_rest", "vs_rest_std_error"),
            "p": lambda r: p_cell(r.p_value if r.kind == "everyone" else r.vs_rest_p_value),
            "Group and check": name,
        }
        notes = " ".join(NOTES[check] for check in dict.fromkeys(table.check) if check in NOTES)
        notes += (
            f" {_ERRORS} Each p-value is two-sided and not adjusted: for everyone it is against 0, "
            f"and for a group against the rest.{self._searched()}{self._remarks(table, name)}"
        )
        return TablePanel(
            "Checks of the design", "", Grid.of(table, columns, ["Group and check"]), notes
        )


def _of_both(row: Any) -> tuple[list[float], list[float]]:
    """The effects of the group and the rest and their difference, and the standard errors."""
    std_errors = [row.std_error, row.rest_std_error, row.vs_rest_std_error]
    return [row.estimate, row.rest, row.vs_rest], std_errors
