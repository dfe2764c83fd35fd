"""One study in every format and form gives one result, or the message that names the cause."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hte_frontier as hf
from hte_frontier.files import settings

COVARIATES = ["age", "has_child", "region", "income", "joined"]
LABELS = {"north": "None", "south": "Süd", "west": "West, far"}


@pytest.fixture(scope="module")
def study():
    data = hf.simulate.trial(n=400, effect=4)
    return data[["age", "has_child", "region", "income", "W"]].assign(
        region=data.region.map(LABELS),
        joined=pd.Timestamp("2020-01-01") + pd.to_timedelta(data.index * 7 % 300, unit="D"),
        Y=data.Y.round(4),
    )


@pytest.fixture(scope="module")
def outcome_of(quick):
    def run(table):
        result = quick(table, covariates=COVARIATES, n_trees=16, effort=0.002, tree_depths=())
        return result.tidy().to_csv(), result.provenance["data_sha256"]

    return run


@pytest.fixture(scope="module")
def expected(study, outcome_of):
    return outcome_of(study)


def csv(data, **options):
    return data.to_csv(index=False, **options)


def spelled(data, column, form):
    return data.assign(**{column: data[column].map(form, na_action="ignore")})


def german(number):
    return f"{number:,.2f} €".translate(str.maketrans(",.", ".,"))


def zipped(content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("study.csv", content)
    return buffer.getvalue()


TEXT_FORMS = {
    "plain": csv,
    "tabs": lambda d: csv(d, sep="\t"),
    "gzip": lambda d: gzip.compress(csv(d).encode()),
    "bzip2": lambda d: bz2.compress(csv(d).encode()),
    "xz": lambda d: lzma.compress(csv(d).encode()),
    "zip": lambda d: zipped(csv(d)),
    "byte-order mark": lambda d: csv(d, lineterminator="\r\n").encode("utf-8-sig"),
    "utf-16": lambda d: csv(d, sep="\t").encode("utf-16"),
    "utf-16 unmarked": lambda d: csv(d).encode("utf-16-be"),
    "german excel": lambda d: csv(
        spelled(d, "income", german), sep=";", decimal=",", date_format="%d.%m.%Y"
    ).encode("cp1252"),
    "german thousands": lambda d: csv(
        spelled(d, "income", lambda x: f"{x:,.0f}".replace(",", ".")), sep=";", decimal=","
    ),
    "sep line": lambda d: "sep=|\n" + csv(d, sep="|"),
    "dollars": lambda d: csv(spelled(d, "income", "${:,.0f}".format)),
    "percent": lambda d: csv(spelled(d, "age", "{}%".format)),
    "title": lambda d: "Study 1, wave 2\n\n" + csv(d),
    "padded title": lambda d: "Study 1,,,,,,\n,,,,,,\n" + csv(d),
    "blank rows": lambda d: csv(d).replace("\n", "\n\n,,,,,,\n", 9),
    "footnotes": lambda d: csv(d) + "\nSource: simulated, 2020\n* provisional\n",
    "padded footnote": lambda d: csv(d) + "Provisional,,,,,,\n",
    "total": lambda d: csv(d) + "Total,80,,1,200,,5\n",
    "trailing delimiter": lambda d: csv(d, lineterminator=",\n"),
    "spaces and case": lambda d: csv(
        d.assign(region=d.region.mask(d.index % 9 == 0, " " + d.region.str.upper())).rename(
            columns={"age": " age "}
        )
    ),
    "write.csv": lambda d: d.to_csv(na_rep="NA"),
    "write.table": lambda d: d.to_csv(sep="\t", index_label=False),
    "stata dots": lambda d: csv(d, na_rep=".", date_format="%d%b%Y"),
    "us dates": lambda d: csv(d, date_format="%m/%d/%Y 00:00"),
    "long dates": lambda d: csv(d, date_format="%B %d, %Y"),
    "true and false": lambda d: csv(d.astype({"has_child": bool, "W": bool})),
    "treated and control": lambda d: csv(spelled(d, "W", ["Control", "Treated"].__getitem__)),
}


@pytest.mark.parametrize("form", TEXT_FORMS)
def test_text_forms(study, outcome_of, expected, form):
    content = TEXT_FORMS[form](study)
    table = hf.read_table(io.BytesIO(content if isinstance(content, bytes) else content.encode()))
    assert outcome_of(table) == expected


def coded(study):
    codes = {label: code for code, label in enumerate(["West, far", "None", "Süd"], 1)}
    labels = {
        "region": {code: label for label, code in codes.items()},
        "W": {0: "Comparison", 1: "Program"},
    }
    return study.assign(region=study.region.map(codes)), {
        "variable_value_labels": labels,
        "column_labels": {"age": "Age at entry"},
    }


def write_workbook(study, path):
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        pd.DataFrame(["Read me"]).to_excel(book, sheet_name="Notes", header=False, index=False)
        study.to_excel(book, sheet_name="Data", startrow=2, startcol=1, index=False)
        book.sheets["Data"]["A1"], book.sheets["Data"]["B406"] = "A study", "Source: simulated"


def write_stata(study, path):
    data, labels = coded(study)
    data["income"] = data.income.astype(object).where(data.income.notna(), "a")
    pyreadstat.write_dta(data, path, **labels, missing_user_values={"income": ["a"]})


def write_spss(study, path):
    data, labels = coded(study)
    pyreadstat.write_sav(
        data.fillna({"income": -8}), path, **labels, missing_ranges={"income": [-8]}
    )


WRITERS = {
    "parquet": lambda study, path: study.to_parquet(path),
    "xlsx": write_workbook,
    "dta": write_stata,
    "old.dta": lambda study, path: study.astype({"region": "category"}).to_stata(
        path, version=114, write_index=False
    ),
    "sav": write_spss,
    "xpt": lambda study, path: pyreadstat.write_xport(study, path),
}


@pytest.mark.parametrize("suffix", WRITERS)
def test_binary_formats(study, outcome_of, expected, tmp_path, suffix):
    WRITERS[suffix](study, str(tmp_path / f"study.{suffix}"))
    assert outcome_of(hf.read_table(tmp_path / f"study.{suffix}")) == expected


def test_r_and_sas_files(rscript, study, outcome_of, expected, tmp_path):
    pyreadstat.write_sav(study, tmp_path / "study.sav")
    code = """
    setwd(commandArgs(TRUE)); d <- zap_formats(read_sav("study.sav")); d$joined <- as.Date(d$joined)
    write_sas(d, "study.sas7bdat")
    d$region <- factor(d$region); d$W <- d$W == 1; attr(d$age, "label") <- "Age at entry"
    saveRDS(d, "study.rds"); other <- cars; save(other, d, file = "study.rda", compress = "xz")
    d$region <- labelled(as.integer(d$region), setNames(1:3, levels(d$region)))
    d$school <- factor(d$age %% 3, 2:0, c("low", "mid", "high"), ordered = TRUE)
    saveRDS(d, "labelled.rds")"""
    rscript(code, ["haven"], [tmp_path])
    for name, options in [
        ("study.sas7bdat", {}),
        ("study.rds", {}),
        ("study.rda", {"r_object": "d"}),
        ("labelled.rds", {}),
    ]:
        table = hf.read_table(tmp_path / name, **options)
        assert outcome_of(table) == expected, name
    assert table.attrs["variable_labels"] == {"age": "Age at entry"}
    assert table.school.cat.ordered and list(table.school.cat.categories) == ["low", "mid", "high"]
    with pytest.raises(hf.InputError, match="'other', 'd'. Choose one with --r-object"):
        hf.read_table(tmp_path / "study.rda")


@pytest.mark.usefixtures("no_images")
def test_labels_reach_rules_tables_and_stata(study, quick, tmp_path):
    write_stata(study, tmp_path / "study.dta")
    table = hf.read_table(tmp_path / "study.dta")
    result = quick(table, covariates=["age", "region"], ite=(table.region == "Süd") * table.age)
    result.save(tmp_path / "out")
    rule_set = hf.load(tmp_path / "out").frontier.select(min_share=0.3, max_complexity=1)
    assert (str(rule_set), rule_set.export("stata")) == (
        '(region = "Süd")',
        "(region == 3 & !missing(region))",
    )
    assert "age: Age at entry" in result.table("latex") and result.about["treated"] == "Program"
    nested = hf.find_frontier(table[["region"]], table.region != "Süd", ordered="region")
    assert str(nested.rule_sets[0]) == '(region in ("West, far", "None"))'


def test_partly_labelled_numbers_stay_numbers(tmp_path):
    data = pd.DataFrame({"age": [20.0, 30, 99], "scale": [1.0, 2, 1]})
    labels = {"age": {99: "Refused"}, "scale": {1: "low", 2: "high"}}
    pyreadstat.write_sav(
        data,
        tmp_path / "a.sav",
        variable_value_labels=labels,
        variable_measure={"scale": "ordinal"},
    )
    with pytest.warns(hf.HTEFrontierWarning, match="99 = Refused"):
        table = hf.read_table(tmp_path / "a.sav")
    assert table.age.tolist() == [20, 30, 99] and table.scale.cat.ordered
    for code in ("Refused", 99):
        assert hf.read_table(tmp_path / "a.sav", na_values=[code]).age.isna().tolist() == [0, 0, 1]


@pytest.mark.parametrize(
    ("content", "message", "option", "values"),
    [
        ("a;b\n1.234;x\n12;y\n", "--decimal", {"decimal": ","}, [1234, 12]),
        ("a;b\n1,234;x\n12;y\n", "--decimal", {"decimal": ","}, [1.234, 12]),
        ('a,b\n"1,234",x\n12,y\n', "--decimal", {"decimal": "."}, [1234, 12]),
        (
            "a,b\n01/02/2024,x\n",
            "--date-order",
            {"date_order": "dmy"},
            [pd.Timestamp("2024-02-01")],
        ),
        ("a b\n1 234\n3 456\n", "--delimiter", {"delimiter": " "}, [1, 3]),
        ("a,2019,2020\n1,2,3\n", "--header-row", {"header_row": 1}, [1]),
        ("a,b\n5%,x\n0.3,y\n", "mixes units", {"needed": "b"}, ["5%", "0.3"]),
    ],
    ids=range(7),
)
def test_an_ambiguous_file_names_the_option_that_settles_it(content, message, option, values):
    content = content if isinstance(content, bytes) else content.encode()
    with pytest.raises(hf.InputError, match=message):
        hf.read_table(io.BytesIO(content))
    assert hf.read_table(io.BytesIO(content), **option).a.tolist() == values


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"a,b\n", "no rows"),
        (b"a,b, a\n1,2,3\n", "named 'a'"),
        (b"a,b\n1,2\n3,4,5\n6,7\n", "Line 3 has 3 fields"),
        (b'a,b\n1,"x\n2,y\n3,z\n', "quote that is not closed"),
        (b"1,2\n3,4\n", "numbers where column names"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0", "not text"),
        (b"<stata_dta>cut off", "damaged"),
        (gzip.compress(b"a,b\n1,2\n" * 99)[:30], "damaged"),
        (b",".join(b"c%d" % i for i in range(40_000)) + b"\n", "limit is 32,767"),
    ],
    ids=range(10),
)
def test_a_bad_file_is_refused_with_the_cause(content, message):
    with pytest.raises(hf.InputError, match=message):
        hf.read_table(io.BytesIO(content))


def test_the_size_limit_holds_after_decompression(monkeypatch):
    monkeypatch.setattr(settings, "MAX_BYTES", 10**6)
    with pytest.raises(hf.InputError, match="which is the limit"):
        hf.read_table(io.BytesIO(gzip.compress(b"a,b\n" + b"1,2\n" * 10**6)))


def test_values_that_are_easily_misread():
    table = hf.read_table(
        io.StringIO(
            "Zip,big,level,pay,note,n\n"
            '01234,12345678901234567,None,(5.5),"two\nlines",1\n'
            "10001,12345678901234568,NULL,n/a,,2\n"
            "00501,12345678901234569,N/A,−7,x,-999\n"
        ),
        na_values=[-999],
    )
    assert table.Zip.tolist() == ["01234", "10001", "00501"] and table.big.nunique() == 3
    assert table.level.tolist() == ["None", "NULL", "N/A"] and table.note[0] == "two\nlines"
    np.testing.assert_array_equal(table[["pay", "n"]].T, [[-5.5, np.nan, -7], [1, 2, np.nan]])
    assert hf.RuleSet.parse('zip = "01234"').covers(table).tolist() == [True, False, False]


def test_a_row_of_missing_values_is_data_and_a_blank_row_is_not():
    with pytest.warns(hf.HTEFrontierWarning, match="1 blank rows"):
        table = hf.read_table(io.StringIO("a,b\n1,2\nNA,NA\n\n3,4\n"))
    np.testing.assert_array_equal(table.a, [1, np.nan, 3])


@pytest.mark.parametrize(("late", "value"), [("2,5", 2.5), ("1.234", 1234), ("NA", np.nan)])
def test_a_cell_unlike_the_first_hundreds_is_still_read_right(late, value):
    table = hf.read_table(io.StringIO("a;b\n" + "1;0,25\n" * 500 + f"{late};1\n"))
    np.testing.assert_array_equal(table.a[-2:], [1, value])


def test_one_stray_word_among_decimal_commas_is_named(study, outcome_of):
    data = spelled(study, "income", german)
    data.loc[5, "income"] = "k.A."
    content = csv(data, sep=";", decimal=",")
    with pytest.raises(hf.InputError, match="'k.A.' \\(first in data row 6"):
        outcome_of(hf.read_table(io.StringIO(content)))
    assert np.isnan(hf.read_table(io.StringIO(content), na_values="k.A.").income[5])


def test_several_sheets_need_a_choice(study, tmp_path):
    with pd.ExcelWriter(tmp_path / "two.xlsx") as book:
        study.head(5).to_excel(book, sheet_name="Wave 1", index=False)
        study.head(9).to_excel(book, sheet_name="Wave 2", index=False)
    with pytest.raises(hf.InputError, match="'Wave 1', 'Wave 2'. Choose one with --sheet"):
        hf.read_table(tmp_path / "two.xlsx")
    assert [len(hf.read_table(tmp_path / "two.xlsx", sheet=s)) for s in ("wave 2", 1)] == [9, 5]


@given(st.binary(max_size=80) | st.text('ab1,;."\n\r \t%€-/', max_size=80).map(str.encode))
def test_any_bytes_give_a_table_or_our_error(content):
    try:
        table = hf.read_table(io.BytesIO(content))
    except hf.InputError as error:
        assert "damaged" not in str(error)  # that message would hide a fault of the text reader
    else:
        assert len(table) and table.columns.is_unique


PANEL_FORMS = {
    "german.csv": lambda d, p: d.to_csv(
        p, index=False, sep=";", decimal=",", date_format="%d.%m.%Y %H:%M", encoding="cp1252"
    ),
    "us.csv": lambda d, p: d.to_csv(p, date_format="%m/%d/%Y %I:%M %p", encoding="utf-8-sig"),
    "unicode.txt": lambda d, p: d.to_csv(p, index=False, sep="\t", encoding="utf-16"),
    "spaced.txt": lambda d, p: d.to_csv(p, index=False, sep=" "),
    "sorted.csv.gz": lambda d, p: d.sort_values("when", kind="stable").to_csv(p, index=False),
    "a.xlsx": lambda d, p: d.to_excel(p, index=False),
    "old.dta": lambda d, p: d.to_stata(p, version=114, convert_dates={"when": "tc"}),
    "new.dta": lambda d, p: d.astype({"sector": "category"}).to_stata(p, version=118),
    "a.sav": lambda d, p: pyreadstat.write_sav(d, p),
    "a.xpt": lambda d, p: pyreadstat.write_xport(d, p),
    "indexed.parquet": lambda d, p: d.set_index(["firm", "when"]).to_parquet(p),
}


@pytest.mark.usefixtures("no_images")
@pytest.mark.parametrize("form", PANEL_FORMS)
def test_a_panel_gives_one_scan_however_it_was_saved(cli, tmp_path, form):
    rng = np.random.default_rng(0)
    firms = pd.DataFrame({"firm": [f"{k // 12 + 1}.{k % 12 + 1}" for k in range(96)]})
    firms = firms.assign(sector=rng.choice(["Bäckerei", "Büro"], 96), start=[2, 3, 9] * 32)
    data = firms.merge(pd.DataFrame({"k": range(5)}), how="cross")
    data["when"] = pd.Timestamp("2021-03-25 09:00") + pd.to_timedelta(7 * data.k, unit="h")
    data["w"] = 1 * (data.k >= data.start)
    data["y"] = (rng.normal(size=len(data)) + 3 * data.w * (data.sector == "Büro")).round(2)
    PANEL_FORMS[form](data.drop(columns=["k", "start"]), tmp_path / form)
    flags = "--outcome y --treatment w --covariates sector --unit firm --time when --out"
    assert cli("scan", tmp_path / form, *flags.split(), tmp_path / "o")[0] == 0
    roles = {"outcome": "y", "treatment": "w", "covariates": "sector"}
    right = hf.scan(data, **roles, design=hf.Panel("firm", "k")).tidy()
    pd.testing.assert_frame_equal(hf.load(tmp_path / "o").tidy(), right)
