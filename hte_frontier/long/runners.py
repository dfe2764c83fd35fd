"""Where the work on partitions runs: in this process's threads, or on a Dask cluster.

Results always come in the order of the tasks, so that sums are taken in one order everywhere.
"""

from __future__ import annotations

import pickle
import sys
import uuid
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

from ..base.dask_tasks import Cluster, check_releases
from ..base.progress import Advance
from ..base.scratch import scratch_folder
from ..base.workers import Workers, linear_algebra_on_one_thread, thread_count
from ..errors import BackendError, recording

_MOST_THREADS = 8  # each holds a batch and its tables, which take some hundreds of megabytes
_AHEAD = 3  # tasks for each of a cluster's threads: enough to keep it busy, and few to hold
_Work = Callable[..., Any]


class Runner(ABC):
    """A *handle* stands for a block that is kept where the work runs. `advance` is told what
    fraction of a pass over the table is done."""

    advance: Advance = staticmethod(lambda fraction: None)

    @abstractmethod
    def _results(self, work: _Work, tasks: Iterable[tuple], keep: bool) -> Iterator[Any]:
        """A task is a loader or a handle, and further arguments. To `keep`, the work gives a block,
        and the result is its handle and its `tally`."""

    @abstractmethod
    def held(self, parts: list[Any]) -> list[Any]:
        """Dask's delayed `parts`, computed together and kept, as delayed values again."""

    def loading(
        self, work: _Work, tasks: Iterable[tuple], count: int, *, keep: bool = False
    ) -> Iterator[Any]:
        """For a pass over the table itself, whose tasks start with loaders."""
        for done, result in enumerate(self._results(work, tasks, keep), 1):
            self.advance(done / count)
            yield result

    def changed(self, work: _Work, handles: Sequence[Any]) -> list[Any]:
        """Handles of the blocks that the work makes of these, which are given up."""
        return [handle for handle, _ in self._results(work, zip(handles), keep=True)]

    def total(self, work: _Work, handles: Sequence[Any]) -> list[Any]:
        """The sums over all blocks of the list of arrays that the work gives for each."""
        results = self._results(work, zip(handles), keep=False)
        totals = [array if array.flags.writeable else array.copy() for array in next(results)]
        for arrays in results:
            for total, array in zip(totals, arrays, strict=True):
                total += array
        return totals


def _run(work: _Work, first: Any, *arguments: Any) -> Any:
    """A batch's warnings would only repeat those of the sample."""
    with recording(muted=True):
        return work(first() if callable(first) else first, *arguments)


class Local(Runner):
    """Blocks are kept in memory, or else as files in `folder`."""

    def __init__(self, workers: Workers, folder: Path | None) -> None:
        self._workers = workers
        self._folder = folder

    def _results(self, work: _Work, tasks: Iterable[tuple], keep: bool) -> Iterator[Any]:
        def run(task: tuple) -> Any:
            first = task[0].compute(scheduler="sync") if _is_delayed(task[0]) else task[0]
            result = _run(work, first, *task[1:])
            return (self._kept(result), result.tally) if keep else result

        tasks = iter(tasks)
        while some := list(islice(tasks, self._workers.count)):
            yield from self._workers.map(run, some)

    def held(self, parts: list[Any]) -> list[Any]:
        import dask

        keeping = [dask.delayed(self._kept)(part) for part in parts]
        # Our own threads, which are waited for before the folder is removed.
        with ThreadPoolExecutor(self._workers.count) as pool:
            handles = dask.compute(*keeping, scheduler="threads", pool=pool)
        return [dask.delayed(handle)() for handle in handles]

    def changed(self, work: _Work, handles: Sequence[Any]) -> list[Any]:
        new = super().changed(work, handles)
        for handle in handles if self._folder is not None else ():
            handle.args[0].unlink()
        return new

    def _kept(self, block: Any) -> Any:
        if self._folder is None:
            return block
        path = self._folder / uuid.uuid4().hex
        try:
            with path.open("wb") as file:
                pickle.dump(block, file, protocol=5)
        except OSError as error:
            raise BackendError(
                f"The rows cannot be kept in {self._folder} ({error.strerror}). Set TMPDIR to a "
                "folder with room for about 25 bytes a row and one more for each covariate, and "
                "for the columns used of a Dask DataFrame."
            ) from error
        return partial(_unpickled, path)


def _unpickled(path: Path) -> Any:
    with path.open("rb") as file:
        return pickle.load(file)


def _is_delayed(loader: Any) -> bool:
    return hasattr(type(loader), "__dask_graph__")


class OnDask(Runner):
    """Dask keeps the recipe of each block, and makes it again if its worker is lost."""

    def __init__(self, client: Any) -> None:
        check_releases(client)
        self._client = client
        self._cluster = Cluster.of(client)

    def held(self, parts: list[Any]) -> list[Any]:
        return list(self._client.persist(parts))

    def _results(self, work: _Work, tasks: Iterable[tuple], keep: bool) -> Iterator[Any]:
        waiting: deque[tuple[Any, Any]] = deque()

        def oldest() -> Any:
            future, tally = waiting.popleft()
            return (future, self._cluster.awaited(tally)) if keep else self._cluster.awaited(future)

        # As bytes, since Dask would search the arguments for tasks of its own.
        packed = pickle.dumps(work, protocol=5)
        for first, *arguments in tasks:
            if _is_delayed(first):
                first = self._client.compute(first)
            name = f"hte-frontier-{uuid.uuid4().hex}"
            future = self._client.submit(_run_packed, packed, first, *arguments, key=name)
            tally = self._client.submit(getattr, future, "tally", pure=False) if keep else None
            waiting.append((future, tally))
            if len(waiting) > _AHEAD * self._cluster.threads:
                yield oldest()
        while waiting:
            yield oldest()


def _run_packed(work: bytes, *arguments: Any) -> Any:
    return _run(pickle.loads(work), *arguments)


@contextmanager
def runner_for(in_memory: bool, n_jobs: int | None) -> Iterator[Runner]:
    """A table that is not in memory goes to the user's Dask client, if there is one."""
    with ExitStack() as stack:
        stack.enter_context(linear_algebra_on_one_thread())
        client = None if in_memory else _current_client()
        if client is not None:
            yield OnDask(client)
            return
        folder = None if in_memory else stack.enter_context(scratch_folder())
        yield Local(stack.enter_context(Workers(min(thread_count(n_jobs), _MOST_THREADS))), folder)


def _current_client() -> Any:
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return None
    try:
        return distributed.Client.current()
    except ValueError:
        return None
