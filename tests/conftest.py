import contextlib
import gc
import io
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest
import typer.main
from hypothesis import settings

import hte_frontier as hf
from hte_frontier.cli.commands import app, main
from tests import thrift, warm

os.environ.setdefault("MPLBACKEND", "Agg")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


def pytest_sessionstart(session):
    """Compile the kernels once, before the workers start and would each do so."""
    if getattr(session.config.option, "numprocesses", None):
        data = hf.simulate.discrete(n=50)
        hf.find_frontier(data[["A", "B"]], data.tau, effort=0.01)
        hf.policy_tree(data[["A", "B"]], data.tau)
        hf.scan(hf.simulate.discrete(n=200), outcome="Y", treatment="W", covariates=["A", "B"])


def pytest_collection_finish():
    """The libraries' objects live to the end, so the collector need not walk them."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="module", autouse=True)
def own_library_path():
    """A test that starts R through rpy2 itself would pass R's folders on to later processes."""
    with pytest.MonkeyPatch.context() as patcher:
        patcher.setenv("LD_LIBRARY_PATH", os.environ.get("LD_LIBRARY_PATH", ""))
        yield


@pytest.fixture(scope="session")
def data_file():
    """Path of one of the real experiments; skips unless HTE_FRONTIER_DATA holds it."""

    def find(name):
        path = Path(os.environ.get("HTE_FRONTIER_DATA", "")) / name
        if "HTE_FRONTIER_DATA" not in os.environ or not path.is_file():
            pytest.skip(f"{name} is not in the folder named by HTE_FRONTIER_DATA")
        return path.resolve()

    return find


@pytest.fixture(scope="session")
def rscript(tmp_path_factory):
    """Runs R code with the given packages attached and returns its output; skips without them."""

    def run(code, packages=(), args=()):
        if shutil.which("Rscript") is None:
            pytest.skip("R is not installed")
        script = tmp_path_factory.mktemp("r") / "script.R"
        attach = "".join(
            f"if (!suppressMessages(require({name}, quietly = TRUE))) quit(status = 77)\n"
            for name in packages
        )
        script.write_text(attach + code, encoding="utf-8")
        done = subprocess.run(
            ["Rscript", script, *args], capture_output=True, encoding="utf-8", check=False
        )
        if done.returncode == 77:
            pytest.skip(f"R lacks one of these packages: {', '.join(packages)}")
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


@pytest.fixture(scope="session")
def trial():
    """A simulated study. Tests must not change it."""
    return hf.simulate.trial(n=2000, seed=1)


@pytest.fixture(scope="session")
def quick():
    """`analyze` on a table like `trial`, with a small forest and search, and no scan."""

    def analyze(data, **options):
        covariates = ["age", "female", "has_child", "region", "schooling", "income"]
        roles = {"outcome": "Y", "treatment": "W", "covariates": covariates}
        forest = {} if {"ite", "cate"} & set(options) else {"n_trees": 40, "min_leaf": 10}
        small = {"effort": 0.02, "tree_depths": (2,), "scan": False, **forest}
        return hf.analyze(data, **roles | small | options)

    return analyze


@pytest.fixture(scope="session")
def result(trial, quick):
    return quick(trial, stability=2, repeats=2, scan=True)


@pytest.fixture(scope="session")
def saved(result, tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    result.save(folder)
    return folder


@pytest.fixture
def no_images(monkeypatch):
    thrift.blank_images(monkeypatch.setattr)


@pytest.fixture(scope="session")
def warm_command():
    """The path of an `hte-frontier` for other programs to call; see `warm`."""
    if not hasattr(os, "fork"):
        pytest.skip("needs a POSIX system")
    with tempfile.TemporaryDirectory() as folder:  # pytest's own paths are too long for a socket
        path, address = Path(folder, "hte-frontier"), f"{folder}/socket"
        call = shlex.join([sys.executable, "-S", warm.__file__, "call", address])
        path.write_text(f'#!/bin/sh\nexec {call} "$@"\n')
        path.chmod(0o755)
        serve = [sys.executable, "-m", "tests.warm", "serve", address]
        with subprocess.Popen(
            serve, cwd=Path(__file__).parents[1], stdout=subprocess.PIPE
        ) as server:
            try:
                assert server.stdout.readline() == b"ready\n"
                yield path
            finally:
                server.terminate()


@pytest.fixture
def cli(monkeypatch, capsys):
    """Runs the command in this process; returns its status, output and errors."""

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["hte-frontier", *map(str, arguments)])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code, *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def r_package(rscript):
    """Skips unless rpy2 and the R package are installed."""

    def require(name):
        pytest.importorskip("rpy2", reason="rpy2 is not installed")
        rscript("", [name])

    return require


@pytest.fixture(scope="session")
def command():
    """Runs a command that must succeed, in this process, and returns its output."""
    parser = typer.main.get_command(app)

    def run(*arguments):
        printed = io.StringIO()
        with contextlib.redirect_stdout(printed), pytest.MonkeyPatch.context() as patcher:
            thrift.blank_images(patcher.setattr)
            parser.main(list(map(str, arguments)), standalone_mode=False)
        return printed.getvalue()

    return run
