"""The files of an output folder."""

from __future__ import annotations

from collections.abc import Mapping
from os import PathLike
from pathlib import Path

import pandas as pd

from ..base import progress
from ..files.writing import check_folder, csv_bytes, write_folder
from ..stages.record import Record, Saved, Scanned, Searched
from .report.scan_tables import SCAN_FORMATS
from .report.tables import latex, markdown
from .saved import dumps

_FORMATS = ("png", "pdf", "svg")


def _figure_files(*names: str) -> list[str]:
    return [f"figures/{name}.{end}" for name in names for end in _FORMATS]


_SCAN_TABLES = {"findings.csv": "csv", "findings.tex": "latex", "findings.md": "markdown"}
_SCAN_FILES = ["result.json", "report.html", *_SCAN_TABLES, *_figure_files("finding")]
_FILES = {
    "search": ["result.json", "frontier.csv", *_figure_files("frontier")],
    "scan": _SCAN_FILES,
    "run": [
        *("frontier.csv", "subgroups.csv", "subgroups.tex", "subgroups.md", "trees.csv"),
        *("contributions.csv", "profiles.csv", *_SCAN_FILES),
        *_figure_files("frontier", "estimates", "boxes", "curves", "power", "stability"),
    ],
}


def check_output(folder: Path, command: str) -> None:
    """Refuse now a folder that saving would refuse after the slow work."""
    check_folder(folder, _FILES[command])


def save_frontier(searched: Searched, folder: str | PathLike[str]) -> None:
    from .report.figures import draw_frontier
    from .report.rendering import render

    images = {"frontier": render(lambda ax: draw_frontier(searched.points, ax=ax), _FORMATS)}
    _write(folder, searched, {"frontier": searched.points.tidy()}, {}, images)


def save_scan(scanned: Scanned, folder: str | PathLike[str]) -> None:
    from .report.page import scan_page
    from .report.rendering import render
    from .report.scan_figure import draw_finding, finding_size

    with progress.stage("Writing the report"):
        image = render(lambda ax: draw_finding(scanned, ax), _FORMATS, finding_size(scanned))
        texts = _scan_texts(scanned) | {
            "report.html": scan_page(scanned, {"finding": image["svg"]})
        }
        _write(folder, scanned, {}, texts, {"finding": image})


def save_result(result: Record, folder: str | PathLike[str]) -> None:
    from .report.figures import render_all
    from .report.page import page

    with progress.stage("Writing the report"):
        images = render_all(result, _FORMATS)
        tables = {
            "frontier": result.points.tidy(),
            "subgroups": result.subgroups,
            "trees": result.trees,
            "contributions": result.contributions,
            "profiles": result.profiles,
        }
        texts = {
            "subgroups.tex": latex(result),
            "subgroups.md": markdown(result),
            "report.html": page(result, {name: image["svg"] for name, image in images.items()}),
        }
        _write(folder, result, tables, texts | _scan_texts(result.scan), images)


def _scan_texts(scanned: Scanned | None) -> dict[str, str]:
    if scanned is None:
        return {}
    return {name: SCAN_FORMATS[form](scanned) for name, form in _SCAN_TABLES.items()}


def _write(
    folder: str | PathLike[str],
    saved: Saved,
    tables: Mapping[str, pd.DataFrame],
    texts: Mapping[str, str],
    images: Mapping[str, Mapping[str, bytes]],
) -> None:
    files = {f"{name}.csv": csv_bytes(table) for name, table in tables.items()}
    files |= {name: content.encode("utf-8", "backslashreplace") for name, content in texts.items()}
    files |= {f"figures/{n}.{end}": image[end] for n, image in images.items() for end in image}
    write_folder(Path(folder).expanduser(), files | {"result.json": dumps(saved)})
