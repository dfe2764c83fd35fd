"""Simulated studies whose true effects are known, in the column `tau`.

Each also has a treatment `W`, assigned by a fair coin, and an outcome `Y`.
"""

from __future__ import annotations

import numpy as np
import pandas as pd

from .base.validation import number, one_of, whole

__all__ = ["continuous", "discrete", "trial"]

# The effects of the three groups in the paper's simple design.
_MEANS = {"concave": (4.5, 6.5, 7.0), "convex": (1.0, 5.0, 10.0)}


def discrete(
    front: str = "concave", *, n: int = 1000, noise: float = 1.0, seed: int = 0
) -> pd.DataFrame:
    """The paper's simple design, with a "concave" or a "convex" frontier.

    Ten fair coins `A` to `J`. The effect is 0, then set in turn for A, for B AND C, and for
    D AND E AND F: to 4.5, 6.5 and 7 (concave) or to 1, 5 and 10 (convex).

    Parameters
    ----------
    front : str, default "concave"
        The frontier's shape: "concave" or "convex".
    n : int, default 1000
        The number of rows.
    noise : float, default 1.0
        The standard deviation of the normal noise in the outcome.
    seed : int, default 0
        The same seed gives the same table.

    Returns
    -------
    pandas.DataFrame
        The covariates, the true effect `tau`, the 0/1 treatment `W` and the outcome `Y`.

    Examples
    --------
    >>> import hte_frontier as hf
    >>> data = hf.simulate.discrete("convex")
    >>> sorted(set(data.tau))
    [0.0, 1.0, 5.0, 10.0]
    """
    means = _MEANS[one_of("front", front, _MEANS)]
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.integers(2, size=(whole("n", n, 1), 10)), columns=list("ABCDEFGHIJ"))
    tau = np.zeros(n)
    for columns, mean in zip(("A", "BC", "DEF"), means, strict=True):
        tau[data[list(columns)].all(axis=1)] = mean
    return _with_outcome(data, tau, untreated=0.0, noise=noise, rng=rng)


def continuous(*, n: int = 10_000, noise: float = 1.0, seed: int = 0) -> pd.DataFrame:
    """The paper's adversarial design, whose effect is smooth and so fits no rule set exactly.

    `X1` to `X10` are uniform on (0, 1), and the effect is (X1 + X2 + 1)(X4 + X5 + 1)(X7 + X8 + 1).

    Parameters
    ----------
    n : int, default 10000
        The number of rows.
    noise : float, default 1.0
        The standard deviation of the normal noise in the outcome.
    seed : int, default 0
        The same seed gives the same table.

    Returns
    -------
    pandas.DataFrame
        The covariates, the true effect `tau`, the 0/1 treatment `W` and the outcome `Y`.

    Examples
    --------
    >>> import hte_frontier as hf
    >>> data = hf.simulate.continuous()
    >>> data.shape, round(data.tau.mean())
    ((10000, 13), 8)
    """
    rng = np.random.default_rng(seed)
    x = pd.DataFrame(rng.random((whole("n", n, 1), 10)), columns=[f"X{j}" for j in range(1, 11)])
    tau = (x.X1 + x.X2 + 1) * (x.X4 + x.X5 + 1) * (x.X7 + x.X8 + 1)
    return _with_outcome(x, tau.to_numpy(), untreated=0.0, noise=noise, rng=rng)


def trial(*, n: int = 4000, effect: float = 2.0, noise: float = 2.0, seed: int = 0) -> pd.DataFrame:
    """A training programme with mixed covariates, one of them (`income`) partly missing.

    The effect is 0.5, plus `effect` for (age < 20 AND region = "south") OR (has_child = 1).

    Parameters
    ----------
    n : int, default 4000
        The number of rows.
    effect : float, default 2.0
        How much more that group gains than the others. With 0 the effect does not vary.
    noise : float, default 2.0
        The standard deviation of the normal noise in the outcome.
    seed : int, default 0
        The same seed gives the same table.

    Returns
    -------
    pandas.DataFrame
        The covariates, the true effect `tau`, the 0/1 treatment `W` and the outcome `Y`.

    Examples
    --------
    >>> import hte_frontier as hf
    >>> data = hf.simulate.trial(effect=3)
    >>> list(data.columns)
    ['age', 'female', 'has_child', 'region', 'schooling', 'income', 'tau', 'W', 'Y']
    >>> sorted(set(data.tau))
    [0.5, 3.5]
    """
    rng = np.random.default_rng(seed)
    income = np.round(rng.lognormal(9.5, 0.6, whole("n", n, 1)))
    data = pd.DataFrame(
        {
            "age": rng.integers(16, 26, n),
            "female": rng.integers(2, size=n),
            "has_child": (rng.random(n) < 0.2).astype(int),
            "region": rng.choice(["north", "south", "west"], n, p=[0.3, 0.4, 0.3]),
            "schooling": rng.integers(8, 15, n),
            "income": np.where(rng.random(n) < 0.1, np.nan, income),
        }
    )
    helped = ((data.age < 20) & (data.region == "south")) | (data.has_child == 1)
    tau = 0.5 + number("effect", effect) * helped.to_numpy()
    untreated = 0.3 * data.schooling.to_numpy() + np.log(income)
    return _with_outcome(data, tau, untreated, noise=noise, rng=rng)


def _with_outcome(
    data: pd.DataFrame,
    tau: np.ndarray,
    untreated: float | np.ndarray,
    noise: float,
    rng: np.random.Generator,
) -> pd.DataFrame:
    treated = rng.integers(2, size=len(data))
    disturbances = number("noise", noise, 0) * rng.standard_normal(len(data))
    return data.assign(tau=tau, W=treated, Y=untreated + tau * treated + disturbances)
