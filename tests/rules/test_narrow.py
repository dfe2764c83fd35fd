"""Narrow columns give back exactly the numbers that went in."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hte_frontier.rules.cells import read_cells
from hte_frontier.rules.narrow import Narrow, as_written

EDGES = [0, 1, -1, 126, 127, 128, -128, -129, 254, 255, 256, 32_767, -32_768, 2**31 - 1, 2**53]
CELLS = st.sampled_from([*EDGES, np.nan, np.inf, -np.inf, 0.5]) | st.floats()


@given(st.lists(CELLS, max_size=6), st.lists(CELLS, max_size=3))
def test_any_floats_come_back(first, second):
    one, other = (np.array(cells, dtype=float) for cells in (first, second))
    narrow = Narrow.of(one)
    np.testing.assert_array_equal(narrow.widened(), one)
    np.testing.assert_array_equal(narrow.take(np.s_[::-2]).widened(), one[::-2])
    both = narrow.followed_by(Narrow.of(other))
    np.testing.assert_array_equal(both.widened(), np.append(one, other))


def test_4_byte_floats_of_every_size_are_the_decimals_that_numpy_prints():
    rng = np.random.default_rng(0)
    sizes = 10.0 ** rng.integers(-12, 7, 40_001)
    numbers = [
        float(f"{x:.{k}g}") for x, k in zip(sizes * 1.7, rng.integers(1, 10, 40_001), strict=True)
    ]
    singles = np.append(numbers, -sizes * rng.uniform(1, 8, len(sizes))).astype(np.float32)
    printed = np.array([float(str(single)) for single in singles])
    narrow = Narrow.of(singles)
    assert narrow.stored is singles
    np.testing.assert_array_equal(narrow.widened(), printed)
    np.testing.assert_array_equal(narrow.followed_by(narrow).widened(), np.tile(printed, 2))


def test_4_byte_floats_with_no_decimals_to_round_are_left_alone():
    singles = np.array([0, 1e-45, 1e-14, 2**24, 3.4e38, np.inf, -np.inf, np.nan], dtype=np.float32)
    np.testing.assert_array_equal(as_written(singles), singles.astype(float))


@pytest.mark.parametrize(
    ("column", "size"),
    [
        (pd.Series([True, False]), 1),
        (pd.Series([3, 200], dtype="int64"), 1),
        (pd.Series([3, None], dtype="Int8"), 1),
        (pd.Series([1990.0, np.nan]), 2),
        (pd.Series(["a", None, "b"]), 1),
        (pd.Series(pd.to_datetime(["2020-01-01", None])), 2),
        (pd.Series([2.3, np.nan], dtype="float32"), 4),
        (pd.Series([2.3, np.nan]), 8),
    ],
)
def test_each_kind_of_column_takes_so_many_bytes(column, size):
    cells = read_cells(column)
    assert cells.narrow.stored.itemsize == size
    np.testing.assert_array_equal(np.isnan(cells.values), column.isna())
