"""Codes for missing, types that only some formats have, orders, and other machines."""

import io
import os
import stat
import sys
import time
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hte_frontier as hf
from hte_frontier.files import writing
from hte_frontier.rules import clocks
from r_bridge import diagnosis

SCORES = "smoker,score,note\n99,99,9=DK\n98,99,a\n1,50,b\n"


@pytest.mark.parametrize(
    "codes", [{"Smoker": [98, 99]}, {"smok*": ["98", 99.0]}, ["smoker=98", "smoker = 99"]]
)
def test_a_code_belongs_to_its_column(codes):
    with pytest.warns(hf.HTEFrontierWarning, match=": 'smoker' 2\\.$"):
        table = hf.read_table(io.StringIO(SCORES), na_values=codes)
    assert table.isna().sum().tolist() == [2, 0, 0]


def test_a_code_for_every_column_is_counted_in_each():
    with pytest.warns(hf.HTEFrontierWarning, match="'smoker' 1, 'score' 2, 'note' 1. If a code"):
        hf.read_table(io.StringIO(SCORES), na_values=[99, "9=DK"])
    with pytest.warns(hf.HTEFrontierWarning, match="changed nothing"):
        hf.read_table(io.StringIO(SCORES), na_values=-999)
    for codes in ({"smokr": 99}, "smokr=99"):
        with pytest.raises(hf.InputError, match="Did you mean 'smoker'"):
            hf.read_table(io.StringIO(SCORES), na_values=codes)


@pytest.mark.usefixtures("no_images")
def test_apply_reuses_the_codes_of_the_columns_that_it_needs(cli, tmp_path):
    data = pd.DataFrame({"smoker": [0, 1, 98, 99] * 9, "ite": [0, 99, 0, 0] * 9, "other": -1})
    data.to_csv(tmp_path / "a.csv", index=False)
    data[["smoker"]].assign(k=1).to_csv(tmp_path / "new.csv", index=False)
    flags = ["--ite", "ite", "--na-values", "smoker=98,99", "--na-values", "other=-1"]
    assert cli("search", tmp_path / "a.csv", *flags, "--out", tmp_path / "o")[0] == 0
    assert hf.load(tmp_path / "o").overall_ite == pytest.approx(99 / 4)
    choice = ["--rule", "smoker > 0", "--out", tmp_path / "m.csv"]
    status, out, said = cli("apply", tmp_path / "o", tmp_path / "new.csv", *choice)
    assert status == 0 and "9 of 36 rows" in out and "smoker=98, smoker=99 as missing" in said


def test_codes_are_matched_before_dates_and_in_floats(tmp_path):
    data = pd.DataFrame({"born": [10_000.0, -999], "year": [2010.0, -999]})
    pyreadstat.write_dta(data, tmp_path / "a.dta", variable_format={"born": "%td", "year": "%ty"})
    table = hf.read_table(tmp_path / "a.dta", na_values=-999)
    assert table.iloc[0].astype(str).str[:10].tolist() == ["1987-05-19", "2010-01-01"]
    assert table.iloc[1].isna().all()
    with pytest.raises(hf.InputError, match="--na-values year=-999"):
        hf.read_table(tmp_path / "a.dta")
    pyreadstat.write_sav(data, tmp_path / "a.sav", variable_format={"born": "ADATE10"})
    assert hf.read_table(tmp_path / "a.sav", na_values=-999).born.isna().tolist() == [False, True]
    singles = pd.DataFrame({"bmi": [2.3, 99.9, 99999.999]}, dtype="float32")
    singles.to_stata(tmp_path / "b.dta", write_index=False)
    read = hf.read_table(tmp_path / "b.dta", na_values=[99.9, 99999.999]).bmi
    np.testing.assert_array_equal(read, [2.3, np.nan, np.nan])
    assert hf.RuleSet.parse("bmi >= 2.3").covers(singles).all()


@given(st.floats(2.0**-30, 2.0**20, width=32))
def test_a_4_byte_float_reads_as_it_prints(value):
    single = np.array([value, -value], dtype=np.float32)
    stored = io.BytesIO(pd.DataFrame({"x": single}).to_parquet())
    assert hf.read_table(stored).x.tolist() == [float(str(x)) for x in single]


@pytest.mark.parametrize("clock", clocks.STATA)
def test_statas_dates_equal_pandas_and_are_cut_at_the_right_number(tmp_path, clock):
    stored = {"%ty": 1900.0, "%tc": -5e8}.get(clock, -110.0) + np.arange(220) * (
        7e6 if clock == "%tc" else 1
    )
    pyreadstat.write_dta(
        pd.DataFrame({"t": stored}), tmp_path / "a.dta", variable_format={"t": clock}
    )
    ours = hf.read_table(tmp_path / "a.dta").t
    assert (ours == pd.read_stata(tmp_path / "a.dta").t).all()
    for day in pd.date_range("1959-12-20", "1961-02-01", freq="12D"):
        assert ((stored >= clocks.first_from(day.date(), clock)) == (ours >= day)).all()


def test_spss_durations_are_seconds_and_its_blank_labels_are_missing(tmp_path):
    data = pd.DataFrame({"wait": [3600.0, 90_000, 60], "sex": ["M", "", "F"]})
    about = {"variable_value_labels": {"sex": {"M": "Male", "F": "Female"}}}
    pyreadstat.write_sav(data, tmp_path / "a.sav", variable_format={"wait": "DTIME11"}, **about)
    table = hf.read_table(tmp_path / "a.sav")
    assert table.wait.tolist() == [3600, 90_000, 60]
    assert table.sex.astype(object).fillna("none").tolist() == ["Male", "none", "Female"]


@pytest.mark.skipif(not hasattr(time, "tzset"), reason="the time zone cannot be set here")
def test_r_columns(rscript, tmp_path, monkeypatch):
    code = """Sys.setenv(TZ = "Europe/Berlin")
    d <- data.frame(when = as.POSIXct(c("2020-03-01", "2020-07-01", NA)),
                    smoker = factor(c("No ", "Yes", "   ")))
    d$shape <- list(1:2, new.env(), NULL); d$grid <- diag(3); d$inner <- data.frame(a = 1:3)
    saveRDS(d, commandArgs(TRUE))"""
    rscript(code, args=[tmp_path / "a.rds"])
    with monkeypatch.context() as patch:
        patch.setenv("TZ", "Europe/Berlin")
        time.tzset()
        with pytest.warns(hf.HTEFrontierWarning, match="Left out 'shape', 'grid', 'inner'"):
            table = hf.read_table(tmp_path / "a.rds", needed=["when", "smoker"])
    time.tzset()
    assert table.when[:2].astype(str).tolist() == ["2020-03-01", "2020-07-01"]
    assert list(table.smoker.cat.categories) == ["No", "Yes"] and table.smoker.isna().sum() == 1
    assert hf.RuleSet.parse('smoker = "No "').covers(table).tolist() == [True, False, False]
    with pytest.raises(hf.InputError, match="'grid' is a list or a matrix"):
        hf.read_table(tmp_path / "a.rds", needed="grid")


@pytest.mark.parametrize(
    ("labels", "named"),
    [
        ({1: "Yes", 2: "No", 9: "Don't know"}, "Don't know"),
        ({1: "Ja", 2: "Nein", 9: "Weiß nicht"}, "Weiß nicht"),
        ({1: "1. Yes", 2: "2. No"}, "9"),
        ({9: "Refused"}, "Refused"),
    ],
)
def test_a_labelled_non_answer_is_never_averaged(tmp_path, labels, named):
    data = pd.DataFrame({"Y": [1, 1, 2, 1, 2, 2, 1, 2, 9], "W": [1] * 4 + [0] * 5})
    data.to_stata(tmp_path / "a.dta", write_index=False, value_labels={"Y": labels}, version=118)

    def effect(**reading):
        table = hf.read_table(tmp_path / "a.dta", **reading)
        return hf.evaluate("everyone", table, outcome="Y", treatment="W").estimate[0]

    with pytest.raises(hf.InputError, match=f'--na-values "Y={named}"'):
        effect()
    yes_and_no = "Yes" in labels.get(1, "")
    assert effect(na_values=f"Y={named}") == pytest.approx(0.5 if yes_and_no else -0.5)


@pytest.mark.parametrize(
    ("levels", "ordered"),
    [
        ([*"123456789", "10+"], "x"),
        (["under 18", "18-24", "25-64", "65 or older"], "x"),
        (["<$5,000", "$5,000 to $19,999", "$20,000+"], "x"),
        (["1 year", "2 years", "10 years"], "x"),
        (["never", "rarely", "often"], {"X": ["Never", "rarely", "often", "always"]}),
        (["none", "<1 year", "longer"], ["x=none<<1 year<longer"]),
        ([3, 1, 2], {"x": [3, 1, 2]}),
    ],
)
@pytest.mark.parametrize("kind", [None, "category"])
def test_labels_are_put_in_order(levels, ordered, kind):
    table = pd.DataFrame({"x": pd.Series(levels[::-1], dtype=kind)})
    for count in range(1, len(levels)):
        lowest = table.x.isin(levels[:count])
        frontier = hf.find_frontier(table, lowest, ordered=ordered, max_complexity=1, effort=0.01)
        [rule] = frontier.select(min_effect=1).rules
        assert rule.conditions[0].values == tuple(levels[:count])


@pytest.mark.parametrize(
    ("ordered", "message"), [("x", "order is not plain"), ({"x": ["6 months"]}, "lacks '1 year'")]
)
def test_an_unclear_order_is_refused(ordered, message):
    with pytest.raises(hf.InputError, match=message):
        hf.find_frontier(pd.DataFrame({"x": ["6 months", "1 year"]}), [0, 1], ordered=ordered)


def test_an_error_cell_reads_alike_in_csv_and_xlsx(tmp_path):
    data = pd.DataFrame({"x": [1.5, "#DIV/0!", "#N/A", 2], "kind": ["a", "#REF!", "b", "a"]})
    data.to_csv(tmp_path / "a.csv", index=False)
    with pd.ExcelWriter(tmp_path / "a.xlsx", engine="openpyxl") as book:
        data.head(0).to_excel(book, sheet_name="Empty")
        data.to_excel(book, index=False, startrow=1, startcol=27)
    text, sheet = (hf.read_table(tmp_path / name) for name in ("a.csv", "a.xlsx"))
    pd.testing.assert_frame_equal(text, sheet)
    assert text.isna().sum().tolist() == [2, 1] and text.attrs["notes"] == sheet.attrs["notes"]
    assert "'x' has 2 error cells ('#DIV/0!', '#N/A')" in text.attrs["notes"][0]


def test_an_accent_typed_as_two_characters_is_the_same_letter():
    df = pd.DataFrame({"gro\u0308ße": ["Su\u0308d", "Nord"], "ite": [1, 0]})
    table = hf.read_table(io.StringIO(df.to_csv(index=False)))
    assert hf.RuleSet.parse('größe = "Süd"').covers(table).tolist() == [True, False]
    rule_set = hf.find_frontier(table, "ite").rule_sets[0]
    assert eval(rule_set.export("pandas")).tolist() == [True, False]


@pytest.mark.usefixtures("no_images")
def test_on_windows_a_pattern_is_not_expanded_against_the_folder(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"base_a": range(99), "ite": range(99)}).to_csv("baseline.csv", index=False)
    windows = SimpleNamespace(**vars(os) | {"name": "nt"})
    monkeypatch.setattr("typer.core.os", windows)
    flags = ["--ite", "ite", "--covariates", "base*", "--effort", 0.01, "--out", "o"]
    status, out, _ = cli("search", "baseline.csv", *flags)
    assert status == 0 and "base_a" in out


@pytest.mark.skipif(os.name == "nt", reason="it reads POSIX modes")
def test_files_are_not_made_in_a_private_folder(tmp_path, monkeypatch):
    """On Windows a file keeps the permissions of the folder in which it was made."""
    (tmp_path / "usual").mkdir()
    modes, real = set(), os.replace

    def spy(source, target):
        modes.add(stat.S_IMODE(source.parent.stat().st_mode))
        real(source, target)

    monkeypatch.setattr(os, "replace", spy)
    writing.write_folder(tmp_path, {"a.csv": b"1"})
    assert modes == {stat.S_IMODE((tmp_path / "usual").stat().st_mode)}


def test_the_doctor_finds_r_as_rpy2_does(rscript, monkeypatch, tmp_path):
    home = rscript("cat(R.home())")
    monkeypatch.delenv("R_HOME", raising=False)
    assert diagnosis.r_home() == home
    monkeypatch.setenv("PATH", str(tmp_path))
    assert diagnosis.r_home() is None

    def open_key(root, path):
        if (root, path) != ("machine", r"Software\R-core\R"):
            raise FileNotFoundError
        return io.StringIO()

    registry = SimpleNamespace(
        HKEY_CURRENT_USER="user",
        HKEY_LOCAL_MACHINE="machine",
        OpenKey=open_key,
        QueryValueEx=lambda _, name: ({"InstallPath": home}[name], 1),
    )
    monkeypatch.setitem(sys.modules, "winreg", registry)
    monkeypatch.setattr(diagnosis, "sys", SimpleNamespace(platform="win32"))
    assert diagnosis.r_home() == home


def test_the_doctors_remedies():
    _, rpy2, grf, _ = diagnosis.judge(
        {"R": "4.2.2", "rpy2": "3.6.9", "grf": "2.3.2", "policytree": "1.2.4"}
    )
    removal, installation = rpy2.remedy.split(" && ")
    assert removal.endswith("uninstall -y rpy2 rpy2-rinterface rpy2-robjects")
    assert installation.endswith('"rpy2==3.5.17"')
    assert "threads" in grf.problem and "install.packages('grf')" in grf.remedy
    assert not diagnosis.package_problem("grf", "2.10.0")
