"""`apply` and every export mark the same rows of the user's own file."""

import json
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest

import hte_frontier as hf
from hte_frontier.cli.applying import chosen_rules
from hte_frontier.results.saved import read_saved
from tests.helpers import FIXTURES
from tests.rules import engines

REGIONS = {1: "north", 2: "Süd", 3: "it's $x"}
CONDITIONS = {
    "income": ["< 15000", ">= 15000", "!= 12", "is missing", "is not missing"],
    "score": ["= 99", ">= 60", "< 99"],
    "smoker": ["= 1", "!= 1", ">= 1", "is missing"],
    "gpa": ["< 2.3", ">= 2.3", "<= 2.7", "> 2.7", "= 2.3", "!= 2.7", "is missing"],
    "grade": [">= 9", "< 10", "in (8, 11)"],
    "kid": ["= 1", "= 0", "!= 1", "is missing"],
    "region": ['= "Süd"', '!= "north"', 'in ("north", "it\'s $x")', "is missing", "is not missing"],
    "joined": ['< "2015-03-14"', '>= "2015-03-01"', '<= "2015-03-01"', '= "2015-03-01"'],
    "zip": ['= "01234"', '!= "00501"'],
    "year": ['>= "2015-01-01"', '< "2015-06-01"', "is missing"],
    "month": ['>= "2015-03-01"', '> "2015-03-01"', '!= "2015-03-01"'],
    "stamp": ['<= "2015-03-01"', '>= "2015-03-02"'],
}
CONDITIONS["joined"] += ["is missing", '!= "2015-03-01"']


def people(rng, n=80):
    """-999 means missing everywhere, and 99 only in `smoker`."""

    def pick(*values):
        return rng.permutation(np.resize(np.array(values), n))

    days = pd.Series(
        pick("2014-12-31", "2015-03-01", "2015-03-02", "2015-03-20", "2016-01-13", None)
    )
    return pd.DataFrame(
        {
            "income": pick(-999, np.nan, *rng.integers(1, 30_000, 9)),
            "score": pick(40.0, 60, 98, 99),
            "smoker": pick(0.0, 1, 1, 99),
            "gpa": pick(1.9, 2.3, 2.7, 3.1, -999, np.nan),
            "grade": pick("8", "9", "10", "11"),
            "kid": pick(True, False, None),
            "region": pick(1, 2, 3, 1, 2, -999, np.nan),
            "joined": pd.to_datetime(days),
            "zip": pick("01234", "00501", "10001"),
            "ite": rng.normal(size=n).round(4),
        }
    )


def spelled(data, rng, blank=""):
    """Labels padded or in capitals here and there, and truth in words."""
    region = data.region.map(REGIONS | {-999: "-999"}).fillna(blank)
    odd = (rng.random(len(data)) < 0.2) & data.region.isin(REGIONS)
    region = region.mask(odd, region.str.upper()).mask(odd & (data.index % 2 == 0), region + " ")
    return data.assign(
        region=region, kid=data.kid.map({True: "TRUE", False: "FALSE"}).fillna(blank)
    )


@dataclass
class Readings:
    """One file as each program reads it."""

    frames: list
    stata: pd.DataFrame
    r: list
    duckdb: list = field(default_factory=list)


def text_file(data, rng, path, **form):
    data.to_csv(path, index=False, **form)
    sep, decimal = form.get("sep", ","), form.get("decimal", ".")
    cells = pd.read_csv(path, sep=sep, dtype=str, keep_default_na=False)
    r = f'read.csv("{path}", sep = "{sep}", encoding = "UTF-8"'
    return Readings(
        [pd.read_csv(path, sep=sep), cells, pd.read_csv(path, sep=sep, decimal=decimal)],
        engines.imported(cells),
        [f"{r})", f'{r}, dec = "{decimal}", stringsAsFactors = TRUE)'],
        [f"read_csv('{path}')"],
    )


def csv(data, rng, path):
    return text_file(spelled(data, rng), rng, path)


def csv_from_r(data, rng, path):
    data = spelled(data, rng, "NA").assign(gpa=data.gpa.replace(3.1, "#DIV/0!"))
    return text_file(data, rng, path, na_rep="NA", date_format="%m/%d/%Y 08:30")


def german_csv(data, rng, path):
    pay = data.income.map(lambda x: f"{x:,.2f} €".translate(str.maketrans(",.", ".,")))
    data = spelled(data, rng).assign(income=pay.where(data.income.notna(), "n/a"))
    return text_file(data, rng, path, sep=";", decimal=",", date_format="%d.%m.%Y")


def xlsx(data, rng, path):
    data = spelled(data, rng).assign(kid=data.kid, gpa=data.gpa.replace(3.1, "#DIV/0!"))
    data.to_excel(path, index=False, engine="openpyxl")
    frames = [pd.read_excel(path, engine="openpyxl", dtype=kind) for kind in (None, object)]
    return Readings(frames, None, [f'suppressWarnings(readxl::read_excel("{path}"))'])


def parquet(data, rng, path):
    data = spelled(data, rng, None).assign(kid=data.kid, joined=data.joined.dt.date)
    data.astype({"gpa": "float32"}).to_parquet(path)
    frame = pd.read_parquet(path)
    stored = frame.assign(
        joined=_days(pd.to_datetime(frame.joined)), region=frame.region.fillna("")
    )
    # R has no reader here, so it gets the same values by way of text.
    frame.astype({"gpa": float}).to_csv(f"{path}.csv", index=False, na_rep="NA")
    kinds = 'c(grade = "character", zip = "character", kid = "logical", joined = "Date")'
    r = f'read.csv("{path}.csv", encoding = "UTF-8", colClasses = {kinds})'
    return Readings([frame], stored, [r], [f"read_parquet('{path}')"])


def _days(dates):
    return (dates - pd.Timestamp("1960-01-01")).dt.days * 1.0


def _coded(data):
    labels = {"region": REGIONS | {-999: "Refused"}, "smoker": {99: "Don't know"}}
    return data.assign(kid=data.kid.astype(float)), labels


def dta(data, rng, path):
    data, labels = _coded(data)
    days, joined = _days(data.joined), data.joined.dt
    data = data.assign(
        joined=days.mask(data.index % 9 == 0, -999),
        year=joined.year * 1.0,
        month=12.0 * (joined.year - 1960) + joined.month - 1,
        stamp=(days + 0.75) * 86_400_000,
    )
    data.astype({"gpa": "float32"}).to_stata(
        path, write_index=False, value_labels=labels, version=118
    )
    content = path.read_bytes()
    start = content.index(b"<formats>") + 9
    for name, form in {"joined": b"%td", "year": b"%ty", "month": b"%tm", "stamp": b"%tc"}.items():
        at = start + 57 * data.columns.get_loc(name)
        content = content[:at] + form.ljust(57, b"\0") + content[at + 57 :]
    path.write_bytes(content)
    stored = pd.read_stata(path, convert_dates=False, convert_categoricals=False)
    r = f'haven::read_dta("{path}")'
    return Readings([stored, pd.read_stata(path)], stored, [r, f"haven::as_factor({r})"])


def sav(data, rng, path):
    data, labels = _coded(data)
    data["zip"] = data.zip.map({"01234": "a", "00501": "b", "10001": ""})
    labels["zip"] = {"a": "01234", "b": "00501"}
    pyreadstat.write_sav(data, path, variable_value_labels=labels)
    frames = [pyreadstat.read_sav(path, apply_value_formats=named)[0] for named in (False, True)]
    r = f'haven::read_sav("{path}")'
    stored = frames[0].assign(joined=_days(frames[0].joined))
    return Readings(frames, stored, [r, f"haven::as_factor({r})"])


def xpt(data, rng, path):
    pyreadstat.write_xport(spelled(data, rng), path)
    frame = pyreadstat.read_xport(path)[0]
    return Readings(
        [frame], frame.assign(joined=_days(frame.joined)), [f'haven::read_xpt("{path}")']
    )


def rds(data, rng, path, rscript):
    data = data.assign(region=data.region.map({1: "north ", 2: "Süd", 3: "it's $x", -999: "  "}))
    data.to_csv(f"{path}.csv", index=False, na_rep="NA")
    kinds = 'c(grade = "character", zip = "character", kid = "logical", joined = "Date")'
    read = f'read.csv("{path}.csv", encoding = "UTF-8", colClasses = {kinds})'
    rscript(f'd <- {read}; d$region <- factor(d$region); saveRDS(d, "{path}")')
    return Readings([data], None, [f'readRDS("{path}")'])


def random_rules(columns, rng):
    conditions = [f"{name} {test}" for name in columns for test in CONDITIONS[name]]
    joined = [" AND ".join(rng.choice(conditions, 2)) for _ in range(8)]
    return conditions + [f"({a}) OR ({b})" for a, b in zip(joined[::2], joined[1::2], strict=True)]


@dataclass
class Case:
    file: Path
    readings: Readings
    rules: list
    marks: np.ndarray
    exports: dict

    def check(self, found):
        wrong = [
            rule for rule, a, b in zip(self.rules, found, self.marks, strict=True) if (a != b).any()
        ]
        assert not wrong


def remembering(read):
    """The same call is not made twice."""
    known = {}

    def call(*arguments, **keywords):
        if (key := repr((arguments, keywords))) not in known:
            known[key] = read(*arguments, **keywords)
        return known[key]

    return call


@pytest.fixture(
    scope="module", params=[csv, csv_from_r, german_csv, xlsx, parquet, dta, sav, xpt, rds]
)
def case(request, tmp_path_factory, rscript, command):
    """The command line's own marks and exports, for the rule set it found and for typed ones."""
    write, folder = request.param, tmp_path_factory.mktemp("case")
    rng = np.random.default_rng(list(write.__name__.encode()))
    file, out, marked = folder / f"study.{write.__name__[-3:]}", folder / "out", folder / "m.csv"
    file = file.with_suffix(".xlsx") if write is xlsx else file
    readings = write(people(rng), rng, file, *[rscript] * (write is rds))
    codes = ["--na-values=-999", "--na-values", "smoker=99"]
    command("search", file, "--ite", "ite", *codes, "--effort", 0.01, "--out", out)
    columns = [name for name in CONDITIONS if name in readings.frames[0]]
    choices = [["--min-share", 0.3], *(["--rule", rule] for rule in random_rules(columns, rng))]
    marks = []
    with pytest.MonkeyPatch.context() as patcher:
        patcher.setattr(hf, "read_table", remembering(hf.read_table))
        patcher.setattr("hte_frontier.results.saved.read_saved", remembering(read_saved))
        for choice in choices:
            command("apply", out, file, *choice, "--out", marked, "--overwrite")
            marks.append(pd.read_csv(marked).in_selected)
    assert np.mean([0 < mark.mean() < 1 for mark in marks]) > 0.9
    saved = read_saved(out)  # read once, where each command would read it again
    rule_sets = [chosen_rules(saved, {"rule": rule})["selected"] for _, rule in choices[1:-1]]
    exports = {}
    for language in ("pandas", "r", "stata", "sql"):
        ends = (choices[0], choices[-1])
        first, last = (command("export", out, *choice, "--to", language).strip() for choice in ends)
        exports[language] = [first, *(rule_set.export(language) for rule_set in rule_sets), last]
    return Case(file, readings, [choice[1] for choice in choices], np.array(marks), exports)


def test_pandas(case):
    ours = hf.read_table(case.file, na_values={"*": -999, "smoker": 99})
    for frame in (*case.readings.frames, ours):
        case.check([eval(code, {"df": frame}).to_numpy(int) for code in case.exports["pandas"]])


def tables(case):
    """A database that is told of a decimal comma holds other text than the file does."""
    return case.readings.frames[:2]


def test_sqlite(case):
    for frame in tables(case):
        case.check(engines.sqlite(frame, case.exports["sql"]))


def test_duckdb(case):
    for table in (*tables(case), *case.readings.duckdb):
        case.check(engines.duck(table, case.exports["sql"]))


def test_postgresql(case):
    for frame in tables(case):
        case.check(engines.postgres(frame, case.exports["sql"]))


def test_r(case, rscript):
    marks = ", ".join(f"1 * ({code})" for code in case.exports["r"])
    code = 'invisible(Sys.setlocale("LC_CTYPE", "C.UTF-8"))\n'
    code += "\n".join(f"cat(with({read}, c({marks})), '')" for read in case.readings.r)
    found = np.array(rscript(code, ["haven", "readxl"]).split())
    for own in found.reshape(-1, *case.marks.shape):
        case.check(np.where(own == "NA", "9", own).astype(int))


def test_stata(case):
    stored = case.readings.stata
    if stored is None and case.file.suffix == ".xlsx":  # `import excel` types as it does text
        names, *rows = openpyxl.load_workbook(case.file).active.values
        cells = pd.DataFrame(rows, columns=names, dtype=object).map(str, na_action="ignore")
        cells["kid"] = cells.kid.map({"True": "1", "False": "0"}).fillna("")
        stored = engines.imported(cells.fillna("")).assign(
            zip=cells.zip, grade=cells.grade, joined=_days(case.readings.frames[0].joined)
        )
    elif stored is None:
        frame = case.readings.frames[0]
        stored = frame.assign(joined=_days(frame.joined), region=frame.region.fillna(""))
    case.check(engines.stata(stored, case.exports["stata"]))


@pytest.mark.parametrize("engine", [engines.sqlite, engines.duck, engines.postgres])
def test_a_rule_that_met_no_file_takes_any_type_of_column(engine):
    table = pd.DataFrame(
        {
            "grade": ["8", "9", "10", ""],
            "region": ["south", "south ", "north", None],
            "kid": [True, False, True, False],
            "word": ["TRUE", "FALSE", "TRUE", "FALSE"],
            "x": [1.0, 7, np.nan, 5],
        }
    )
    expected = {
        "grade >= 9": [0, 1, 1, 0],
        'region = "south"': [1, 1, 0, 0],
        "kid = 1": [1, 0, 1, 0],
        "word = 0": [0, 1, 0, 1],
        "x >= 5": [0, 1, 0, 1],
    }
    found = engine(table, [hf.RuleSet.parse(rule).export("sql") for rule in expected])
    assert found.tolist() == list(expected.values())


def test_a_nan_in_postgresql_is_missing(tmp_path):
    table = pd.DataFrame({"x": [1.0, 7, np.nan, 5]})
    table.to_parquet(tmp_path / "a.parquet")
    found = hf.find_frontier(hf.read_table(tmp_path / "a.parquet"), [0, 1, 0, 1]).rule_sets[0]
    exports = [rule_set.export("sql") for rule_set in (found, hf.RuleSet.parse("x >= 5"))]
    assert engines.postgres(table, exports, null="NaN").tolist() == [[0, 1, 0, 1]] * 2


def test_a_frames_own_types_are_recorded():
    df = pd.DataFrame({"grade": ["8", "9", "10", "11"], "kid": [True, True, True, False]})
    rule_set = hf.find_frontier(df, [0, 1, 1, 0]).select(min_share=0.5)
    assert eval(rule_set.export("pandas")).tolist() == [False, True, True, False]
    assert engines.duck(df, [rule_set.export("sql")]).tolist() == [[0, 1, 1, 0]]


def test_what_no_expression_can_read_is_refused_by_name(tmp_path):
    (tmp_path / "a.csv").write_text('joined,k\n"May 3, 2020",1\n"June 14, 2021",2\n')
    rule_set = hf.find_frontier(hf.read_table(tmp_path / "a.csv")[["joined"]], [0, 1]).rule_sets[0]
    with pytest.raises(hf.InputError, match="'joined' in the file as it is: its dates are text"):
        rule_set.export("sql")


def test_an_earlier_result_is_exported_as_it_was_with_a_warning():
    rule_set = hf.load(FIXTURES / "frontier_v1.json").rule_sets[0]
    with pytest.warns(hf.HTEFrontierWarning, match="saved without a record"):
        assert rule_set.export("sql") == (
            """("age" < 20 AND "age" IS NOT NULL AND "region" = 'south' AND "region" IS NOT NULL)"""
        )


def test_a_damaged_record_never_becomes_code(tmp_path):
    document = json.loads((FIXTURES / "result_v2.json").read_text())
    for damage in ({"codes": ["1); DROP"]}, {"places": ["x", 0, 0]}, {"clock": "f()"}, {"name": 1}):
        document["frontier"]["sources"]["has_child"] = damage
        (tmp_path / "result.json").write_text(json.dumps(document))
        with pytest.raises(hf.InputError, match="damaged"):
            hf.load(tmp_path)


def test_a_redirected_export_is_utf_8(monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    flags = ["export", "--to", "stata", "--rule", 'city in ("Łódź", "Köln")']
    done = subprocess.run(
        [sys.executable, "-m", "hte_frontier", *flags], capture_output=True, check=True
    )
    assert '"Łódź"'.encode() in done.stdout and '"Köln"'.encode() in done.stdout
