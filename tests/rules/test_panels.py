"""A panel's unit has one mark, that of its first row, wherever its rules are used."""

import sqlite3

import numpy as np
import pandas as pd
import pytest

import hte_frontier as hf
from tests.helpers import FIXTURES

pytestmark = pytest.mark.usefixtures("no_images")
ROLES = {"outcome": "y", "treatment": "w", "covariates": "staff"}


@pytest.fixture(scope="module")
def shops():
    """They shrink, enter late and come in any order. The first quarter is left out by `where`."""
    rng = np.random.default_rng(4)
    units = pd.DataFrame({"shop": [f"{k // 12}.{k % 12 + 1}" for k in range(300)]})
    units = units.assign(start=rng.choice([5, 6, 99], 300), base=rng.integers(20, 60, 300))
    data = units.merge(pd.DataFrame({"k": range(8)}), how="cross")
    data = data[data.k >= data.index // 8 % 3].sample(frac=1, random_state=0, ignore_index=True)
    data["month"], data["staff"] = [f"2020m{k + 5}" for k in data.k], data.base - 4 * data.k
    data["w"] = (1.0 * (data.k >= data.start)).mask((data.k == 1) & (data.base % 4 == 0))
    used = data[(data.k > 0) & data.w.notna()].sort_values("k")
    data["first"] = data.shop.map(used.groupby("shop").staff.first())
    data["y"] = rng.normal(size=len(data)) + 4 * data.w * (data["first"] >= 35)
    return data.drop(columns=["start", "base"])


@pytest.fixture(scope="module")
def found(shops):
    return hf.scan(shops, **ROLES, design=hf.Panel("shop", "month"), where="k > 0")


def right_marks(rule_set, shops):
    return hf.RuleSet.parse(str(rule_set)).covers({"staff": shops["first"]}).tolist()


def test_covers_and_apply_give_each_unit_the_mark_of_the_analysis(cli, found, shops, tmp_path):
    marks = right_marks(found.rule_set, shops)
    share = pd.Series(marks).groupby(shops.shop).first().mean()
    assert share == pytest.approx(found.tidy().query("found").share.item())
    assert found.rule_set.covers(shops).tolist() == marks
    found.save(tmp_path / "o")
    shops.to_csv(tmp_path / "a.csv", index=False)
    for choice in ([], ["--rule", str(found.rule_set)]):
        flags = [*choice, "--out", tmp_path / "m.csv", "--overwrite"]
        assert cli("apply", tmp_path / "o", tmp_path / "a.csv", *flags)[0] == 0
        assert pd.read_csv(tmp_path / "m.csv").iloc[:, -1].tolist() == marks


def test_an_analysis_marks_alike_before_and_after_it_is_saved(quick, shops, tmp_path):
    result = quick(shops, **ROLES, design=hf.Panel("shop", "month"), where="k > 0")
    result.save(tmp_path)
    for one in (result, hf.load(tmp_path)):
        for rule_set in (
            one.selected,
            one.frontier.select(min_share=0.3),
            one.select(min_share=0.3),
        ):
            assert rule_set.covers(shops).tolist() == right_marks(rule_set, shops)


def test_rows_that_cannot_be_put_in_order_are_refused(found, shops):
    for lacking in ("shop", "month"):
        with pytest.raises(hf.InputError, match="for each 'shop' in its first row"):
            found.rule_set.covers(shops.drop(columns=lacking))
    with pytest.warns(hf.HTEFrontierWarning, match="each row is taken for one unit"):
        assert found.rule_set.covers({"staff": [0, 99]}).tolist() == [False, True]


def test_a_table_that_starts_after_treatment_is_refused_unless_no_mark_changes(found, shops):
    count = shops[(shops.k == 5) & (shops.w == 1)].shop.nunique()
    late = shops[shops.k >= 5]
    for table in (late, shops[shops.k == 5]):
        with pytest.raises(hf.InputError, match=f"{count} units are treated in their first row"):
            found.rule_set.covers(table)
    fixed = late.assign(staff=late["first"])
    assert found.rule_set.covers(fixed).tolist() == right_marks(found.rule_set, late)


def test_every_export_says_which_rows_it_is_for_and_still_runs(shops, rscript, tmp_path):
    unit = "shop */ \n`x' $y {z}"
    data = shops.rename(columns={"shop": unit})
    rule_set = hf.scan(data, **ROLES, design=hf.Panel(unit, "k")).rule_set
    exports = {language: rule_set.export(language) for language in ("pandas", "r", "stata", "sql")}
    assert all("Only for the first row of each unit" in text for text in exports.values())
    assert exports["stata"].count("*/") == 1 and not set(exports["stata"]) & set("`$\n")
    count = hf.RuleSet.parse(str(rule_set)).covers(data).sum()
    assert len(eval(f"df[{exports['pandas']}]", {"df": data})) == count
    data[["staff"]].to_sql("t", database := sqlite3.connect(":memory:"))
    assert len(database.execute(f"SELECT * FROM t WHERE {exports['sql']}").fetchall()) == count
    database.close()
    data[["staff"]].to_csv(tmp_path / "a.csv")
    code = f"cat(with(read.csv(commandArgs(TRUE)), sum({exports['r']})))"
    assert rscript(code, args=[tmp_path / "a.csv"]) == str(count)


def test_a_panel_that_an_earlier_release_saved_says_so_too(cli):
    choice = ["--rule", f"{hf.load(FIXTURES / 'panel_v5.json').moderators.rule_set[0]}"]
    assert "first row" in cli("export", FIXTURES / "panel_v5.json", *choice, "--to", "stata")[1]


def test_in_repeated_cross_sections_each_row_has_its_own_mark():
    rng = np.random.default_rng(5)
    data = pd.DataFrame({"state": rng.integers(30, size=6_000), "t": rng.integers(4, size=6_000)})
    data = data.assign(staff=rng.integers(2, size=6_000), w=1 * ((data.state < 15) & (data.t > 1)))
    data["y"] = rng.normal(size=6_000) + 3 * data.w * data.staff
    rule_set = hf.scan(data, **ROLES, design=hf.Panel("state", "t")).rule_set
    assert rule_set.covers(data).tolist() == list(data.staff == 1)
    assert "first row" not in rule_set.export("sql")
