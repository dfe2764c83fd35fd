"""Threads for kernels that release the GIL."""

from __future__ import annotations

import contextvars
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager
from functools import cache
from typing import Any, TypeVar

import joblib
from threadpoolctl import ThreadpoolController

_In = TypeVar("_In")
_Out = TypeVar("_Out")


def thread_count(n_jobs: int | None) -> int:
    """On this machine. joblib's count would be that of the user's cluster."""
    return n_jobs if n_jobs is not None and n_jobs > 0 else joblib.cpu_count()


@cache
def _libraries() -> ThreadpoolController:
    """Finding them takes some milliseconds. NumPy's, which is all that a scan uses, is loaded."""
    return ThreadpoolController()


def linear_algebra_on_one_thread() -> AbstractContextManager[Any]:
    """Our threads fill the cores, and its own would only spin beside them."""
    return _libraries().limit(limits=1, user_api="blas")


class Workers:
    """A pool whose results come in the order of the tasks, so its size never changes a result.

    joblib's pools poll every 10 ms, which is about as long as a round of the search.
    Leaving the block, as Ctrl-C does, drops waiting tasks and sets `stopping` for long ones.
    """

    def __init__(self, n_jobs: int | None) -> None:
        self.stopping = threading.Event()
        self.count = thread_count(n_jobs)
        self._pool = ThreadPoolExecutor(self.count) if self.count > 1 else None

    def map(self, work: Callable[[_In], _Out], tasks: Iterable[_In]) -> list[_Out]:
        tasks = list(tasks)
        if self._pool is None or len(tasks) == 1:
            return list(map(work, tasks))
        futures = [self._pool.submit(contextvars.copy_context().run, work, t) for t in tasks]
        return [future.result() for future in futures]

    def __enter__(self) -> Workers:
        return self

    def __exit__(self, *_: object) -> None:
        self.stopping.set()
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)
