"""What a saved table's columns may hold. A name means the same in every table.

A column that is not named here may have any of the four types, so a new one needs no change here.
Name it to have it checked as closely as the others.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .json_kinds import COUNT, LARGEST, ROUNDING, TEXT, Kind, one_of, parts, require
from .json_tables import inflated_size, length_of


class _Column(NamedTuple):
    """`types` are those of `json_tables`. A `complete` column has no missing or infinite value."""

    types: tuple[str, ...]
    least: float = -math.inf
    most: float = math.inf
    complete: bool = False


_NUMBER = _Column(("float", "int"))
_SHARE = _NUMBER._replace(least=-ROUNDING, most=1 + ROUNDING)
_NAMES = {
    _Column(("text",)): """id kind rule_set solver note first second tree ahead part rule condition
        covariate label column read_as policy outcome variable quantity check""",
    _Column(("bool",)): "selected found train in_selected above",
    _Column(("int",), least=0): "complexity tree_complexity depth row",
    _NUMBER._replace(least=0): """support test_support n_treated n_control rest_n_treated
        rest_n_control missing freedom""",
    _NUMBER._replace(complete=True): "score time period running outcome_mean n",
    _SHARE._replace(least=0, complete=True): "train_share rate",
    _SHARE: """share row_share test_share tree_train_share tree_test_share train_cost_share
        tree_train_cost_share test_cost_share power power_vs_ate power_ite power_arms tree_power
        tree_power_vs_ate response_treated response_control inclusion_rate survival_treated
        survival_control""",
    _NUMBER: """estimate df mde n_test_needed mean_ite row_mean_ite train_mean_ite test_mean_ite
        ceiling ite q05 q25 q50 q75 q95 cost spend gain area corrected difference members others
        standardized_difference share_without mean_ite_without overlap chance kappa vs_ate
        vs_ate_corrected vs_ate_bound vs_rest vs_random vs_best_arm vs_tree takeup takeup_vs_rest
        late late_vs_rest lee_low lee_high gain_per_cost train_gain_per_cost gain_vs_none
        gain_vs_all tree_estimate tree_train_mean_ite tree_train_gain_per_cost tree_gain_vs_none
        tree_gain_vs_all control_mean rest_control_mean rest vs_rest_corrected""",
}
_BY_NAME = {name: column for column, names in _NAMES.items() for name in names.split()}
_BY_ENDING = {
    ("p_value", "p_adjusted"): _SHARE,
    ("std_error",): _NUMBER._replace(least=0),
    ("conf_low", "conf_high", "band_low", "band_high"): _NUMBER,
}

_PYTHON_TYPES: dict[str, set[type]] = {
    "bool": {bool},
    "int": {int},
    "float": {float, int, type(None), str},  # the text is "inf" or "-inf"
    "text": {str, type(None)},
}
# Floats are packed as they are, and every long table has a column of floats or of text. So ours
# take under twice their size in the file, where a run of zeros would inflate a thousandfold.
_MOST_INFLATION = 4
_LISTED_BYTES = 4  # the least that a listed text takes in the file, with its quotes and comma
_LISTED = parts({"type": one_of(*_PYTHON_TYPES), "values": lambda *_: None})
_PACKED = parts({"type": one_of("bool", "int", "float"), "count": COUNT, "packed": TEXT})


def _known(name: str) -> _Column | None:
    endings = (column for ending, column in _BY_ENDING.items() if name.endswith(ending))
    return _BY_NAME.get(name) or next(endings, None)


def table(required: str) -> Kind:
    """A table with at least these columns. Nothing is inflated to check it."""
    columns = parts(dict.fromkeys(required.split(), _column), others=_column)

    def check(value: Any, place: str) -> None:
        columns(value, place)
        lengths = set(map(length_of, value.values()))
        require(len(lengths) == 1, f"the columns of {place} differ in length")
        for name, column in value.items():
            # pandas gives the columns of an empty table any type.
            if lengths != {0} and (known := _known(name)):
                words = f"{place}.{name} should be of type {known.types[0]}"
                require(column["type"] in known.types, f"{words}, not {column['type']}")
                gaps = column["type"] == "text" and None in column["values"]
                require(not gaps, f"{words}, not null")
        stored = sum(
            len(column["packed"]) if "packed" in column else _LISTED_BYTES * length_of(column)
            for column in value.values()
        )
        inflated = sum(map(inflated_size, value.values()))
        require(inflated <= _MOST_INFLATION * stored, f"{place} claims more values than it holds")

    return check


def _column(column: Any, place: str) -> None:
    if type(column) is dict and "packed" in column:
        return _PACKED(column, place)
    _LISTED(column, place)
    values = column["values"]
    declared = column["type"]
    require(type(values) is list, f"the values of {place} should be a list")
    found = set(map(type, values))
    fits = found <= _PYTHON_TYPES[declared]
    if declared == "float" and str in found:
        fits &= {value for value in values if type(value) is str} <= {"inf", "-inf"}
    require(fits, f"{place} has a value that is not of type {declared}")


def check_ranges(restored: pd.DataFrame) -> None:
    """The numbers' ranges, which for a packed column can be seen only once it is inflated."""
    for name, column in restored.items():
        if column.dtype.kind in "if" and (known := _known(name)):
            values = column.to_numpy()
            finite = np.isfinite(values)
            outside = (values < known.least) | (values > known.most)
            outside |= finite & ((values > LARGEST) | (values < -LARGEST))
            require(not outside.any(), f"the column {name!r} has a value out of its range")
            require(finite.all() or not known.complete, f"the column {name!r} lacks a value")
