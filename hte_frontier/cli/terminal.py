"""Progress and warnings on standard error."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from typing import Any, TextIO

from rich.console import Console
from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from ..base import progress
from ..errors import HTEFrontierWarning

_MOST_READINGS = 60  # covariates listed; more would scroll the warnings and progress out of sight


class _StandardError:
    """Standard error, to which writing never fails. A reader that has gone away, as behind
    `2>&1 | head`, must not cost the results."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        try:
            self._stream.write(text)
            self._stream.flush()
        except OSError:
            with open(os.devnull, "w") as nowhere:
                os.dup2(nowhere.fileno(), self._stream.fileno())
        return len(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


class Terminal:
    """Bars on a terminal, and a line for each stage in a log. No text is read as markup."""

    def __init__(self) -> None:
        self._console = Console(
            stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True
        )

    @contextmanager
    def stage(self, title: str) -> Iterator[progress.Advance]:
        if not self._console.is_terminal:
            self.say(f"{title}...")
            yield lambda fraction: None
            return
        with Progress(
            TextColumn("{task.description:34}", markup=False),
            BarColumn(),
            TimeElapsedColumn(),
            console=self._console,
        ) as bars:
            task = bars.add_task(title, total=None)
            yield lambda fraction: bars.update(task, total=1, completed=min(fraction, 0.999))
            bars.update(task, total=1, completed=1)

    def say(self, text: str) -> None:
        self._console.print(
            "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
        )

    def show_readings(self, readings: Any) -> None:
        from ..results.report import held_out_tables
        from ..results.report.formats import as_text

        self.say(as_text(held_out_tables.readings(readings.head(_MOST_READINGS))))
        if len(readings) > _MOST_READINGS:
            self.say(f"... and {len(readings) - _MOST_READINGS:,} more covariates")
        self.say("")


@contextmanager
def attached() -> Iterator[Terminal]:
    """Show progress, and warnings as plain lines, for the length of the block."""
    terminal = Terminal()
    if hasattr(sys.stdout, "reconfigure"):
        # A label must not crash a console that lacks its letters, nor lose them in a file: Windows
        # gives a redirected stream its legacy code page.
        encoding = None if sys.stdout.isatty() else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
    errors: Any = sys.stderr and _StandardError(sys.stderr)  # None if it was closed from the start
    with redirect_stderr(errors), warnings.catch_warnings(), progress.showing(terminal):
        warnings.simplefilter("always", HTEFrontierWarning)
        warnings.showwarning = lambda message, *_, **__: terminal.say(f"Warning: {message}")
        yield terminal
