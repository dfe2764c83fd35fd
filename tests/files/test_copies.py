"""`apply` gives the user's cells back as they were stored, from each format into each other."""

import csv
import datetime
import decimal
import io
import sys

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import parquet

import hte_frontier as hf

AWKWARD = [
    *(
        "1.10",
        "1.1",
        "007",
        "7",
        "-0",
        "+44 20 7946 0000",
        "1e5",
        "1E5",
        "9100000000000001",
        "0x1F",
    ),
    *("NA", "N/A", "NaN", "None", "null", ".", ".a", "#N/A", "TRUE", "true", "-999", "45%", "$5"),
    *("2020-01-31 10:30:00", "01/02/2024", "1,234", "1.234,50", "aB3", "Ab3", " padded ", "é", "é"),
    *("=1+1", "@ann", "-x", "'quoted'", 'say "no"', "a,b;c\td", "two\nlines", "北京", "x" * 2_100),
]
TEXTS = st.sampled_from(AWKWARD) | st.text('ab01.,"- ', min_size=1, max_size=6)
N = 8
KID = [0, 1] * (N // 2)


def cells_of(values):
    return st.lists(st.none() | values, min_size=N, max_size=N)


@pytest.fixture(scope="module")
def apply(command, tmp_path_factory):
    """Marks a file by `kid = 1`, and returns the path of the copy."""
    folder = tmp_path_factory.mktemp("search")
    hf.find_frontier(pd.DataFrame({"kid": KID * 5}), np.array(KID * 5)).save(folder)

    def run(path, ending, *flags):
        out = path.with_name(f"marked.{ending}")
        command("apply", folder, path, "--rule", "kid = 1", "--out", out, "--overwrite", *flags)
        return out

    return run


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("files")


def write(columns, path):
    """By each format's own library. A missing text is empty."""
    ending = path.suffix[1:]
    if ending in ("csv", "tsv"):
        with path.open("w", encoding="utf-8", newline="") as stream:
            writer = csv.writer(stream, delimiter="," if ending == "csv" else "\t")
            writer.writerows([list(columns), *zip(*columns.values(), strict=True)])
    elif ending == "xlsx":
        book = openpyxl.Workbook()
        for row in [list(columns), *zip(*columns.values(), strict=True)]:
            book.active.append(row)
        for cell in (cell for row in book.active for cell in row if isinstance(cell.value, str)):
            cell.data_type = "s"
        book.save(path)
    elif ending == "parquet":
        parquet.write_table(pa.table(columns), path)
    else:
        frame = pd.DataFrame(columns).fillna({"texts": ""})
        if ending == "dta":
            frame.to_stata(path, write_index=False, version=118)
        else:
            pyreadstat.write_sav(frame, path)
    return path


def read(path):
    """By libraries that did not write it. A missing cell is None."""
    if path.suffix == ".parquet":
        columns = parquet.read_table(path).to_pydict()
    elif path.suffix == ".dta":
        columns = pd.read_stata(path, convert_categoricals=False).astype(object).to_dict("list")
    else:
        with path.open(encoding="utf-8", newline="") as stream:
            rows = csv.reader(stream, delimiter="," if path.suffix == ".csv" else "\t")
            columns = {name: cells for name, *cells in zip(*rows, strict=True)}
    return {
        name: [None if pd.isna(cell) or cell == "" else cell for cell in cells]
        for name, cells in columns.items()
    }


@pytest.mark.parametrize("ending", ["csv", "parquet", "dta"])
@pytest.mark.parametrize("source", ["csv", "tsv", "xlsx", "parquet", "dta", "sav"])
@settings(max_examples=12)
@given(
    texts=cells_of(TEXTS),
    whole=cells_of(st.integers(-(2**53) + 1, 2**53 - 1) | st.integers(-200, 200)),
    fractions=cells_of(st.floats(-1e12, 1e12).map(lambda x: float(f"{x:.15g}") + 0.0)),
)
def test_awkward_cells_come_back_the_same(apply, folder, source, ending, texts, whole, fractions):
    if source == "sav":  # which pads its strings, and so cannot hold a last space
        texts = [(text or "").rstrip(" ") or None for text in texts]
    if source == "xlsx":  # which holds 15 digits, and no text of spaces alone
        whole = [number and number % 10**15 for number in whole]
        texts = [text if text and text.strip() else None for text in texts]
    numbers = {"whole": [1, *whole[1:]], "fractions": [0.5, *fractions[1:]]}
    columns = {"kid": KID, "texts": ["word", *texts[1:]], **numbers}
    flags = ["--delimiter", "tab"] if source == "tsv" else []  # so few cells could be aligned ones
    copy = read(apply(write(columns, folder / f"in.{source}"), ending, *flags))
    assert list(copy) == [*columns, "in_selected"] and copy["texts"] == columns["texts"]
    for name, cells in (numbers | {"in_selected": KID}).items():
        assert [cell if cell is None else float(cell) for cell in copy[name]] == cells


@pytest.mark.parametrize("ending", ["parquet", "dta"])
@pytest.mark.parametrize(
    ("cells", "numbers"),
    [
        (["1", "2", "NA", "-7"], [1, 2, None, -7]),
        (["1.50", "2.25", ".", ".5"], [1.5, 2.25, None, 0.5]),
        (["1.1", "1.10", "2.1", "2.2"], None),
        (["01234", "90210", "10001", "60601"], None),
        (["+4479", "+4480", "+4481", "+4482"], None),
        (["NA", "ZA", "NA", "BW"], None),
        (["1E5", "2E3", "100000", "7"], None),
        ([f"{10**20 + k}" for k in range(4)], None),
    ],
)
def test_text_becomes_numbers_only_where_nothing_is_lost(apply, tmp_path, ending, cells, numbers):
    path = write({"kid": KID[:4], "x": cells}, tmp_path / "in.csv")
    assert read(apply(path, ending))["x"] == (numbers or cells)


def test_an_untidy_text_file_keeps_its_cells_and_loses_only_what_is_not_data(
    apply, tmp_path, monkeypatch
):
    text = "Wave 1\n\nkid;pay;Straße;\n1;1,50;Köln;\n0;-999;Müller;\n\n1;2,25;Süd;\n\nSource: us\n"
    (path := tmp_path / "in.csv").write_bytes(text.encode("cp1252"))
    copy = read(apply(path, "tsv", "--na-values=-999"))
    assert copy["pay"] == ["1,50", "-999", "2,25"] and copy["Straße"] == ["Köln", "Müller", "Süd"]
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(path.read_bytes())))
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(tmp_path)
        copy = read(apply(type(path)("-"), "dta"))
    assert copy["pay"] == [1.5, -999, 2.25] and copy["in_selected"] == [1, 0, 1]


def test_a_number_whose_mark_is_in_doubt_stays_text(apply, tmp_path):
    (path := tmp_path / "in.csv").write_text("kid;pay\n0;1.234\n1;25.500\n1;950\n")
    assert read(apply(path, "dta"))["pay"] == ["1.234", "25.500", "950"]


@pytest.mark.parametrize("ending", ["csv", "dta"])
def test_pandas_periods_and_bins_are_written_as_they_print(apply, tmp_path, ending):
    quarters = pd.PeriodIndex(["2020Q1", None], freq="Q")
    data = pd.DataFrame({"kid": [0, 1], "q": quarters, "bin": pd.interval_range(0, 2)})
    data.to_parquet(path := tmp_path / "in.parquet")
    copy = read(apply(path, ending))
    assert copy["q"] == ["2020Q1", None] and copy["bin"] == ["(0, 1]", "(1, 2]"]
    assert pd.read_parquet(apply(path, "parquet")).q.equals(data.q)


def test_an_r_files_row_names_and_tagged_gaps_are_kept(apply, rscript, tmp_path):
    code = """d <- data.frame(kid = 0:1, row.names = c("AL", "AK"))
    d$x <- labelled(c(1, tagged_na("b")), c(one = 1, refused = tagged_na("b")))
    saveRDS(d, commandArgs(TRUE))"""
    rscript(code, ["haven"], [path := tmp_path / "in.rds"])
    copy, about = pyreadstat.read_dta(apply(path, "dta"), user_missing=True)
    assert copy.row_name.tolist() == ["AL", "AK"] and copy.x.tolist() == [1, "b"]
    assert about.variable_value_labels == {"x": {1: "one", "b": "refused"}}


def test_a_parquet_file_keeps_every_type(apply, tmp_path):
    moment = datetime.datetime(2020, 3, 1, 23, 30, 15, 123_456)
    table = pa.table(
        {
            "kid": pa.array([0, 1], pa.int8()),
            "card": [None, 2**62 + 1],
            "single": pa.array([2.3, None], pa.float32()),
            "price": [decimal.Decimal("1.10"), None],
            "seen": pa.array([moment, None], pa.timestamp("us", "Europe/Berlin")),
            "day": [datetime.date(9999, 12, 31), None],
            "band": pa.array(["low", None]).dictionary_encode(),
            "tags": [["a", "b"], None],
            "yes": [True, None],
        }
    )
    parquet.write_table(table, path := tmp_path / "in.parquet")
    copy = parquet.read_table(apply(path, "parquet"))
    assert copy.drop_columns("in_selected").equals(parquet.read_table(path))
    seen = "2020-03-02 00:30:15.123456+0100"
    first = ["0", None, "2.3", "1.10", seen, "9999-12-31", "low", "['a', 'b']", "true", "0"]
    in_text = read(apply(path, "csv"))
    assert [cells[0] for cells in in_text.values()] == first
    in_stata, about = pyreadstat.read_dta(apply(path, "dta"))
    assert in_stata.card[1] == in_text["card"][1] == str(2**62 + 1) and in_stata.seen[0] == seen
    assert in_stata.day[0] == datetime.date(9999, 12, 31) and in_stata.price[0] == 1.1
    assert about.variable_value_labels == {"band": {1: "low"}}


@pytest.mark.parametrize("ids", [range(1, 5), [4, 9, 2, 7]], ids=["counted", "listed"])
@pytest.mark.parametrize("ending", ["csv", "parquet"])
def test_a_named_index_is_kept(apply, tmp_path, ids, ending):
    pd.DataFrame({"kid": KID[:4]}, pd.Index(ids, name="id")).to_parquet(tmp_path / "in.parquet")
    copy = getattr(pd, f"read_{ending}")(apply(tmp_path / "in.parquet", ending))
    assert copy.reset_index().id.tolist() == list(ids)


def test_a_stata_file_keeps_its_labels_formats_and_missing_values(apply, tmp_path):
    data = pd.DataFrame(
        {
            "kid": [0.0, 1, 1],
            "answer": pd.Series([1, "a", "z"], dtype=object),
            "month": [720.0, 721, np.nan],
            "seen": [1_893_493_815_250.0, np.nan, 0],
            "year": [2005.0, 2006, 2007],
        }
    )
    about = {
        "file_label": "Wave 2",
        "column_labels": {"answer": "Do you agree?"},
        "variable_value_labels": {"answer": {1: "Yes", 2: "No", "a": "Refused"}},
        "missing_user_values": {"answer": ["a", "z"]},
        "variable_format": {"month": "%tm", "seen": "%tcDD/NN/CCYY", "year": "%ty", "kid": "%3.0f"},
    }
    pyreadstat.write_dta(data, path := tmp_path / "in.dta", **about)
    how = {"user_missing": True, "disable_datetime_conversion": True}
    copy, found = pyreadstat.read_dta(apply(path, "dta"), **how)
    pd.testing.assert_frame_equal(copy.drop(columns="in_selected"), data)
    assert found.variable_value_labels == about["variable_value_labels"]
    assert about["variable_format"].items() <= found.original_variable_types.items()
    assert found.column_labels == [None, "Do you agree?", None, None, None, "(kid = 1)"]
    assert found.file_label == "Wave 2"
    in_text = read(apply(path, "csv"))
    assert in_text["answer"] == ["1", ".a", ".z"] and in_text["year"][0] == "2005"
    assert in_text["month"] == ["2020-01-01", "2020-02-01", None]
    assert in_text["seen"] == ["2020-01-01 10:30:15.250", None, "1960-01-01 00:00:00"]
    with pytest.warns(hf.HTEFrontierWarning, match="replaces .a to .z in 'answer'"):
        assert read(apply(path, "parquet"))["answer"] == [1, None, None]


def test_an_old_stata_file_comes_out_in_unicode(apply, tmp_path):
    cities = ["Москва", "Казань", "Самара", "Москва"]
    stored = [city.encode("cp1251").decode("latin-1") for city in cities]
    data = pd.DataFrame({"kid": KID[:4], "city": stored, "region": pd.Categorical(stored)})
    data.to_stata(path := tmp_path / "in.dta", version=114, write_index=False)
    copy = pd.read_stata(apply(path, "dta"))
    assert copy.city.tolist() == copy.region.tolist() == cities


def test_an_spss_file_keeps_its_codes_labels_and_times(apply, tmp_path):
    moment = datetime.datetime(2021, 6, 1, 8, 15)
    data = pd.DataFrame({"kid": [0.0, 1], "pay": [99.0, 2.5], "seen": [moment, moment]})
    about = {
        "missing_ranges": {"pay": [99]},
        "variable_value_labels": {"pay": {99: "No", 2.5: "?"}},
    }
    pyreadstat.write_sav(data, path := tmp_path / "in.sav", **about)
    with pytest.warns(hf.HTEFrontierWarning) as said:
        copy, found = pyreadstat.read_dta(apply(path, "dta"))
    assert "declares missing in 'pay'" in str(said[0].message) and "lost" in str(said[1].message)
    assert copy.pay.tolist() == [99, 2.5] and copy.seen[0] == moment
    assert found.variable_value_labels == {"pay": {99: "No"}}


def test_an_r_file_reaches_stata_as_haven_reads_it(apply, rscript, tmp_path):
    code = """d <- data.frame(kid = 0:1, id = c("007", "7"), band = factor(c("z", NA), c("z", "a")),
        day = as.Date(c("2020-02-29", NA)), yes = c(NA, TRUE),
        seen = as.POSIXct(c("2020-07-01 10:30:00", NA), tz = "Asia/Tokyo"))
    d$`hourly pay` <- haven::labelled(c(1, 2.5), c(least = 1))
    saveRDS(d, commandArgs(TRUE))"""
    rscript(code, ["haven"], [path := tmp_path / "in.rds"])
    with pytest.warns(hf.HTEFrontierWarning, match="'hourly pay', which became 'hourly_pay'"):
        copy = apply(path, "dta")
    code = """d <- as_factor(read_dta(commandArgs(TRUE)))
    cat(sapply(d, function(column) as.character(column[1])), levels(d$band), sep = "|")"""
    shown = "0|007|z|2020-02-29|NA|2020-07-01 10:30:00|least|0|z|a"
    assert rscript(code, ["haven"], [copy]) == shown
    assert read(apply(path, "csv"))["seen"][0] == "2020-07-01 10:30:00+0900"


def test_a_workbook_keeps_its_times_and_names_that_stata_lacks_stay_apart(apply, tmp_path):
    seen = [datetime.datetime(2020, 1, 1), datetime.datetime(2020, 1, 2, 9, 45)]
    columns = {"kid": [0, 1], "a b": seen, "a_b": [1.5, "n/a"], "2nd": [True, None], "if": [1, 2]}
    copy = read(apply(write(columns, tmp_path / "in.xlsx"), "dta"))
    assert copy == {
        **{"kid": [0, 1], "a_b_2": seen, "a_b": ["1.5", "n/a"]},
        **{"v2nd": [1, None], "vif": [1, 2], "in_selected": [0, 1]},
    }


def test_text_that_only_the_copy_could_make_a_formula_is_pointed_out(apply, tmp_path):
    path = write({"kid": [0, 1], "note": ["=SUM(A1)", "a"]}, tmp_path / "in.parquet")
    with pytest.warns(hf.HTEFrontierWarning, match="run some text in 'note' as a formula"):
        assert read(apply(path, "csv"))["note"] == ["=SUM(A1)", "a"]
