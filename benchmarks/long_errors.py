"""The scan of long data: its false alarms, and its power beside the scan of all rows at once.

The untidy registers have 30,011 rows, and the limits are lowered so that the models learn from a
quarter of them, and the sums come from four blocks. The last cell keeps the real limits.
"""

from __future__ import annotations

from typing import Any
from unittest.mock import patch

import pandas as pd

import hte_frontier as hf
from hte_frontier.long import limits, sources

from .common import errors_of, false_alarms, in_parallel, options, run_benchmark, show, verdict
from .registers import DESIGNS, untidy

_ROWS, _T = 30_011, 4.5
_FULL_SIZE, _FULL_ROWS = "rare outcome, 610,007 rows", 610_007


def _scanned(data: pd.DataFrame, short: int, **keywords: Any) -> hf.Scan:
    if len(data) > limits.SHORT:
        return hf.scan(data, **keywords, n_jobs=1)
    with (
        patch.multiple(limits, SHORT=short, SAMPLE=len(data) // 4, LEAST_SAMPLED_ARM=100),
        patch.multiple(sources, _SHORTEST=1_000, _SLICE=1_000),
    ):
        return hf.scan(data, **keywords, n_jobs=1)


def null_run(cell: str, seed: int) -> dict[str, Any]:
    design, n = ("rare outcome", _FULL_ROWS) if cell == _FULL_SIZE else (cell, _ROWS)
    (data, roles), effect = untidy(design, seed, n), 100 / n if design == "rare outcome" else 1
    found = _scanned(data, 0, **roles, prespecified=["female = 1", "region"])
    return {"cell": cell} | errors_of(found, effect)


def planted_run(design: str, seed: int) -> dict[str, Any]:
    (data, roles), row = untidy(design, seed, _ROWS, _T), {}
    for way, short in (("in blocks", 0), ("at once", _ROWS)):
        found = _scanned(data, short, **roles)
        row |= {f"varies, {way}": found.p_value < 0.05, f"names, {way}": found.rule_set is not None}
    return row


def main() -> None:
    given = options(__doc__, runs=400, more_runs=600, draws=40, first_seed=0, only="", log="")
    if given.runs:
        false_alarms(null_run, [c for c in (*DESIGNS, _FULL_SIZE) if given.only in c], given)
    if given.draws:
        tasks = [(d, given.first_seed + k) for k in range(given.draws) for d in DESIGNS]
        draws = pd.DataFrame(in_parallel(planted_run, tasks, given.log)).astype(float)
        rows = {}
        for what in ("varies", "names"):
            blocks, once = draws[f"{what}, in blocks"], draws[f"{what}, at once"]
            rows[what] = blocks.mean(), once.mean(), (blocks - once).mean(), (blocks - once).sem()
        table = 100 * pd.DataFrame(rows, ["in blocks", "at once", "difference", "its SE"]).T
        show("Percent of draws", table, 1)
        verdict(
            "the power is the same within noise", (-table.difference <= 2 * table["its SE"]).all()
        )


if __name__ == "__main__":
    run_benchmark(main)
