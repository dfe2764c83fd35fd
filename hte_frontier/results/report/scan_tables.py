"""The scan's tables for a paper."""

from __future__ import annotations

import math
from itertools import chain

import pandas as pd

from ...base.validation import one_of
from ...errors import InputError
from ...files.writing import csv_bytes
from ...rules import RuleSet
from ...scanning.record import Scanned
from . import grids
from .journal import journal_latex, journal_markdown
from .markup import latex_figure, latex_rule, latex_table, latex_text, markdown_table
from .numbers import p_cell, percent
from .scan_panels import ScanPanels
from .story import Story


def _notes(story: Story) -> str:
    used = [RuleSet.parse(spelled).columns for spelled in story.scanned.findings.rule_set]
    sentences = [
        story.average(),
        story.words.assumes,
        story.variation(),
        "* marks the finding." if story.finding else "",
        story.scale(),
        story.attrition() if story.finding else "",
        "Standard errors, in parentheses, ignore the search; corrected effects have the winner's "
        f"curse taken off. Adjusted p-values are {story.sides}, against the {story.short}.",
        story.method(),
        *(f"{c}: {story.labels[c]}." for c in dict.fromkeys(chain(*used)) if story.labels.get(c)),
    ]
    return " ".join(filter(None, sentences))


def _latex(scanned: Scanned) -> str:
    story = Story(scanned)
    rows = []
    rules = []

    def figure(value: float, form: str = "{}") -> str:
        return latex_figure(story.effect(value), form)

    for row in scanned.findings.itertuples():
        band = f"[{figure(row.band_low)}, {figure(row.band_high)}]" * bool(figure(row.band_low))
        band = "unbounded" if math.isinf(row.band_low) else band
        rows.append(
            [
                f"{row.complexity}{'*' * row.found}",
                latex_text(percent(row.share)),
                *(figure(row.estimate), figure(row.std_error, "({})"), figure(row.corrected), band),
                *(figure(row.vs_ate_corrected), latex_text(p_cell(row.p_adjusted))),
            ]
        )
        rules.append(latex_rule(str(row.complexity), row.rule_set))
    head = [
        r" & & \multicolumn{4}{c}{Effect} & \multicolumn{2}{c}"
        rf"{{Less the {latex_text(story.short)}}} \\",
        r"\cmidrule(lr){3-6}\cmidrule(l){7-8}",
        rf"Conditions & Share & Est. & (SE) & Corrected & {latex_text(story.level)} band & "
        r"Corrected & Adj.\ $p$ \\",
    ]
    caption = f"The groups whose effect on {story.outcome} differs most clearly from the average"
    return latex_table(caption, head, rows, rules, _notes(story))


def _markdown(scanned: Scanned) -> str:
    story = Story(scanned)
    return markdown_table(grids.scanned(story), _notes(story))


FORMATS = ("latex", "markdown", "csv")
# Each further kind of table, and what a result needs to have it.
KINDS = {
    "prespecified": "prespecified groups",
    "rest": "a finding",
    "moderators": "enough events to test",
    "takeup": "takeup, and a finding or prespecified groups",
    "attrition": "missing outcomes in a trial, and a finding or prespecified groups",
    "outcomes": "other_outcomes",
    "checks": "a panel or a cutoff",
}


def scan_table(scanned: Scanned, form: str, kind: str = "findings") -> str:
    one_of("format", form, FORMATS)
    if one_of("kind", kind, ["findings", *KINDS]) == "findings":
        if form == "csv":
            return csv_bytes(scanned.findings).decode()
        return _latex(scanned) if form == "latex" else _markdown(scanned)
    panels = ScanPanels(Story(scanned))
    panel = getattr(panels, kind)()
    if (panel) is None:
        raise InputError(
            f"This result has no table of the kind {kind!r}. That needs {KINDS[kind]}, in a run of "
            "this release."
        )
    if form == "csv":
        return csv_bytes(_numbers(scanned, panels, kind)).decode()
    return journal_latex(panel) if form == "latex" else journal_markdown(panel)


def _numbers(scanned: Scanned, panels: ScanPanels, kind: str) -> pd.DataFrame:
    """The rows behind a table, with all their columns and digits."""
    if kind == "rest":
        return scanned.findings[scanned.findings.found]
    if kind in ("takeup", "attrition"):
        table = panels.groups_with("takeup" if kind == "takeup" else "lee_low")
        wanted = "^takeup|^late" if kind == "takeup" else "^response|^lee"
        return table[["kind", "rule_set"]].join(table.filter(regex=wanted))
    return getattr(scanned, kind)
