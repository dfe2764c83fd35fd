"""A command holds a long file in narrow types, and reads the same values as `read_table`."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest
from pyarrow import parquet

import hte_frontier as hf
from hte_frontier.files import settings, statistical
from hte_frontier.files.narrowing import narrow_columns
from hte_frontier.files.reading import read_for_analysis
from hte_frontier.rules.cells import read_cells
from hte_frontier.rules.source import attached

pytestmark = pytest.mark.filterwarnings("ignore::hte_frontier.HTEFrontierWarning")
N = 613


def register():
    """Some columns change their kind only in the last row."""
    rng, last = np.random.default_rng(0), np.arange(N) == N - 1
    small = rng.integers(-9, 100, N)
    return pd.DataFrame(
        {
            "small": small,
            "gaps": pd.array(np.where(small % 7, small, None), dtype="Int8"),
            "late_gap": np.where(last, np.nan, small),
            "late_wide": np.where(last, 70_000, small),
            "late_half": np.where(last, 0.5, small),
            "huge": small + 2.0**40,
            "coded": np.where(last, -99, small).astype(np.int8),
            "single": np.where(last, -99, rng.normal(size=N).round(1)).astype(np.float32),
            "noise": rng.normal(size=N),
            "word": rng.choice(["a", "b"], N),
        }
    )


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "tsv": lambda frame, path: frame.to_csv(path, index=False, sep="\t", decimal=",", na_rep="NA"),
    "parquet": lambda frame, path: parquet.write_table(
        pa.Table.from_pandas(frame).replace_schema_metadata(), path
    ),
    "dta": lambda frame, path: frame.to_stata(path, write_index=False),
    "sav": lambda frame, path: pyreadstat.write_sav(frame.astype({"gaps": float}), str(path)),
}


@pytest.mark.parametrize("ending", WRITERS)
def test_whole_numbers_are_narrow_and_no_value_changes(ending, tmp_path, monkeypatch):
    monkeypatch.setattr(settings, "LONG_FILE", 100)
    monkeypatch.setattr(statistical, "_STATA_ROWS", 250)
    WRITERS[ending](register(), path := tmp_path / f"register.{ending}")
    lean, whole = (read(path, na_values=[-99]) for read in (read_for_analysis, hf.read_table))
    for name in whole:
        np.testing.assert_array_equal(read_cells(lean[name]).values, read_cells(whole[name]).values)
    assert lean.coded.isna().sum() == lean.single.isna().sum() == 1
    sizes = {"small": 1, "gaps": 1, "late_gap": 1, "late_wide": 4, "late_half": 8, "huge": 8}
    sizes |= {"coded": 1, "single": 4 if ending in ("parquet", "dta") else 8}
    assert {name: lean[name].dtype.itemsize for name in sizes} == sizes
    records = attached(lean), attached(whole)
    # Parquet's whole numbers have no NaN for an export to guard against.
    assert {n for n in whole if records[0][n] != records[1][n]} <= {"gaps" * (ending == "parquet")}


def test_a_column_takes_the_widest_type_of_its_batches():
    schema = pa.schema({"whole": pa.int64(), "marked": pa.float64(), "empty": pa.int64()})
    cells = [[1, -128], [1.0, None], [None, None]], [[2**31, None], [2.0**24 + 1, 3], [None, None]]
    batches = [pa.record_batch(batch, schema) for batch in cells]
    first = narrow_columns(batches[:1], schema)
    assert [column.type for column in first] == [pa.int16(), pa.float32(), pa.int8()]
    both = narrow_columns(batches, schema)
    assert [column.to_pylist() for column in both] == [a + b for a, b in zip(*cells, strict=True)]
