"""Simulated registers: long studies with narrow columns, tidy and untidy."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

import hte_frontier as hf

from .null_studies import Study

PLANTED = "x3 >= 0.5 AND x26 = 1"
COVARIATES = ["age", "income", "female", "region"]
DESIGNS = [
    *("plain", "rare outcome", "skewed, small arm", "weights", "strata", "propensity", "AIPW"),
    *("households", "43 towns", "sites", "towns in strata", "attrition"),
]
AT_ONCE = [
    *("ratio", "compliers", "duration", "matched pairs", "AIPW with towns", "cutoff", "panel"),
    "cross-sections",
]


def register(n: int, seed: int = 0, t: float = 12.0, of: int | None = None) -> pd.DataFrame:
    """50 covariates: 25 of 4-byte floats, and 25 of one byte with 2 to 12 values. `PLANTED` gains
    so much that a test of it has that t in `of` rows, by default these."""
    rng = np.random.default_rng([seed, 27])
    columns: dict[str, Any] = {f"x{j}": rng.standard_normal(n, np.float32) for j in range(25)}
    for j in range(25, 50):
        columns[f"x{j}"] = rng.integers(2 if j < 40 else j - 37, size=n, dtype=np.int8)
    treated, inside = rng.integers(2, size=n, dtype=np.int8), columns["x3"] >= 0.5
    inside &= columns["x26"] == 1
    gain = np.float32(t * 2 / np.sqrt((of or n) * 0.154 * 0.846))
    outcome = rng.standard_normal(n, np.float32) + columns["x0"] + np.abs(columns["x1"]) / 2
    outcome += treated * (np.float32(0.5) + gain * inside)
    return pd.DataFrame(columns | {"W": treated, "Y": outcome}, copy=False)


def at_once(design: str, n: int, seed: int = 0, t: float = 16.0) -> Study:
    """That register, as a study that sums over partitions cannot serve. A panel has five rows for
    each unit."""
    rng, periods = np.random.default_rng([seed, 28]), 5 if design == "panel" else 1
    data = register(n // periods, seed, t=0.0)
    roles: dict[str, Any] = {"outcome": "Y", "treatment": "W", "covariates": "x*"}
    if periods > 1:
        data = data.iloc[np.arange(len(data)).repeat(periods)].reset_index(drop=True)
        data["Y"] += rng.standard_normal(len(data), np.float32)
    n, untreated = len(data), data.Y - np.float32(0.5) * data.W
    inside = (data.x3 >= 0.5) & (data.x26 == 1)
    # Only some of the rows' variation bears on these designs' effects.
    gain = t * 2 / np.sqrt(n * 0.154 * 0.846) * {"cutoff": 4, "cross-sections": 5}.get(design, 1.4)
    if design == "compliers":
        data["took"], roles["takeup"] = (data.W == 1) & (rng.random(n) < 0.8), "took"
        roles["estimand"] = "complier"
    if design == "matched pairs":
        data["pair"], roles["strata"] = np.arange(n, dtype=np.int32) // 2, "pair"
        data["W"] = ((np.arange(n) + data.W.to_numpy()[2 * data.pair]) % 2).astype(np.int8)
    if design == "AIPW with towns":
        for name, count in (("x48", 131), ("x49", 307)):
            data[name] = pd.Categorical(level := rng.integers(count, size=n))
            untreated += (level % 5 - 2) / 4
        odds = 0.4 * data.x0 + (data.x48.cat.codes % 5 + data.x49.cat.codes % 5 - 4) / 6
        data["W"], roles["estimator"] = rng.random(n) < special.expit(odds), "aipw"
    if design == "cutoff":
        data["margin"] = rng.uniform(-1, 1, n).astype(np.float32)
        data["W"], untreated = data.margin >= 0, untreated + data.margin
        roles["design"] = hf.Discontinuity(running="margin", cutoff=0, bandwidth=0.7)
    if design in ("panel", "cross-sections"):
        unit = np.arange(n) // 5 if periods > 1 else rng.integers(53 + n // 500, size=n)
        data["unit"], data["year"] = unit.astype(np.int32), (np.arange(n) % 5).astype(np.int8)
        data["W"] = data.year >= rng.choice([2, 3, 9], unit.max() + 1)[unit]
        roles["design"] = hf.Panel(unit="unit", time="year")
    received = data.get("took", data.W)
    data["Y"] = (untreated + received * (0.5 + gain * inside)).astype(np.float32)
    if design == "ratio":
        data["Y"], roles["estimand"] = np.exp(data.Y / 4), "ratio"
    if design == "duration":
        spell = np.exp(untreated / 4) + data.W * (0.1 + gain / 4 * inside)
        spell, followed = spell.mask(rng.random(n) < 0.02), rng.exponential(12, n)
        data["Y"], data["ended"] = np.fmin(spell, followed), spell <= followed
        roles |= {"event": "ended", "horizon": 6}
    return data, roles


def write_register(folder: Path, n: int, files: int) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for k in range(files):
        register(n // files, k, of=n).to_parquet(folder / f"part-{k}.parquet", compression=None)


def untidy(design: str, seed: int, n: int, t: float = 0.0) -> Study:
    """Everyone has a large effect. Women of 50 or more gain about `t` standard errors besides."""
    rng = np.random.default_rng([seed, *design.encode()])
    data = pd.DataFrame(
        {
            "age": rng.integers(18, 80, n, dtype=np.int8),
            "income": rng.lognormal(3, 0.8, n).round(1).astype(np.float32),
            "female": rng.random(n) < 0.5,
            "region": pd.Categorical.from_codes(
                rng.choice(6, n, p=[0.4, 0.25, 0.2, 0.1, 0.04, 0.01]), list("abcdef")
            ),
        }
    )
    data["income"] = data.income.mask(rng.random(n) < 0.05)
    roles: dict[str, Any] = {"outcome": "Y", "treatment": "W", "covariates": COVARIATES}
    old, noise = (data.age >= 50).to_numpy(), rng.normal(size=n)
    level, chance = 0.02 * data.age.to_numpy() + old * (data.region == "b"), np.full(n, 0.4)
    draw, effect = rng.random(n), 1.0
    if design in ("households", "43 towns", "sites", "towns in strata"):
        count = {"households": n // 3, "43 towns": 43, "sites": 61}.get(design, 310)
        sizes = rng.lognormal(0, 0.5, count)
        data["unit"], roles["cluster"] = rng.choice(count, n, p=sizes / sizes.sum()), "unit"
        shared = rng.normal(0, 0.5 if design == "households" else 0.05, (count, 2))
        noise += shared[data.unit, 0] + shared[data.unit, 1] * old
        draw = draw if design == "sites" else ((rng.permutation(count) + 0.5) / count)[data.unit]
    if design in ("strata", "towns in strata"):
        data["block"] = data.unit % 4 if "unit" in data else data.age // 3 + 30 * data.female
        chance, roles["strata"] = 0.3 + 0.1 * (data.block.to_numpy() % 4), "block"
        level += data.block % 3
    if design in ("propensity", "AIPW"):
        chance = data["chance"] = special.expit(0.02 * data.age - 1.5 + data.female).to_numpy()
        roles |= {"estimator": "aipw"} if design == "AIPW" else {"propensity": "chance"}
    if design == "weights":
        data["weight"], roles["weights"] = rng.lognormal(0.5 * old, 0.7), "weight"
        noise *= 1 + data.female
    if design == "skewed, small arm":
        chance, noise = np.full(n, 0.03), rng.lognormal(0, 1.5, n) * (1 + old)
    data["W"] = (draw < chance).astype(np.int8)
    inside = old & data.female.to_numpy()
    reach = t / np.sqrt(n * np.mean(chance * (1 - chance)) * inside.var())
    data["Y"] = level + noise + data.W * (effect + reach * noise.std() * inside)
    if design == "rare outcome":  # about 150 events, whatever the rows
        risk = 50 / n * (0.5 + 3 * old * (data.region == "a") + 2 * data.W)
        data["Y"] = rng.random(n) < risk + data.W * inside * reach * np.sqrt(risk.mean())
    if design == "attrition":
        data["Y"] = data.Y.mask(rng.random(n) < 0.1 + 0.2 * old)
    return data, roles
