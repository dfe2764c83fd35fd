"""The files of an output folder."""

from __future__ import annotations

from os import PathLike
from pathlib import Path

from ..base import progress
from ..files.writing import check_folder, csv_bytes, write_folder
from ..stages.record import Record, Searched
from .report.tables import latex, markdown
from .saved import dumps

_FIGURES = ("frontier", "estimates", "boxes", "curves", "power", "stability")
_FORMATS = ("png", "pdf", "svg")
_FRONTIER_FILES = ["result.json", "frontier.csv", *(f"figures/frontier.{end}" for end in _FORMATS)]
_RESULT_FILES = [
    *("result.json", "frontier.csv", "subgroups.csv", "subgroups.tex", "subgroups.md"),
    *("trees.csv", "contributions.csv", "profiles.csv", "report.html"),
    *(f"figures/{name}.{end}" for name in _FIGURES for end in _FORMATS),
]


def check_output(folder: Path, *, frontier_only: bool) -> None:
    """Refuse now a folder that saving would refuse after the slow work."""
    check_folder(folder, _FRONTIER_FILES if frontier_only else _RESULT_FILES)


def save_frontier(searched: Searched, folder: str | PathLike[str]) -> None:
    from .report.figures import draw_frontier
    from .report.rendering import render

    images = render(lambda ax: draw_frontier(searched.points, ax=ax), _FORMATS)
    files = {"frontier.csv": csv_bytes(searched.points.tidy())}
    files |= {f"figures/frontier.{end}": image for end, image in images.items()}
    write_folder(Path(folder).expanduser(), files | {"result.json": dumps(searched)})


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
        files = {f"{name}.csv": csv_bytes(table) for name, table in tables.items()}
        files |= {
            name: content.encode("utf-8", "backslashreplace") for name, content in texts.items()
        }
        files |= {f"figures/{n}.{end}": image[end] for n, image in images.items() for end in image}
        write_folder(Path(folder).expanduser(), files | {"result.json": dumps(result)})
