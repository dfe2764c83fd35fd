"""report.html: one file that needs no network and holds no row of the data."""

from __future__ import annotations

import base64
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from ...designs.registry import as_declaration
from ...holdout.record import ArmsRecord, Record
from ...rules import text
from ...scanning.record import Scanned
from . import grids
from .arms_story import ArmsStory
from .citations import as_plain, reference_list
from .findings import Findings
from .further import Further
from .methods import paragraphs
from .numbers import formatter, p_phrase, percent
from .scan_panels import ScanPanels
from .story import Story
from .summary import as_html

_EXPLORER_STEPS = 400  # shares at which the page holds a rule set; more are finer, in a larger file


def page(result: Record, figures: Mapping[str, bytes]) -> str:
    """The report, with the figures (SVG) inside it. It says so where one is absent."""
    findings = Findings(result)
    return _rendered(
        "report.html",
        result,
        figures,
        findings=findings,
        further=Further(result, findings),
        story=findings.story,
        outcome=findings.outcome,
        shortlist=list(findings.groups[findings.groups.kind == "rule_set"].itertuples()),
        explorer=_explorer(result, findings),
    )


def scan_page(scanned: Scanned, figures: Mapping[str, bytes]) -> str:
    story = Story(scanned)
    return _rendered("scan.html", scanned, figures, story=story, outcome=story.outcome)


def arms_page(arms: ArmsRecord) -> str:
    told = ArmsStory(arms)
    each = {arm: Findings(record) for arm, record in arms.records.items()}
    return _rendered("arms.html", arms, {}, told=told, each=each, story=None, outcome=told.outcome)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("hte_frontier.results.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["table"] = lambda grid: Markup(as_html(grid))
    environment.filters["printable"] = lambda value: text.printable(str(value))
    return environment


def _rendered(
    template: str, result: Record | Scanned | ArmsRecord, figures: Mapping[str, bytes], **more: Any
) -> str:
    methods = paragraphs(result)
    return (
        _environment()
        .get_template(template)
        .render(
            result=result,
            grids=grids,
            figures={name: base64.b64encode(image).decode() for name, image in figures.items()},
            call=_call(result),
            panels=ScanPanels(more["story"]).all() if more["story"] else {},
            methods=as_plain(methods),
            references=reference_list(methods),
            **more,
        )
    )


def _explorer(result: Record, findings: Findings) -> dict[str, Any]:
    """The frontier's best at each quarter percent of support, and the shortlisted rule sets."""
    frontier = result.points
    show = findings.effect
    pareto = frontier.pareto()
    x, y = grids.frontier_columns(result)
    words = "training rows, mean ITE"
    shown = show
    if frontier.costed:
        words = "the cost, gain per cost"
        shown = formatter(findings.everyone.gain_per_cost_std_error)
    floors = np.arange(1, _EXPLORER_STEPS + 1) / _EXPLORER_STEPS - 1e-12
    points = {}
    for point in pareto.iloc[np.unique(pareto.share.searchsorted(floors))].itertuples():
        points[frontier.rule_set(point.Index)] = point.share, point.mean_ite, "", ""
    best = set(points)
    for row in findings.groups[findings.groups.kind != "policy_tree"].itertuples():
        test = f"It could not be tested: {row.note}."
        if np.isfinite(row.p_value):
            adjusted = (
                f"; adjusted, {p_phrase(row.p_adjusted)}" if np.isfinite(row.p_adjusted) else ""
            )
            test = (
                f"Held-out effect {show(row.estimate)} ({findings.level} interval "
                f"{show(row.conf_low)} to {show(row.conf_high)}; "
                f"{findings.test(row.p_value, findings.threshold)}{adjusted})."
            )
        points[result.rule_sets[row.id]] = getattr(row, x), getattr(row, y), row.id, test
    listed = [
        {
            "share": share,
            "mean": mean,
            "best": rule_set in best,
            "id": name,
            "test": test,
            "rules": [str(rule) for rule in rule_set.rules],
            "about": f"{percent(share)} of {words} {shown(mean)}, "
            f"{rule_set.complexity} condition{'s' * (rule_set.complexity != 1)}",
        }
        for rule_set, (share, mean, name, test) in sorted(points.items(), key=lambda p: p[1][0])
    ]
    start = [point["id"] for point in listed].index(findings.selected.id)
    return {"points": listed, "start": start}


def _call(result: Record | Scanned | ArmsRecord) -> str:
    """The Python that repeats the run. Options given row by row show as <...>."""
    reading = "".join(f", {k}={v!r}" for k, v in result.provenance.read_options.items())
    spelled = {name: repr(value) for name, value in result.options.items() if value is not None}
    if "design" in spelled:
        spelled["design"] = f"hf.{as_declaration(result.options['design'])!r}"
    options = "".join(f"    {name}={value},\n" for name, value in spelled.items())
    if isinstance(result, Record) and result.tests_over_arms is not None:
        return "# This is one arm of hf.analyze_arms. The report of all arms has the call."
    name = {Record: "analyze", Scanned: "scan", ArmsRecord: "analyze_arms"}[type(result)]
    return f"data = hf.read_table(FILE{reading})\nresult = hf.{name}(\n    data,\n{options})"
