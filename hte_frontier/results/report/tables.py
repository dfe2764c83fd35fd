"""The held-out tests as a table for a paper."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable

from ...files.writing import csv_bytes
from ...rules import text
from ...stages.record import Record
from . import grids
from .findings import Findings
from .numbers import p_cell, percent

_LATEX = {
    **{character: f"\\{character}" for character in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "|": r"\textbar{}",
    "<": "$<$",
    ">": "$>$",
    '"': r"{\ttfamily\char34}",
    "`": r"\textasciigrave{}",
    "-": "-{}",
}
_ACCENTS = "\u0300\u0301\u0302\u0303\u0308\u030a\u030c\u0327"


def latex_text(item: str) -> str:
    """Text that TeX prints and never obeys. pdfLaTeX shows a code for a letter that it lacks."""

    def spelled(character: str) -> str:
        base, *marks = list(unicodedata.normalize("NFD", character))
        accented = (
            base.isascii() and base.isalpha() and "".join(marks) in _ACCENTS and len(marks) == 1
        )
        if (
            character.isascii()
            or (accented and ord(character) < 0x180)
            or character in "ßæÆøØœŒłŁ€£°–—"
        ):
            return _LATEX.get(character, character)
        return rf"\ifdefined\Umathcode {character}\else{{}}[U+{ord(character):04X}]\fi{{}}"

    return "".join(map(spelled, text.printable(item)))


def _notes(result: Record, findings: Findings) -> str:
    labels = dict(zip(result.readings.column, result.readings.label, strict=True))
    used = dict.fromkeys(c for rule_set in result.rule_sets.values() for c in rule_set.columns)
    sentences = [
        f"Standard errors in parentheses. The null effect is {findings.threshold}.",
        findings.method(),
        "* marks the group selected beforehand, whose unadjusted test stands.",
        f"T: policy tree of that depth ({result.about['tree_solver']})."
        if len(result.trees)
        else "",
        findings.caveat(),
        *(f"{row.id}: {row.note}." for row in findings.groups.itertuples() if row.note),
        *(f"{column}: {labels[column]}." for column in used if labels.get(column)),
    ]
    return " ".join(filter(None, sentences))


def latex(result: Record) -> str:
    """Rule text goes under the figures, at full width: beside them it would not fit a page."""
    findings = Findings(result)

    def figure(value: float, form: str = "{}") -> str:
        shown = findings.effect(value).replace(",", "{,}")
        return f"${form.format(shown)}$" if shown else ""

    lines, rules = [], []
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
        lines.append(" & ".join(cells) + r" \\")
        if not alone:
            rule = latex_text(row.rule_set).replace("$<$=", r"$\le$").replace("$>$=", r"$\ge$")
            rules.append(rf"\hangindent=2.5em\makebox[2.5em][l]{{{row.id}}}{rule}\par")
    return "\n".join(
        [
            r"% Needs \usepackage{booktabs}.",
            r"\begin{table}[htbp]",
            rf"\caption{{Held-out effects on {latex_text(findings.outcome)}, by subgroup}}",
            r"\smallskip\footnotesize\setlength{\tabcolsep}{3pt}\raggedright",
            r"\begin{tabular*}{\linewidth}{@{\extracolsep{\fill}}lrrrrrrrr@{}}",
            r"\toprule",
            r" & & \multicolumn{4}{c}{Effect} & \multicolumn{3}{c}{Effect less the ATE} \\",
            r"\cmidrule(lr){3-6}\cmidrule(l){7-9}",
            r"Group & Share & Est. & (SE) & $p$ & Adj.\ $p$ & Est. & (SE) & Adj.\ $p$ \\",
            r"\midrule",
            *lines,
            r"\bottomrule",
            r"\end{tabular*}\par\smallskip\scriptsize",
            *rules,
            r"\smallskip\emph{Notes:} " + latex_text(_notes(result, findings)),
            r"\end{table}",
            "",
        ]
    )


def _markdown_text(item: str) -> str:
    return re.sub(r"([\\`*_\[\]<>|&$~#!])", r"\\\1", text.printable(item))


def markdown(result: Record) -> str:
    findings = Findings(result)
    grid = grids.tests(findings, intervals=True, rules=True)
    rule = [":--" if name in grid.words else "--:" for name in grid.header]
    rows = [grid.header, rule, *(list(map(_markdown_text, row)) for row in grid.rows)]
    table = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    return f"{table}\n\nNotes: {_markdown_text(_notes(result, findings))}\n"


def csv(result: Record) -> str:
    return csv_bytes(result.subgroups).decode()


FORMATS: dict[str, Callable[[Record], str]] = {"latex": latex, "markdown": markdown, "csv": csv}
