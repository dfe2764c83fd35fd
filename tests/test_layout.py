"""Imports follow the one-way flow, and the package works once installed."""

import ast
import os
import shutil
import site
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
BASE = {"errors", "checks", "frames", "progress", "workers", "compiling", "options"}
MAY_IMPORT = {
    "rules": BASE,
    "search": BASE | {"rules"},
    "inference": BASE,
    "cate": BASE | {"rules", "inference", "splitting", "level_sets", "r_calls"},
    "baselines": BASE | {"rules", "search", "effects", "r_calls"},
    "io": BASE | {"rules", "frontier", "result", "shortlist"},
    "report": BASE | {"rules", "frontier", "result", "io", "inference", "attrition"},
}


def imported(path):
    """The first part of each module that a file imports, after `hte_frontier.` if it is ours."""
    package = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (tuple(alias.name.split(".")) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            start = package[: len(package) - node.level + 1] if node.level else ()
            module = (*start, *filter(None, (node.module or "").split(".")))
            yield from ((*module, alias.name) for alias in node.names)


def ours(paths):
    return {
        name[1]
        for path in paths
        for name in imported(path)
        if name[0] == "hte_frontier" and name[1:]
    }


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_a_layer_imports_only_what_lies_before_it(layer):
    assert (
        set() < ours((ROOT / "hte_frontier" / layer).rglob("*.py")) <= MAY_IMPORT[layer] | {layer}
    )


def test_the_training_stages_cannot_reach_the_tests_or_the_pipeline():
    stages = [
        ROOT / "hte_frontier" / f"{name}.py"
        for name in ("training", "selection", "shortlist", "discovery")
    ]
    assert not ours(stages) & {"held_out", "evaluation", "pipeline", "resampling", "result"}


def test_only_the_bridge_touches_r_and_it_knows_nothing_of_us():
    assert not ours((ROOT / "r_bridge").glob("*.py"))
    assert not any(
        name[0] == "rpy2"
        for path in (ROOT / "hte_frontier").rglob("*.py")
        for name in imported(path)
    )


def test_the_demo_runs_from_a_wheel_built_from_a_git_url(tmp_path):
    """With no R in reach. Dependencies come from this environment; the package does not."""
    if shutil.which("git") is None:
        pytest.skip("git is not installed")

    def run(*command, cwd=tmp_path, env=None):
        done = subprocess.run(
            command, cwd=cwd, env=env, capture_output=True, text=True, check=False
        )
        assert done.returncode == 0, done.stderr
        return done

    source, target = tmp_path / "source", tmp_path / "site"
    shutil.copytree(
        ROOT,
        source,
        ignore=shutil.ignore_patterns(".*", "__pycache__", "out", "build", "*.egg-info"),
    )
    run("git", "init", "-q", cwd=source)
    run("git", "add", ".", cwd=source)
    run(
        "git",
        "-c",
        "user.name=test",
        "-c",
        "user.email=test@example.invalid",
        "commit",
        "-qm",
        "Copy",
        cwd=source,
    )
    pip = [sys.executable, "-m", "pip"]
    run(*pip, "wheel", "--no-deps", "--no-build-isolation", "--no-index", f"git+{source.as_uri()}")
    run(*pip, "install", "--no-deps", "--no-index", "--target", target, *tmp_path.glob("*.whl"))
    paths = os.pathsep.join([str(target), *site.getsitepackages()])
    env = os.environ | {"PYTHONPATH": paths, "PATH": "", "R_HOME": str(tmp_path)}
    # -S skips the .pth file through which the checkout is installed here.
    done = run(sys.executable, "-S", target / "bin" / "hte-frontier", "demo", env=env)
    assert "T2" in done.stdout and "Warning" not in done.stderr
    assert done.stderr.count("Compiling") == 1
    assert (tmp_path / "out/legislators/report.html").stat().st_size > 50_000
    assert (target / "r_bridge/bridge.R").exists() and (
        target / "r_bridge/htefrontier/R/fit.R"
    ).exists()
