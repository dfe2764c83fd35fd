"""Error rates of the whole pipeline, search included, under five designs.

Without heterogeneity the effect is 1 for everyone and the null is 1, so every rejection is false.
With it, coverage is of each tested group's effect in the population.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

import hte_frontier as hf

from .common import in_parallel, options, show, verdict

COVARIATES = ["a", "b", "c", "d"]
DESIGNS: dict[str, dict[str, Any]] = {
    "simple": {},
    "clustered": {"cluster": "school"},
    "blocked": {"strata": "block"},
    "weighted": {"weights": "weight"},
    "confounded": {"estimator": "aipw"},
}
SMALL = {"n_trees": 24, "min_leaf": 10, "effort": 0.002, "tree_depths": (1,), "n_jobs": 1}
FALSE_ALARMS = ["selected", "selected vs ATE", "each group", "each vs ATE", "each vs rest"]
FALSE_ALARMS += ["heterogeneity", "family", "family vs ATE"]
COVERAGE = ["intervals", "bands", "intervals vs ATE", "bands vs ATE"]


def study(design: str, spread: float, seed: int, n: int = 1200) -> pd.DataFrame:
    """`spread` is how much more the group (a > 0 AND c = 1) gains than the others."""
    rng = np.random.default_rng([seed, list(DESIGNS).index(design)])
    data = pd.DataFrame({"a": rng.normal(size=n), "b": rng.random(n)})
    data["c"], data["d"] = rng.integers(2, size=(2, n))
    noise, chance = rng.normal(size=n) * (1 + 0.5 * data.d), np.full(n, 0.5)
    coin = rng.random(n)
    if design == "clustered":
        count = n // 10
        sizes = rng.uniform(0.4, 1.6, count)
        data["school"] = school = rng.choice(count, n, p=sizes / sizes.sum())
        data["a"] = 0.7 * data.a + 0.7 * rng.normal(size=count)[school]
        noise, coin = noise + 0.7 * rng.normal(size=count)[school], rng.random(count)[school]
    elif design == "blocked":
        data["block"] = rng.integers(3, size=n)
        chance, noise = np.array([0.25, 0.5, 0.7])[data.block], noise + 1.5 * data.block
    elif design == "weighted":
        data["weight"] = rng.lognormal(0.4 * data.d, 0.4)
    elif design == "confounded":
        chance = 1 / (1 + np.exp(-(0.6 * data.a + 0.6 * data.d - 0.3)))
    data["tau"] = 1 + spread * ((data.a > 0) & (data.c == 1))
    data["W"] = (coin < chance) * 1
    return data.assign(Y=data.a + data.d + np.sin(3 * data.b) + data.tau * data.W + noise)


def one_run(design: str, spread: float, seed: int, papers_order: bool = False) -> dict[str, Any]:
    data = study(design, spread, seed)
    settings = SMALL | DESIGNS[design]
    if papers_order:
        from econml.grf import CausalForest

        forest = CausalForest(48, min_samples_leaf=10, inference=False, n_jobs=1, random_state=seed)
        X = data[COVARIATES].to_numpy()
        settings |= {
            "ite": forest.fit(X, data.W, data.Y).oob_predict(X),
            "n_trees": None,
            "min_leaf": None,
        }
    result = hf.analyze(
        data,
        outcome="Y",
        treatment="W",
        covariates=COVARIATES,
        threshold=1.0,
        seed=seed,
        **settings,
    )
    table = result.tidy()
    people = study(design, spread, seed + 10**6, 30_000 if spread else 1000)
    weights = people.get("weight", pd.Series(1.0, people.index))
    masks = [rule_set.covers(people) for rule_set in result.rule_sets.values()]
    truth = np.array(
        [np.average(people.tau[m], weights=weights[m]) if m.any() else 1.0 for m in masks]
    )
    groups, chosen = table[table.kind != "everyone"], table[table.selected].iloc[0]
    listed = table[table.kind == "rule_set"]

    def covered(prefix: str, kind: str, target: np.ndarray) -> pd.Series:
        low, high = table[f"{prefix}{kind}_low"], table[f"{prefix}{kind}_high"]
        return ((low <= target) & (target <= high))[low.notna()]

    return {
        "design": "paper's order" if papers_order else design,
        "selected": chosen.p_value < 0.05,
        "selected vs ATE": chosen.vs_ate_p_value < 0.05,
        "each group": (table.p_value.dropna() < 0.05).mean(),
        "each vs ATE": (groups.vs_ate_p_value.dropna() < 0.05).mean(),
        "each vs rest": (groups.vs_rest_p_value.dropna() < 0.05).mean(),
        "heterogeneity": result.heterogeneity["p_value"] < 0.05,
        "family": (groups.p_adjusted < 0.05).any(),
        "family vs ATE": (groups.vs_ate_p_adjusted < 0.05).any(),
        "intervals": covered("", "conf", truth).mean(),
        "bands": covered("", "band", truth).all(),
        "intervals vs ATE": covered("vs_ate_", "conf", truth - truth[-1]).mean(),
        "bands vs ATE": covered("vs_ate_", "band", truth - truth[-1]).all(),
        "forecast from ITEs": listed.power_ite.mean(),
        "forecast from arms": listed.power_arms.mean(),
        "realized": (listed.p_value < 0.05).mean(),
    }


def _rates(tasks: list[tuple]) -> pd.DataFrame:
    runs = pd.DataFrame(in_parallel(one_run, tasks)).set_index("design").astype(float)
    return runs.groupby("design", sort=False).mean().T


def main() -> None:
    given = options(__doc__, runs=1000, real_runs=200, designs=",".join(DESIGNS))
    designs = given.designs.split(",")
    tasks = [(design, 0.0, seed, False) for design in designs for seed in range(given.runs)]
    null = _rates(tasks + [("simple", 0.0, seed, True) for seed in range(given.runs)])
    show(f"No heterogeneity, {given.runs} runs a design", null)
    real = _rates([(design, 1.5, seed) for design in designs for seed in range(given.real_runs)])
    show(f"Real heterogeneity, {given.real_runs} runs a design", real)
    verdict(
        "every false-alarm rate is at most 6.5%",
        null.loc[FALSE_ALARMS, designs].max(axis=None) <= 0.065,
    )
    verdict("every coverage is at least 93.5%", null.loc[COVERAGE, designs].min(axis=None) >= 0.935)
    verdict(
        "real heterogeneity is found more often than not", real.loc["heterogeneity"].min() > 0.5
    )
    both = pd.concat([null[designs], real], axis=1)
    misses = [
        (both.loc[f"forecast from {s}"] - both.loc["realized"]).abs().mean()
        for s in ("ITEs", "arms")
    ]
    verdict(
        f"the default forecast is closer ({misses[0]:.3f} against {misses[1]:.3f})",
        misses[0] < misses[1],
    )


if __name__ == "__main__":
    main()
