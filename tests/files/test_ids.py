"""An ID is text: cells that differ in the file differ in the analysis. A time keeps its hours."""

import io
import itertools

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import parquet

import hte_frontier as hf

pytestmark = pytest.mark.usefixtures("no_images")
ROLES = {"outcome": "y", "treatment": "w"}
FLAGS = ["--outcome", "y", "--treatment", "w"]
# Forty of each. The twins come last, past the rows from which a column's type is guessed.
IDS = {
    "dotted": [f"{k}.{end}" for end in ("2", "20") for k in range(20)],
    "padded": [*map(str, range(20)), *(f"0{k}" for k in range(20))],
    "whole floats": [*map(str, range(20)), *(f"{k}.0" for k in range(20))],
    "exponents": [*(f"{k}00" for k in range(1, 21)), *(f"{k}E2" for k in range(1, 21))],
    "with E": [f"{k}{end}" for end in ("E2", "0E1") for k in range(1, 21)],
    "long": [*map(str, range(19)), *(str(2**53 + k) for k in range(21))],
    "base 62": [f"{start}{k}" for start in ("aQ", "Aq") for k in range(20)],
    "letters": [*"abcdefghijklmnopqrst", *"ABCDEFGHIJKLMNOPQRST"],
    "times": [f"2020-01-0{1 + k // 20} {k % 20:02d}:00" for k in range(40)],
    "ambiguous dates": [f"0{1 + k // 8}/0{1 + k % 8}/2020" for k in range(40)],
    "countries": [a + b for a, b in itertools.product("BCDN", "ABCDEFGHIJ")],
}


def clustered(ids, size=12):
    rng = np.random.default_rng(0)
    place = np.repeat(np.arange(len(ids)), size)
    data = pd.DataFrame({"home": np.array(ids, dtype=object)[place], "place": place})
    data["w"], data["x"] = rng.permutation(len(ids))[place] % 2, rng.integers(2, size=len(data))
    return data.assign(y=(rng.normal(size=len(ids))[place] + rng.normal(size=len(data))).round(3))


def std_error(data, **roles):
    return hf.evaluate("everyone", data, **ROLES, **roles).std_error[0]


@pytest.mark.parametrize("kind", IDS)
def test_a_command_keeps_clusters_apart(cli, tmp_path, kind):
    data = clustered(IDS[kind])
    data.drop(columns="place").to_csv(tmp_path / "a.csv", index=False)
    flags = [*FLAGS, "--covariates", "x", "--cluster", "home", "--out", tmp_path / "o"]
    assert cli("scan", tmp_path / "a.csv", *flags)[0] == 0
    right = hf.scan(data, **ROLES, covariates="x", cluster="place")
    pd.testing.assert_series_equal(hf.load(tmp_path / "o").ate, right.ate)


@pytest.mark.parametrize("kind", IDS)
def test_a_table_that_was_read_first_keeps_them_apart_or_is_refused(kind):
    data = clustered(IDS[kind])
    text, right = data.drop(columns="place").to_csv(index=False), std_error(data, cluster="place")
    assert std_error(hf.read_table(io.StringIO(text), as_text="home"), cluster="home") == right
    if kind in ("dotted", "padded", "exponents", "with E", "long", "base 62", "times"):
        assert std_error(hf.read_table(io.StringIO(text)), cluster="home") == right
    else:
        with pytest.raises(hf.InputError, match="as_text='home'|--date-order|cluster is missing"):
            std_error(hf.read_table(io.StringIO(text)), cluster="home")


@pytest.mark.parametrize("form", ["dta", "parquet", "xlsx"])
def test_a_typed_files_text_is_kept_apart_too(cli, tmp_path, form):
    data, path = clustered(IDS["dotted"][:20] + IDS["letters"][10:30]), tmp_path / f"a.{form}"
    data["w"] = np.arange(len(data)) % 2
    {"dta": data.to_stata, "parquet": data.to_parquet, "xlsx": data.to_excel}[form](path)
    data.assign(home=np.repeat(IDS["dotted"], 12)).to_stata(tmp_path / "b.dta")
    for file in (path, tmp_path / "b.dta"):
        flags = [*FLAGS, "--covariates", "x", "--strata", "home", "--out", tmp_path / "o"]
        assert cli("scan", file, *flags)[0] == 0
        assert "40 strata" in hf.load(tmp_path / "o").methods()


def test_long_whole_numbers_stay_apart_beside_a_missing_one(tmp_path):
    data = clustered([2**60 + k for k in range(40)])
    right = std_error(data[1:], cluster="place")
    table = pa.table({**data, "home": [None, *data.home[1:]], "y": [None, *data.y[1:]]})
    parquet.write_table(table, tmp_path / "a.parquet")
    for source in (hf.read_table(tmp_path / "a.parquet"), tmp_path, pl.from_arrow(table)):
        assert std_error(source, cluster="home") == right
    data.assign(home=[-999, *data.home[1:]]).to_parquet(tmp_path / "a.parquet")
    assert hf.read_table(tmp_path / "a.parquet", na_values=-999).home.nunique() == 40


def planted(codes):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"code": rng.choice(codes, 900), "w": rng.integers(2, size=900)})
    return data.assign(y=rng.normal(size=900) + 3 * data.w * (data.code == codes[1]))


@pytest.mark.parametrize("codes", [["4.3", "4.30", "7.1"], ["ab", "AB", "cd"], ["8", "8.0", "9"]])
def test_a_declared_category_keeps_its_codes_in_apply_too(cli, tmp_path, codes):
    data, file, out = planted(codes), tmp_path / "a.csv", tmp_path / "o"
    data.to_csv(file, index=False)
    cli("scan", file, *FLAGS, "--covariates", "code", "--categorical", "code", "--out", out)
    assert str(hf.load(out).rule_set) == f'(code = "{codes[1]}")'
    for rows in (data, data[data.code != codes[1]]):  # alone, the twin looks like any number
        rows.to_csv(file, index=False)
        assert cli("apply", out, file, "--out", tmp_path / "m.csv", "--overwrite")[0] == 0
        assert pd.read_csv(tmp_path / "m.csv").in_finding.tolist() == list(rows.code == codes[1])


def test_codes_that_were_read_as_numbers_cannot_be_matched_or_exported(tmp_path):
    planted(["4.3", "4.30", "7.1"]).to_csv(tmp_path / "a.csv", index=False)
    data = hf.read_table(tmp_path / "a.csv")
    found = hf.scan(data, **ROLES, covariates="code", categorical="code").rule_set
    with pytest.raises(hf.InputError, match="as_text='code'"):
        found.covers(pd.read_csv(tmp_path / "a.csv"))
    with pytest.raises(hf.InputError, match="read its codes as numbers"):
        found.export("r")


def test_a_code_keeps_its_last_zero_where_it_has_no_twin(cli, tmp_path):
    file, out = tmp_path / "a.csv", tmp_path / "o"
    planted(["3.1", "1.10", "2.20"]).to_csv(file, index=False)
    cli("scan", file, *FLAGS, "--covariates", "code", "--categorical", "code", "--out", out)
    as_numbers = hf.scan(pd.read_csv(file), **ROLES, covariates="code", categorical="code")
    for codes in (["1.1", "1.10"], ["1.1", "3.1"]):
        pd.DataFrame({"code": codes, "k": 1}).to_csv(file, index=False)
        assert cli("apply", out, file, "--out", tmp_path / "m.csv", "--overwrite")[0] == 0
        assert pd.read_csv(tmp_path / "m.csv").in_finding.tolist() == [0, codes[1] == "1.10"]
    with pytest.raises(hf.InputError, match="writes one number in two ways"):
        as_numbers.rule_set.covers({"code": ["1.1", "1.10"]})


def test_months_that_are_decimals_already_are_refused_and_parts_of_years_are_not():
    data = pd.DataFrame({"k": range(4)}).merge(pd.DataFrame({"u": range(40)}), how="cross")
    data = data.assign(w=1 * (data.k > 1) * (data.u % 2), y=np.sin(data.index))
    roles = ROLES | {"design": hf.Panel("u", "t")}
    with pytest.raises(hf.InputError, match="December comes before February"):
        hf.evaluate("everyone", data.assign(t=np.take([9.3, 9.6, 9.9, 9.12], data.k)), **roles)
    found = [hf.evaluate("everyone", data.assign(t=t), **roles) for t in (data.k, data.k / 4)]
    assert found[0].estimate[0] == found[1].estimate[0]


def test_a_long_whole_number_can_be_a_level():
    data = planted([2**60, 2**60 + 1, 2**60 + 2])
    found = hf.scan(data, **ROLES, covariates="code", categorical="code").rule_set
    exported = eval(found.export("pandas"), {"df": data})
    assert found.covers(data).tolist() == exported.tolist() == list(data.code == 2**60 + 1)


def test_a_number_that_is_typed_two_ways_is_still_a_number(tmp_path):
    data = planted(["1.5", "2.25", "1.50"]).rename(columns={"code": "dose"})
    data.assign(
        y=data.y.round(1).map("{:.2f}".format).mask(data.index < 99, data.y.round(1))
    ).to_csv(tmp_path / "a.csv", index=False)
    tables = hf.read_table(tmp_path / "a.csv"), pd.read_csv(tmp_path / "a.csv")
    ours, right = (hf.scan(table, **ROLES, covariates="dose") for table in tables)
    pd.testing.assert_frame_equal(ours.tidy(), right.tidy())
    assert eval(ours.rule_set.export("pandas"), {"df": tables[1]}).equals(data.dose == "2.25")


def test_labels_that_are_no_ids_still_merge_with_missing_outcomes():
    data = planted(["south", "north", "South"])
    data.loc[::9, "y"] = np.nan
    table = hf.read_table(io.StringIO(data.to_csv(index=False)))
    found = hf.scan(table, **ROLES, covariates="code", estimator="aipw")
    assert table.code.nunique() == 2 and not [said for said in found.warnings if "as_text" in said]


@pytest.mark.parametrize(
    "periods",
    [
        [f"2021-03-05 {hour:02d}:00" for hour in (8, 9, 11, 12, 13, 23)],
        [f"3/25/2021 {hour}" for hour in ("12:00 AM", "9:00 AM", "11:00 AM")]
        + [f"3/25/2021 {hour}" for hour in ("12:00 PM", "1:00 PM", "11:00 PM")],
        [f"2021-03-05T08:00:00.00{k}Z" for k in range(6)],
        [f"2019.{month}" for month in (1, 2, 9, 10, 11, 12)],
        ["2019.3", "2019.6", "2019.9", "2019.12", "2020.3", "2020.6"],
        [f"2019.{month}" for month in range(5, 11)],
    ],
    ids=["hours", "am and pm", "milliseconds", "year.month", "quarters' ends", "to October"],
)
def test_a_panels_periods_stay_apart_and_in_order(cli, tmp_path, periods):
    rng = np.random.default_rng(2)
    units = pd.DataFrame({"u": range(60), "x": rng.integers(2, size=60), "start": [3, 9] * 30})
    data = pd.DataFrame({"k": range(6), "t": periods}).merge(units, how="cross")
    data["w"] = 1 * (data.k >= data.start)
    data["y"] = (rng.normal(size=len(data)) + data.w * data.k).round(3)
    data.to_csv(tmp_path / "a.csv", index=False)
    flags = [*FLAGS, "--covariates", "x", "--unit", "u", "--time", "t", "--out", tmp_path / "o"]
    assert cli("scan", tmp_path / "a.csv", *flags)[0] == 0
    right = hf.scan(data, **ROLES, covariates="x", design=hf.Panel("u", "k")).ate
    pd.testing.assert_series_equal(hf.load(tmp_path / "o").ate, right)
    table = hf.read_table(tmp_path / "a.csv")
    for column in (table.t, table.t.astype(object)):
        found = hf.evaluate("everyone", table.assign(t=column), **ROLES, design=hf.Panel("u", "t"))
        assert found.estimate[0] == pytest.approx(right.estimate)
