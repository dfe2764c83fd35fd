"""The true effect among new people whom the chosen groups cover.

For floors of 5%, 10%, ... 95%, each method chooses a group on the training rows. Its score is the
groups' mean true effect on the held-out rows less the true ATE, over the same for ranking on the
true effect. Peers that take ITEs are given our forest's.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import hte_frontier as hf

from . import peers
from .common import in_parallel, installed, options, show, verdict

FLOORS = np.arange(1, 20) / 20
ROLES = ["Y", "W", "tau", "train"]


def job_corps(effect: Callable[[pd.DataFrame], pd.Series], seed: int) -> pd.DataFrame:
    data = hf.datasets.load_job_corps(binary=True).fillna(0).drop(columns=["cate", "treat"])
    tau, treated = effect(data), np.random.default_rng(seed).random(len(data)) < 0.6
    return data.assign(tau=tau, W=treated.astype(int), Y=data.Y + tau * treated)


def _rules(x: pd.DataFrame) -> pd.Series:
    return 5.0 + 60 * (x.RACE_WHITE * x.AGE_L18 + x.HASCHLD * x.GOT_ANYW * (1 - x.EVARRST1) > 0)


def _additive(x: pd.DataFrame) -> pd.Series:
    gains = 30 * x.AGE_L18 + 25 * x.HS_D + 20 * x.GOT_ANYW + 20 * x.CURRJOB
    return gains - 25 * x.RACE_HISP - 20 * x.EVARRST1


def _binary(seed: int) -> pd.DataFrame:
    data = hf.simulate.trial(seed=seed)
    tau = np.where(data.tau > 0.5, 0.17, 0.02)
    chance = 0.05 * (data.schooling - 5) + tau * data.W
    return data.assign(tau=tau, Y=(np.random.default_rng([seed, 1]).random(len(data)) < chance) * 1)


def _skewed(seed: int) -> pd.DataFrame:
    """Effects that multiply a lognormal outcome, so that they lie largely in its tail."""
    data = hf.simulate.trial(seed=seed)
    rate, level = np.where(data.tau > 0.5, 0.4, 0.05), data.schooling / 10
    untreated = level * np.random.default_rng([seed, 1]).lognormal(-0.5, 1, len(data))
    return data.assign(tau=rate * level, Y=untreated * (1 + rate * data.W))


def _planted(seed: int, name: str, values: np.ndarray, tau: np.ndarray) -> pd.DataFrame:
    data = hf.simulate.trial(effect=0, seed=seed)
    return data.assign(**{name: values}, tau=data.tau + tau, Y=data.Y + tau * data.W)


def _rare(seed: int) -> pd.DataFrame:
    """3% of the rows gain two standard deviations."""
    veteran = (np.random.default_rng([seed, 1]).random(4000) < 0.03) * 1
    return _planted(seed, "veteran", veteran, 4.0 * veteran)


def _sites(seed: int) -> pd.DataFrame:
    """15 of 40 sites gain three quarters of a standard deviation."""
    site = np.random.default_rng([seed, 1]).integers(40, size=4000)
    return _planted(seed, "site", np.char.add("s", site.astype(str)), 1.5 * (site % 8 < 3))


def _tail(seed: int) -> pd.DataFrame:
    """One treated owner in ten gains ten standard deviations, and all others a little."""
    rng = np.random.default_rng([seed, 1])
    owner, lucky = rng.random((2, 4000)) < [[0.25], [0.1]]
    data = _planted(seed, "owner", owner * 1, np.where(owner, 20.0 * lucky, 0.3))
    return data.assign(tau=np.where(owner, 2.5, 0.8))


CASES: dict[str, Callable[..., pd.DataFrame]] = {
    "rules": partial(job_corps, _rules),
    "additive": partial(job_corps, _additive),
    "concave": partial(hf.simulate.discrete, "concave", noise=3),
    "convex": partial(hf.simulate.discrete, "convex", noise=3),
    "continuous": partial(hf.simulate.continuous, noise=10),
    "small": partial(hf.simulate.trial, n=1000),
    "binary": _binary,
    "skewed": _skewed,
    "rare": _rare,
    "sites": _sites,
    "tail": _tail,
    "none": partial(job_corps, lambda x: 10.0 + 0 * x.Y),
}


def drawn(case: str, seed: int) -> tuple[pd.DataFrame, list[str]]:
    data = CASES[case](seed=seed)
    if "train" not in data:
        data["train"] = (np.arange(len(data)) % 10 < 7) * 1
    return data, [name for name in data if name not in ROLES]


def score(masks: list[np.ndarray], tau: np.ndarray) -> float:
    """Of the held-out masks, one for each floor."""
    ranked = np.sort(tau)[::-1]
    best = np.mean([ranked[: int(np.ceil(floor * len(tau)))].mean() for floor in FLOORS])
    reached = np.mean([tau[mask].mean() if mask.any() else tau.mean() for mask in masks])
    return (reached - tau.mean()) / (best - tau.mean()) if np.ptp(tau) else np.nan


def _chosen(groups: list[peers.Group], X: pd.DataFrame, train: np.ndarray, ite: np.ndarray) -> list:
    """For each floor, the held-out mask of the group with the highest training mean ITE."""
    masks = [mask for group in groups if (mask := np.asarray(group(X)))[train].any()]
    masks.append(np.ones(len(X), dtype=bool))
    shares, means = np.array([(m[train].mean(), ite[m & train].mean()) for m in masks]).T
    return [masks[np.where(shares >= floor, means, -np.inf).argmax()][~train] for floor in FLOORS]


def one_draw(case: str, seed: int, with_pysubgroup: bool) -> dict:
    data, names = drawn(case, seed)
    # Baseline trees choose nothing here, so they are left to the peers below.
    roles = {"outcome": "Y", "treatment": "W", "covariates": names, "train": "train"}
    result = hf.analyze(data, **roles, tree_depths=(), seed=seed, n_jobs=1)
    train, ite, X = data.train.to_numpy() == 1, result.rows.ite.to_numpy(), data[names]
    tau, known = data.tau.to_numpy()[~train], (X[train], ite[train])
    simple = [result.select(min_share=floor) for floor in FLOORS]
    masks = {
        "ours": [rule_set.covers(X[~train]) for rule_set in simple],
        "ours, frontier": [result.frontier.select(min_share=f).covers(X[~train]) for f in FLOORS],
        "forest's ranking": [ite[~train] >= np.quantile(ite[~train], 1 - f) for f in FLOORS],
    }
    others = {
        "interpreter": peers.cate_interpreter(*known),
        "DRPolicyTree": peers.dr_policy_tree(
            X[train], data.Y[train].to_numpy(), data.W[train].to_numpy()
        ),
        "optimal depth 2": peers.optimal_trees(*known, 2),
        "optimal depth 3": peers.optimal_trees(*known, 3),
    }
    if with_pysubgroup:
        others["pysubgroup"] = peers.pysubgroup(*known)
    masks |= {name: _chosen(groups, X, train, ite) for name, groups in others.items()}
    return {
        "case": case,
        **{name: score(chosen, tau) for name, chosen in masks.items()},
        "conditions": np.mean([rule_set.complexity for rule_set in simple]),
        "finds heterogeneity": float(result.heterogeneity["p_value"] < 0.05),
    }


def main() -> None:
    given = options(__doc__, draws=20, cases=",".join(CASES))
    extra = installed("pysubgroup")
    tasks = [(case, seed, extra) for case in given.cases.split(",") for seed in range(given.draws)]
    draws = pd.DataFrame(in_parallel(one_draw, tasks)).set_index("case")
    by_case = draws.groupby("case", sort=False)
    show(f"Mean over {given.draws} draws", by_case.mean().T)
    show("Standard errors", by_case.sem().T)
    gaps = draws.iloc[:, 3:-2].sub(draws.ours, axis=0).dropna().groupby("case", sort=False)
    show("Each peer's lead over ours, in paired standard errors", (gaps.mean() / gaps.sem()).T, 1)
    for case, target in (("rules", 0.88), ("additive", 0.62)):
        if case in draws.index:
            verdict(f"{target} on {case}", by_case.mean().ours[case] >= target)
    verdict(
        "no peer is two standard errors ahead", not (gaps.mean() > 2 * gaps.sem()).any(axis=None)
    )


if __name__ == "__main__":
    main()
