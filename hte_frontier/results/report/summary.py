"""A summary that prints well in a terminal and in a notebook."""

from __future__ import annotations

import re
import textwrap
from dataclasses import dataclass
from html import escape

from ...holdout.record import Record
from ...rules import text
from ...scanning.record import Scanned
from ...search.points import Points
from . import grids
from .findings import Findings
from .further import Further
from .grids import Grid
from .numbers import plain
from .scan_panels import ScanPanels
from .story import Story

WIDTH = 96  # characters; fixed, so that a summary is the same in every terminal and log
_MORE = "see the report, --full or summary(full=True)."


@dataclass(frozen=True, repr=False)
class Summary:
    """A headline, then paragraphs and tables."""

    _headline: str
    _blocks: list[str | Grid]

    def __repr__(self) -> str:
        blocks = (
            as_text(block) if isinstance(block, Grid) else _filled(text.printable(block), WIDTH)
            for block in self._blocks
        )
        return "\n\n".join([self._headline, *blocks])

    def _repr_html_(self) -> str:
        blocks = (
            as_html(b) if isinstance(b, Grid) else f"<p>{escape(b)}</p>" for b in self._blocks
        )
        # The classes keep MathJax from reading a label's dollar signs as mathematics.
        start = f'<div class="tex2jax_ignore mathjax_ignore"><p><b>{escape(self._headline)}</b></p>'
        return f"{start}{''.join(blocks)}</div>"


def _filled(paragraph: str, width: int) -> str:
    """Wrapped, but never inside "p = 0.05". Printable text holds no NUL of its own."""
    glued = re.sub(r"\bp ([<=]) ", "p\0\\1\0", paragraph)
    lines = textwrap.fill(glued, width, break_long_words=False, break_on_hyphens=False)
    return lines.replace("\0", " ")


def rule_lines(rule_text: str, width: int) -> list[str]:
    """Rule text in lines that break before an OR, or else before an AND, where they can."""
    lines = [""]
    for rule in rule_text.replace(") OR (", ")\nOR (").split("\n"):
        pieces = [rule] if len(rule) <= width else rule.replace(" AND ", "\nAND ").split("\n")
        for index, piece in enumerate(pieces):
            fits = len(lines[-1]) + len(piece) < width and (index or len(pieces) == 1)
            if fits or (not lines[-1] and len(piece) <= width):
                lines[-1] = f"{lines[-1]} {piece}".lstrip()
            else:
                lines += _wrapped(piece, width)
    return [line for line in lines if line]


def _wrapped(piece: str, width: int) -> list[str]:
    """Broken between the labels of a set, and inside one only if it is too long for a line."""
    glued = re.sub(
        r'"(?:[^"\\]|\\.)*"',
        lambda label: label[0].replace(" ", "\0") if len(label[0]) < width - 3 else label[0],
        piece,
    )
    return [line.replace("\0", " ") for line in textwrap.wrap(glued, width, break_on_hyphens=False)]


def as_text(grid: Grid) -> str:
    """Aligned columns. A last column of rule text wraps within the width."""
    rows = [grid.header, *grid.rows] if any(grid.header) else grid.rows
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for *cells, last in rows:
        start = "".join(
            (cell.ljust(width) if name in grid.words else cell.rjust(width)) + "  "
            for cell, name, width in zip(cells, grid.header, widths, strict=False)
        )
        if grid.header[-1] not in grid.words:
            lines.append(start + last.rjust(widths[-1]))
            continue
        first, *more = rule_lines(last, max(WIDTH - len(start), 24)) or [""]
        lines += [start + first, *(" " * len(start) + line for line in more)]
    return "\n".join(line.rstrip() for line in lines)


def as_html(grid: Grid) -> str:
    def row(tag: str, cells: list[str]) -> str:
        sides = ("left" if name in grid.words else "right" for name in grid.header)
        spelled = (
            f'<{tag} class="{side}" style="text-align:{side}">{escape(cell)}</{tag}>'
            for cell, side in zip(cells, sides, strict=True)
        )
        return f"<tr>{''.join(spelled)}</tr>"

    head = f"<thead>{row('th', grid.header)}</thead>" if any(grid.header) else ""
    return f"<table>{head}<tbody>{''.join(row('td', cells) for cells in grid.rows)}</tbody></table>"


def summary_of(headline: str, blocks: list[str | Grid]) -> Summary:
    return Summary(headline, [b for b in blocks if (b.rows if isinstance(b, Grid) else b)])


def joined(*sentences: str) -> str:
    return " ".join(filter(None, sentences))


def _rule(rule_text: str) -> Grid:
    return Grid(["", ""], [["", rule_text]] * (rule_text != "everyone"), ("",))


def _all_rows(story: Story, average: str, full: bool) -> list[str | Grid]:
    """The ATE, the prespecified groups, the search's verdict, and its finding beside the rest."""
    panels = ScanPanels(story, brief=True).all()
    blocks: list[str | Grid] = [joined(average, story.variation())]
    named = panels.pop("prespecified", None)
    if named:
        notes = [named.notes] * full
        blocks = [average, named.introduction, named.grid, *notes, story.variation()]
    if story.finding is not None:
        sides = [panels.pop("rest").grid] if story.has_rest else []
        figures = joined(
            story.size(), story.scale(beside_table=story.has_rest), story.alternatives()
        )
        blocks += [story.introduction(), _rule(story.finding.rule_set), *sides, figures]
    if full:
        blocks += [part for p in panels.values() for part in (f"{p.title}:", p.grid, p.notes)]
    return blocks


def summarize_scan(scanned: Scanned, *, full: bool = False) -> Summary:
    story = Story(scanned)
    note = (
        f"* The finding. Each p is against the {story.short}."
        if story.finding
        else "None of these is significant."
    )
    further = [name for name in ScanPanels(story).all() if name not in ("prespecified", "rest")]
    more = f"For more ({', '.join(further)}), {_MORE}" if further and not full else ""
    blocks = [
        *_all_rows(story, story.opening(), full),
        grids.scanned(story, raw=False),
        joined(note, story.method(), more) if len(scanned.findings) else more,
    ]
    return summary_of(story.headline(), blocks)


def summarize(result: Record, *, full: bool = False) -> Summary:
    """The ATE; does it vary; for whom; then the frontier and its tests."""
    findings = Findings(result)
    story = findings.story
    further = Further(result, findings)
    average = joined(findings.average(), further.overall_takeup())
    blocks: list[str | Grid] = [joined(average, findings.variation())]
    if story:
        blocks = _all_rows(story, average, full)
    if full and story:
        blocks += [grids.scanned(story, raw=False), story.method()]
    blocks += [
        joined(findings.frontier(brief=not full), findings.caveat(), findings.selection()),
        _rule(findings.selected.rule_set),
        joined(findings.selected_test(), findings.attrition(), further.bounds(), findings.family()),
        further.takeup(),
        joined(further.cost(), further.outcomes()),
    ]
    legend = "* selected. R: rule set. T: policy tree of that depth."
    if not full:
        more = f"For all groups, {_MORE}"
        blocks += [grids.brief_tests(findings), joined(legend, findings.idle_trees(), more)]
        return summary_of(findings.headline(), [*blocks, findings.stability(), findings.repeats()])
    blocks += [
        grids.tests(findings),
        grids.key(findings),
        joined(
            legend,
            findings.idle_trees(),
            "Share, mean ITE and effect are on held-out rows; the mean ITE is the model's "
            "prediction, and only the effect is evidence.",
            findings.heterogeneity() if story else "",
        ),
        *(block for panel in further.panels() for block in (panel.grid, panel.notes)),
        findings.trees(),
        further.gains(),
        findings.stability(),
        findings.repeats(),
        f"{findings.method()} ITEs: {result.ite_model}.",
    ]
    return summary_of(findings.headline(), blocks)


def summarize_frontier(frontier: Points) -> Summary:
    proof = ", proven optimal" if frontier.proven_optimal else ""
    reach = "All ITEs are equal, so no group stands out."
    if frontier.ceiling_area > 0:
        reach = (
            f"The lift area is {plain(frontier.lift_area())}, which is {frontier.reach:.0%} of the "
            f"ceiling's {plain(frontier.ceiling_area)} (rows ranked by their own ITE)."
        )
    blocks: list[str | Grid] = [
        f"The {'gain per cost' if frontier.costed else 'mean ITE'} of all rows is "
        f"{plain(frontier.overall_ite)}. {reach}",
        grids.frontier_sample(frontier),
        "These figures describe the ITEs on the rows searched. They are not tests.",
    ]
    return Summary(f"A frontier of {len(frontier.pareto()):,} rule sets{proof}.", blocks)
