"""The files of an output folder."""

from __future__ import annotations

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

from . import progress
from .io.writing import check_folder, csv_bytes, write_folder

if TYPE_CHECKING:
    from .frontier import Frontier
    from .result import Result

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


def save_frontier(frontier: Frontier, folder: str | PathLike[str]) -> None:
    from .io.saved import dumps
    from .report.figures import draw_frontier
    from .report.rendering import render

    images = render(lambda ax: draw_frontier(frontier, ax=ax), _FORMATS)
    files = {"frontier.csv": csv_bytes(frontier.tidy())}
    files |= {f"figures/frontier.{end}": image for end, image in images.items()}
    write_folder(Path(folder).expanduser(), files | {"result.json": dumps(frontier)})


def save_result(result: Result, folder: str | PathLike[str]) -> None:
    from .io.saved import dumps
    from .report.figures import render_all
    from .report.page import page

    with progress.stage("Writing the report"):
        images = render_all(result, _FORMATS)
        tables = {
            "frontier": result.frontier.tidy(),
            "subgroups": result.tidy(),
            "trees": result.trees,
            "contributions": result.contributions,
            "profiles": result.profiles,
        }
        texts = {
            "subgroups.tex": result.table("latex"),
            "subgroups.md": result.table("markdown"),
            "report.html": page(result, {name: image["svg"] for name, image in images.items()}),
        }
        files = {f"{name}.csv": csv_bytes(table) for name, table in tables.items()}
        files |= {
            name: content.encode("utf-8", "backslashreplace") for name, content in texts.items()
        }
        files |= {f"figures/{n}.{end}": image[end] for n, image in images.items() for end in image}
        write_folder(Path(folder).expanduser(), files | {"result.json": dumps(result)})
