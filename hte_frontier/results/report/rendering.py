"""What the figures share: their look, and turning one into files."""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from ...errors import warn

# Series differ in marker or dash as well as in colour, so that greyscale loses nothing.
INK, BLUE, ORANGE, GREY, PALE = "#1a1a1a", "#0f4c81", "#d9822b", "#777777", "#c9d7e6"
TREE_MARKERS = "^sDvP>"
SIZE = (4.6, 3.7)  # inches; at a column's 3.3 the smallest type is still about 6 points
SMALL = 8
LINE = 1.3 * SMALL / 72  # inches
RULE_WIDTH = 58  # characters


def axes(ax: Axes | None, size: tuple[float, float] = SIZE) -> Axes:
    """The axes given, or those of a new pyplot figure."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=9)
    return ax


def label(ax: Axes, x: str, y: str = "") -> None:
    """Axis labels, in which a dollar sign is a dollar sign."""
    ax.set_xlabel(x, fontsize=9, parse_math=False, wrap=True)
    ax.set_ylabel(y, fontsize=9, parse_math=False)


def share_axis(ax: Axes) -> None:
    ax.set_xlim(0, 1.03)
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))


def width_of(ax: Axes) -> float:
    """In inches, as the axes stand before any layout engine moves them."""
    return ax.get_window_extent().width / ax.figure.dpi


def captioned_rows(ax: Axes, captions: list[list[str]], short: list[str]) -> np.ndarray:
    """Each row's place, with the height that its caption needs; where that is lacking, it gets
    its `short` one."""
    box, dpi = ax.get_window_extent(), ax.figure.dpi
    needed = LINE * sum(len(lines) + 0.3 for lines in captions)
    if box.height / dpi < needed or box.width / dpi < 5 or ax.figure.get_layout_engine() is None:
        captions = [[name] for name in short]
    heights = np.array([len(lines) + 0.8 for lines in captions])
    places = np.cumsum(heights) - heights / 2
    ax.set_yticks(
        places, ["\n".join(lines) for lines in captions], fontsize=SMALL, parse_math=False
    )
    ax.set_ylim(heights.sum() or 1, 0)
    return places


def legend(ax: Axes) -> None:
    """Above the axes, where it can cover no data, in as many columns as fit."""
    beside = max((t.get_window_extent().width for t in ax.get_yticklabels()), default=0)
    room = width_of(ax) - max(beside / ax.figure.dpi - 0.4, 0)
    for columns in (3, 2, 1):
        drawn = ax.legend(
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=columns,
            frameon=False,
            fontsize=SMALL,
            columnspacing=1.0,
            handlelength=1.8,
            borderaxespad=0.2,
            borderpad=0,
        )
        if drawn.get_window_extent().width / ax.figure.dpi <= room:
            break


def render(
    draw: Callable[[Axes], Any], formats: Sequence[str], size: tuple[float, float] = SIZE
) -> dict[str, bytes]:
    """The figure in each format, with no date in it and no use of pyplot's global state."""
    images = {}
    settings: Any = {"svg.hashsalt": "hte-frontier", "pdf.fonttype": 42, "text.usetex": False}
    undated: dict[str, Any] = {"pdf": {"CreationDate": None}, "svg": {"Date": None}}
    with matplotlib.rc_context(settings), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        figure = Figure(size, layout="constrained")
        draw(figure.add_subplot())
        figure.draw_without_rendering()
        figure.set_layout_engine("none")
        for name in formats:
            buffer = io.BytesIO()
            figure.savefig(buffer, format=name, dpi=200, metadata=undated.get(name))
            images[name] = buffer.getvalue()
    for warning in caught:
        if "missing from" in str(warning.message):
            warn(
                "The figures' font lacks some letters of your labels. Set matplotlib's font.family."
            )
        elif not issubclass(warning.category, DeprecationWarning):
            warn(f"In a figure: {warning.message}")
    return images
