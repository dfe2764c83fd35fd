import os
import shutil
import subprocess
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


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
