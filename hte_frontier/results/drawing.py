"""A folder's figures as files."""

from __future__ import annotations

from collections import defaultdict

from ..base.frames import listing
from ..errors import warn
from ..holdout.record import Record
from ..rules import text
from ..scanning.record import Scanned
from ..search.points import Points

FORMATS = ("png", "pdf", "svg")
Images = dict[str, dict[str, bytes]]  # by figure, and by format
# Those that only some effects or designs have. Each is drawn from the table of its name.
OWN_FIGURES = ("survival", "event_study", "binned")
SCAN_FIGURES = ("finding", "moderators", *OWN_FIGURES)
_RESULT_FIGURES = ("estimates", "frontier", "boxes", "curves", "power")
FIGURES = (*_RESULT_FIGURES, "gains", "stability")


def figures_of(saved: Record | Scanned | Points) -> list[str]:
    if isinstance(saved, Points):
        return ["frontier"]
    if isinstance(saved, Scanned):
        return [n for n in SCAN_FIGURES if n == "finding" or getattr(saved, n) is not None]
    names = [n for n in FIGURES if n in _RESULT_FIGURES or getattr(saved, n) is not None]
    return names + ([] if saved.scan is None else figures_of(saved.scan))


def drawn_figures(saved: Record | Scanned | Points) -> Images:
    """Those that can be drawn. A figure that fails costs a warning, and no other file."""
    images = {}
    failures = defaultdict(list)
    for name in figures_of(saved):
        try:
            from .report.figures import render_figure  # even loading matplotlib can fail

            images[name] = render_figure(saved, name, FORMATS)
        except Exception as error:
            words = text.printable(" ".join(str(error).split())[:200])
            failures[f"{type(error).__name__}: {words}"].append(name)
    for cause, failed in failures.items():
        figures = "figure" if len(failed) == 1 else "figures"
        warn(
            f"The {figures} {listing(failed)} could not be drawn ({cause}). The tables, "
            "result.json and any report are written all the same. Check matplotlib's settings and "
            "fonts, and then load the folder and save it again."
        )
    return images
