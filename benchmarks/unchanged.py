"""Whether a change to the code changes any result.

Run it on the code before the change, which writes `--record`, and again after it. Every saved
document, summary and table of seeded calls to `scan`, `evaluate`, `analyze` and `analyze_arms`,
over the designs and options, must then be the same to the last digit, or to the relative
`--tolerance`. Parts that only the later code has are listed, and are no difference.
"""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import hte_frontier as hf
from hte_frontier.results.migrations import migrated
from hte_frontier.results.saved import dumps

from . import estimand_studies, panel_and_cutoff_studies, registers
from .common import options, run_benchmark, verdict
from .designs import COVARIATES, FAMILIES, untidy
from .null_studies import Study

_LEAN = {"cate": "lightgbm", "n_trees": 16, "effort": 0.005, "tree_depths": (2,), "n_jobs": 1}
_RULES = ["a > 0 AND c = 1", "b < 0.3 OR site in ('p', 'q')", "everyone", "a > 99"]
# One for each family of designs, in turn.
_FURTHER: list[dict[str, Any]] = [
    {"cate": "econml", "takeup": "took", "other_outcomes": ["later"], "stability": 2},
    {"estimator": "adjusted", "takeup": "took", "other_outcomes": ["later"]},
    {"cost": "price", "budget": 0.3, "tree_rewards": "scores"},
    {"bootstrap": 100, "threshold": 0.2, "alternative": "greater"},
    {"repeats": 2, "direction": "lower"},
    {"other_outcomes": ["later"], "select_by": "power_vs_ate"},
    {"ite": "tau", "cate": "econml", "n_trees": None, "estimator": "adjusted"},
    {"takeup": "took", "other_outcomes": ["later"]},
]


def _whole(result: Any, record: Any) -> dict[str, Any]:
    document = json.loads(dumps(record))
    return {"saved": document, "summary": str(result.summary()), "table": result.table()}


def results() -> Iterator[tuple[str, Any]]:
    for seed, (family, further) in enumerate(zip(FAMILIES, _FURTHER, strict=True)):
        data, design, _ = untidy(family, 4.0, seed)
        rng, n = np.random.default_rng(seed), len(data)
        data = data.assign(
            site=rng.choice(list("pqrstu"), n),
            took=data.W * (rng.random(n) < 0.7),
            price=rng.uniform(1, 3, n),
            later=(data.Y + rng.normal(size=n)).mask(rng.random(n) < 0.1),
            arm=np.where(data.W, rng.choice(["letter", "visit"], n), "none"),
            Y=data.Y.mask(rng.random(n) < seed % 2 * 0.2 * data.W * data.c),
        )
        roles = design | {"outcome": "Y", "treatment": "W", "covariates": [*COVARIATES, "site"]}
        found = hf.scan(data, **roles, n_jobs=1)
        yield f"scan, {family}", _whole(found, found._scanned)
        shared = {
            name: further[name] for name in ("estimator", "takeup", "bootstrap") if name in further
        }
        table = hf.evaluate(_RULES, data, **roles | shared)
        yield f"evaluate, {family}", [table.to_csv(), str(table.dtypes), table.attrs["warnings"]]
        result = hf.analyze(data, **roles | _LEAN | further, seed=seed)
        yield f"analyze, {family}", _whole(result, result._record)
        if family in ("unequal arms", "weights"):
            costs = {"cost": {"letter": 1, "visit": "price"}, "budget": 0.5} if seed else {}
            arms = hf.analyze_arms(
                data, **roles | {"treatment": "arm"}, control="none", **_LEAN, **costs
            )
            yield f"analyze_arms, {family}", _whole(arms, arms._record)
    for name, (data, roles) in _other_designs():
        found = hf.scan(data, **roles, n_jobs=1)
        yield f"scan, {name}", _whole(found, found._scanned)


def _other_designs() -> Iterator[tuple[str, Study]]:
    for cell in estimand_studies.GRID[::2]:
        yield str(cell), estimand_studies.study(*cell, seed=0)
    for name in panel_and_cutoff_studies.CELLS:
        if not name.startswith("placebo"):
            yield name, panel_and_cutoff_studies.study(name, 0)
    for name in registers.AT_ONCE:
        data, roles = registers.at_once(name, 4_110)
        yield name, (data, roles | {"covariates": ["x0", "x3", "x26", "x48", "x49"]})


def differences(
    before: Any, after: Any, place: str, added: set[str], tolerance: float
) -> Iterator[str]:
    if isinstance(before, dict) and isinstance(after, dict):
        if "format_version" in before and "format_version" in after:
            before, after = migrated(before), migrated(after)
        added.update(after.keys() - before.keys())
        kept = [key for key in after if key in before]
        # A table's columns have an order, and the facts about a run have none.
        is_table = all(isinstance(part, dict) and "type" in part for part in before.values())
        if len(kept) < len(before) or (is_table and kept != list(before)):
            yield f"{place}: its parts, or their order"
        for key in before.keys() & after.keys():
            yield from differences(before[key], after[key], f"{place}/{key}", added, tolerance)
    elif isinstance(before, list) and isinstance(after, list) and len(before) == len(after):
        for pair in zip(before, after, strict=True):
            yield from differences(*pair, place, added, tolerance)
    elif isinstance(before, float) and isinstance(after, float):
        if not math.isclose(before, after, rel_tol=tolerance, abs_tol=tolerance / 100):
            yield f"{place}: {before!r} became {after!r}"
    elif before != after and tolerance and isinstance(before, str) and len(_numbers(before)) > 1:
        yield from differences(_numbers(before), _numbers(after), place, added, tolerance)
    elif before != after:
        yield f"{place}: {before!r:.200} became {after!r:.200}"


def _numbers(text: str) -> list[float | str]:
    """Text in pieces, of which every second is a decimal number."""
    pieces = re.split(r"(-?\d+\.\d+(?:e-?\d+)?)", text)
    return [float(piece) if place % 2 else piece for place, piece in enumerate(pieces)]


def main() -> None:
    given = options(__doc__, record="results-before.json", tolerance=0.0)
    record = Path(given.record)
    now = json.dumps(dict(results()))
    if not record.exists():
        record.write_text(now)
        print(f"Wrote {record}. Run this again after the change.")
        return
    before, added = json.loads(record.read_text()), set[str]()
    found = list(differences(before, json.loads(now), "", added, given.tolerance))
    print(*found[:40], f"New parts: {', '.join(sorted(added)) or 'none'}", sep="\n")
    verdict(f"all {len(before)} results are the same", not found)


if __name__ == "__main__":
    run_benchmark(main)
