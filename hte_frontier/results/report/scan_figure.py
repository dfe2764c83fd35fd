"""The scan's figure."""

from __future__ import annotations

import textwrap

import numpy as np
from matplotlib.axes import Axes

from ...scanning.record import Scanned
from .rendering import (
    BLUE,
    GREY,
    INK,
    LINE,
    axes,
    caption_lines,
    captioned_rows,
    captioned_size,
    label,
    legend,
    mark_average,
    mark_unbounded,
    short_labels,
    shortened,
    within_view,
)
from .story import Story
from .words import capitalized, labelled


def _captions(scanned: Scanned) -> list[list[str]]:
    labels = short_labels(Story(scanned).labels)
    return [
        caption_lines(f"{'Finding: ' * row.found}{labelled(row.rule_set, labels)}")
        for row in scanned.findings.itertuples()
    ]


def finding_size(scanned: Scanned) -> tuple[float, float]:
    return captioned_size(
        1.4 + LINE * 1.15 * sum(len(caption) + 1.2 for caption in _captions(scanned))
    )


def draw_finding(scanned: Scanned, ax: Axes | None) -> Axes:
    ax = axes(ax, finding_size(scanned))
    story = Story(scanned)
    table = scanned.findings
    if table.empty:
        ax.set_axis_off()
        ax.text(0.5, 0.5, "No group could be tested.", ha="center", transform=ax.transAxes)
        return ax
    short = [f"{row.complexity}{'*' * row.found}" for row in table.itertuples()]
    places = captioned_rows(ax, _captions(scanned), short)
    colours = [BLUE if found else GREY for found in table.found]
    shown = table[["band_low", "band_high", "estimate", "corrected"]]
    low, high, *_ = within_view(shown.to_numpy(float)).T
    ax.hlines(places, low, high, colors=colours, lw=2, label=f"{story.level} band")
    mark_unbounded(ax, places[np.isinf(table.band_low)])
    ax.plot(table.estimate, places, "o", color=INK, mfc="white", ms=5, label="As estimated")
    ax.plot(table.corrected, places, "D", color=INK, ms=4.5, label="Corrected")
    mark_average(ax, scanned.ate.estimate, capitalized(story.short))
    ax.locator_params(axis="x", nbins=5)
    label(ax, textwrap.fill(f"Effect on {shortened(story.outcome)}, all rows", 44))
    legend(ax)
    return ax
