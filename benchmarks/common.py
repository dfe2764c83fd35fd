"""What the benchmarks share."""

from __future__ import annotations

import argparse
import importlib.util
import json
import time
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import pandas as pd
from joblib import Parallel, delayed

import hte_frontier as hf


def options(doc: str | None, **defaults: Any) -> argparse.Namespace:
    """Parse a flag for each default, and silence the warnings that simulated data would repeat."""
    parser = argparse.ArgumentParser(description=doc)
    for name, default in defaults.items():
        parser.add_argument(f"--{name.replace('_', '-')}", type=type(default), default=default)
    warnings.simplefilter("ignore")
    return parser.parse_args()


def timed(
    work: Callable[[], Any], repeats: int = 1, clock: Callable[[], float] = time.perf_counter
) -> tuple[Any, float]:
    """The result, and the least time in seconds."""
    times = []
    for _ in range(repeats):
        start = clock()
        result = work()
        times.append(clock() - start)
    return result, min(times)


def in_parallel(work: Callable[..., Any], tasks: Iterable[tuple], log: str = "") -> list[Any]:
    """One process a core, each on one thread.

    With `log`, each task's result is added to that file, and a task found there is not run again.
    Use a new file whenever the code changes.
    """

    def quietly(*task: Any) -> Any:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return work(*task)

    keyed = {repr((work.__name__, *task)): task for task in tasks}
    lines = Path(log).read_text().splitlines() if log and Path(log).exists() else []
    known = dict(map(json.loads, lines))
    waiting = [key for key in keyed if key not in known]
    results = Parallel(-1, return_as="generator")(delayed(quietly)(*keyed[key]) for key in waiting)
    for key, result in zip(waiting, results, strict=True):
        known[key] = result
        if log:
            with Path(log).open("a") as stream:
                print(json.dumps([key, result], default=float), file=stream)
    return [known[key] for key in keyed]


def installed(module: str) -> bool:
    """Whether a peer can be imported; says so if it cannot."""
    found = importlib.util.find_spec(module) is not None
    if not found:
        print(f"({module} is not installed, so it is left out)")
    return found


def show(title: str, table: pd.DataFrame, digits: int = 3) -> None:
    print(f"\n{title}\n{table.round(digits).to_string()}", flush=True)


def verdict(claim: str, holds: bool) -> None:
    print(f"{'met' if holds else 'NOT MET'}: {claim}", flush=True)


def job_corps_training() -> tuple[pd.DataFrame, pd.Series]:
    """The paper's 24 conditions and ITEs on its 5,514 training rows."""
    data = hf.datasets.load_job_corps(binary=True)
    data = data[data.train == 1]
    return data.iloc[:, :24], data.cate
