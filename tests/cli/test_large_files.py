"""A command spares its user the wait for a large file's unused columns, and for the report."""

import sys

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import hte_frontier as hf
from hte_frontier.files import reading, settings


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
