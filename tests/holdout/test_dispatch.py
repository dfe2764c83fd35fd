"""Refits on joblib's backends. Every cluster here is our own, on this machine."""

import os
import signal
import socket
import subprocess
import sys
import threading
import time

import joblib
import pytest

import hte_frontier as hf
from hte_frontier.holdout import refits as dispatch
from tests.helpers import dumps

REFITS = {"cate": "lightgbm", "n_trees": 32, "tree_depths": (), "repeats": 4, "stability": 4}
# Dask leaves sockets for the collector, and uses what other libraries deprecate.
pytestmark = pytest.mark.filterwarnings(
    "ignore::ResourceWarning", "ignore::DeprecationWarning:distributed"
)


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed", reason="Dask is not installed")
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(**settings, host="127.0.0.1", silence_logs=50) as cluster,
        distributed.Client(cluster) as own,
    ):
        yield own


@pytest.fixture(scope="module")
def serial(trial, quick):
    return dumps(quick(trial, **REFITS))


def tasks_run(client):
    """How many tasks of each name the scheduler has seen end well."""
    counts = client.run_on_scheduler(
        lambda dask_scheduler: {
            name: prefix.state_counts["memory"]
            for name, prefix in dask_scheduler.task_prefixes.items()
        }
    )
    sent = sum(count for name, count in counts.items() if "as_given" in name)
    return sent, sum(counts.values()) - sent


def test_a_cluster_gives_the_serial_result_and_gets_the_data_once(trial, quick, client, serial):
    with joblib.parallel_config(backend="dask"):
        assert dumps(quick(trial, **REFITS)) == serial
    assert tasks_run(client) == (2, 8)  # the study once for each kind of refit


def test_a_killed_worker_costs_only_its_own_refit(trial, quick, client, serial):
    """The victim is the first worker to hold the data, as soon as it has."""
    pids, killed, before = client.run(os.getpid), [], tasks_run(client)[1]

    def kill():
        deadline = time.monotonic() + 120
        while not killed and time.monotonic() < deadline:
            for address, keys in client.has_what().items():
                if not killed and any("as_given" in str(key) for key in keys):
                    os.kill(pids[address], getattr(signal, "SIGKILL", signal.SIGTERM))
                    killed.append(pids[address])

    killer = threading.Thread(target=kill)
    killer.start()
    with joblib.parallel_config(backend="dask"):
        assert dumps(quick(trial, **REFITS)) == serial
    killer.join()
    client.wait_for_workers(2)
    assert killed and killed[0] not in client.run(os.getpid).values()
    assert tasks_run(client)[1] - before in (8, 9)


@pytest.mark.usefixtures("no_images")
def test_the_command_line_takes_a_scheduler(trial, cli, client, tmp_path):
    trial.to_csv(file := tmp_path / "a.csv", index=False)
    flags = "--outcome Y --treatment W --covariates age,has_child --cate lightgbm --effort 0.01"
    run = "run", file, *flags.split(), "--no-scan", "--out", tmp_path / "out"
    there, before = ("--scheduler", client.scheduler.address), tasks_run(client)[1]
    status, summary, said = cli(*run, "--repeats", 2, *there)
    assert (status, summary) == cli(*run, "--repeats", 2)[:2], said
    assert status == 0 and tasks_run(client)[1] - before == 2
    status, _, said = cli(*run, *there)
    assert status == 2 and "Only --repeats and --stability" in said


def test_no_scheduler_or_no_dask_is_an_error_with_a_remedy(cli, monkeypatch, tmp_path):
    dask = pytest.importorskip("dask", reason="Dask is not installed")
    flags = "--outcome Y --treatment W --covariates a --repeats 2 --out"
    run = ["run", "a.csv", *flags.split()]
    with socket.socket() as mute, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        mute.bind(("127.0.0.1", 0))  # ours, and not listening
        run += [tmp_path, "--scheduler", f"tcp://127.0.0.1:{mute.getsockname()[1]}"]
        status, _, said = cli(*run)
        assert status == 2 and "dask scheduler" in said
        monkeypatch.setitem(sys.modules, "distributed", None)
        status, _, said = cli(*run)
        assert status == 2 and "pip install" in said


def test_other_backends_work_and_a_refits_error_comes_back(trial, quick, serial):
    with joblib.parallel_config(backend="threading", n_jobs=2):
        assert dumps(quick(trial, **REFITS)) == serial
        with pytest.raises(hf.InputError, match="Checking stability failed on a part of the rows"):
            rare = trial.assign(rare=(trial.index == trial.index[0]) * 1)
            quick(rare, **REFITS | {"repeats": 0}, train=trial.index % 3 < 2, covariates=["rare"])


class AllAtOnce(joblib.parallel.ThreadingBackend):
    """Like some backends of other packages, it gives no result before it has all."""

    supports_return_generator = False


def test_every_backend_gives_the_serial_result(trial, quick):
    """The refits of "multiprocessing" run on loky, which is thereby tested too."""
    small = REFITS | {"n_trees": 16, "stability": 0, "repeats": 3, "covariates": ["age", "region"]}
    serial = dumps(quick(trial[:500], **small))
    for backend in ("sequential", AllAtOnce(nesting_level=0), "multiprocessing"):
        with joblib.parallel_config(backend=backend, n_jobs=2):
            assert dumps(quick(trial[:500], **small)) == serial


def test_starting_r_leaves_new_processes_their_own_libraries(r_package):
    r_package("base")
    code = "import os, r_bridge; a = os.environ.get('LD_LIBRARY_PATH'); r_bridge.require('base')"
    code += "; assert os.environ.get('LD_LIBRARY_PATH') == a"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_worker_of_another_release_is_refused():
    with pytest.raises(hf.BackendError, match="same release"):
        dispatch._run(dispatch._RefitJob(print, None, None, "0.0"), 0)
