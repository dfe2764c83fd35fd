"""Tasks on a Dask cluster, watched so that a failure ends the wait.

joblib's Dask backend never hears of a task that Dask itself fails, so we use only its client and
its settings.
"""

from __future__ import annotations

import asyncio
import concurrent.futures
import contextlib
import pkgutil
import time
import uuid
import warnings
from collections.abc import Callable, Generator, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

from ..errors import BackendError, HTEFrontierError, warn
from .version import VERSION

REMEDY = "Check that each worker has this release of hte-frontier, and enough memory."
_RELEASE = "hte_frontier.base.version:VERSION"
_TIMEOUTS = TimeoutError, asyncio.TimeoutError  # one class from Python 3.11

# In seconds.
_POLL_INTERVAL = 0.05  # between looks at the tasks' states, which the client holds
_SHORT_POLL_INTERVAL = 0.005  # the same for a pass over partitions, which may take no longer
_ROLL_CALL = 1.0  # between questions to the scheduler about its workers
_ANSWER = 5.0  # for one answer, after which we look at the tasks and ask again
_SILENCE = 60.0  # of the scheduler; one that is taking in a large study can be deaf for a while
_RESTART = 20.0  # for a worker to come back; Dask's nanny takes a few seconds
_REMINDER = 300.0  # between notices that there is no worker, since a batch queue can take hours
_JOBLIB_WAIT = 10  # joblib's default `wait_for_workers_timeout`; any other is the user's choice


def check_releases(client: Any) -> None:
    """Refuse a cluster on which a worker has another release, or none.

    The question is a function of the standard library, which any worker can unpickle. Each task
    asks again, for the workers that come later or are too busy to answer now.
    """
    with contextlib.suppress(*_TIMEOUTS):
        answers = client.run(
            pkgutil.resolve_name, _RELEASE, on_error="return", callback_timeout=_ANSWER
        )
        for address, answer in answers.items():
            if isinstance(answer, ImportError | AttributeError):
                raise _other_release(f"The worker at {address}", None)
            if isinstance(answer, str) and answer != VERSION:
                raise _other_release(f"The worker at {address}", answer)


def _other_release(worker: str, release: str | None) -> BackendError:
    has = f"hte-frontier {release}" if release else "no hte-frontier, or one that it cannot import"
    return BackendError(
        f"{worker} has {has}, and this process has {VERSION}. Install the same release on every "
        "worker, and start the workers again."
    )


def _entry() -> Callable[[str, bytes, Any], tuple[str | None, Any]]:
    """What a worker runs. It returns the worker's release and, if that is ours, the result.

    A worker that cannot unpickle a task may exit without a word. So the work travels as bytes, and
    this function, being local, is pickled whole and needs nothing of ours.
    """
    release_name = _RELEASE

    def refit(release: str, work: bytes, task: Any) -> tuple[str | None, Any]:
        import pickle
        import pkgutil

        try:
            installed = pkgutil.resolve_name(release_name)
        except (ImportError, AttributeError):
            installed = None
        return installed, pickle.loads(work)(task) if installed == release else None

    return refit


class _Done(NamedTuple):
    """A task that has ended. Its result may be anything, and None too."""

    result: Any


class Cluster:
    """The cluster behind joblib's Dask backend. Messages call a task by the `noun`."""

    @classmethod
    def of(cls, client: Any) -> Cluster:
        """A client's cluster without joblib, for tasks that are only `awaited`."""
        return cls(SimpleNamespace(client=client, wait_for_workers_timeout=_JOBLIB_WAIT), "task")

    def __init__(self, backend: Any, noun: str = "refit") -> None:
        self._backend = backend
        self._client = backend.client
        self._noun = noun
        asked = backend.wait_for_workers_timeout
        self._patience = None if asked == _JOBLIB_WAIT else asked or None
        self._last_answer = self._last_with_workers = time.monotonic()
        self._last_question = self._last_reminder = -float("inf")
        self._had_workers = False
        self.threads = 0
        self._watch()

    def results(
        self, work: Callable[[Any], Any], tasks: Sequence[Any]
    ) -> Generator[tuple[int, Any], None, None]:
        """Each task's place and result, as it ends. Closing the generator drops the others."""
        check_releases(self._client)
        futures = self._submitted(work, tasks)
        waiting = dict(enumerate(futures))
        try:
            with self._backend.retrieval_context():  # frees our thread, if it is a worker's
                while waiting:
                    for place, future in list(waiting.items()):
                        done = self._done(future)
                        if done is not None:
                            del waiting[place]
                            yield place, _from_our_release(done)
                    if waiting:
                        self._watch()
                        time.sleep(_POLL_INTERVAL)
        finally:
            for future in futures:
                future.release()

    def _submitted(self, work: Callable[[Any], Any], tasks: Sequence[Any]) -> list[Any]:
        """The work is sent once, as a task's argument. Scattered data would be lost with the worker
        that holds it, but the scheduler keeps arguments, and can hand them out again."""
        import cloudpickle

        client = self._client
        options = self._backend.submit_kwargs
        run = uuid.uuid4().hex
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            sent = client.submit(bytes, cloudpickle.dumps(work), key=f"as_given-{run}", **options)
        return [
            client.submit(_entry(), VERSION, sent, task, key=f"refit-{run}-{place}", **options)
            for place, task in enumerate(tasks)
        ]

    def awaited(self, future: Any) -> Any:
        """The result of any task of the client's."""
        while True:
            done = self._done(future)
            if done is not None:
                return done.result
            self._watch()
            time.sleep(_SHORT_POLL_INTERVAL)

    def _done(self, future: Any) -> _Done | None:
        """None if the task's result is still to come."""
        if future.status in ("pending", "lost"):  # Dask runs a lost task again
            return None
        try:
            if future.status == "cancelled":
                raise concurrent.futures.CancelledError
            if future.status == "error":
                raise _failure(future.exception(timeout=_ANSWER), self._noun)
            return _Done(future.result(timeout=_ANSWER))
        except _TIMEOUTS:
            return None
        except (asyncio.CancelledError, concurrent.futures.CancelledError) as error:
            self._check_connection()
            raise BackendError(
                f"Dask cancelled a {self._noun}, as it does when asked to, or when the cluster is "
                "restarted or its scheduler is lost. See the scheduler's log, and run again."
            ) from error

    def _check_connection(self) -> None:
        if self._client.status != "running":
            raise _no_scheduler("The connection to Dask's scheduler is lost.")

    def _watch(self) -> None:
        """Fail if the scheduler has gone, or if no worker is to be expected."""
        self._check_connection()
        if time.monotonic() - self._last_question < _ROLL_CALL:
            return
        try:
            self.threads = sum(self._client.nthreads(callback_timeout=_ANSWER).values())
        except (*_TIMEOUTS, OSError) as error:
            if time.monotonic() - self._last_answer > _SILENCE:
                raise _no_scheduler(
                    f"Dask's scheduler has not answered for {_SILENCE:g} seconds."
                ) from error
            return
        finally:
            self._last_question = time.monotonic()
        self._last_answer = self._last_question
        if self.threads:
            self._last_with_workers = self._last_question
            self._had_workers = True
        else:
            self._await_workers(self._last_question)

    def _await_workers(self, now: float) -> None:
        """First workers may be in a queue, and so may those that a cluster's manager has asked for.
        Otherwise nothing suggests that lost workers will be replaced."""
        expected = not self._had_workers or getattr(self._client.cluster, "requested", None)
        patience = self._patience or (None if expected else _RESTART)
        state = "has lost all its workers" if self._had_workers else "has no worker yet"
        if patience is not None and now - self._last_with_workers > patience:
            raise BackendError(
                f"The cluster {state}, and none came in {patience:g} seconds. See the workers' "
                f"logs. {REMEDY} In Python, joblib.parallel_config's `wait_for_workers_timeout` "
                "sets the wait."
            )
        if now - self._last_reminder > _REMINDER:
            self._last_reminder = now
            warn(
                f"The cluster {state}. The {self._noun}s wait for one to join the scheduler at "
                f"{self._client.scheduler.address}. Ctrl-C stops the run.",
                keep=False,
            )


def _from_our_release(refit: _Done) -> Any:
    """What a refit found, if its worker has our release: see `_entry`."""
    release, found = refit.result
    if release != VERSION:
        raise _other_release("A worker", release)
    return found


def _no_scheduler(cause: str) -> BackendError:
    return BackendError(f"{cause} Check that it is running and can be reached, and run again.")


def _failure(error: BaseException, noun: str) -> BaseException:
    """Errors of this package pass. Any other is the cluster's, even a lack of memory."""
    if isinstance(error, HTEFrontierError):
        return error
    failure = BackendError(f"A {noun} failed on Dask ({type(error).__name__}: {error}). {REMEDY}")
    failure.__cause__ = error
    return failure
