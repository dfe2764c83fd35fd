"""Scratch space for the user's rows, which is removed however a run is stopped."""

from __future__ import annotations

import signal
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

# Batch queues and `kill` send the first. A closed terminal sends the second, which Windows lacks.
_STOPS = [getattr(signal, name) for name in ("SIGTERM", "SIGHUP") if hasattr(signal, name)]


@contextmanager
def tidying_before_a_stop() -> Iterator[None]:
    """SIGTERM and SIGHUP unwind the block as Ctrl-C does, and only then end the process.

    A signal that the program handles or ignores itself, as under nohup, is left to it. So is any
    outside the main thread, where Python can set no handler.
    """
    in_main_thread = threading.current_thread() is threading.main_thread()
    ours = [stop for stop in _STOPS if in_main_thread and signal.getsignal(stop) == signal.SIG_DFL]
    received: list[int] = []

    def unwind(number: int, frame: Any) -> None:
        if not received:  # a second signal must not cut the tidying short
            received.append(number)
            raise SystemExit(128 + number)

    for stop in ours:
        signal.signal(stop, unwind)
    try:
        yield
    finally:
        for stop in ours:
            signal.signal(stop, signal.SIG_DFL)
        if received:
            signal.raise_signal(received[0])


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """A private folder in TMPDIR, for the length of the block."""
    with tidying_before_a_stop(), tempfile.TemporaryDirectory(prefix="hte-frontier-") as folder:
        yield Path(folder)
