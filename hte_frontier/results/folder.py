"""The files of an output folder."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from os import PathLike
from pathlib import Path

import pandas as pd

from ..base import progress
from ..base.frames import listing
from ..errors import recording, warn
from ..files.writing import check_folder, csv_bytes, write_folder
from ..holdout.record import ArmsRecord, Record, Saved, Searched
from ..rules import text
from ..scanning.record import Scanned
from ..search.points import Points
from ..study.several_arms import MOST_ARMS
from .report.arms_story import ARMS_FORMATS
from .report.citations import METHODS_FORMATS
from .report.methods import paragraphs
from .report.page import arms_page, page, scan_page
from .report.scan_panels import ScanPanels
from .report.scan_tables import KINDS, scan_table
from .report.story import Story
from .report.tables import latex, markdown
from .saved import dumps

_FORMATS = ("png", "pdf", "svg")


def _figure_files(*names: str) -> list[str]:
    return [f"figures/{name}.{end}" for name in names for end in _FORMATS]


def _table_files(kind: str, in_analysis: bool) -> dict[str, str]:
    """Each file of one of the scan's tables, with its format. In an analysis, outcomes.csv is the
    held-out groups'."""
    stem = "scan_outcomes" if in_analysis and kind == "outcomes" else kind
    return {f"{stem}.csv": "csv", f"{stem}.tex": "latex", f"{stem}.md": "markdown"}


def _scan_files(in_analysis: bool) -> list[str]:
    tables = (name for kind in ("findings", *KINDS) for name in _table_files(kind, in_analysis))
    figures = _figure_files(*_SCAN_FIGURES)
    return [
        "result.json",
        "report.html",
        *tables,
        *(f"{name}.csv" for name in OWN_FIGURES),
        *_METHODS,
        *figures,
    ]


_FIGURES = ("frontier", "estimates", "boxes", "curves", "power", "gains", "stability")
# Those that only some effects or designs have. Each is drawn from the table of its name.
OWN_FIGURES = ("survival", "event_study", "binned")
_SCAN_FIGURES = ("finding", "moderators", *OWN_FIGURES)
_METHODS = {"methods.md": "markdown", "methods.tex": "latex", "references.bib": "bibtex"}
_FILES = {
    "search": ["result.json", "frontier.csv", *_figure_files("frontier")],
    "scan": _scan_files(in_analysis=False),
    "run": [
        *("frontier.csv", "subgroups.csv", "subgroups.tex", "subgroups.md", "trees.csv"),
        *("contributions.csv", "profiles.csv", "gains.csv", "outcomes.csv"),
        *(*_scan_files(in_analysis=True), *_figure_files(*_FIGURES)),
    ],
}
_FILES["arms"] = [
    *("result.json", "report.html", "values.csv", "subgroups.csv", "subgroups.tex", "subgroups.md"),
    *_METHODS,
    *(f"arm_{number}/{name}" for number in range(1, MOST_ARMS) for name in _FILES["run"]),
]


def check_output(folder: Path, command: str) -> None:
    """Refuse now a folder that saving would refuse after the slow work."""
    check_folder(folder, _FILES[command])


def save_frontier(searched: Searched, folder: str | PathLike[str]) -> None:
    with _warning_afterwards():
        images = _images(searched.points, ["frontier"])
        files = _files(searched, {"frontier": searched.points.tidy()}, {}, images)
        write_folder(Path(folder).expanduser(), files)


def save_scan(scanned: Scanned, folder: str | PathLike[str]) -> None:
    with _warning_afterwards(), progress.stage("Writing the report"):
        images = _images(scanned, _scan_figures(scanned))
        texts = _scan_texts(scanned, in_analysis=False) | _methods(scanned)
        texts["report.html"] = scan_page(scanned, _svgs(images))
        write_folder(Path(folder).expanduser(), _files(scanned, {}, texts, images))


def save_result(result: Record, folder: str | PathLike[str]) -> None:
    with _warning_afterwards(), progress.stage("Writing the report"):
        write_folder(Path(folder).expanduser(), _result_files(result))


@contextmanager
def _warning_afterwards() -> Iterator[None]:
    """A user may have made warnings errors, and one about a figure must not cost the files."""
    with recording(muted=True) as messages:
        yield
    for message in messages:
        warn(message)


def _images(saved: Record | Scanned | Points, names: Iterable[str]) -> dict[str, dict[str, bytes]]:
    """Those of the figures that can be drawn, in each format."""
    images, failures = {}, defaultdict(list)
    for name in names:
        try:
            from .report.figures import render_figure  # even loading matplotlib can fail

            images[name] = render_figure(saved, name, _FORMATS)
        except Exception as error:
            said = text.printable(" ".join(str(error).split())[:200])
            failures[f"{type(error).__name__}: {said}"].append(name)
    for cause, failed in failures.items():
        warn(
            f"The figure{'s' * (len(failed) > 1)} {listing(failed)} could not be drawn ({cause}). "
            "The tables, result.json and any report are written all the same. Check matplotlib's "
            "settings and fonts, and then load the folder and save it again."
        )
    return images


def _svgs(images: Mapping[str, Mapping[str, bytes]]) -> dict[str, bytes]:
    return {name: image["svg"] for name, image in images.items()}


def _result_files(result: Record) -> dict[str, bytes]:
    needs = {"gains": result.gains, "stability": result.stability}
    drawn = [name for name in _FIGURES if needs.get(name, True) is not None]
    images = _images(result, drawn + _scan_figures(result.scan))
    tables = {
        "frontier": result.points.tidy(),
        "subgroups": result.subgroups,
        "trees": result.trees,
        "contributions": result.contributions,
        "profiles": result.profiles,
        "gains": result.gains,
        "outcomes": result.outcomes,
    }
    texts = {
        "subgroups.tex": latex(result),
        "subgroups.md": markdown(result),
        "report.html": page(result, _svgs(images)),
        **_methods(result),
    }
    kept = {name: table for name, table in tables.items() if table is not None}
    return _files(result, kept, texts | _scan_texts(result.scan, in_analysis=True), images)


def save_arms(arms: ArmsRecord, folder: str | PathLike[str]) -> None:
    """Each arm's folder is named by its number, since a label may be no name for one."""
    with _warning_afterwards(), progress.stage("Writing the reports"):
        texts = {
            "subgroups.tex": ARMS_FORMATS["latex"](arms),
            "subgroups.md": ARMS_FORMATS["markdown"](arms),
            "report.html": arms_page(arms),
            **_methods(arms),
        }
        files = _files(arms, {"subgroups": arms.subgroups, "values": arms.values}, texts, {})
        for number, record in enumerate(arms.records.values(), 1):
            files |= {
                f"arm_{number}/{name}": content for name, content in _result_files(record).items()
            }
        write_folder(Path(folder).expanduser(), files)


def _scan_figures(scanned: Scanned | None) -> list[str]:
    if scanned is None:
        return []
    return [
        name for name in _SCAN_FIGURES if name == "finding" or getattr(scanned, name) is not None
    ]


def _scan_texts(scanned: Scanned | None, *, in_analysis: bool) -> dict[str, str]:
    if scanned is None:
        return {}
    drawn = {name: table for name in OWN_FIGURES if (table := getattr(scanned, name)) is not None}
    return {f"{name}.csv": csv_bytes(table).decode() for name, table in drawn.items()} | {
        name: scan_table(scanned, form, kind)
        for kind in ("findings", *ScanPanels(Story(scanned)).all())
        for name, form in _table_files(kind, in_analysis).items()
    }


def _methods(saved: Scanned | Record | ArmsRecord) -> dict[str, str]:
    said = paragraphs(saved)
    return {name: METHODS_FORMATS[form](said) for name, form in _METHODS.items()}


def _files(
    saved: Saved,
    tables: Mapping[str, pd.DataFrame],
    texts: Mapping[str, str],
    images: Mapping[str, Mapping[str, bytes]],
) -> dict[str, bytes]:
    files = {f"{name}.csv": csv_bytes(table) for name, table in tables.items()}
    files |= {name: content.encode("utf-8", "backslashreplace") for name, content in texts.items()}
    files |= {f"figures/{n}.{end}": image[end] for n, image in images.items() for end in image}
    return files | {"result.json": dumps(saved)}
