"""`load`: a saved result as the object that was saved."""

from __future__ import annotations

from os import PathLike
from typing import Any

from ..results.frontier import Frontier
from ..results.result import Result
from ..results.saved import read_saved
from ..stages.record import Record


def load(path: str | PathLike[str]) -> Any:
    """The Result or Frontier saved in a folder, or in the result.json given. No code is run."""
    saved = read_saved(path)
    return Result(saved) if isinstance(saved, Record) else Frontier(saved)
