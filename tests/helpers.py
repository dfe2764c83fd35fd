"""What tests in several folders share."""

from pathlib import Path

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
    return result._record if isinstance(result, hf.Result) else result._searched


def dumps(result):
    return saved.dumps(kept(result))
