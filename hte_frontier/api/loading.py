"""`load`: a saved result as the object that was saved."""

from __future__ import annotations

from os import PathLike
from typing import Any

from ..holdout.record import ArmsRecord, Record
from ..results.arms import Arms
from ..results.frontier import Frontier
from ..results.result import Result
from ..results.saved import read_saved
from ..results.scan import Scan
from ..scanning.record import Scanned


def load(path: str | PathLike[str]) -> Any:
    """Open a saved result.

    Parameters
    ----------
    path : str or path
        The folder that `save` or the command line wrote, or the result.json in it.

    Returns
    -------
    Result, Frontier, Scan or Arms
        The same kind of object that was saved.

    Examples
    --------
    >>> import tempfile
    >>> import hte_frontier as hf
    >>> data = hf.simulate.trial(n=1000)
    >>> X = data[["age", "region", "has_child"]]
    >>> frontier = hf.find_frontier(X, data.tau, max_complexity=2)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     frontier.save(folder)
    ...     opened = hf.load(folder)
    >>> opened.rule_sets == frontier.rule_sets
    True
    """
    saved = read_saved(path)
    if isinstance(saved, ArmsRecord):
        return Arms(saved)
    if isinstance(saved, Scanned):
        return Scan(saved)
    if isinstance(saved, Record):
        return Result(saved)
    return Frontier(saved)
