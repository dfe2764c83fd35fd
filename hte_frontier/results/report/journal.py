"""A table as economics journals print it: numbered columns, each standard error in parentheses
under its estimate, no stars, and notes."""

from __future__ import annotations

import re

from .grids import Grid, TablePanel
from .markup import latex_operators, latex_table, latex_text, markdown_table

_STUB = 0.26  # of the line, for the rows' names; seven columns of figures fit beside that
_PAGE = 14  # rows in one LaTeX table, of two or three lines each; a longer one is continued


def _laid_out(grid: Grid) -> tuple[list[str], list[tuple[str, list[list[str]]]]]:
    """The figures' headings; and each row's name, and its cells as one line or two."""
    [stub] = (index for index, name in enumerate(grid.header) if name in grid.words)

    def others(cells: list[str]) -> list[str]:
        return [cell for index, cell in enumerate(cells) if index != stub]

    rows = [
        (row[stub].removesuffix(" (SE)"), [re.split(r" (?=[(\[])", cell) for cell in others(row)])
        for row in grid.rows
    ]
    return [name.removesuffix(" (SE)") for name in others(grid.header)], rows


def _stacked(lines: list[str], place: str) -> str:
    if len(lines) == 1:
        return lines[0]
    return rf"\begin{{tabular}}[{place}]{{@{{}}c@{{}}}}" + r"\\{}".join(lines) + r"\end{tabular}"


def journal_latex(panel: TablePanel) -> str:
    headings, rows = _laid_out(panel.grid)
    split = (re.split(r" (?=\S+$)", name) if len(name) > 11 else [name] for name in headings)
    head = [
        " & ".join(["", *(_stacked(list(map(latex_text, name)), "b") for name in split)]) + r" \\",
        " & ".join(["", *(f"({number})" for number in range(1, len(headings) + 1))]) + r" \\",
    ]
    body = [
        [
            rf"\parbox[t]{{{_STUB}\linewidth}}{{\raggedright {latex_operators(name)}\strut}}",
            *(_stacked([latex_text(s).replace("-{}", "$-$") for s in cell], "t") for cell in cells),
        ]
        for name, cells in rows
    ]
    return "".join(
        latex_table(
            panel.title + " (continued)" * bool(start),
            head,
            body[start : start + _PAGE],
            [],
            panel.notes,
            align="c",
        )
        for start in range(0, len(body), _PAGE)
    )


def journal_markdown(panel: TablePanel) -> str:
    headings, rows = _laid_out(panel.grid)
    lines = [["", *(f"({number})" for number in range(1, len(headings) + 1))]]
    for name, cells in rows:
        lines.append([name, *(cell[0] for cell in cells)])
        if any(cell[1:] for cell in cells):
            lines.append(["", *("".join(cell[1:]) for cell in cells)])
    return markdown_table(Grid(["", *headings], lines, ("",)), panel.notes, panel.title)
