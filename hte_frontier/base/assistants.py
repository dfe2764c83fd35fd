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
from threading import Lock
from typing import IO, Any, NamedTuple

# It takes our search path, and so finds the same packages, and none in the working folder.
_START = f"import sys; sys.path[:] = sys.argv[3:]; from {__name__} import serve; serve()"
# There one process can load the libraries, and then divide. Elsewhere that is unsafe or impossible.
_FORKS = sys.platform == "linux"
# So that they mostly take the moments which the analysis leaves idle. With more, they would all but
# stop on a machine that is busy with other work.
_NICENESS = 5


class Assistant(NamedTuple):
    """The two ends of a conversation with one process. A thread holds `turn` while it talks."""

    requests: IO[bytes]
    answers: IO[bytes]
    turn: Lock

    def call(self, work: Callable[..., Any], *arguments: Any) -> Any:
        """Raises `ChildProcessError` unless the work succeeded there."""
        try:
            self.requests.write(pickle.dumps((work, arguments)))
            self.requests.flush()
            return pickle.load(self.answers)
        except Exception as error:  # what cannot be pickled can raise anything
            raise ChildProcessError from error

    def stop(self) -> None:
        """It ends when its requests do."""
        for pipe in (self.requests, self.answers):
            with contextlib.suppress(OSError):
                pipe.close()


def _launched(warm_up: str, copies: int, stack: contextlib.ExitStack) -> list[Assistant]:
    """One process, and the further copies that it is to make of itself."""
    assistants, theirs = [], []
    for _ in range(copies):
        (asked, ask), (answered, answer) = os.pipe(), os.pipe()
        assistants.append(Assistant(os.fdopen(ask, "wb"), os.fdopen(answered, "rb"), Lock()))
        stack.callback(assistants[-1].stop)
        theirs += [asked, answer]
    command = [sys.executable, "-c", _START, warm_up, " ".join(map(str, theirs)), *sys.path]
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    try:
        process = subprocess.Popen(command, stderr=subprocess.DEVNULL, pass_fds=theirs, **pipes)
    finally:
        for end in theirs:
            os.close(end)
    assert process.stdin is not None and process.stdout is not None
    first = Assistant(process.stdin, process.stdout, Lock())
    for ending in (process.wait, first.stop, process.kill):  # the last is called first
        stack.callback(ending)
    return [first, *assistants]


def serve() -> None:
    """An assistant's whole life. It ends with its first failure, or when its requests do."""
    gc.disable()  # it lives for seconds
    ends = [0, os.dup(1), *map(int, sys.argv[2].split())]
    os.dup2(2, 1)  # so that no library's print gets among the answers
    pkgutil.resolve_name(sys.argv[1])()
    with contextlib.suppress(AttributeError, OSError):  # Windows has no such call
        os.nice(_NICENESS)
    mine = next((k for k in range(2, len(ends), 2) if os.fork() == 0), 0)
    for end in {*ends} - {*ends[mine : mine + 2]}:
        os.close(end)
    gc.freeze()  # or it would walk all objects as it ends
    with os.fdopen(ends[mine], "rb") as requests, os.fdopen(ends[mine + 1], "wb") as answers:
        while True:
            work, arguments = pickle.load(requests)
            pickle.dump(work(*arguments), answers)
            answers.flush()


_assistants: ContextVar[tuple[Assistant, ...]] = ContextVar("assistants", default=())


def at_hand() -> tuple[Assistant, ...]:
    return _assistants.get()


@contextlib.contextmanager
def started(count: int, warm_up: str) -> Iterator[None]:
    """Within the block so many are `at_hand`, or as many as the system would start. `warm_up`
    names a function, as module:name, that they call while they wait for work."""
    with contextlib.ExitStack() as stack:
        assistants: list[Assistant] = []
        with contextlib.suppress(OSError):
            while len(assistants) < count:
                assistants += _launched(warm_up, (count - 1) * _FORKS, stack)
        stack.callback(_assistants.reset, _assistants.set(tuple(assistants)))
        yield
