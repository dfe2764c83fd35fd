"""The forest plot: each prespecified group, and each covariate's best split, beside the rest."""

from __future__ import annotations

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy import special

from ...scanning.record import Scanned
from .numbers import p_cell
from .rendering import (
    AS_TEXT,
    BLUE,
    GREY,
    LINE,
    ORANGE,
    SMALL,
    axes,
    caption_lines,
    captioned_rows,
    captioned_size,
    label,
    legend,
    mark_average,
    shortened,
)
from .story import Story
from .words import capitalized, labelled

_MOST_COVARIATES = 20  # the clearest, so that the figure fits a page; the table has them all


def _rows(scanned: Scanned) -> pd.DataFrame:
    """With whether each is `prespecified`, and its `caption`."""
    splits = scanned.moderators
    labels = Story(scanned).labels
    parts = {
        True: scanned.prespecified,
        False: None if splits is None else splits[splits.rule_set != ""].head(_MOST_COVARIATES),
    }
    tables = [t.assign(prespecified=kind) for kind, t in parts.items() if t is not None and len(t)]
    if not tables:
        return pd.DataFrame({"caption": []})
    table = pd.concat(tables, ignore_index=True)
    return table.assign(caption=[caption_lines(labelled(rule, labels)) for rule in table.rule_set])


def forest_size(scanned: Scanned) -> tuple[float, float]:
    return captioned_size(1.5 + LINE * 1.25 * sum(len(c) + 0.8 for c in _rows(scanned).caption))


def draw_forest(scanned: Scanned, ax: Axes | None) -> Axes:
    ax = axes(ax, forest_size(scanned))
    story = Story(scanned)
    table = _rows(scanned)
    if table.empty:
        ax.set_axis_off()
        ax.text(0.5, 0.5, "No covariate was tested.", ha="center", transform=ax.transAxes)
        return ax
    places = captioned_rows(ax, list(table.caption), [" ".join(c) for c in table.caption])
    z = special.ndtri((1 + scanned.options["level"]) / 2)
    named = table.prespecified.to_numpy()
    series = [
        ("Prespecified group", named, "estimate", "std_error", -0.3, ORANGE, "s", ORANGE),
        ("Best split", ~named, "estimate", "std_error", -0.3, BLUE, "o", BLUE),
        ("The rest", named | True, "rest", "rest_std_error", 0.3, GREY, "o", "white"),
    ]
    for name, rows, value, std_error, shift, colour, marker, face in series:
        if rows.any():
            style: dict[str, Any] = {
                "fmt": marker,
                "color": colour,
                "mfc": face,
                "ms": 4,
                "lw": 1.1,
                "label": name,
            }
            spread = z * table[std_error][rows].to_numpy()
            if story.words.null:  # effects multiply, and intervals are made on the log scale
                ratios = table[value][rows].to_numpy()
                logs = spread / np.where(ratios > 0, ratios, np.nan)
                spread = ratios * np.abs(np.expm1([-logs, logs]))
            ax.errorbar(table[value][rows], places[rows] + shift, xerr=spread, **style)
    if named.any() and not named.all():
        last = named.sum() - 1
        ax.axhline(places[last] + (len(table.caption[last]) + 0.8) / 2, color=GREY, lw=0.5)
    mark_average(ax, scanned.ate.estimate, capitalized(story.short))
    beside = {"fontsize": SMALL, "transform": ax.get_yaxis_transform(), **AS_TEXT}
    ax.text(1.02, 0, "Adj. p", va="bottom", **beside)
    for place, p_value in zip(places, table.p_adjusted, strict=True):
        ax.text(1.02, place, p_cell(p_value), va="center", **beside)
    ax.locator_params(axis="x", nbins=5)
    words = f"Effect on {shortened(story.outcome)}, with pointwise {story.level} intervals"
    label(ax, textwrap.fill(words, 60))
    legend(ax)
    return ax
