"""How long a user waits: for a command on Job Corps, and for a scan of 2,000 rows.

The commands are timed from the shell, in turn with an import of the libraries that they need, after
one round that warms the caches. The small scans are timed in CPU seconds beside partykit's `lmtree`
as `scan_rivals` sets it up, but with its usual test, so that it grows its tree.
"""

from __future__ import annotations

import os
import subprocess
import sys
import tempfile
import time
from functools import partial

import numpy as np
import pandas as pd

import hte_frontier as hf

from . import cases
from .common import options, run_benchmark, show, timed, verdict

_LMTREE = """
suppressMessages(library(partykit))
for (file in commandArgs(TRUE)) {
  data <- read.csv(file, stringsAsFactors = TRUE)
  terms <- paste(setdiff(names(data), c("Y", "W", "tau")), collapse = " + ")
  cat(sum(system.time({
    data$W <- data$W - mean(data$W)
    fit <- lm(as.formula(paste("Y ~ W +", terms)), data)
    data$net <- resid(fit) + coef(fit)[["W"]] * data$W
    lmtree(as.formula(paste("net ~ W |", terms)), data, parm = 2)
  })[1:2]), "")
}
"""


def _commands(folder: str, rounds: int) -> None:
    covariates = list(hf.datasets.JOB_CORPS_COVARIATES)
    hf.datasets.load_job_corps().to_csv(file := f"{folder}/job_corps.csv", index=False)
    roles = [file, "--outcome", "Y", "--treatment", "treat", "--covariates", ",".join(covariates)]
    ours = [sys.executable, "-m", "hte_frontier"]
    commands = {
        "the imports": [sys.executable, "-c", "import pandas, numba, lightgbm, matplotlib.pyplot"],
        "scan": [*ours, "scan", *roles, "--out", f"{folder}/scan"],
        "run --cate lightgbm": [
            *ours,
            "run",
            *roles,
            "--cate",
            "lightgbm",
            "--out",
            f"{folder}/run",
        ],
    }
    shell = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    run = partial(subprocess.run, env=shell, capture_output=True, check=True)
    times = [
        {name: timed(partial(run, command))[1] for name, command in commands.items()}
        for _ in range(rounds + 1)
    ]
    seconds = pd.DataFrame(times[1:]).median()
    table = pd.DataFrame({"seconds": seconds, "ratio": seconds / seconds["the imports"]})
    show("Commands on Job Corps", table, 2)


def _small_scans(folder: str, draws: int) -> None:
    tasks = [(case, seed) for case in cases.WELFARE for seed in range(draws)]
    ours, files = [], []
    for case, seed in [tasks[0], *tasks]:  # the first only loads the code
        data = cases.welfare(case, seed)
        roles = {
            "outcome": "Y",
            "treatment": "W",
            "covariates": data.columns.drop(["Y", "W", "tau"]),
        }
        ours.append(timed(partial(hf.scan, data, **roles, n_jobs=1), 1, time.process_time)[1])
        files.append(f"{folder}/{len(files)}.csv")
        data.to_csv(files[-1], index=False)
    command = ["Rscript", "-", *files]
    done = subprocess.run(command, input=_LMTREE, capture_output=True, text=True, check=True)
    times = pd.DataFrame({"scan": ours, "lmtree": np.array(done.stdout.split(), float)})[1:]
    table = times.agg(["median", "mean"]).assign(ratio=lambda both: both.scan / both.lmtree)
    show("CPU seconds on 2,000 rows", table, 2)
    verdict("the scan takes at most 1.5 times lmtree's time", table.ratio.max() <= 1.5)


def main() -> None:
    given = options(__doc__, rounds=5, draws=3)
    with tempfile.TemporaryDirectory() as folder:
        if given.rounds:
            _commands(folder, given.rounds)
        if given.draws:
            _small_scans(folder, given.draws)


if __name__ == "__main__":
    run_benchmark(main)
