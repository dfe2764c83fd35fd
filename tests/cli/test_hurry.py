"""What makes a command quick changes none of its output."""

import platform
import subprocess
import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import hte_frontier as hf
from hte_frontier.base import assistants
from hte_frontier.files import reading, settings
from hte_frontier.results import drawing
from hte_frontier.results.drawing import Drawings
from hte_frontier.results.report import fonts, rendering


@pytest.fixture(scope="module")
def scanned(trial):
    return hf.scan(trial, outcome="Y", treatment="W", covariates=["age", "has_child"])._scanned


def test_an_assistant_draws_the_same_bytes_and_a_dead_one_costs_nothing(scanned, monkeypatch):
    here = Drawings(scanned).finished()
    assert b"/FontFile2" in here["finding"]["pdf"]  # a TrueType font, as journals ask
    with assistants.started(2, "hte_frontier.results.drawing:warm_up"):
        with monkeypatch.context() as patch:
            patch.delattr("hte_frontier.results.report.figures.render_figure")
            assert Drawings(scanned).finished() == here
        assistants.at_hand()[0].stop()
        assert Drawings(scanned).finished() == here


@pytest.mark.parametrize("family", ["DejaVu Sans", "STIXGeneral"])
def test_a_font_that_was_read_once_gives_each_pdf_its_own_letters(family, monkeypatch):
    def pdf(words):
        images = rendering.render(lambda ax: ax.set_title(words, family=family), ["pdf"], (2, 1))
        return images["pdf"]

    monkeypatch.setattr(fonts, "_fonts", {})
    fresh = pdf("âge ≥ 18")
    assert pdf("other") != fresh == pdf("âge ≥ 18")


def test_figures_that_were_drawn_ahead_are_the_same(trial, monkeypatch):
    roles = {"outcome": "Y", "treatment": "W", "covariates": ["age", "has_child"], "level": 0.8}
    roles |= {"cate": "lightgbm", "effort": 0.01, "tree_depths": (2,), "labels": {"age": "Years"}}
    other = hf.analyze(trial[:700], **roles)._record
    with assistants.started(1, "hte_frontier.results.drawing:warm_up"):
        record = hf.analyze(trial[:900], **roles)._record
        Drawings(record).finished()
    monkeypatch.setattr(drawing, "_drawn", lambda *_: drawing._Drawn({}, []))
    ahead, unrelated = Drawings(record).finished(), Drawings(other).finished()
    monkeypatch.undo()
    drawing._ahead.set(None)
    assert ahead == Drawings(record).finished() and len(ahead) == 8
    assert not any(unrelated.values())


def test_the_fast_forests_command_leaves_scikit_learn_unloaded_but_loadable(trial, tmp_path):
    trial[:900].to_csv(tmp_path / "trial.csv")
    code = (
        "import atexit, sys, hte_frontier as hf; from hte_frontier.cli import main; "
        "atexit.register(lambda: print(bool({'sklearn', 'scipy.optimize'} & {*sys.modules}), "
        "__import__('sklearn').__name__)); hf.Result.save = lambda *_: None; main()"
    )
    flags = "--outcome=Y --treatment=W --covariates=age,region --cate=lightgbm --effort=0.01"
    command = [sys.executable, "-c", code, "run", "trial.csv", "--out=out", "--n-jobs=1"]
    done = subprocess.run(
        [*command, *flags.split()], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert done.stdout.split()[-2:] == [str(platform.machine() == "aarch64"), "sklearn"]


def test_a_scan_loads_no_library_that_it_does_not_use():
    code = (
        "import sys, hte_frontier as hf; data = hf.simulate.trial(n=1400); "
        "hf.scan(data, outcome='Y', treatment='W', covariates=['age', 'region']).summary(); "
        "print(*sys.modules)"
    )
    for _ in range(2):  # the first run may have to compile
        done = subprocess.run(
            [sys.executable, "-c", code], capture_output=True, text=True, check=True
        )
        if "Compiling" not in done.stderr:
            break
    heavy = {"sklearn", "matplotlib", "lightgbm", "dask", "scipy.stats", "scipy.optimize"}
    assert "numba" in done.stdout.split() and not heavy & set(done.stdout.split())


def test_the_summary_is_printed_before_the_report_is_written(cli, trial, tmp_path, monkeypatch):
    printed = []
    monkeypatch.setattr(hf.Scan, "save", lambda *_: printed.append(sys.stdout.getvalue()))
    trial.to_csv(tmp_path / "trial.csv")
    flags = "--outcome Y --treatment W --covariates age --out".split()  # noqa: SIM905
    assert cli("scan", str(tmp_path / "trial.csv"), *flags, str(tmp_path / "out"))[0] == 0
    assert "The average effect" in printed[0]


@pytest.mark.parametrize("ending", ["csv", "parquet", "dta", "sav"])
def test_a_large_files_unused_columns_are_not_read(ending, tmp_path, monkeypatch):
    monkeypatch.setattr(settings, "_MANY_UNUSED", 1_000)
    monkeypatch.setattr(settings, "LONG_FILE", 100)
    monkeypatch.setattr("hte_frontier.files.statistical._STATA_ROWS", 130)
    values = np.random.default_rng(0).normal(size=(400, 12)).round(1).astype(np.float32)
    frame = pd.DataFrame(values).add_prefix("x").assign(school_id=7, base_a="b")
    path = tmp_path / f"wide.{ending}"
    {
        "csv": lambda: frame.to_csv(path, index=False),
        "parquet": lambda: frame.to_parquet(path),
        "dta": lambda: frame.to_stata(path, write_index=False),
        "sav": lambda: pyreadstat.write_sav(frame, str(path)),
    }[ending]()
    needed = ["X0", "x1", "x7", "base_*"]
    lean, whole = reading.read_for_analysis(path, needed=needed), hf.read_table(path, needed=needed)
    assert list(lean) == ["x0", "x1", "x7", "school_id", "base_a"] and list(whole) == list(frame)
    assert (lean.x7.dtype == np.float32) == (ending in ("parquet", "dta"))
    rule = hf.RuleSet.parse('x7 >= 0.7 AND x1 < 0.3 AND base_a = "b"')
    assert np.array_equal(rule.covers(lean), rule.covers(whole))


def test_columns_that_are_named_or_misspelled_are_still_known(
    cli, trial, tmp_path, monkeypatch, no_images
):
    monkeypatch.setattr(settings, "_MANY_UNUSED", 1_000)
    trial.to_parquet(tmp_path / "trial.parquet")
    start = "scan", str(tmp_path / "trial.parquet"), "--out", str(tmp_path / "out"), "--outcome=Y"
    named = "--treatment=W", "--forbid=region", "--labels=income=Pay"
    status, _, said = cli(*start, *named, "--covariates=age")
    assert status == 0 and "Reading 5 of the file's" in said
    assert "Did you mean 'schooling'" in cli(*start, *named, "--covariates=scooling")[2]
