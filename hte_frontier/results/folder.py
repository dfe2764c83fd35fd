"""The files of an output folder."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from os import PathLike
from pathlib import Path

import pandas as pd

from ..base import progress
from ..errors import recording, warn
from ..files.writing import check_folder, csv_bytes, write_folder
from ..holdout.arms.reader import MOST_ARMS
from ..holdout.record import ArmsRecord, Record, Saved, Searched
from ..scanning.record import Scanned
from .drawing import FIGURES, FORMATS, OWN_FIGURES, SCAN_FIGURES, Images, drawn_figures
from .report.arms_story import ARMS_FORMATS
from .report.citations import METHODS_FORMATS
from .report.methods import paragraphs
from .report.page import arms_page, page, scan_page
from .report.scan_panels import ScanPanels
from .report.scan_tables import KINDS, scan_table
from .report.story import Story
from .report.tables import latex, markdown
from .saved import dumps


def _figure_files(*names: str) -> list[str]:
    return [f"figures/{name}.{end}" for name in names for end in FORMATS]


def _table_files(kind: str, in_analysis: bool) -> dict[str, str]:
    """Each file of one of the scan's tables, with its format. In an analysis, outcomes.csv is the
    held-out groups'."""
    stem = "scan_outcomes" if in_analysis and kind == "outcomes" else kind
    return {f"{stem}.csv": "csv", f"{stem}.tex": "latex", f"{stem}.md": "markdown"}


def _scan_files(in_analysis: bool) -> list[str]:
    tables = (name for kind in ("findings", *KINDS) for name in _table_files(kind, in_analysis))
    figures = _figure_files(*SCAN_FIGURES)
    return [
        "result.json",
        "report.html",
        *tables,
        *(f"{name}.csv" for name in OWN_FIGURES),
        *_METHODS,
        *figures,
    ]


_METHODS = {"methods.md": "markdown", "methods.tex": "latex", "references.bib": "bibtex"}
_FILES = {
    "search": ["result.json", "frontier.csv", *_figure_files("frontier")],
    "scan": _scan_files(in_analysis=False),
    "run": [
        *("frontier.csv", "subgroups.csv", "subgroups.tex", "subgroups.md", "trees.csv"),
        *("contributions.csv", "profiles.csv", "gains.csv", "outcomes.csv"),
        *(*_scan_files(in_analysis=True), *_figure_files(*FIGURES)),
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
        files = _files(searched, {"frontier": searched.points.tidy()}, {})
        write_folder(
            Path(folder).expanduser(), _with_figures(files, drawn_figures(searched.points))
        )


def save_scan(scanned: Scanned, folder: str | PathLike[str]) -> None:
    with _warning_afterwards(), progress.stage("Writing the report"):
        files = _files(scanned, {}, _scan_texts(scanned, in_analysis=False) | _methods(scanned))
        files = _with_report(files, drawn_figures(scanned), partial(scan_page, scanned))
        write_folder(Path(folder).expanduser(), files)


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


def _result_files(result: Record) -> dict[str, bytes]:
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
        **_methods(result),
    }
    kept = {name: table for name, table in tables.items() if table is not None}
    files = _files(result, kept, texts | _scan_texts(result.scan, in_analysis=True))
    return _with_report(files, drawn_figures(result), partial(page, result))


def save_arms(arms: ArmsRecord, folder: str | PathLike[str]) -> None:
    """Each arm's folder is named by its number, since a label may be no name for one."""
    with _warning_afterwards(), progress.stage("Writing the reports"):
        texts = {
            "subgroups.tex": ARMS_FORMATS["latex"](arms),
            "subgroups.md": ARMS_FORMATS["markdown"](arms),
            "report.html": arms_page(arms),
            **_methods(arms),
        }
        files = _files(arms, {"subgroups": arms.subgroups, "values": arms.values}, texts)
        for number, record in enumerate(arms.records.values(), 1):
            files |= {
                f"arm_{number}/{name}": content for name, content in _result_files(record).items()
            }
        write_folder(Path(folder).expanduser(), files)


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
) -> dict[str, bytes]:
    files = {f"{name}.csv": csv_bytes(table) for name, table in tables.items()}
    files |= {name: _encoded(content) for name, content in texts.items()}
    return files | {"result.json": dumps(saved)}


def _encoded(content: str) -> bytes:
    return content.encode("utf-8", "backslashreplace")


def _with_figures(files: dict[str, bytes], images: Images) -> dict[str, bytes]:
    return {
        f"figures/{n}.{end}": image[end] for n, image in images.items() for end in image
    } | files


def _with_report(
    files: dict[str, bytes], images: Images, page_with: Callable[[dict[str, bytes]], str]
) -> dict[str, bytes]:
    """And with the figures."""
    report = page_with({name: image["svg"] for name, image in images.items()})
    return {"report.html": _encoded(report)} | _with_figures(files, images)
