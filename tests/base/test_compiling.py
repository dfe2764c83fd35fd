"""A kernel runs whatever has become of its cache, and never as an earlier release compiled it."""

import importlib.util
import resource
import sys

import numba
import pytest
from numba.core import event

from hte_frontier.base import compiling

HELPERS = """
from typing import NamedTuple
from hte_frontier.base.compiling import kernel
FACTOR = {factor}
Pair = NamedTuple("Pair", [(name, int) for name in {fields!r}])
@kernel
def shifted(x):
    return x + {shift}
"""
KERNELS = """
from hte_frontier.base.compiling import kernel
from helpers import FACTOR, Pair, shifted
@kernel
def times(x):
    return shifted(x) * FACTOR + Pair(0, 100).a + {own}
"""
RELEASE = {"factor": 3, "shift": 0, "fields": "ab", "own": 0}


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """The kernel of a file of ours, as a new process would get it."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(compiling, "_said", set())
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def load(**changes):
        for name, template in (("helpers", HELPERS), ("kernels", KERNELS)):
            file, source = tmp_path / f"{name}.py", template.format(**RELEASE | changes)
            if not file.exists() or file.read_text() != source:
                file.write_text(source)
            spec = importlib.util.spec_from_file_location(name, file)
            module = importlib.util.module_from_spec(spec)
            monkeypatch.setitem(sys.modules, name, module)
            spec.loader.exec_module(module)
        return module.times

    return load


def compiles(times):
    with event.install_recorder("numba:compile") as recorder:
        assert times(2) == 6
    return bool(recorder.buffer)


def test_a_second_run_compiles_nothing(fresh):
    assert [compiles(fresh()) for _ in range(2)] == [True, False]


@pytest.mark.parametrize(
    ("change", "right"),
    [({"factor": 4}, 8), ({"shift": 1}, 9), ({"fields": "ba"}, 106), ({"own": 1}, 7)],
)
def test_no_code_outlives_an_upgrade(fresh, change, right):
    assert (fresh()(2), fresh(**change)(2)) == (6, right)


@pytest.mark.parametrize("ending", ["nbi", "nbc"])
@pytest.mark.parametrize("kept", [0, 0.5, None], ids=["empty", "cut", "zeros"])
def test_a_damaged_cache_is_written_anew_by_the_next_run(fresh, tmp_path, ending, kept):
    fresh()(2)
    [file] = tmp_path.rglob(f"*.{ending}")
    content = file.read_bytes()
    file.write_bytes(bytes(len(content)) if kept is None else content[: int(kept * len(content))])
    assert [compiles(fresh()) for _ in range(3)] == [True, True, False]


def test_an_index_that_cannot_be_opened_is_passed_over_with_one_notice(fresh, tmp_path, capsys):
    fresh()(2)
    [index] = tmp_path.rglob("*.nbi")
    index.unlink()
    index.mkdir()
    assert (fresh()(2), fresh()(0.5)) == (6, 1.5)
    assert capsys.readouterr().err.count("NUMBA_CACHE_DIR") == 1


def test_a_write_that_fails_halfway_leaves_nothing(fresh, tmp_path):
    times, limits = fresh(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (4_000, limits[1]))  # room for the index alone
    try:
        answer = times(2)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert answer == 6 and not list(tmp_path.rglob("*.nb?"))
