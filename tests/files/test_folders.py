"""Folders that pandas, polars, DuckDB and Dask wrote give what their DataFrame gives."""

import datetime

import dask
import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import parquet

import hte_frontier as hf
from hte_frontier.long import limits, sources

ROLES = {"outcome": "y", "treatment": "w"}
WRITERS = {
    "pandas": lambda data, path, key: data.to_parquet(path, partition_cols=[key]),
    "polars": lambda data, path, key: pl.from_pandas(data).write_parquet(path, partition_by=key),
    "duckdb": lambda data, path, key: (
        duckdb.connect()
        .execute("SET TimeZone = 'UTC'")
        .from_df(data)
        .to_parquet(str(path), partition_by=[key])
    ),
    "dask": lambda data, path, key: dd.from_pandas(data, 2).to_parquet(path, partition_on=[key]),
}
KEYS = {
    "whole": [-1, 2020, 7],
    "fractions": [0.5, 1.0, 2.25],
    "truth": [False, True],
    "codes": ["00501", "01234", "90210"],
    "dotted": ["3.1", "3.10", "4.2"],
    "words": ["São Paulo", "a b", "NA"],
    "times": list(pd.to_datetime(["2021-01-01 08:30", "2021-06-01 23:00"])),
    "zoned": list(pd.to_datetime(["2021-01-01", "2021-01-02"]).tz_localize("Asia/Tokyo")),
    "gaps": [1.5, np.nan, 3.0],
}


def planted(values, n=600):
    """The effect is higher at the second of the values."""
    rng = np.random.default_rng(3)
    place, w = rng.integers(len(values), size=n), rng.integers(2, size=n)
    key = pd.Series(values).take(place).reset_index(drop=True)
    return pd.DataFrame({"key": key, "w": w, "y": rng.normal(size=n) + 4 * w * (place == 1)})


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("kind", KEYS)
@pytest.mark.parametrize("writer", WRITERS)
def test_a_key_keeps_its_type(tmp_path, writer, kind):
    data = planted(KEYS[kind])
    if (writer, kind) == ("duckdb", "zoned"):
        data["key"] = data.key.dt.tz_convert("UTC")  # DuckDB keeps no zone but its session's
    WRITERS[writer](data, tmp_path / "t", "key")
    roles = ROLES | {"covariates": "key", "categorical": "key" if kind == "dotted" else None}
    found, right = (hf.scan(source, **roles).rule_set for source in (tmp_path / "t", data))
    assert right is not None and found == right
    assert eval(found.export("pandas"), {"df": data}).tolist() == right.covers(data).tolist()


def test_what_pandas_noted_of_a_key_is_kept(tmp_path):
    late = pd.to_datetime(["2021-01-01 00:30", "2021-01-02 00:30"]).tz_localize("Asia/Tokyo")
    for name, values, rule in (("a", late, 'key >= "2021-01-02"'), ("b", ["1", "2"], 'key = "2"')):
        data = planted(values)
        data.to_parquet(tmp_path / name, partition_cols=["key"])
        found = hf.scan(tmp_path / name, **ROLES, covariates="key", categorical="key").rule_set
        assert found == hf.RuleSet.parse(rule)


def test_nested_keys_and_other_programs_leavings(tmp_path):
    data = planted([datetime.date(2020, 1, 1), datetime.date(2020, 2, 1)]).assign(
        _wave=[1, 2] * 300
    )
    data.to_parquet(tmp_path, partition_cols=["_wave", "key"])
    for name in ("_SUCCESS", ".part-0.crc", "_temporary/0/part-9.parquet"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text("")
    rules = ['key >= "2020-01-15"', "_wave = 2"]
    found, right = (hf.evaluate(rules, source, **ROLES) for source in (tmp_path, data))
    np.testing.assert_allclose(found.estimate, right.estimate)


@pytest.mark.parametrize(
    ("mark", "name"),
    [
        ("_delta_log/00000000000000000000.json", "Delta Lake"),
        ("metadata/00001-5f2c.metadata.json", "Iceberg"),
        (".hoodie/hoodie.properties", "Hudi"),
        ("snapshot/snapshot-1", "Paimon"),
        ("_spark_metadata/0", "Spark stream"),
    ],
)
def test_a_table_with_a_log_is_refused_from_above_and_from_within(tmp_path, mark, name):
    table = tmp_path / "lake" / "table"
    (table / mark).parent.mkdir(parents=True)
    (table / mark).write_text("{}")
    planted([1, 2]).to_parquet(table / "data", partition_cols=["key"])
    for folder in (table, table.parent, table / "data", table / "data" / "key=1"):
        with pytest.raises(hf.InputError, match=name):
            hf.evaluate("everyone", folder, **ROLES)


def test_sparks_times_reach_from_the_year_1_to_9999(tmp_path):
    times = [datetime.datetime(1, 1, 1), datetime.datetime(9999, 12, 31, 23, 59, 59)]
    table = pa.table({**planted([0, 1]), "key": times * 300})
    how = {"use_deprecated_int96_timestamps": True, "store_schema": False}
    parquet.write_table(table, tmp_path / "a.parquet", **how)
    assert hf.read_table(tmp_path / "a.parquet").key[:2].tolist() == times
    assert hf.evaluate('key < "1000-01-01"', tmp_path, **ROLES).test_support[0] == 300


@pytest.fixture
def register(monkeypatch):
    monkeypatch.setattr(limits, "SHORT", 2_000)
    monkeypatch.setattr(limits, "SHORT_WITHOUT_MODELS", 2_000)
    monkeypatch.setattr(limits, "SAMPLE", 1_500)
    monkeypatch.setattr(sources, "_SHORTEST", 1_000)
    data = planted([10, 20, 30], n=6_000)
    return data.assign(**{f"unused{j}": data.y + j for j in range(8)})


def test_dasks_own_reader_gives_the_folders_result(register, tmp_path):
    dd.from_pandas(register, npartitions=7).to_parquet(tmp_path)
    roles = ROLES | {"covariates": "key", "where": "unused0 < 99"}
    found, right = (hf.scan(source, **roles) for source in (dd.read_parquet(tmp_path), tmp_path))
    pd.testing.assert_frame_equal(found.tidy(), right.tidy())


@pytest.mark.parametrize(
    "step",
    [
        lambda frame: frame.shuffle("unused1"),
        lambda frame: frame.sort_values("key"),
        lambda frame: frame.shuffle("key").repartition(npartitions=9),
    ],
    ids=["shuffle", "sort", "repartition"],
)
def test_a_shuffled_frame_is_computed_once_and_gives_one_result(register, step):
    reads = []

    def read(k):
        reads.append(k)
        return register[k * 1_000 : (k + 1) * 1_000]

    frame = step(dd.from_delayed([dask.delayed(read)(k) for k in range(6)], meta=register[:0]))
    roles = ROLES | {"covariates": "key", "estimator": "adjusted"}
    first = hf.evaluate("key = 20", frame, **roles).estimate[0]
    for _ in range(2):
        reads.clear()  # Dask finds a sort's quantiles in a pass of its own, and keeps them
        assert hf.evaluate("key = 20", frame, **roles).estimate[0] == first
        assert sorted(reads) == list(range(6))
