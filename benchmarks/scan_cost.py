"""The scan's time beside a frontier search's on the same table, and how far a seed moves it."""

from __future__ import annotations

from functools import partial

import numpy as np
import pandas as pd

import hte_frontier as hf
from hte_frontier.cli.demos import DEMOS
from hte_frontier.scanning.record import HELD_OUT_SHARE

from .common import in_parallel, options, run_benchmark, show, timed, verdict
from .scale import planted


def _seconds(X: pd.DataFrame, ite: np.ndarray, outcome: np.ndarray, treated: np.ndarray) -> dict:
    data = X.assign(Y=outcome, W=treated)
    scan = partial(hf.scan, data, outcome="Y", treatment="W", covariates=list(X))
    return {"scan": timed(scan, 2)[1], "search": timed(partial(hf.find_frontier, X, ite), 2)[1]}


def headline(seed: int) -> dict[str, float]:
    """Of the default demo. The search and the trees play no part in it, so they are cut short."""
    _, load, keywords = DEMOS["legislators"]
    result = hf.analyze(load(), **keywords, seed=seed, effort=0.001, tree_depths=(), n_jobs=1)
    decides = result.heterogeneity["p_value"] / HELD_OUT_SHARE < result.scan.p_value
    return {"p": result.p_value, "held-out test decides": decides}


def main() -> None:
    given = options(__doc__, seeds=20)
    jobs = hf.datasets.load_job_corps()
    X, ite = planted(100_000, 50)
    rng = np.random.default_rng(1)
    treated = rng.integers(2, size=len(X))
    times = {
        "Job Corps": _seconds(
            jobs[list(hf.datasets.JOB_CORPS_COVARIATES)], jobs.cate, jobs.Y, jobs.treat
        ),
        "100,000 by 50": _seconds(
            X, ite, X.x3 / 10 + ite * treated + rng.normal(0, 5, len(X)), treated
        ),
    }
    table = pd.DataFrame(times).T.assign(ratio=lambda t: t.scan / t.search)
    show("Seconds", table, 2)
    verdict("at most five searches, and two on long data", (table.ratio <= [5, 2]).all())
    if not given.seeds:
        return
    runs = pd.DataFrame(in_parallel(headline, [(seed,) for seed in range(given.seeds)]))
    spread = runs.groupby("held-out test decides").p.agg(["size", "min", "max"])
    deciding = {False: "the scan decides", True: "the held-out test decides"}
    shown = spread.rename(deciding).set_axis(["seeds", "least p", "greatest p"], axis=1)
    show("The demo's headline p-value over seeds", shown, 3)
    moved = spread["max"][False] - spread["min"][False]
    verdict("it moves by under 0.02 where the scan decides", moved < 0.02)


if __name__ == "__main__":
    run_benchmark(main)
