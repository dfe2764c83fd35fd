"""The held-out tests as a table for a paper."""

from __future__ import annotations

from collections.abc import Callable

from ...files.writing import csv_bytes
from ...holdout.record import Record
from . import grids
from .findings import Findings
from .further import Further
from .markup import latex_figure, latex_grid, latex_rule, latex_table, latex_text, markdown_table
from .numbers import p_cell, percent


def _notes(result: Record, findings: Findings) -> str:
    labels = findings.labels
    used = dict.fromkeys(c for rule_set in result.rule_sets.values() for c in rule_set.columns)
    sentences = [
        f"Standard errors in parentheses. The null effect is {findings.threshold}.",
        findings.words.assumes,
        findings.method(),
        "* marks the group selected beforehand, whose unadjusted test stands.",
        f"T: policy tree of that depth ({result.tree_solver})." if len(result.trees) else "",
        findings.caveat(),
        *(f"{row.id}: {row.note}." for row in findings.groups.itertuples() if row.note),
        *(f"{column}: {labels[column]}." for column in used if labels.get(column)),
    ]
    return " ".join(filter(None, sentences))


def _of_arm(result: Record) -> str:
    return f" of {result.naming.treated_arm}" if result.tests_over_arms is not None else ""


def latex(result: Record) -> str:
    findings = Findings(result)

    def figure(value: float, form: str = "{}") -> str:
        return latex_figure(findings.effect(value), form)

    lines = []
    rules = []
    for row in findings.groups.itertuples():
        alone = row.kind == "everyone"
        cells = [
            "All" if alone else grids.marked(row),
            latex_text(percent(row.test_share)),
            figure(row.estimate),
            figure(row.std_error, "({})"),
            *(latex_text(p_cell(p_value)) for p_value in (row.p_value, row.p_adjusted)),
            "" if alone else figure(row.vs_ate),
            figure(row.vs_ate_std_error, "({})"),
            latex_text(p_cell(row.vs_ate_p_adjusted)),
        ]
        lines.append(cells)
        if not alone:
            rules.append(latex_rule(row.id, row.rule_set))
    head = [
        r" & & \multicolumn{4}{c}{Effect} & \multicolumn{3}{c}"
        rf"{{Effect less the {latex_text(findings.short)}}} \\",
        r"\cmidrule(lr){3-6}\cmidrule(l){7-9}",
        r"Group & Share & Est. & (SE) & $p$ & Adj.\ $p$ & Est. & (SE) & Adj.\ $p$ \\",
    ]
    caption = f"Held-out effects{_of_arm(result)} on {findings.outcome}, by subgroup"
    panels = Further(result, findings).panels()
    return latex_table(caption, head, lines, rules, _notes(result, findings)) + "".join(
        latex_grid(panel.title, panel.grid, panel.notes) for panel in panels
    )


def markdown(result: Record) -> str:
    findings = Findings(result)
    arm = _of_arm(result) and f"Effects{_of_arm(result)}."
    notes = " ".join(filter(None, [arm, findings.idle_trees(), _notes(result, findings)]))
    panels = Further(result, findings).panels()
    return markdown_table(grids.tests(findings, intervals=True, rules=True), notes) + "".join(
        f"\n{markdown_table(panel.grid, panel.notes, panel.title)}" for panel in panels
    )


def csv(result: Record) -> str:
    return csv_bytes(result.subgroups).decode()


FORMATS: dict[str, Callable[[Record], str]] = {"latex": latex, "markdown": markdown, "csv": csv}
