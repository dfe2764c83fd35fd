"""Rule text, its meaning, and its exports."""

import sqlite3

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hte_frontier as hf
from hte_frontier import Condition, Rule, RuleSet
from hte_frontier.rules.cuts import cut_points
from tests.helpers import conditions_of

NAMES = ["age", "odd name", 'q"uote', "back`tick", "größe", "and", "a\\b", "x');--", "line\nbreak"]
LABELS = ["white", "it's", 'say "hi"', "$x`y'", "a\\n", "None", ") OR (", "é中", "=1+1", "\x1b[31m"]


def messy_table(seed, n=60):
    rng = np.random.default_rng(seed)
    names = rng.permutation(NAMES).tolist()
    days = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 900, n), unit="h")
    table = pd.DataFrame(
        {
            names[0]: rng.normal(size=n) * 10.0 ** rng.integers(-6, 7),
            names[1]: rng.integers(2, size=n).astype(float),
            names[2]: rng.choice(LABELS, n),
            names[3]: pd.Categorical(rng.choice(LABELS[:4], n), LABELS[:4], ordered=True),
            names[4]: days,
            names[5]: pd.array(rng.integers(-3, 4, n), dtype="Int64"),
        }
    )
    return table.mask(rng.random(table.shape) < 0.15)


def random_rule_sets(table, seed, count=8):
    rng, conditions = np.random.default_rng(seed), conditions_of(table)
    date = table.select_dtypes("datetime").columns[0]
    found = [RuleSet.parse("everyone"), RuleSet.parse("no one")]
    found += [RuleSet([Rule([Condition(date, op, "2020-01-15")])]) for op in ("<=", ">")]
    for _ in range(count):
        rules = [
            rng.integers(len(conditions), size=rng.integers(1, 4))
            for _ in range(rng.integers(1, 4))
        ]
        found.append(conditions.rule_set(rules))
    return found


def test_covers_reads_raw_columns():
    rows = pd.DataFrame(
        {"age": [17, 17, 30, None], "race": ["white", None, "white", "black"], "kid": [0, 0, 0, 1]}
    )
    expected = {
        '(age < 18 AND race = "white") OR (kid = 1)': [1, 0, 0, 1],
        'race != "white"': [0, 0, 0, 1],
        "age is missing or race is missing": [0, 1, 0, 1],
        "age is not missing AND (age > 17 OR race is missing)": [0, 1, 1, 0],
        'race in ("black", "white") and age <= 17': [1, 0, 0, 0],
        "age != 17": [0, 0, 1, 0],
    }
    for text, mask in expected.items():
        assert RuleSet.parse(text).covers(rows).tolist() == list(map(bool, mask)), text


@given(st.integers(0, 10**6))
def test_conditions_mean_what_their_codes_say(seed):
    table = messy_table(seed, 40)
    conditions = conditions_of(table, n_cuts=3)
    opposites = conditions.opposites()
    for index in np.random.default_rng(seed).choice(len(conditions), 8).tolist():
        mask = conditions.mask(index)
        assert 0 < mask.sum() < len(mask)
        assert (RuleSet.parse(str(conditions.conditions[index])).covers(table) == mask).all()
        others = [condition.covers(table) for condition, _ in conditions.negation(index)]
        assert (np.any(others, axis=0) == ~mask).all()
        assert opposites[index] < 0 or (conditions.mask(opposites[index]) == ~mask).all()


@given(st.integers(0, 10**6))
def test_text_pandas_and_sql_cover_the_same_rows(seed):
    table = messy_table(seed)
    database = sqlite3.connect(":memory:")
    table.to_sql("people", database, index=False)
    for rule_set in random_rule_sets(table, seed, 4):
        expected = rule_set.covers(table)
        assert str(rule_set).isprintable()
        assert RuleSet.parse(str(rule_set)) == rule_set
        assert eval(rule_set.export("pandas"), {"df": table}).tolist() == expected.tolist()
        marks = database.execute(f"SELECT {rule_set.export('sql')} FROM people").fetchall()
        assert [mark for (mark,) in marks] == expected.astype(int).tolist()
    database.close()


def test_r_covers_the_same_rows(rscript, tmp_path):
    code, expected = [], []
    for seed in range(10):
        table = messy_table(seed)
        table.to_csv(tmp_path / f"{seed}.csv", index=False)
        code.append(
            f'd <- read.csv("{tmp_path}/{seed}.csv", check.names = FALSE, na.strings = "", '
            f'encoding = "UTF-8", stringsAsFactors = {str(seed % 2 == 0).upper()})\n'
            'd[[5]] <- as.POSIXct(as.character(d[[5]]), tz = "UTC")'
        )
        for rule_set in random_rule_sets(table, seed):
            code.append(f'cat(rep_len(1 * with(d, {rule_set.export("r")}), nrow(d)), "\\n")')
            expected.append(rule_set.covers(table).astype(int).tolist())
    output = rscript('invisible(Sys.setlocale("LC_CTYPE", "C.UTF-8"))\n' + "\n".join(code))
    assert [list(map(int, line.split())) for line in output.splitlines()] == expected


def test_stata_guards_missing_values_and_macros():
    rule_set = RuleSet.parse('(age >= 18 AND race != "a$b") OR (pay is missing)')
    assert rule_set.export("stata") == (
        '(age >= 18 & !missing(age) & race != ("a" + uchar(36) + "b") & !missing(race))'
        " | (missing(pay))"
    )
    labelled = RuleSet(RuleSet.parse('sex = "woman"').rules, levels={"sex": {"woman": 2.0}})
    assert labelled.export("stata") == "(sex == 2 & !missing(sex))"
    with pytest.raises(hf.InputError, match="cannot be written in Stata"):
        RuleSet.parse("`a b` = 1").export("stata")


@given(st.text(), st.text() | st.floats(allow_nan=False, allow_infinity=False))
def test_any_name_and_value_survive_printing(name, value):
    rule_set = RuleSet([Rule([Condition(name, "=", value)])])
    assert RuleSet.parse(str(rule_set)) == rule_set


PIECES = [
    "(",
    ")",
    " AND ",
    " OR ",
    "x",
    "`",
    '"',
    "<",
    "=",
    "1",
    "e999",
    " in ",
    ",",
    "\\",
    " is ",
    "missing",
]


@given(st.text() | st.lists(st.sampled_from(PIECES)).map("".join))
def test_any_text_gives_a_rule_set_or_our_error(text):
    try:
        rule_set = RuleSet.parse(text)
    except hf.InputError as error:
        assert str(error)
    else:
        assert RuleSet.parse(str(rule_set)) == rule_set


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("(" * 5000 + "x = 1" + ")" * 5000, "nest"),
        ("x = 1 OR " * 20_000 + "x = 1", "characters at most"),
        (" AND ".join(["(a = 1 OR b = 1)"] * 40), "conditions"),
        ("__import__('os').getcwd() = 1", "Cannot read"),
        ("race = white", "label in double quotes"),
        ('age < "young"', "number or a date"),
        ("x < 1e999", "finite"),
    ],
    ids=range(7),
)
def test_bad_text_is_refused_with_the_cause(text, message):
    with pytest.raises(hf.InputError, match=message):
        RuleSet.parse(text)


def test_new_rows_that_do_not_fit_get_a_clear_word():
    train = pd.DataFrame({"race": ["a", "b", "c"] * 5})
    rule_set = hf.find_frontier(train, train.race != "a").select(min_share=0.6)
    with pytest.warns(hf.HTEFrontierWarning, match="training rows did not: 'd'"):
        assert rule_set.covers(pd.DataFrame({" Race": ["a", "d", None]})).tolist() == [0, 1, 0]
    with pytest.raises(hf.InputError, match="Did you mean 'races'"):
        rule_set.covers(pd.DataFrame({"races": ["a"]}))
    with pytest.raises(hf.InputError, match="holds numbers"):
        rule_set.covers(pd.DataFrame({"race": [1, 2]}))
    with pytest.raises(hf.InputError, match="text such as 'old'"):
        RuleSet.parse("age < 3").covers(pd.DataFrame({"age": ["1", "old"]}))


def test_cuts_are_round_and_near_their_quantiles():
    values = np.random.default_rng(0).random(5000)
    assert cut_points(values, 9) == [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9]
    assert cut_points((np.arange(3650) + 5840) / 365, 9) == list(range(17, 26))
    pay = np.append(np.zeros(3000), np.random.default_rng(0).lognormal(9, 1, 2000))
    assert "pay > 0" in map(str, conditions_of(pd.DataFrame({"pay": pay})).conditions)


def test_cuts_divide_alike_when_stored_as_stata_floats():
    grades = np.repeat(np.arange(1, 10) / 10, 5)
    for cut in cut_points(grades, 9):
        assert ((grades < cut) == (grades.astype(np.float32).astype(float) < cut)).all()


def test_a_cut_on_a_fine_grid_stays_round_where_rows_lie_on_it():
    values = np.arange(1, 46_001) / 10_000
    assert all(cut == round(cut, 2) for cut in cut_points(values, 19))


def test_a_filled_in_mean_meets_neither_value():
    conditions = conditions_of(pd.DataFrame({"x": [0, 1, 0.3712, 1], "y": [0, 0.5, 1, 1]}))
    assert list(map(str, conditions.conditions))[:3] == ["x = 0", "x = 1", "y <= 0"]
    assert not conditions.mask(0)[2] and not conditions.mask(1)[2]
