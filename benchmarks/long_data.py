"""Time and memory for a register of 50 narrow columns: in memory, and as a folder on Dask.

Each size in memory is scanned in a process of its own, whose peak includes the table. The folder is
scanned on two workers of 2 GB each, and one of them is killed once the search has begun. The
designs that sums cannot serve are analysed at once, on a shorter register.
"""

from __future__ import annotations

import multiprocessing
import os
import resource
import signal
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any
from unittest.mock import patch

import pandas as pd
import pyarrow as pa
from pyarrow import csv

import hte_frontier as hf
from hte_frontier.files.reading import read_for_analysis

from .common import options, run_benchmark, show, timed, verdict
from .registers import AT_ONCE, PLANTED, at_once, register, write_register

_ROLES = {"outcome": "Y", "treatment": "W", "covariates": "x*"}


def _peak() -> float:
    """Of this process, in GB. Linux counts in KiB."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e9


def _row(found: hf.Scan, seconds: float) -> dict[str, Any]:
    return {"seconds": seconds, "peak GB": _peak(), "finding": str(found.rule_set)}


def in_memory(n: int) -> dict[str, Any]:
    return _row(*timed(partial(hf.scan, register(n), **_ROLES)))


def by_design(design: str, n: int) -> dict[str, Any]:
    data, roles = at_once(design, n)
    return _row(*timed(partial(hf.scan, data, **roles)))


def write_text(path: str, n: int) -> None:
    """The 25 columns of whole numbers. In all but the first, a tenth of the cells are blank."""
    data = register(n)
    blank = {f"x{25 + j}": data[f"x{j}"] > (1.28 if j else 99) for j in range(25)}
    whole = pd.DataFrame({name: data[name].astype("Int8").mask(blank[name]) for name in blank})
    csv.write_csv(pa.Table.from_pandas(whole, preserve_index=False), path)


def read_text(path: str, by_command: bool) -> dict[str, Any]:
    table, seconds = timed(partial(read_for_analysis if by_command else hf.read_table, path))
    return {"seconds": seconds, "peak GB": _peak(), "table GB": table.memory_usage().sum() / 1e9}


def on_dask(folder: str, kill: bool) -> dict[str, Any]:
    """The peak is that of the client and the scheduler, which share a process."""
    from distributed import Client, LocalCluster

    from hte_frontier.scanning import run

    settings = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "2GB", "silence_logs": 50}
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**settings, **local) as cluster, Client(cluster) as client:
        first, whole = set(client.run(os.getpid).values()), run.Headline

        def headline(*given: Any) -> Any:
            if kill:
                os.kill(min(first), signal.SIGKILL)
            return whole(*given)

        with patch.object(run, "Headline", headline):
            row = _row(*timed(partial(hf.scan, folder, **_ROLES)))
        return row | {"workers lost": len(first - set(client.run(os.getpid).values()))}


def _apart(work: Any, *given: Any) -> Any:
    from concurrent.futures import ProcessPoolExecutor

    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(work, *given).result()


def main() -> None:
    given = options(__doc__, rows=10_000_000, folder_rows=30_000_000, design_rows=1_000_000)
    planted, rows = str(hf.RuleSet.parse(PLANTED)), {}
    if given.rows:
        for n in (given.rows // 10, given.rows):
            rows[f"{n:,} in memory"] = _apart(in_memory, n)
        short, long = rows.values()
        verdict(
            "it finds the planted pair in under 4.5 GB",
            long["finding"] == planted and long["peak GB"] < 4.5,
        )
        growth = max(long[name] / short[name] for name in ("seconds", "peak GB"))
        verdict("ten times the rows take at most ten times the time and memory", growth <= 10)
    if given.folder_rows:
        with tempfile.TemporaryDirectory() as folder:
            write_register(
                Path(folder), given.folder_rows, files=-(-given.folder_rows // 1_000_000)
            )
            row = rows[f"{given.folder_rows:,} on Dask"] = _apart(on_dask, folder, True)
        verdict(
            "Dask finds it too, and loses only the worker that is killed",
            row["finding"] == planted and row.pop("workers lost") == 1,
        )
    show("Scans of a register", pd.DataFrame(rows.values(), list(rows)), 1)
    if given.rows:
        with tempfile.TemporaryDirectory() as folder:
            _apart(write_text, path := f"{folder}/register.csv", given.rows)
            readers = {"a command": True, "read_table": False}
            read = [_apart(read_text, path, by_command) for by_command in readers.values()]
        show("Reading its whole numbers from a CSV file", pd.DataFrame(read, list(readers)), 1)
    if given.design_rows:
        table = pd.DataFrame([_apart(by_design, d, given.design_rows) for d in AT_ONCE], AT_ONCE)
        show("Scans of all rows at once", table, 1)
        verdict("each design finds the planted pair", (table.finding == planted).all())


if __name__ == "__main__":
    run_benchmark(main)
