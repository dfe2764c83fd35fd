"""The package works once installed."""

import os
import re
import shutil
import site
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


def test_the_demo_runs_from_a_wheel_built_from_a_git_url(tmp_path):
    """With no R in reach, and a smaller fit. Dependencies alone come from this environment."""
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
    run(
        *pip,
        "install",
        "--no-compile",
        "--no-deps",
        "--no-index",
        "--target",
        target,
        *tmp_path.glob("*.whl"),
    )
    paths = os.pathsep.join([str(target), *site.getsitepackages()])
    env = os.environ | {"PYTHONPATH": paths, "PATH": "", "R_HOME": str(tmp_path)}
    # -S skips the .pth file through which the checkout is installed here.
    start = (
        "from hte_frontier.forests import econml_forest as forest; import runpy\n"
        "from hte_frontier import analyze; analyze.__kwdefaults__['tree_depths'] = (2,)\n"
        "from hte_frontier.search import strategy; strategy._WORK /= 100\n"
        "forest._FEWEST_TREES = forest._MOST_TREES = 80; forest._LEAVES = (70,)\n"
        f"runpy.run_path({str(target / 'bin' / 'hte-frontier')!r}, run_name='__main__')"
    )
    done = run(sys.executable, "-S", "-c", start, "demo", env=env)
    assert "T2" in done.stdout and not re.search("Warning(?!: In the test of)", done.stderr)
    assert done.stderr.count("Compiling") == 1
    assert (tmp_path / "out/legislators/report.html").stat().st_size > 50_000
    assert (target / "r_bridge/bridge.R").exists() and (
        target / "r_bridge/htefrontier/R/fit.R"
    ).exists()
