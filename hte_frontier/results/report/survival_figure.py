"""The arms' survival curves, inside and outside the finding."""

from __future__ import annotations

import textwrap

from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from ...errors import InputError
from ...scanning.record import Scanned
from .rendering import BLUE, GREY, ORANGE, axes, label, legend, short_labels, shortened
from .story import Story
from .words import labelled

_COLOURS = {"finding": BLUE, "everyone": BLUE, "prespecified": ORANGE, "rest": GREY}


def survival_size(scanned: Scanned) -> tuple[float, float]:
    return 5.6, 4.2


def draw_survival(scanned: Scanned, ax: Axes | None) -> Axes:
    if scanned.survival is None:
        raise InputError("This result has no survival curves. They need event and horizon.")
    ax = axes(ax, survival_size(scanned))
    story = Story(scanned)
    for kind, curves in scanned.survival.groupby("kind", sort=False):
        name = {"rest": "The rest", "everyone": "Everyone"}.get(kind, "The group")
        for arm, style in (("treated", "-"), ("control", "--")):
            look = {
                "color": _COLOURS.get(kind, GREY),
                "ls": style,
                "lw": 1.6 - 0.6 * (kind == "rest"),
            }
            ax.step(
                curves.time, curves[f"survival_{arm}"], where="post", **look, label=f"{name}, {arm}"
            )
    ax.set_xlim(0, scanned.survival.time.max())
    ax.set_ylim(0, 1.02)
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    lines = [shortened(story.label)]
    first = scanned.survival.iloc[0]
    if first.kind != "everyone":
        rule = shortened(labelled(first.rule_set, short_labels(story.labels)), 200)
        lines.append(
            f"The {'finding' if first.kind == 'finding' else 'prespecified group'}: {rule}"
        )
    label(ax, "\n".join(textwrap.fill(line, 44) for line in lines), "Spells not yet ended")
    legend(ax)
    return ax
