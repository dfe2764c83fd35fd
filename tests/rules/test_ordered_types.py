"""Every type that has an order keeps it, and each export marks the rows of that order's ranks."""

import datetime
import io
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import hte_frontier as hf
from hte_frontier.rules.conditions import build_conditions
from hte_frontier.study.covariates import read_covariates
from tests.helpers import dumps
from tests.rules import engines

# Each row's place among six values; -1 is a missing cell. No type's text sorts in this order.
RANKS = np.random.default_rng(8).permutation(np.arange(140) % 7 - 1)
EDGES = [-10, -2, 5, 10, 20, 100, 1000]
WORDS = ["never", "rarely", "at times", "often", "daily", "always"]
NUMBERS = [-2.5, 0.1, 0.3, 2.3, 9, 10]
DAYS = pd.to_datetime("2019-12-30") + pd.to_timedelta([0, 1, 2, 40, 41, 400], unit="D")
LATE = DAYS + pd.Timedelta("23:30:00")
WAITS = pd.to_timedelta([-7_200, 0, 8_640, 86_400 * 2, 86_400 * 9 + 1, 86_400 * 10], unit="s")
TIMES = [datetime.time(*parts) for parts in [(0,), (6, 6), (9,), (9, 0, 1), (12, 30), (23, 59, 59)]]
DECIMALS = [Decimal(f"{number:.2f}") for number in NUMBERS]


def spread(values, dtype=None):
    return pd.Series(values, dtype=dtype).reindex(RANKS).reset_index(drop=True)


def objects(values):
    return pd.Series([None if rank < 0 else values[rank] for rank in RANKS], dtype=object)


def ordered(levels):
    return pd.Series(pd.Categorical.from_codes(RANKS, levels, ordered=True))


def arrow(values, kind=None):
    array = pa.array(values, kind).take(pa.array(RANKS, mask=RANKS < 0))
    return pd.Series(pd.arrays.ArrowExtensionArray(array))


TYPES = {
    "cut": lambda: pd.cut(spread(EDGES[1:]), EDGES),
    "cut, closed left": lambda: pd.cut(spread(EDGES[:-1]), [*EDGES[:-1], np.inf], right=False),
    "qcut": lambda: pd.qcut(spread(NUMBERS), 6),
    "cut of dates": lambda: pd.cut(spread(LATE), [*DAYS, pd.Timestamp("2030-01-01")]),
    "intervals": lambda: spread(pd.IntervalIndex.from_breaks(EDGES)),
    "interval objects": lambda: objects(pd.IntervalIndex.from_breaks(EDGES)),
    "ordered numbers": lambda: ordered([3, 1, 20, 10, 2, 0]),
    "ordered fractions": lambda: ordered(NUMBERS),
    "ordered days": lambda: ordered(DAYS[[3, 1, 5, 0, 2, 4]]),
    "ordered zoned days": lambda: ordered(DAYS.tz_localize("Asia/Tokyo")),
    "ordered hours": lambda: ordered(pd.date_range("2020-01-01", periods=6, freq="7h")),
    "ordered durations": lambda: ordered(pd.to_timedelta([1, 2, 9, 10, 20, 100], unit="D")),
    "ordered periods": lambda: ordered(pd.period_range("2019Q3", periods=6, freq="Q")),
    "ordered mixture": lambda: ordered([0, 1, 2.0, 3, "4 to 9", "10 or more"]),
    "months": lambda: spread(pd.period_range("2019-10", periods=6, freq="M")),
    "weeks": lambda: spread(pd.period_range("2019-12-10", periods=6, freq="W")),
    "period objects": lambda: objects(pd.period_range("2019Q3", periods=6, freq="Q")),
    "daily periods": lambda: spread(DAYS.to_period("D")),
    "zoned": lambda: spread(LATE.tz_localize("America/Lima")),
    "date objects": lambda: objects(DAYS.date),
    "datetime objects": lambda: objects(LATE.to_pydatetime()),
    "times": lambda: objects(TIMES),
    "durations": lambda: spread(WAITS),
    "duration objects": lambda: objects(WAITS.to_pytimedelta()),
    "decimals": lambda: objects(DECIMALS),
    "Int64": lambda: spread(EDGES[1:], "Int64"),
    "Float32": lambda: spread(NUMBERS, "Float32"),
    "float16": lambda: spread(NUMBERS).astype(np.float16),
    "sparse": lambda: spread(NUMBERS).astype("Sparse[float]"),
    "arrow dictionary": lambda: arrow(
        pa.DictionaryArray.from_arrays(range(6), WORDS, ordered=True)
    ),
    "arrow integers": lambda: arrow(EDGES[1:]),
    "arrow floats": lambda: arrow(NUMBERS, pa.float32()),
    "arrow decimals": lambda: arrow(DECIMALS),
    "arrow dates": lambda: arrow(list(DAYS.date)),
    "arrow zoned": lambda: arrow(LATE.tz_localize("America/Lima")),
    "arrow times": lambda: arrow(TIMES),
    "arrow durations": lambda: arrow(WAITS),
}
SIDES = {
    (RANKS < 0).tobytes(),
    (RANKS >= 0).tobytes(),
    *((cut <= RANKS).tobytes() for cut in range(1, 6)),
    *(((RANKS >= 0) & (cut > RANKS)).tobytes() for cut in range(1, 6)),
}


def offered(frame):
    """Every condition on the column as a rule set, and the rows that each covers."""
    found = build_conditions(read_covariates(frame).columns)
    rule_sets = [found.rule_set([[index]]) for index in range(len(found))]
    return rule_sets, np.array([rule_set.covers(frame) for rule_set in rule_sets])


@pytest.fixture(scope="module")
def cases():
    frames = {name: pd.DataFrame({"x": make()}) for name, make in TYPES.items()}
    return {name: (frame, *offered(frame)) for name, frame in frames.items()}


def as_csv(frame):
    return frame.assign(row=1).to_csv(index=False)


@pytest.mark.parametrize("name", TYPES)
def test_the_conditions_are_the_cuts_of_the_order_in_text_and_in_pandas(cases, name):
    frame, rule_sets, masks = cases[name]
    assert {mask.tobytes() for mask in masks} == SIDES
    for rule_set, mask in zip(rule_sets, masks, strict=True):
        assert (hf.RuleSet.parse(str(rule_set)).covers(frame) == mask).all()
        assert (rule_set.covers(frame[5:9]) == mask[5:9]).all()
        assert eval(rule_set.export("pandas"), {"df": frame}).tolist() == mask.tolist()


def test_r_marks_the_same_rows_of_the_written_table(cases, rscript, tmp_path):
    code, expected = [], []
    for number, (name, (frame, rule_sets, masks)) in enumerate(cases.items()):
        (path := tmp_path / f"{number}.csv").write_text(as_csv(frame))
        code.append(f'd <- read.csv("{path}", na.strings = "")')
        if rule_sets[0].sources["x"].held == "date":
            code.append("d$x <- as.Date(d$x)")
        if name == "arrow durations":  # once as R's own type
            (path := tmp_path / "waits.csv").write_text(
                as_csv(spread(WAITS.seconds + WAITS.days * 86_400).to_frame("x"))
            )
            code.append(f'd <- read.csv("{path}"); d$x <- as.difftime(d$x, units = "secs")')
        if name == "float16":  # its text is shorter than its value
            continue
        for rule_set, mask in zip(rule_sets, masks, strict=True):
            code.append(f'cat("{name}", 1 * with(d, {rule_set.export("r")}), "\\n", sep = "")')
            expected.append(name + "".join(map(str, mask.astype(int))))
    assert rscript("\n".join(code)).splitlines() == expected


def outside_pandas(frame, held):
    """The table as a program without pandas' types receives it."""
    if held in ("number", "objects"):
        return frame.astype(object).where(frame.notna()).astype(float)
    cells = pd.read_csv(io.StringIO(as_csv(frame)), dtype=str)[["x"]]
    return cells.assign(x=cells.x.str[:10]) if held == "date" else cells


@pytest.mark.parametrize("name", TYPES)
def test_sql_and_stata_mark_the_same_rows(cases, name):
    frame, rule_sets, masks = cases[name]
    held = rule_sets[0].sources["x"].held
    sql, stata = ([own.export(language) for own in rule_sets] for language in ("sql", "stata"))
    if held == "duration":
        table = spread(WAITS).to_frame("x")
        stored = table / pd.Timedelta(days=1)
    else:
        stored = table = outside_pandas(frame, held)
        assert (engines.sqlite(table, sql) == masks).all()
    assert (engines.duck(table, sql) == masks).all()
    if held == "date":
        stored = (pd.to_datetime(table.x) - pd.Timestamp("1960-01-01")).dt.days.to_frame()
    elif held in ("printed", "text", "time"):
        stored = table.fillna("")
    assert (engines.stata(stored, stata) == masks).all()


@pytest.mark.parametrize("name", ["cut", "times", "durations", "decimals", "daily periods"])
def test_postgresql_marks_the_same_rows(cases, name):
    frame, rule_sets, masks = cases[name]
    table = outside_pandas(frame, rule_sets[0].sources["x"].held)
    assert (engines.postgres(table, [own.export("sql") for own in rule_sets]) == masks).all()


@pytest.mark.parametrize(
    "name", ["cut", "ordered days", "times", "durations", "decimals", "months"]
)
def test_a_saved_result_exports_as_it_did(cases, name, tmp_path):
    frame = cases[name][0]
    frontier = hf.find_frontier(frame, (RANKS >= 3) * 1.0, effort=0.01)
    (tmp_path / "result.json").write_bytes(dumps(frontier))
    best, loaded = (own.select(min_share=0.4) for own in (frontier, hf.load(tmp_path)))
    assert (loaded.covers(frame) == (RANKS >= 3)).all() and loaded.complexity == 1
    for language in ("pandas", "r", "stata", "sql"):
        assert loaded.export(language) == best.export(language)


def test_polars_and_parquet_keep_the_order(tmp_path):
    lists = {"a": WORDS, "b": TIMES, "c": DECIMALS, "d": list(WAITS.to_pytimedelta())}
    frame = pl.DataFrame({name: objects(own).tolist() for name, own in lists.items()})
    frame = frame.with_columns(pl.col("a").cast(pl.Enum(WORDS)))
    kept = ("months", "intervals", "times", "decimals", "durations")
    pd.DataFrame({name: TYPES[name]() for name in kept}).to_parquet(tmp_path / "a.parquet")
    read = hf.read_table(tmp_path / "a.parquet")
    for table, theirs in ((frame, frame.to_pandas()), (read, read)):
        for name in table.columns:
            best = hf.find_frontier(
                table[[name]], (RANKS >= 3) * 1.0, max_complexity=1, effort=0.01
            )
            best = best.select(min_share=0.4)
            assert (best.covers(table) == (RANKS >= 3)).all()
            assert eval(best.export("pandas"), {"df": theirs}).tolist() == (RANKS >= 3).tolist()


@pytest.mark.parametrize(
    "dtype", ["boolean", "bool[pyarrow]", pd.CategoricalDtype([True, False], True)]
)
def test_truth_values(dtype):
    frame = pd.DataFrame({"x": pd.Series([True, False, None, True], dtype=dtype)})
    rule_sets, masks = offered(frame)
    assert [True, False, False, True] in masks.tolist()
    assert [
        eval(own.export("pandas"), {"df": frame}).tolist() for own in rule_sets
    ] == masks.tolist()


@pytest.mark.parametrize(
    ("values", "option"),
    [(TIMES, "categorical"), (WAITS, "categorical"), (DAYS, "ordered"), (WAITS, "ordered")],
)
def test_times_that_are_declared_levels_are_labels(values, option):
    frame = spread(values).to_frame("x")
    order = [values[i] for i in (2, 0, 1, 3, 4, 5)]
    given = {option: "x" if option == "categorical" else {"x": order}}
    best = hf.find_frontier(frame, (RANKS == 2) * 1.0, effort=0.01, **given).select(min_share=0.1)
    assert str(best).startswith('(x = "') and (best.covers(frame) == (RANKS == 2)).all()
    assert eval(best.export("pandas"), {"df": frame}).tolist() == (RANKS == 2).tolist()


def test_units_are_said_and_a_day_can_be_named_by_its_midnight():
    with pytest.warns(hf.HTEFrontierWarning, match="'x' holds durations, which rules give in days"):
        hf.find_frontier(spread(WAITS).to_frame("x"), RANKS * 1.0, effort=0.01)
    for rule, values, rank in (("x = 2", WAITS, 3), ("x = 12.5", TIMES, 4)):
        assert (hf.RuleSet.parse(rule).covers({"x": spread(values)}) == (rank == RANKS)).all()
    named = hf.Rule((hf.Condition("x", "=", "2019-12-31 00:00:00"),))
    assert (named.covers({"x": ordered(DAYS)}) == (RANKS == 1)).all()


def test_durations_are_cut_at_round_days_and_not_round_seconds():
    seconds = np.random.default_rng(1).integers(0, 200 * 86_400, 500)
    rule_sets, _ = offered(pd.DataFrame({"x": pd.to_timedelta(seconds, unit="s")}))
    cuts = [own.rules[0].conditions[0].value for own in rule_sets]
    assert len(cuts) == 18 and all(cut % 5 == 0 for cut in cuts)
