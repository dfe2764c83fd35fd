"""Simulated trials with known effects: five tidy designs, and families drawn at random."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

COVARIATES = ["a", "b", "c", "d"]
DESIGNS: dict[str, dict[str, Any]] = {
    "simple": {},
    "clustered": {"cluster": "school"},
    "blocked": {"strata": "block"},
    "weighted": {"weights": "weight"},
    "confounded": {"estimator": "aipw"},
}
FAMILIES = ["unequal arms", "pairs", "blocks", "clusters", "clusters in blocks"]
FAMILIES += ["clusters across blocks", "weights", "confounding"]
OUTCOMES = ["normal", "binary", "zero-inflated", "heavy-tailed"]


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


def untidy(
    family: str, spread: float, seed: int, kind: str | None = None
) -> tuple[pd.DataFrame, dict[str, Any], str]:
    """A trial of 900 to 2,500 rows with 10% to 90% treated, its design's keywords, and its kind of
    outcome. The group (a > 0 AND c = 1) gains more, by about `spread` times the noise."""
    rng = np.random.default_rng([seed, 100 + FAMILIES.index(family)])
    kind = [kind, OUTCOMES[rng.integers(len(OUTCOMES))]][kind is None]
    data, roles = _assigned(family, int(rng.integers(900, 2500)), rng.uniform(0.1, 0.9), rng)
    n = len(data)
    data["a"], data["b"], baseline = rng.normal(size=n), rng.random(n), np.zeros(n)
    data["c"], data["d"] = rng.integers(2, size=(2, n))
    for name, most in (("block", 2.0), ("school", 0.8)):
        if name in data:  # members are alike in a covariate, and in their outcomes
            alike, shared = rng.random(), rng.normal(size=(2, data[name].max() + 1))[:, data[name]]
            data["a"] = (1 - alike) ** 0.5 * data.a + alike**0.5 * shared[0]
            baseline += rng.uniform(0, most) * shared[1]
    if family == "confounding":
        confounders = data.a, data.d - 0.5, data.a.clip(-2, 2) ** 2 - 1, data.a * (data.c - 0.5)
        odds = special.logit(data.pop("chance")) + rng.uniform(-0.5, 0.5, 4) @ np.array(confounders)
        data["W"] = (rng.random(n) < special.expit(odds).clip(0.05, 0.95)) * 1
        baseline += rng.uniform(-0.7, 0.7, 2) @ np.array(confounders[2:])
    baseline += data.a + data.d + np.sin(3 * data.b)
    data["tau"], data["Y"] = _outcomes(data, kind, baseline.to_numpy(), spread, rng)
    return (_weighted(data, rng) if family == "weights" else data), roles, kind


def _assigned(
    family: str, n: int, share: float, rng: np.random.Generator
) -> tuple[pd.DataFrame, dict[str, Any]]:
    if family == "confounding":
        return pd.DataFrame({"chance": np.full(n, share)}), {"estimator": "aipw"}
    if family in ("unequal arms", "weights") and (family != "weights" or rng.random() < 0.4):
        data = pd.DataFrame({"W": (rng.random(n) < share) * 1})
        return data, {"weights": "weight"} if family == "weights" else {}
    if family in ("clusters", "clusters in blocks"):
        # Some 15 clusters in the smaller arm at least, or too few are held out for any test.
        count = int(rng.integers(max(60, 15 / min(share, 1 - share)), 260))
        units = pd.DataFrame({"W": rng.permutation(count) < share * count}).astype(int)
        roles = {"cluster": "school"}
        if family == "clusters in blocks":
            units, roles = _blocks(count, share, 12, rng), roles | {"strata": "block"}
        sizes = 1 + rng.poisson(n / len(units) * rng.lognormal(-0.2, 0.5, len(units)))
        return units.loc[units.index.repeat(sizes)].reset_index(names="school"), roles
    data, roles = _blocks(n, share, 2 if family == "pairs" else 50, rng), {"strata": "block"}
    if family == "clusters across blocks":
        # Rows are assigned within blocks. Clusters, such as classes, follow one another without
        # regard to the blocks' borders, or are scattered over all blocks.
        school = np.sort(rng.integers(rng.integers(60, 260), size=len(data)))
        data["school"] = school if rng.random() < 0.5 else rng.permutation(school)
        roles["cluster"] = "school"
    return data, roles | ({"weights": "weight"} if family == "weights" else {})


def _blocks(n: int, share: float, largest: int, rng: np.random.Generator) -> pd.DataFrame:
    """Blocks of mixed sizes, whose treated shares scatter around `share`."""
    top = int(np.exp(rng.uniform(np.log(2), np.log(largest + 0.99))))
    sizes = rng.integers(rng.integers(2, top + 1), top + 1, n)
    sizes = sizes[np.cumsum(sizes) <= n]
    shares = (share + rng.uniform(0, 0.3) * rng.uniform(-1, 1, len(sizes))).clip(0.1, 0.9)
    counts = np.round(shares * sizes).clip(1, sizes - 1)
    arms = [rng.permutation(size) < count for size, count in zip(sizes, counts, strict=True)]
    return pd.DataFrame(
        {"block": np.repeat(np.arange(len(sizes)), sizes), "W": np.hstack(arms) * 1}
    )


def _outcomes(
    data: pd.DataFrame, kind: str, baseline: np.ndarray, spread: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's expected effect, and its outcome."""
    n, treated = len(data), data.W.to_numpy()
    gain = spread * ((data.a > 0) & (data.c == 1)).to_numpy()
    if kind in ("normal", "heavy-tailed"):
        noise = rng.normal(size=n)
        if kind == "heavy-tailed":
            noise = rng.standard_t(3, n) if rng.random() < 0.4 else rng.lognormal(0, 1.2, n)
        return 1 + gain, baseline + (1 + gain) * treated + noise * (1 + 0.5 * data.d.to_numpy())
    base = special.expit(special.logit(rng.uniform(0.04, 0.5)) + 0.6 * (baseline - baseline.mean()))
    lift = (1 - base) * np.minimum(gain / 3, 1)
    amount = np.ones(n) if kind == "binary" else rng.lognormal(-0.5, 1, n)  # of mean 1
    return lift, (rng.random(n) < base + lift * treated) * amount


def _weighted(data: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Sampling weights that go with the outcome. In half of the trials, some of the larger arm
    is not followed up in half of the blocks, and the rest are weighted up."""
    data["weight"] = rng.lognormal(0.4 * data.d, rng.uniform(0.1, 0.6))
    if rng.random() < 0.5:
        return data
    block = data.get("block", 0 * data.W)
    cells = data.groupby([block, "W"]).W
    size, place = cells.transform("size"), cells.cumcount()
    kept = np.where((round(data.W.mean()) == data.W) & (block % 2 == 0), np.ceil(0.5 * size), size)
    return data.assign(weight=data.weight * size / kept)[place < kept].reset_index(drop=True)
