"""What tests in several folders share."""

from dataclasses import fields
from pathlib import Path

import pandas as pd

import hte_frontier as hf
from hte_frontier.results import saved
from hte_frontier.rules.cells import Columns
from hte_frontier.rules.conditions import build_conditions

FIXTURES = Path(__file__).parent / "fixtures"


def conditions_of(frame, **options):
    return build_conditions(Columns.of(frame), **options)


def kept(result):
    """The record behind a Result, a Scan or a Frontier."""
    if isinstance(result, hf.Scan):
        return result._scanned
    return result._record if isinstance(result, hf.Result | hf.Arms) else result._searched


def dumps(result):
    return saved.dumps(kept(result))


def assert_same(one, other):
    if isinstance(one, hf.Result | hf.Frontier | hf.Scan | hf.Arms):
        assert_same(kept(one), kept(other))
    elif isinstance(one, pd.DataFrame):
        pd.testing.assert_frame_equal(one, other, check_exact=True)
    elif hasattr(one, "__dataclass_fields__") and not isinstance(one, hf.RuleSet):
        for field in fields(one):
            assert_same(getattr(one, field.name), getattr(other, field.name))
    elif isinstance(one, dict):
        assert set(one) == set(other)
        for key in one:
            assert_same(one[key], other[key])
    else:
        assert one == other or (one != one and other != other)  # both may be NaN
