"""Refits through joblib: here, one after another, or on whatever backend the user has set."""

from __future__ import annotations

import time
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import joblib
from threadpoolctl import threadpool_limits

from ..base import progress
from ..base.dask_tasks import REMEDY, Cluster
from ..base.options import Plan
from ..base.version import VERSION
from ..errors import BackendError, InputError, library, recording, warn
from ..models.batches import FASTER, announce, unannounced
from ..study.study import Study

_Task = TypeVar("_Task")
_Found = TypeVar("_Found")
_HERE = "sequential"


@dataclass(frozen=True)
class _Work:
    refit: Callable[[Study, Plan, Any], Any]
    study: Study
    plan: Plan
    version: str = VERSION


def run_refits(
    title: str,
    refit: Callable[[Study, Plan, _Task], _Found],
    study: Study,
    plan: Plan,
    tasks: Sequence[_Task],
) -> list[_Found]:
    """`refit` for each task, in order. A task is a few numbers that fix all of its draws, so a
    result does not depend on where it ran, or on how often."""
    if plan.search.fair_to is None:  # of the user's table, only the names are needed
        study = replace(study, table=study.table.iloc[:0].copy())
    with library(f"{title} through joblib", REMEDY), progress.stage(title) as advance:
        backend, places = _backend(plan)
        if backend is not _HERE and plan.search.n_jobs is None:
            plan = replace(plan, search=replace(plan.search, n_jobs=1))
        work = partial(_run, _Work(refit, replace(study, response=None), plan))
        # A new worker's first refit also loads the libraries, so it says nothing of the pace.
        found, timestamps, first = {}, [time.monotonic()], 0 if backend is _HERE else places
        try:
            with (
                threadpool_limits(1, "blas"),
                closing(_results(backend, places, work, tasks)) as results,
            ):
                for place, result in results:
                    found[place] = result
                    advance(len(found) / len(tasks))
                    timestamps.append(time.monotonic())
                    if len(found) == first + places < len(tasks):
                        seconds = (timestamps[-1] - timestamps[first]) * len(tasks) / places
                        announce(title, seconds, FASTER * (plan.analysis.cate != "lightgbm"))
        except InputError as error:
            raise InputError(f"{title} failed on a part of the rows. {error}") from error
    return [found[place] for place in range(len(tasks))]


def _backend(plan: Plan) -> tuple[Any, int]:
    """The backend to use, and how many refits it can run at once."""
    backend, _ = joblib.parallel.get_active_backend()
    on_cluster = hasattr(backend, "client")
    if not on_cluster and joblib.effective_n_jobs(None) == 1:
        return _HERE, 1
    if plan.analysis.cate == "grf":
        warn("R runs in this process only, so grf's refits run here, in turn.", keep=False)
        return _HERE, 1
    if on_cluster:
        cluster = Cluster(backend)
        return cluster, max(cluster.threads, 1)
    if type(backend) is joblib.parallel.BACKENDS.get("multiprocessing"):
        warn(
            'The refits run on as many processes of joblib\'s "loky" backend, since '
            '"multiprocessing" waits for ever if a process dies. The result is the same.',
            keep=False,
        )
        backend = "loky"
    return backend, joblib.effective_n_jobs(None)


def _results(
    backend: Any, places: int, work: Callable[[Any], Any], tasks: Sequence[Any]
) -> Generator[tuple[int, Any], None, None]:
    """Each task's place and result, as soon as the backend will give them."""
    if isinstance(backend, Cluster):
        yield from backend.results(work, tasks)
        return
    one_by_one = isinstance(backend, str) or backend.supports_return_generator
    parallel = joblib.Parallel(
        places,
        backend,
        return_as="generator" if one_by_one else "list",
        batch_size=1,
        pre_dispatch="all",
        max_nbytes=None,
    )
    yield from enumerate(parallel(joblib.delayed(work)(task) for task in tasks))


def _run(work: _Work, task: Any) -> Any:
    """A refit's progress bars and warnings would only repeat the run's. On one thread, the linear
    algebra adds up in the same order everywhere."""
    if work.version != VERSION:
        raise BackendError(
            f"A worker has hte-frontier {VERSION}, and this process {work.version}. Install the "
            "same release on both."
        )
    with progress.showing(None), recording(muted=True), unannounced(), threadpool_limits(1, "blas"):
        return work.refit(work.study, work.plan, task)
