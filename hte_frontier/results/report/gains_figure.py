"""The held-out gain against spending: the Qini curve."""

from __future__ import annotations

from itertools import cycle

import numpy as np
from matplotlib.axes import Axes

from ...errors import InputError
from ...holdout.record import Record
from .further import curve_name
from .rendering import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    PALE,
    TREE_MARKERS,
    axes,
    label,
    legend,
    share_axis,
    shortened,
)

_LINES = {"rule_sets": ("o-", BLUE, 1.8), "forest": ("--", INK, 1.0), "random": (":", GREY, 1.0)}


def draw_gains(result: Record, ax: Axes | None) -> Axes:
    if result.gains is None:
        raise InputError("This result was saved without gain curves. Run analyze again.")
    ax = axes(ax)
    markers = cycle(TREE_MARKERS)
    for policy, curve in result.gains.groupby("policy", sort=False):
        spend, gain, low, high = (
            np.append(0, curve[name]) for name in ("spend", "gain", "band_low", "band_high")
        )
        name = shortened(curve_name(policy))
        if policy not in _LINES:
            ax.plot(
                spend[1:], gain[1:], next(markers), color=ORANGE, mfc="none", ms=4.5, label=name
            )
            continue
        style, colour, width = _LINES[policy]
        ax.plot(spend, gain, style, color=colour, lw=width, ms=3, label=name)
        if policy == "rule_sets":
            band = f"Their {100 * result.options['level']:g}% band"
            ax.fill_between(spend, low, high, color=PALE, lw=0, zorder=0, label=band)
    ax.axhline(0, color=GREY, lw=0.6)
    share_axis(ax)
    spent = "the cost of treating everyone" if result.points.costed else "held-out rows treated"
    label(ax, f"Share of {spent}", "Held-out gain per person")
    legend(ax)
    return ax
