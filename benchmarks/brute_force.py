"""Small random problems, and their frontiers by trying every rule set in plain Python."""

from __future__ import annotations

from collections.abc import Callable
from itertools import combinations

import numpy as np
import pandas as pd

from hte_frontier.rules.cells import Columns
from hte_frontier.rules.conditions import build_conditions


def small_problem(seed: int, weighted: bool = False) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Covariates of three kinds, ITEs and weights."""
    rng, n = np.random.default_rng(seed), 120
    X = pd.DataFrame(rng.random((n, 3)) < rng.uniform(0.2, 0.8, 3), columns=list("abc")).astype(
        float
    )
    X["d"], X["e"] = rng.integers(3, size=n), rng.choice(list("xyz"), n)
    X.loc[rng.random(n) < 0.1 * (seed % 2), "a"] = np.nan
    ite = rng.normal(size=n) + X.b * X.d * rng.normal() + (X.e == "x") * X.c * rng.normal()
    return X, ite.to_numpy(), rng.lognormal(size=n) if weighted else np.ones(n)


def frontier(
    X: pd.DataFrame,
    ite: np.ndarray,
    weights: np.ndarray,
    max_length: int,
    max_complexity: int,
    rule_ok: Callable[[np.ndarray], bool] = lambda mask: True,
    group_ok: Callable[[np.ndarray], bool] = lambda mask: True,
) -> pd.DataFrame:
    """The share, mean ITE and least complexity of each Pareto group, from the smallest up."""
    masks = [condition.covers(X) for condition in build_conditions(Columns.of(X)).conditions]

    def unpacked(bits: int) -> np.ndarray:
        return np.frombuffer(bits.to_bytes(len(X), "big"), dtype=bool)

    rules: dict[int, int] = {}
    for length in range(1, max_length + 1):
        for chosen in combinations(masks, length):
            if rule_ok(mask := np.all(chosen, axis=0)):
                rules.setdefault(int.from_bytes(mask.tobytes(), "big"), length)
    cheapest = {0: 0}
    for spent in range(max_complexity):
        for group in [group for group, cost in cheapest.items() if cost == spent]:
            for rule, length in rules.items():
                if spent + length < cheapest.get(group | rule, max_complexity + 1):
                    cheapest[group | rule] = spent + length
    points = [(1.0, np.average(ite, weights=weights), 0)]
    for group, cost in cheapest.items():
        mask = unpacked(group)
        if mask.any() and not mask.all() and group_ok(mask):
            weight = weights[mask].sum()
            points.append((weight / weights.sum(), ite[mask] @ weights[mask] / weight, cost))
    kept: list[tuple[float, float, int]] = []
    for point in sorted(points, reverse=True):
        if not kept or point[1] > kept[-1][1] + 1e-10:
            kept.append(point)
    return pd.DataFrame(kept[::-1], columns=["share", "mean_ite", "complexity"])
