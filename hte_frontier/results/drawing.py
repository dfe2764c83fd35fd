"""A folder's figures as files, drawn here or by a command's assistants. Both give the same
bytes."""

from __future__ import annotations

import contextlib
from collections import defaultdict, deque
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


_RESULT_FIGURES = ("estimates", "frontier", "boxes", "curves", "power")  # the slowest first
FIGURES = (*_RESULT_FIGURES, "gains", "stability")


def figures_of(saved: Record | Scanned | Points) -> list[str]:
    if isinstance(saved, Points):
        return ["frontier"]
    if isinstance(saved, Scanned):
        return [n for n in SCAN_FIGURES if n == "finding" or getattr(saved, n) is not None]
    names = [n for n in FIGURES if n in _RESULT_FIGURES or getattr(saved, n) is not None]
    return names + ([] if saved.scan is None else figures_of(saved.scan))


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
        ax.text(0, 0, "b", weight="bold")

    figures.render(draw, FORMATS, (1, 1))


class Drawings:
    """Any assistants start on the figures at once, apart from those that were drawn ahead."""

    def __init__(self, saved: Record | Scanned | Points) -> None:
        self.saved, self.names = saved, figures_of(saved)
        self._waiting = deque(self.names)
        self.done: dict[str, _Drawn] = {}
        self.threads: list[Thread] = []
        if (ahead := _ahead.get()) is not None and _grew_into(ahead.saved, saved):
            self._waiting = deque(name for name in self.names if name not in ahead.names)
            self.done, self.threads = ahead.done, list(ahead.threads)
        for assistant in assistants.at_hand():
            self.threads.append(Thread(target=self._hand_to, args=[assistant], daemon=True))
            self.threads[-1].start()

    def _hand_to(self, assistant: assistants.Assistant) -> None:
        # It ends when no figure is left, or the assistant has failed.
        with assistant.turn, contextlib.suppress(IndexError, ChildProcessError):
            while name := self._waiting.popleft():
                self.done[name] = assistant.call(_drawn, self.saved, name)

    def finished(self) -> Images:
        """Those of the figures that can be drawn. What an assistant failed at is drawn here."""
        for thread in self.threads:
            thread.join()
        images, failures = {}, defaultdict(list)
        for name in self.names:
            drawn = self.done.get(name) or _drawn(self.saved, name)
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


def draw_ahead(so_far: Scanned | Record) -> None:
    """Any assistants draw what an analysis has so far, in the moments when it leaves a core
    idle."""
    if assistants.at_hand():
        _ahead.set(Drawings(so_far))


def _grew_into(earlier: Record | Scanned | Points, later: Record | Scanned | Points) -> bool:
    """Whether both come from one run of an analysis, which shares its tables between them."""
    if not isinstance(later, Record):
        return False
    if isinstance(earlier, Scanned):
        return later.scan is not None and earlier.findings is later.scan.findings
    return isinstance(earlier, Record) and earlier.subgroups is later.subgroups
