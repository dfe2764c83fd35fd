"""How slow stages say what they are doing. Nothing is shown unless a display is installed."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any, Protocol

Advance = Callable[[float], None]


class Display(Protocol):
    def stage(self, title: str) -> AbstractContextManager[Advance]: ...

    def say(self, text: str) -> None: ...

    def show_readings(self, readings: Any) -> None: ...


_display: ContextVar[Display | None] = ContextVar("display", default=None)


@contextmanager
def showing(display: Display | None) -> Iterator[None]:
    """Send progress to `display` (or nowhere) within the block."""
    token = _display.set(display)
    try:
        yield
    finally:
        _display.reset(token)


@contextmanager
def stage(title: str) -> Iterator[Advance]:
    """A stage of work; call what it yields with the fraction done."""
    display = _display.get()
    if display is None:
        yield lambda fraction: None
    else:
        with display.stage(title) as advance:
            yield advance


def say(text: str) -> bool:
    """Show plain text beside the progress. Returns whether there was a display for it."""
    display = _display.get()
    if display is not None:
        display.say(text)
    return display is not None


def show_readings(readings: Any) -> None:
    """Show the table of how each covariate was read, before the slow work starts."""
    display = _display.get()
    if display is not None:
        display.show_readings(readings)
