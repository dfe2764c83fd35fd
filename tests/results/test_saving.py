"""Saved results: whole, versioned, and written without loss."""

import errno
import json
import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hte_frontier as hf
from hte_frontier.files import writing
from hte_frontier.results.json_tables import restored_table, table_document
from tests.helpers import FIXTURES, assert_same, dumps

LATEST = {"format_version": 5}
ADDED = LATEST | {"gains": None, "outcomes": None}


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_result_comes_back_whole(result, saved, tmp_path):
    loaded = hf.load(saved)
    assert_same(loaded, result)
    loaded.save(tmp_path)
    assert {p.name: c for p, c in contents(tmp_path).items()} == {
        p.name: c for p, c in contents(saved).items()
    }


@pytest.mark.usefixtures("no_images")
def test_a_frontier_comes_back_whole(trial, tmp_path):
    frontier = hf.find_frontier(trial[["age", "region", "tau"]], "tau")
    frontier.save(tmp_path)
    assert_same(hf.load(tmp_path / "result.json"), frontier)


@pytest.mark.usefixtures("no_images")
def test_version_1_still_opens(tmp_path):
    """Never regenerate these fixtures: they stand for users' files."""
    result = hf.load(FIXTURES / "result_v1.json")
    document = json.loads((FIXTURES / "result_v1.json").read_text())
    assert document["format_version"] == 1 and str(result.selected) == document["selected"]
    for name, column in document["tables"]["subgroups"].items():
        assert result.tidy()[name].dropna().tolist() == [
            v for v in column["values"] if v is not None
        ]
    assert result.stability.kappa > 0 and len(result.repeats.splits) == 2
    assert result.select(min_share=0.5).covers(hf.simulate.trial()).mean() > 0.45
    assert result.ate is None and "on the 150 held-out rows alone" in " ".join(str(result).split())
    result.save(tmp_path)
    assert_same(hf.load(tmp_path), result)
    frontier = hf.load(FIXTURES / "frontier_v1.json")
    assert frontier.rule_sets[0] == hf.RuleSet.parse('age < 20 AND region = "south"')


def test_version_2_still_opens():
    result = hf.load(FIXTURES / "result_v2.json")
    document = json.loads((FIXTURES / "result_v2.json").read_text())
    assert result.ate == document["ate"] and str(result.selected) == document["selected"]
    assert result.tidy().response_treated.max() < 1 and result.options["strata"] == ["a", "b"]
    assert result.scan is None and result.p_value == document["heterogeneity"]["p_value"]
    document["evidence"]["doubt"] = 0
    assert json.loads(dumps(result)) == document | ADDED | {"scan": None}


@pytest.mark.parametrize("name", ["result_v3.json", "scan_v3.json"])
def test_version_3_still_opens(name):
    loaded, document = hf.load(FIXTURES / name), json.loads((FIXTURES / name).read_text())
    found = getattr(loaded, "scan", loaded)
    assert str(found.rule_set) == "(has_child = 1)"
    assert found.p_value == document["scan"]["test"]["p_value"]
    assert json.loads(dumps(loaded)) == document | (ADDED if "result" in name else LATEST)


@pytest.mark.parametrize("name", ["result_v4.json", "arms_v4.json"])
def test_version_4_still_opens(name):
    loaded = hf.load(FIXTURES / name)
    raised = (FIXTURES / name).read_text().replace('"format_version": 4', '"format_version": 5')
    assert json.loads(dumps(loaded)) == json.loads(raised)
    result = loaded if "result" in name else loaded.results["visit"]
    assert result.gains.spend.max() == pytest.approx(1) and "late" in result.tidy()


def test_a_saved_scan_keeps_the_words_of_the_method_that_made_it():
    redrawn, bootstrapped = (hf.load(FIXTURES / f"scan_v{version}.json") for version in (3, 4))
    old, new = (" ".join(str(found).split()) for found in (redrawn, bootstrapped))
    assert "one-sided" in old and "new draws of the assignment" in old
    assert "one-sided" not in new and "multiplier bootstrap" in new
    document = json.loads((FIXTURES / "scan_v4.json").read_text())
    assert json.loads(dumps(bootstrapped)) == document | LATEST


def test_version_5_still_opens():
    found, arms = (hf.load(FIXTURES / f"{kind}_v5.json") for kind in ("scan", "arms"))
    for kind, loaded in (("scan", found), ("arms", arms)):
        document = json.loads((FIXTURES / f"{kind}_v5.json").read_text())
        assert json.loads(dumps(loaded)) == document | LATEST
    said = " ".join(str(found).split())
    assert "attrition differs" in said and "The control mean is" in said
    assert arms.options["threshold"] == {"letter": 0, "visit": 0.5}


def test_version_5s_tables_for_a_paper_still_open():
    found = hf.load(path := FIXTURES / "paper_v5.json")
    assert json.loads(dumps(found)) == json.loads(path.read_text()) | LATEST
    assert found.moderators.covariate.tolist() == ["has_child", "age"]
    assert found.outcomes.kind.tolist() == ["prespecified", "finding", "everyone"]
    for kind in ("prespecified", "takeup", "attrition"):
        assert "Woman = 1" in found.table("markdown", kind=kind)


def test_version_4s_packed_columns_still_open():
    packed = {"row": {"type": "int", "count": 3, "packed": "eAFjZIAARijNBqUBAHAACQ=="}}
    assert restored_table(packed).row.tolist() == [1, 2, 8]


@pytest.mark.usefixtures("no_images")
def test_a_scan_comes_back_whole(result, trial, tmp_path):
    result.scan.save(tmp_path)
    loaded = hf.load(tmp_path)
    assert_same(loaded, result.scan)
    assert (loaded.rule_set.covers(trial) == result.scan.rule_set.covers(trial)).all()
    pd.testing.assert_frame_equal(
        pd.read_csv(tmp_path / "findings.csv", dtype={"note": str}).fillna({"note": ""}),
        loaded.tidy(),
    )


def test_long_columns_are_packed_without_loss():
    rng, n = np.random.default_rng(0), 23_456
    ite = np.append(rng.normal(size=n - 2), [np.nan, -0.0])
    table = pd.DataFrame(
        {"row": np.sort(rng.integers(2 * n, size=n)), "train": ite > 0, "ite": ite}
    )
    text = json.dumps(table_document(table), allow_nan=False)
    assert_same(restored_table(json.loads(text)), table)
    assert len(text) < 0.4 * len(json.dumps(table.to_dict("list")))
    for damage in ({"count": n - 1}, {"count": n + 1}, {"count": 10**12}, {"packed": "AAAA"}):
        with pytest.raises(ValueError):
            restored_table({"row": json.loads(text)["row"] | damage})


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.text(max_size=5),
    lambda inner: (
        st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=5), inner, max_size=3)
    ),
    max_leaves=5,
)


@pytest.mark.parametrize("name", ["result_v1.json", "scan_v3.json", "arms_v4.json"])
@given(st.data(), JSON, st.text())
def test_any_damage_gives_a_result_or_our_error(tmp_path_factory, name, data, junk, text):
    document = place = json.loads((FIXTURES / name).read_text())
    while True:
        key = data.draw(
            st.sampled_from(list(place) if isinstance(place, dict) else range(len(place)))
        )
        if (
            not isinstance(place[key], dict | list)
            or not place[key]
            or data.draw(st.integers(0, 3)) == 0
        ):
            break
        place = place[key]
    place[key] = junk
    path = tmp_path_factory.mktemp("damaged") / "result.json"
    path.write_text(json.dumps(document))
    try:
        assert isinstance(hf.load(path), hf.Result | hf.Scan | hf.Arms)
    except hf.InputError as error:
        assert "damaged" in str(error) or "Upgrade" in str(error)
    path.write_text(text)
    for given_text in (path, f"{path}{text}x"):
        with pytest.raises(hf.InputError):
            hf.load(given_text)


def test_a_later_version_and_deep_nesting_are_refused(tmp_path):
    for content, message in (('{"format_version": 6}', "Upgrade"), ("[" * 10**6, "damaged")):
        (tmp_path / "result.json").write_text(content)
        with pytest.raises(hf.InputError, match=message):
            hf.load(tmp_path)


OLD, NEW = {"a.csv": b"1", "f/b.png": b"2", "gone.csv": b"3"}, {"a.csv": b"4", "f/b.png": b"5"}


def test_only_our_own_unedited_files_are_replaced(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    writing.write_folder(tmp_path, OLD)
    writing.write_folder(tmp_path, NEW)
    assert {p.name for p in contents(tmp_path)} == {"a.csv", "b.png", "notes.txt", writing.MANIFEST}
    (tmp_path / "a.csv").write_text("edited")
    before = contents(tmp_path)
    for files, name in (
        (OLD, "a.csv"),
        ({"notes.txt": b""}, "notes.txt"),
        ({"notes.txt/x": b""}, "notes.txt"),
    ):
        with pytest.raises(hf.InputError, match=f"holds '{name}'"):
            writing.write_folder(tmp_path, files)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("step", ["fsync", "replace"])
def test_a_full_disk_or_a_locked_file_leaves_the_earlier_result(tmp_path, monkeypatch, step):
    writing.write_folder(tmp_path, OLD)
    before, real, calls = contents(tmp_path), getattr(os, step), []

    def third_fails(*arguments):
        calls.append(arguments)
        if len(calls) == 3:
            raise OSError(errno.ENOSPC, "No space left on device")
        real(*arguments)

    monkeypatch.setattr(os, step, third_fails)
    with pytest.raises(hf.InputError, match="No space left"):
        writing.write_folder(tmp_path, NEW)
    assert contents(tmp_path) == before


def test_a_killed_run_leaves_whole_files_that_can_be_written_again(tmp_path):
    writing.write_folder(tmp_path, OLD)
    code = (
        "import os, sys, pathlib; from hte_frontier.files import writing; real = os.replace\n"
        "os.replace = lambda a, b: os._exit(9) if b.name == 'b.png' else real(a, b)\n"
        f"writing.write_folder(pathlib.Path(sys.argv[1]), {NEW})"
    )
    assert subprocess.run([sys.executable, "-c", code, tmp_path], check=False).returncode == 9
    assert [(tmp_path / name).read_bytes() for name in OLD] == [b"4", b"2", b"3"]
    writing.write_folder(tmp_path, NEW)
    assert (tmp_path / "f/b.png").read_bytes() == b"5"


def test_the_document_records_the_run(result):
    document = json.loads(dumps(result))
    assert (document["format_version"], document["seed"], document["options"]["outcome"]) == (
        5,
        0,
        "Y",
    )
    assert len(document["data_sha256"]) == 64 and document["versions"]["pandas"] == pd.__version__


def test_csv_cells_are_never_formulas():
    table = pd.DataFrame({"=name": ["=1+1", "@x", " -A1", "+cmd", "-5", "fine"], "n": -1.5})
    assert writing.csv_bytes(table).decode().split("\r\n")[:-1] == [
        "'=name,n",
        *(f"{cell},-1.5" for cell in ("'=1+1", "'@x", "' -A1", "'+cmd", "-5", "fine")),
    ]
