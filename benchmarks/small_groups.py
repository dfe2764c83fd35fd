"""The level and power of `evaluate`'s tests for small groups, with rare and skewed outcomes.

Each study is cut into equal groups, which all have the same average effect. A test errs if the
group's interval misses that effect, or if the group differs from the rest. Power is the chance that
the group's effect is significant where it is not null, beside that of the usual t test.
A cell that errs over 6.5% of the time gets `more_runs` further seeds, which are pooled with the
first.
"""

from __future__ import annotations

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import hte_frontier as hf

from .common import in_parallel, options, run_benchmark, show, verdict

DESIGNS = ["even arms", "small arm", "weights", "pairs", "blocks", "clusters", "aipw", "ratio"]
OUTCOMES = [
    "normal",
    "five values",
    "rare",
    "rare, raised",
    "rare, lowered",
    "earnings",
    "uneven risk",
]
SIZES = [24, 80, 300]
_GROUPS = 12
_ERRORS = ["misses", "vs rest at 5%"]


def _allocated(
    design: str, n: int, rng: np.random.Generator
) -> tuple[pd.DataFrame, dict[str, Any]]:
    row = np.arange(n)
    data = pd.DataFrame({"group": rng.permutation(row % _GROUPS), "x": rng.normal(size=n)})
    share = 0.5 if design in ("even arms", "pairs", "ratio") else 0.2
    data["W"] = 1 * (rng.random(n) < share)
    data["shock"] = 0.0
    if design == "weights":
        return data.assign(weight=rng.lognormal(0, 0.6, n)), {"weights": "weight"}
    if design in ("pairs", "blocks"):
        size = 2 if design == "pairs" else 24
        data["W"] = 1 * (row % size < share * size)
        data["shock"] = rng.normal(size=n // size)[row // size]
        return data.assign(block=row // size), {"strata": "block"}
    if design == "clusters":
        school = np.sort(rng.integers(48, size=n))
        data["W"] = 1 * (school % 4 == 0)
        data["shock"] = rng.normal(size=48)[school]
        # Half of the groups are made of whole schools, and the others are spread over the rest.
        data["group"] = np.where(school < 24, school // 8, 3 + rng.integers(9, size=n))
        return data.assign(school=school), {"cluster": "school"}
    if design == "aipw":
        data["W"] = 1 * (rng.random(n) < 1 / (1 + np.exp(1 - 0.6 * data.x)))
        return data, {"estimator": "aipw", "covariates": ["x"]}
    return data, {"estimand": "ratio"} if design == "ratio" else {}


def _potential(
    outcome: str, data: pd.DataFrame, rng: np.random.Generator
) -> tuple[Any, Any, float]:
    """The outcomes without and with treatment, and the average effect."""
    n = len(data)
    level = np.exp(0.4 * data.shock - 0.08 * data.shock.any())  # its mean is 1
    draw = rng.random(n)
    if outcome == "normal":
        untreated = 5 + 0.5 * data.shock + rng.normal(size=n)
        return untreated, untreated + 1, 1.0
    if outcome == "five values":
        untreated = (3 + 0.5 * data.shock + rng.normal(size=n)).round().clip(1, 5)
        return untreated, untreated, 0.0
    if outcome == "earnings":
        untreated = level * (draw < 0.5) * rng.lognormal(-1.125, 1.5, n)
        return untreated, 1.3 * untreated, 0.15
    if outcome == "rare, raised":
        return draw < 0.02 * level, draw < 0.1 * level, 0.08
    if outcome == "rare, lowered":
        return draw < 0.1 * level, draw < 0.02 * level, -0.08
    risk = 0.05 if outcome == "rare" else np.where(data.group % 2, 0.04, 0.5)
    return draw < risk * level.clip(upper=2), draw < risk * level.clip(upper=2), 0.0


def one_run(design: str, outcome: str, size: int, seed: int) -> dict[str, Any]:
    rng = np.random.default_rng([seed, DESIGNS.index(design), OUTCOMES.index(outcome), size])
    data, roles = _allocated(design, size * _GROUPS, rng)
    untreated, treated, effect = _potential(outcome, data, rng)
    if design == "ratio":
        ratios = {"normal": 1.2, "earnings": 1.3, "rare, raised": 5.0, "rare, lowered": 0.2}
        effect = ratios.get(outcome, 1.0)
    data["Y"] = 1.0 * np.where(data.W, treated, untreated)
    groups = [f"group = {group}" for group in range(_GROUPS)]
    cell = {"design": design, "outcome": outcome, "size": size}
    try:
        table = hf.evaluate(groups, data, outcome="Y", treatment="W", **roles)
    except hf.InputError:  # an arm without events has no ratio
        return cell
    null = 1.0 if design == "ratio" else 0.0
    usual = 2 * special.stdtr(table.df, -abs(table.estimate - null) / table.std_error)
    events = {
        "interval too high": table.conf_low > effect,
        "too low": table.conf_high < effect,
        "vs rest at 5%": table.vs_rest_p_value < 0.05,
        "at 0.5%": table.vs_rest_p_value < 0.005,
    }
    events["misses"] = events["interval too high"] | events["too low"]
    if effect != null:
        events |= {"power": table.p_value < 0.05, "t test's": usual < 0.05}
    return cell | {name: float(happened.mean()) for name, happened in events.items()}


def main() -> None:
    given = options(
        __doc__, runs=100, more_runs=300, first_seed=0, designs="; ".join(DESIGNS), log=""
    )

    def measured(cells: Any, start: int, stop: int) -> pd.DataFrame:
        tasks = [(*cell, given.first_seed + run) for run in range(start, stop) for cell in cells]
        return pd.DataFrame(in_parallel(one_run, tasks, given.log))

    def rates_of(runs: pd.DataFrame) -> pd.DataFrame:
        return 100 * runs.groupby(["design", "outcome", "size"], sort=False).mean()

    runs = measured(list(product(given.designs.split("; "), OUTCOMES, SIZES)), 0, given.runs)
    worst = rates_of(runs)[_ERRORS].max(axis=1)
    more = measured(worst.index[worst > 6.5], given.runs, given.runs + given.more_runs)
    rates = rates_of(pd.concat([runs, more]))
    summaries = dict.fromkeys(rates.columns, "max") | {"power": "mean", "t test's": "mean"}
    for level in ("design", "outcome", "size"):
        title = f"By {level}: the worst cell's errors and the mean power, in percent"
        show(title, rates.groupby(level, sort=False).agg(summaries), 1)
    verdict("at most 7.5% in the worst cell", rates[_ERRORS].max(axis=None) <= 7.5)


if __name__ == "__main__":
    run_benchmark(main)
