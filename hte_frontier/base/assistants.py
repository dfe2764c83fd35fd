"""Further Python processes that a command starts early, so that idle cores can draw its figures.

`multiprocessing` would either fork a process that has threads, or import the user's script again.
"""

from __future__ import annotations

import contextlib
import gc
import os
import pickle
import pkgutil
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

# It takes our search path, and so finds the same packages, and none in the working folder.
_START = f"import sys; sys.path[:] = sys.argv[2:]; from {__name__} import serve; serve(sys.argv[1])"


class Assistant:
    """`warm_up` names a function, as module:name, that it calls while it waits for work."""

    def __init__(self, warm_up: str) -> None:
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        command = [sys.executable, "-c", _START, warm_up, *sys.path]
        self._process = subprocess.Popen(command, stderr=subprocess.DEVNULL, **pipes)

    def call(self, work: Callable[..., Any], *arguments: Any) -> Any:
        """Raises `ChildProcessError` unless the work succeeded there."""
        assert self._process.stdin is not None and self._process.stdout is not None
        try:
            self._process.stdin.write(pickle.dumps((work, arguments)))
            self._process.stdin.flush()
            return pickle.load(self._process.stdout)
        except Exception as error:  # what cannot be pickled can raise anything
            raise ChildProcessError from error

    def stop(self) -> None:
        self._process.kill()
        with contextlib.suppress(OSError), self._process:  # which closes its pipes, and waits
            pass


def serve(warm_up: str) -> None:
    """An assistant's whole life. It ends with its first failure, or when its input does."""
    gc.disable()  # it lives for seconds
    with os.fdopen(os.dup(1), "wb") as answers:
        os.dup2(2, 1)  # so that no library's print gets among the answers
        pkgutil.resolve_name(warm_up)()
        while True:
            work, arguments = pickle.load(sys.stdin.buffer)
            pickle.dump(work(*arguments), answers)
            answers.flush()


_assistants: ContextVar[tuple[Assistant, ...]] = ContextVar("assistants", default=())


def at_hand() -> tuple[Assistant, ...]:
    return _assistants.get()


@contextlib.contextmanager
def started(count: int, warm_up: str) -> Iterator[None]:
    """Within the block so many are `at_hand`, or as many as the system would start."""
    assistants = []
    with contextlib.suppress(OSError):
        for _ in range(count):
            assistants.append(Assistant(warm_up))
    token = _assistants.set(tuple(assistants))
    try:
        yield
    finally:
        _assistants.reset(token)
        for assistant in assistants:
            assistant.stop()
