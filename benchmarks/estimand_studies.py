"""Simulated studies for the other effects: ratios, compliers, durations and supplied scores.

Every row has the same effect on the estimand's own scale, in the column `tau`, unless `gap` adds to
it in a planted group. Baselines, take-up and censoring vary with the covariates.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .null_studies import COVARIATES, Study, assign, people

HORIZON = 52.0
# Each is (estimand, case, design, rows). The first case of an estimand is its usual trap.
GRID = [
    ("ratio", "counts", "even arms", 1_170),
    ("ratio", "rare", "uneven arms", 3_900),
    ("ratio", "mostly zero", "uneven arms", 1_210),
    ("ratio", "counts", "clusters", 1_190),
    ("ratio", "mostly zero", "blocks", 1_130),
    ("ratio", "rare", "weights", 2_900),
    ("ratio", "counts", "AIPW", 1_090),
    ("complier", "take-up varies", "even arms", 1_170),
    ("complier", "weak", "even arms", 1_230),
    ("complier", "none in most rows", "weights", 1_110),
    ("complier", "rare", "uneven arms", 3_100),
    ("complier", "take-up varies", "clusters", 1_190),
    ("complier", "skewed", "pairs", 1_040),
    ("complier", "take-up varies", "AIPW", 1_090),
    ("duration", "early loss in a group", "even arms", 1_210),
    ("duration", "censoring varies", "even arms", 1_170),
    ("duration", "heavy", "uneven arms", 1_230),
    ("duration", "rare", "weights", 2_300),
    ("duration", "censoring varies", "clusters", 1_190),
    ("duration", "whole weeks", "blocks", 1_130),
    ("duration", "censoring varies", "AIPW", 1_090),
    ("scores", "rare", "uneven arms", 3_100),
    ("scores", "a dose's slope", "clusters", 1_190),
    ("scores", "an instrument", "weights", 1_110),
]


def study(
    estimand: str, case: str, design: str, n: int, seed: int, group: str = "", gap: float = 0.0
) -> Study:
    """`group` is a query for the rows whose effect is greater by `gap`."""
    rng = np.random.default_rng([seed, *f"{estimand} {case} {design}".encode()])
    data = people(n, rng).assign(region=rng.choice(list("abcde"), n, p=[0.35, 0.3, 0.2, 0.1, 0.05]))
    shared, keywords = assign(data, design, rng)
    data["tau"] = gap * data.eval(group) if group else 0.0
    roles = {"outcome": "Y", "treatment": "W", "covariates": COVARIATES} | keywords
    return data, roles | _OUTCOMES[estimand](data, case, shared, rng)


def _baseline(data: pd.DataFrame, shared: np.ndarray) -> np.ndarray:
    """On the log scale."""
    return (0.4 * data.score + 0.8 * (data.age > 55) + 0.3 * data.urban + 0.4 * shared).to_numpy()


def _ratio(
    data: pd.DataFrame, case: str, shared: np.ndarray, rng: np.random.Generator
) -> dict[str, Any]:
    data["tau"] += 1.6
    mean = np.exp(_baseline(data, shared)) * np.where(data.W, data.tau, 1)
    if case == "rare":
        data["Y"] = 1 * (rng.random(len(data)) < 0.012 * mean)
    elif case == "mostly zero":
        data["Y"] = mean * rng.lognormal(0, 1, len(data)) * (rng.random(len(data)) < 0.3)
    else:
        data["Y"] = rng.poisson(mean * rng.gamma(2, 0.5, len(data)))
    return {"estimand": "ratio"}


def _complier(
    data: pd.DataFrame, case: str, shared: np.ndarray, rng: np.random.Generator
) -> dict[str, Any]:
    """Those who are keener to take part would have done better anyway."""
    n, reluctance = len(data), rng.random(len(data))
    responds = 0.25 + 0.35 * data.urban + 0.2 * (data.age < 40)
    responds = {"weak": 0.04 + 0.12 * data.urban, "none in most rows": 0.6 * (data.age < 40)}.get(
        case, responds
    )
    data["D"] = 1 * (reluctance < 0.15 + data.W * responds)
    if case == "rare":
        data["tau"] += 0.08
        risk = 0.01 * np.exp(_baseline(data, shared)) + data.tau * data.D
        data["Y"] = 1 * (rng.random(n) < risk)
    else:
        data["tau"] += 2.0
        noise = rng.lognormal(0, 1, n) if case == "skewed" else rng.normal(size=n)
        effect = data.tau + rng.normal(size=n)
        data["Y"] = 1.5 * _baseline(data, shared) - 2 * reluctance + noise + effect * data.D
    return {"estimand": "complier", "takeup": "D"}


def _duration(
    data: pd.DataFrame, case: str, shared: np.ndarray, rng: np.random.Generator
) -> dict[str, Any]:
    """Weibull times, whose shape differs by sex, so that hazards are not proportional. Each treated
    row's scale is set to give its restricted mean the effect."""
    n, treated = len(data), data.W.to_numpy()
    data["tau"] += -1.0 if case == "rare" else -4.0
    shape = np.where(data.female, 0.8, 1.3)
    scale = (400 if case == "rare" else 70) * np.exp(-0.8 * _baseline(data, shared).clip(-1, 2))
    if case == "early loss in a group":  # whose spells are short, so the others cannot stand in
        scale = np.maximum(np.where(data.age > 55, 0.3, 2.0) * scale, 8)
    steps, scales = np.arange(HORIZON) + 0.5 * (case != "whole weeks"), np.geomspace(1, 1e4, 800)
    for value in np.unique(shape):
        means = np.exp(-((steps / scales[:, None]) ** value)).sum(axis=1)
        rows = shape == value
        untreated = np.interp(scale[rows], scales, means)
        # A planted gap cannot take a mean time below its least.
        data.loc[rows, "tau"] = effect = np.maximum(data.tau[rows], means[0] - untreated)
        scale[rows] = np.where(
            treated[rows], np.interp(untreated + effect, means, scales), scale[rows]
        )
    time = scale * rng.weibull(shape)
    risk = np.exp((0.5 * data.score + 1.6 * (data.age > 55)) * treated + 0.3 * data.urban)
    lost = rng.exponential(45 / risk**0.3 if case == "heavy" else 170 / risk)
    if case == "early loss in a group":
        early = (data.age > 55) & (treated == 1) & (rng.random(n) < 0.7)
        lost = np.where(early, rng.uniform(0, 4, n), rng.uniform(25, 90, n))
    if case == "whole weeks":
        time, lost = np.ceil(time), np.ceil(lost)
    data["Y"], data["E"] = np.minimum(time, lost), 1 * (time <= lost)
    return {"event": "E", "horizon": HORIZON}


def _scores(
    data: pd.DataFrame, case: str, shared: np.ndarray, rng: np.random.Generator
) -> dict[str, Any]:
    """As another tool would give them: without arms, from models that miss some of the truth."""
    n, without_arms = len(data), {"outcome": None, "treatment": None}
    if case == "a dose's slope":
        data["tau"] += 0.7
        dose = (rng.normal(size=n) + shared) * (0.5 + data.urban)
        noise = shared * rng.normal(size=n) + rng.lognormal(0, 0.7, n) + 0.3 * data.score
        data["a"], data["b"] = dose * (data.tau * dose + noise - 1.28), dose**2
        return without_arms | {"scores": ("a", "b")}
    _complier(data, "rare" if case == "rare" else "take-up varies", shared, rng)
    share = np.average(data.W, weights=data.get("weight"))
    contrast = (data.W - share) / (share * (1 - share))
    if case == "rare":
        data["a"] = contrast * ((rng.random(n) < 0.02 + data.tau * data.W) - 0.05)
        return without_arms | {"scores": "a"}
    predicted = special.expit(data.urban - 1)
    data["a"] = contrast * (data.Y - 0.6 * data.score - (data.age > 55) - 2 * predicted + 1)
    data["b"] = contrast * (data.D - predicted)
    return without_arms | {"scores": ("a", "b")}


_OUTCOMES = {"ratio": _ratio, "complier": _complier, "duration": _duration, "scores": _scores}
