"""A panel's event studies and a cutoff's binned plots: one for each group, beside the rest."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable, Iterator
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from ...errors import InputError
from ...scanning.record import Scanned
from .rendering import AS_TEXT, BLUE, GREY, INK, ORANGE, SMALL, axes, label, short_labels, shortened
from .story import Story
from .words import labelled

_PANELS_A_PAGE = 12  # in two columns; more are laid out in a square
_PANEL = (4.4, 3.3)  # inches
_LABEL_WIDTH = 30  # characters, which fit along the axes of a figure one column wide
_COLOURS = {"finding": BLUE, "everyone": BLUE, "prespecified": ORANGE}
_TITLES = {"finding": "The finding: ", "prespecified": "Prespecified: "}


def _groups(table: pd.DataFrame) -> list[tuple[Any, pd.DataFrame]]:
    return list(table.groupby(["kind", "rule_set"], sort=False))


def _shape(table: pd.DataFrame | None) -> tuple[int, int]:
    count = 1 if table is None else max(len(_groups(table)), 1)
    columns = min(count, 2) if count <= _PANELS_A_PAGE else math.isqrt(count)
    return math.ceil(count / columns), columns


def design_size(scanned: Scanned) -> tuple[float, float]:
    rows, columns = _shape(scanned.binned if scanned.event_study is None else scanned.event_study)
    return max(columns * _PANEL[0], 5.4), max(rows * _PANEL[1], 3.9)


def _panels(ax: Axes, table: pd.DataFrame) -> Iterator[Axes]:
    """The axes given, and more in their place in the figure, unless they are placed by hand."""
    yield ax
    count = len(_groups(table))
    place = ax.get_subplotspec()
    if count > 1 and place is not None:
        grid = place.subgridspec(*_shape(table))
        ax.set_subplotspec(grid[0])
        yield from (axes(ax.figure.add_subplot(grid[i], sharey=ax)) for i in range(1, count))


def _draw(
    scanned: Scanned,
    table: pd.DataFrame,
    ax: Axes | None,
    series: Callable[[Axes, pd.DataFrame, dict[str, Any]], None],
    names: tuple[str, str],
) -> Axes:
    ax = axes(ax, design_size(scanned))
    labels = short_labels(Story(scanned).labels)
    for panel, ((kind, rule), points) in zip(_panels(ax, table), _groups(table), strict=False):
        for part, rows in points.groupby("part", sort=False):
            look = {"color": GREY, "marker": "s", "mfc": "white", "ls": "--", "label": "The rest"}
            if part != "rest":
                name = "Everyone" if kind == "everyone" else "The group"
                look = {"color": _COLOURS.get(kind, BLUE), "marker": "o", "ls": "-", "label": name}
            series(panel, rows, look | {"ms": 3.5, "lw": 1.1})
        if kind in _TITLES:
            title = _TITLES[kind] + shortened(labelled(rule, labels), 140)
            panel.set_title(textwrap.fill(title, 52), loc="left", fontsize=SMALL + 1, **AS_TEXT)
        label(
            panel,
            *(textwrap.fill(shortened(name, 2 * _LABEL_WIDTH), _LABEL_WIDTH) for name in names),
        )
        panel.legend(frameon=False, fontsize=SMALL)
    return ax


def draw_event_study(scanned: Scanned, ax: Axes | None) -> Axes:
    if scanned.event_study is None:
        raise InputError("This result has no event study. That needs design=hf.Panel(...).")

    def series(panel: Axes, rows: pd.DataFrame, look: dict[str, Any]) -> None:
        rest = rows.part.iloc[0] == "rest"
        place = rows.period + (0.1 if rest else -0.1) * (rows.kind != "everyone")
        # As lines, and not a collection, so that the legend keeps clear of them.
        panel.plot([place, place], [rows.conf_low, rows.conf_high], color=look["color"], lw=1)
        panel.plot(place, rows.estimate, **look)
        if not rest:
            panel.axhline(0, color=INK, lw=0.6, zorder=0)
            panel.axvline(-0.5, color=INK, ls=":", lw=1, zorder=0)
            panel.xaxis.set_major_locator(MaxNLocator(integer=True))

    names = "Periods since treatment", f"Effect on {Story(scanned).label}"
    return _draw(scanned, scanned.event_study, ax, series, names)


def draw_binned(scanned: Scanned, ax: Axes | None) -> Axes:
    if scanned.binned is None:
        raise InputError("This result has no binned plot. That needs design=hf.Discontinuity(...).")
    story = Story(scanned)
    design = scanned.options["design"]

    def series(panel: Axes, rows: pd.DataFrame, look: dict[str, Any]) -> None:
        bins = rows[rows.n > 0]
        panel.plot(bins.running, bins.outcome_mean, **look)[0].set_linestyle("none")
        for _, curve in rows[rows.n == 0].groupby("above"):
            panel.plot(
                curve.running, curve.outcome_mean, color=look["color"], ls=look["ls"], lw=1.4
            )
        if not (rows.part == "rest").any():
            panel.axvline(design["cutoff"], color=INK, ls=":", lw=1, zorder=0)

    running = story.labels.get(design["running"]) or design["running"]
    return _draw(scanned, scanned.binned, ax, series, (running, story.label))
