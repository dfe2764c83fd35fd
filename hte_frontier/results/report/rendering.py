"""What the figures share: their look, and turning one into files."""

from __future__ import annotations

import io
import textwrap
import threading
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from ...errors import warn
from ...rules import text
from .formats import rule_lines

# Series differ in marker or dash as well as in colour, so that greyscale loses nothing.
INK, BLUE, ORANGE, GREY, PALE = "#1a1a1a", "#0f4c81", "#d9822b", "#777777", "#c9d7e6"
TREE_MARKERS = "^sDvP>"
SIZE = (4.6, 3.7)  # inches; at a column's 3.3 the smallest type is still about 6 points
SMALL = 8  # points: the smallest type, which must stay legible when a figure is scaled down
LINE = 1.3 * SMALL / 72  # inches
RULE_WIDTH = 58  # characters in a caption's line; wider lines are fewer, but narrow the axes
# Users' text is drawn as it is, whatever matplotlib's settings say of mathematics and TeX.
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}
_DPI = 200
# Matplotlib's settings and Python's warning filters are shared by all threads.
_ONE_AT_A_TIME = threading.Lock()
_TALLEST = 40  # inches; the image then takes 45 MB, and holds 50 captions of four lines
_LONGEST_NAME = 120  # characters: three lines under an axis, and more than a Stata label's 80
_LONGEST_RULE = 1500  # characters: 30 conditions, the most that there can be, of 50 each
_NARROW_LABEL = 30  # characters, which fit under the axes of a figure one column wide
_CAPTIONS_SHARE = 0.7  # of the figure's width, past which captions leave the axes no room
_SAVING: dict[str, dict[str, Any]] = {
    "png": {"pil_kwargs": {"compress_level": 3}},  # twice as fast as the usual 6, and little larger
    "pdf": {"metadata": {"CreationDate": None}},
    "svg": {"metadata": {"Date": None}},
}


def axes(ax: Axes | None, size: tuple[float, float] = SIZE) -> Axes:
    """The axes given, or those of a new pyplot figure."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=size, layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.tick_params(labelsize=9)
    return ax


def shortened(given: str, most: int = _LONGEST_NAME) -> str:
    """A user's text as a figure can hold it. The tables and the report have it whole."""
    shown = text.printable(given[: most + 1])
    return shown if len(shown) <= most else f"{shown[: most - 3]}..."


def short_labels(labels: Mapping[str, str]) -> dict[str, str]:
    """Those that can stand in the text of a rule set with several conditions."""
    return {name: words for name, words in labels.items() if len(words) <= _NARROW_LABEL}


def caption_lines(rule_text: str) -> list[str]:
    return rule_lines(shortened(rule_text, _LONGEST_RULE), RULE_WIDTH)


def captioned_size(height: float) -> tuple[float, float]:
    """For a figure whose rows have captions."""
    return 7.0, min(height, _TALLEST)


def label(ax: Axes, x: str, y: str = "") -> None:
    """Axis labels, in which a dollar sign is a dollar sign.

    To wrap a label matplotlib measures its lines as mathematics, even if told that they are text.
    """
    dollars = x.count("$") > 1
    if dollars:
        x = "\n".join(textwrap.fill(line, _NARROW_LABEL) for line in x.split("\n"))
    ax.set_xlabel(x, fontsize=9, wrap=not dollars, **AS_TEXT)
    ax.set_ylabel(y, fontsize=9, **AS_TEXT)


def share_axis(ax: Axes) -> None:
    ax.set_xlim(0, 1.03)
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))


def width_of(ax: Axes) -> float:
    """In inches, as the axes stand before any layout engine moves them."""
    return ax.get_window_extent().width / ax.figure.dpi


def captioned_rows(ax: Axes, captions: list[list[str]], short: list[str]) -> np.ndarray:
    """Each row's place, with the room that its caption needs; where that is lacking, it gets its
    `short` one."""
    box = ax.get_window_extent()
    dpi = ax.figure.dpi
    needed = LINE * sum(len(lines) + 0.3 for lines in captions)
    if box.height / dpi >= needed and box.width / dpi >= 5 and ax.figure.get_layout_engine():
        places = _rows(ax, captions)
        if _ticks_width(ax) <= _CAPTIONS_SHARE * ax.figure.bbox.width:
            return places
    return _rows(ax, [[shortened(name, _NARROW_LABEL)] for name in short])


def _ticks_width(ax: Axes) -> float:
    """In pixels."""
    return max((tick.get_window_extent().width for tick in ax.get_yticklabels()), default=0)


def _rows(ax: Axes, captions: list[list[str]]) -> np.ndarray:
    heights = np.array([len(lines) + 0.8 for lines in captions])
    places = np.cumsum(heights) - heights / 2
    ax.set_yticks(places, ["\n".join(lines) for lines in captions], fontsize=SMALL, **AS_TEXT)
    ax.set_ylim(heights.sum() or 1, 0)
    return places


def mark_average(ax: Axes, effect: float, name: str) -> None:
    """A dotted line at everyone's effect, if there is one."""
    if np.isfinite(effect):
        ax.axvline(effect, color=INK, ls=":", lw=1, zorder=0, label=name)


def within_view(figures: np.ndarray) -> np.ndarray:
    """With infinite ends of intervals moved to the outermost finite figures."""
    finite = figures[np.isfinite(figures)]
    return figures.clip(finite.min(), finite.max()) if len(finite) else figures


def mark_unbounded(ax: Axes, places: np.ndarray) -> None:
    """Arrowheads at both edges, in the rows whose intervals have no ends."""
    if not len(places):
        return
    for edge, marker, name in ((0, "<", None), (1, ">", "Unbounded")):
        style: dict[str, Any] = {"color": GREY, "ms": 4, "clip_on": False, "label": name}
        ax.plot(
            np.full(len(places), edge), places, marker, transform=ax.get_yaxis_transform(), **style
        )


def legend(ax: Axes) -> None:
    """Above the axes, where it can cover no data, in as many columns as fit."""
    room = width_of(ax) - max(_ticks_width(ax) / ax.figure.dpi - 0.4, 0)
    for columns in (3, 2, 1):
        box = ax.legend(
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
        for entry in box.get_texts():
            entry.set(**AS_TEXT)
        if box.get_window_extent().width / ax.figure.dpi <= room:
            break


def render(
    draw: Callable[[Axes], Any], formats: Sequence[str], size: tuple[float, float] = SIZE
) -> dict[str, bytes]:
    """The figure in each format, with no date in it and no use of pyplot's global state."""
    images = {}
    settings: Any = {"svg.hashsalt": "hte-frontier", "pdf.fonttype": 42, "text.usetex": False}
    settings |= {"figure.autolayout": False, "figure.constrained_layout.use": False}
    with (
        _ONE_AT_A_TIME,
        matplotlib.rc_context(settings),
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")
        # With the PNG's own canvas, texts are measured once for the layout and for that file.
        figure = FigureCanvasAgg(Figure(size, _DPI, layout="constrained")).figure
        draw(figure.add_subplot())
        figure.get_layout_engine().execute(figure)  # type: ignore[union-attr]
        # With any engine, even one that does nothing, each format would be drawn twice.
        figure.set_layout_engine(None)
        for name in formats:
            buffer = io.BytesIO()
            figure.savefig(buffer, format=name, dpi=_DPI, **_SAVING[name])
            images[name] = buffer.getvalue()
    for warning in caught:
        if "missing from" in str(warning.message):
            warn(
                "The figures' font lacks some letters of your labels. Set matplotlib's font.family."
            )
        elif not issubclass(warning.category, DeprecationWarning):
            warn(f"In a figure: {warning.message}")
    return images
