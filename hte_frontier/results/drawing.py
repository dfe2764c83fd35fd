"""A folder's figures as files, drawn here or by a command's assistants. Both give the same
bytes."""

from __future__ import annotations

import contextlib
from collections import defaultdict, deque
from collections.abc import Sequence
from contextvars import ContextVar
from threading import Thread
from typing import Any, NamedTuple

from ..base import assistants
from ..base.frames import listing
from ..errors import recording, warn
from ..holdout.record import Record
from ..rules import text
from ..scanning.record import Scanned
from ..search.points import Points

FORMATS = ("png", "pdf", "svg")
Images = dict[str, dict[str, bytes]]  # by figure, and by format
# Those that only some effects or designs have. Each is drawn from the table of its name.
OWN_FIGURES = ("survival", "event_study", "binned")
SCAN_FIGURES = ("finding", "moderators", *OWN_FIGURES)


def scan_figures(scanned: Scanned | None) -> list[str]:
    if scanned is None:
        return []
    return [
        name for name in SCAN_FIGURES if name == "finding" or getattr(scanned, name) is not None
    ]


class _Drawn(NamedTuple):
    images: dict[str, bytes]
    warnings: list[str]
    failure: str = ""


def _drawn(saved: Record | Scanned | Points, name: str) -> _Drawn:
    with recording(muted=True) as said:
        try:
            from .report.figures import render_figure  # even loading matplotlib can fail

            return _Drawn(render_figure(saved, name, FORMATS), said)
        except Exception as error:
            words = text.printable(" ".join(str(error).split())[:200])
            return _Drawn({}, said, f"{type(error).__name__}: {words}")


def warm_up() -> None:
    """Load all that drawing needs."""
    from .report import figures

    def draw(ax: Any) -> None:
        ax.set_axis_off()
        ax.set_title("a")

    figures.render(draw, FORMATS, (1, 1))


class Drawings:
    """Any assistants start on the figures at once, apart from those that were drawn ahead."""

    def __init__(self, saved: Record | Scanned | Points, names: Sequence[str]) -> None:
        self._saved, self._names, self._waiting = saved, names, deque(names)
        self._done: dict[str, _Drawn] = {}
        self._threads: list[Thread] = []
        if (ahead := _ahead.get()) is not None and ahead._is_of_scan_in(saved):
            self._waiting = deque(name for name in names if name not in ahead._names)
            self._done, self._threads = ahead._done, list(ahead._threads)
        for assistant in assistants.at_hand():
            self._threads.append(Thread(target=self._hand_to, args=[assistant], daemon=True))
            self._threads[-1].start()

    def _is_of_scan_in(self, saved: Record | Scanned | Points) -> bool:
        ours, theirs = self._saved, saved.scan if isinstance(saved, Record) else None
        return isinstance(ours, Scanned) and theirs is not None and ours.findings is theirs.findings

    def _hand_to(self, assistant: assistants.Assistant) -> None:
        # It ends when no figure is left, or the assistant has failed.
        with assistant.turn, contextlib.suppress(IndexError, ChildProcessError):
            while name := self._waiting.popleft():
                self._done[name] = assistant.call(_drawn, self._saved, name)

    def finished(self) -> Images:
        """Those of the figures that can be drawn. What an assistant failed at is drawn here."""
        for thread in self._threads:
            thread.join()
        images, failures = {}, defaultdict(list)
        for name in self._names:
            drawn = self._done.get(name) or _drawn(self._saved, name)
            for message in drawn.warnings:
                warn(message)
            if drawn.failure:
                failures[drawn.failure].append(name)
            else:
                images[name] = drawn.images
        for cause, failed in failures.items():
            warn(
                f"The figure{'s' * (len(failed) > 1)} {listing(failed)} could not be drawn "
                f"({cause}). The tables, result.json and any report are written all the same. "
                "Check matplotlib's settings and fonts, and then load the folder and save it again."
            )
        return images


_ahead: ContextVar[Drawings | None] = ContextVar("ahead", default=None)


def draw_ahead(scanned: Scanned) -> None:
    """Any assistants draw an analysis's scan now, in the moments when its search leaves a core
    idle."""
    if assistants.at_hand():
        _ahead.set(Drawings(scanned, scan_figures(scanned)))
