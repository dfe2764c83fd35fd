"""Every way in which a cluster fails ends the wait. Each cluster is our own, in this process."""

import contextlib
import operator
import threading
import time
from functools import partial

import joblib
import pytest

import hte_frontier as hf
from hte_frontier.base import dask_tasks, version

distributed = pytest.importorskip("distributed", reason="Dask is not installed")
# Dask leaves sockets for the collector, and uses what other libraries deprecate.
pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::DeprecationWarning:distributed"
)


@pytest.fixture(autouse=True)
def brisk(monkeypatch):
    """Short waits, and an end to any test that would wait for ever."""
    monkeypatch.setattr(dask_tasks, "_ROLL_CALL", 0.05)
    monkeypatch.setattr(dask_tasks, "_RESTART", 0.3)
    watch, deadline = dask_tasks.Cluster._watch, time.monotonic() + 300

    def bounded(cluster):
        assert time.monotonic() < deadline, "the wait did not end"
        watch(cluster)

    monkeypatch.setattr(dask_tasks.Cluster, "_watch", bounded)


@contextlib.contextmanager
def cluster_of(n_workers, **settings):
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(
            n_workers=n_workers, threads_per_worker=1, processes=False, silence_logs=50, **local
        ) as cluster,
        distributed.Client(cluster.scheduler_address, timeout=10) as client,
        joblib.parallel_config(backend="dask", **settings),
    ):
        yield cluster, client


def results(work, tasks):
    backend, _ = joblib.parallel.get_active_backend()
    return dict(dask_tasks.Cluster(backend).results(work, tasks))


def once_waiting(monkeypatch, action):
    """Do this when the tasks have been sent and are first waited for."""
    look, undone = dask_tasks.Cluster._done, [action]

    def first(cluster, future):
        if undone:
            undone.pop()(future)
        return look(cluster, future)

    monkeypatch.setattr(dask_tasks.Cluster, "_done", first)


class Unreadable:
    def __reduce__(self):
        return int, ("no number",)


def raising(error):
    raise error


def test_a_task_that_fails_in_any_way_is_a_backend_error_and_ours_come_back():
    with cluster_of(1):
        for work, task, cause in [
            (partial(operator.is_, Unreadable()), 0, "no number"),
            (raising, MemoryError(), "MemoryError"),
            (raising, TimeoutError("late"), "late"),
        ]:
            with pytest.raises(hf.BackendError, match=cause):
                results(work, [task])
        with pytest.raises(hf.InputError, match="too few"):
            results(raising, [hf.InputError("too few")])
        assert results(operator.not_, [1, 0]) == {0: False, 1: True}


@pytest.mark.parametrize("late", [False, True], ids=["at first", "joining later"])
@pytest.mark.parametrize("release", ["0.0.9", None])
def test_a_worker_with_another_release_or_none_is_named(monkeypatch, release, late):
    monkeypatch.setattr(version, "VERSION", release)
    if release is None:
        monkeypatch.setattr(dask_tasks, "_RELEASE", "a_package_that_is_absent:VERSION")
    with cluster_of(int(not late)) as (cluster, _):
        once_waiting(monkeypatch, lambda _: cluster.scale(1))
        with pytest.raises(hf.BackendError, match=f"{release or 'no hte'}.*same release") as caught:
            results(abs, [1])
    assert ("127.0.0.1" in str(caught.value)) != late


def test_a_cancelled_task_is_a_backend_error(monkeypatch):
    once_waiting(monkeypatch, lambda future: future.cancel())
    with cluster_of(0), pytest.raises(hf.BackendError, match="cancelled"):
        results(abs, [1, 2])


def test_a_scheduler_that_goes_away_is_a_backend_error(monkeypatch):
    with cluster_of(0) as (cluster, _):
        cluster.scheduler_comm.timeout = 0.1  # or its own closing would seek the scheduler for long
        once_waiting(monkeypatch, lambda _: cluster.sync(cluster.scheduler.close))
        with pytest.raises(hf.BackendError, match="scheduler"):
            results(abs, [1])


def test_a_silent_scheduler_is_a_backend_error(monkeypatch):
    monkeypatch.setattr(dask_tasks, "_SILENCE", 0.2)
    with cluster_of(0) as (_, client):
        monkeypatch.setattr(client, "nthreads", lambda **_: raising(TimeoutError()))
        with pytest.raises(hf.BackendError, match="has not answered"):
            results(abs, [1])


def test_first_workers_are_waited_for_unless_the_user_sets_a_limit(monkeypatch):
    with cluster_of(0, wait_for_workers_timeout=0.2), pytest.raises(hf.BackendError, match="0.2 s"):
        results(abs, [1])
    with cluster_of(0) as (cluster, _), pytest.warns(hf.HTEFrontierWarning, match="no worker yet"):
        slow = threading.Timer(3 * dask_tasks._RESTART, cluster.scale, [1])
        once_waiting(monkeypatch, lambda _: slow.start())
        assert results(abs, [-1, -2]) == {0: 1, 1: 2}


def test_the_loss_of_every_worker_is_a_backend_error(monkeypatch):
    with cluster_of(1, resources={"that no worker has": 1}) as (cluster, _):
        once_waiting(monkeypatch, lambda _: cluster.scale(0))
        with pytest.raises(hf.BackendError, match="lost all its workers"):
            results(abs, [1])
