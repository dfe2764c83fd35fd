"""A slow scan of single conditions, written from docs/scan.md, has the package's statistics.

It takes from the package only the outcome's cross-fitted prediction, the conditions, and which
covariates are prognostic. Names follow the page's symbols. If the two disagree after a change,
mend the page first, and then this file from the page.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special

import hte_frontier as hf
from hte_frontier.scanning import headline, in_memory

COVARIATES = ["age", "income", "region", "has_child"]
DRAWS = 20_000


def features_of(data):
    table = pd.get_dummies(data[COVARIATES], dtype=float)
    gaps = table.loc[:, table.isna().any()].isna()
    x = np.column_stack([table.fillna(table.median()), gaps])
    x = x.clip(*np.quantile(x, [0.01, 0.99], axis=0))
    return x - x.mean(axis=0)


def forward_selection(x, target):
    n, count = x.shape
    chosen, residual, criteria = [], target, [n * np.log(target @ target)]
    while len(chosen) < min(30, n // 10, count):
        chosen.append(np.argmax(np.abs(residual @ x) / np.linalg.norm(x, axis=0)))
        residual = target - x[:, chosen] @ np.linalg.lstsq(x[:, chosen], target)[0]
        criteria.append(n * np.log(residual @ residual) + (2 + np.log(count)) * len(chosen))
    return chosen[: np.argmin(criteria)]


def chance_of_treatment(x, arm, cluster, weighted):
    """Without strata the first chance is one number, so the intercept stands for its log odds."""
    chance = pd.Series(arm).groupby(cluster).mean().mean()
    if not (weighted and (chosen := forward_selection(x, arm - chance))):
        return np.full(len(arm), chance)
    z = np.column_stack([np.ones(len(arm)), x[:, chosen] / x[:, chosen].std(axis=0)])

    def loss(b):
        return np.sum(np.logaddexp(0, z @ b) - arm * (z @ b)) + b[1:] @ b[1:] / 2

    return special.expit(z @ optimize.minimize(loss, np.zeros(z.shape[1])).x).clip(0.01, 0.99)


def tree_leaves(x, z):
    n, leaf = len(z), np.zeros(len(z), dtype=int)
    for new in (1, 2, 3):
        best, moved = 2 * np.log(n) * z.var(), None
        for rows in (leaf == old for old in range(new)):
            for column in x.T:
                for cut in np.unique(column[rows]):
                    low, high = rows & (column < cut), rows & (column >= cut)
                    if min(low.sum(), high.sum()) >= 0.05 * n:
                        gap = z[low].mean() - z[high].mean()
                        if (drop := gap**2 * low.sum() * high.sum() / rows.sum()) > best:
                            best, moved = drop, high
        if moved is None:
            break
        leaf[moved] = new
    return leaf


def total(values, *labels):
    """For each row, the sum over the rows that share its labels."""
    return pd.Series(values).groupby(list(labels)).transform("sum").to_numpy()


def weighted_splits(data, conditions, prognostic, w):
    """The members of each split that is large enough to test, and the splits' weights."""
    least = max(min(10 / data.W.value_counts().min(), 0.25), 0.01)
    members, weights = [], []
    for name in COVARIATES:
        prior = 1 / len(COVARIATES)
        if prognostic:
            prior = prior / 2 + (name in prognostic) / len(prognostic) / 2
        splits = []
        for condition in conditions:
            if condition.column == name:
                m = np.asarray(hf.RuleSet.parse(str(condition)).covers(data))
                if not any((m == ~other).all() for other in splits):
                    splits.append(m)
        for m in splits:
            if min(s := w @ m, 1 - s) >= least - 1e-12:
                members.append(m)
                weights.append(prior / len(splits) * 4 * s * (1 - s))
    return members, np.array(weights) / sum(weights)


def slow_scan(data, prediction, conditions, prognostic):
    """Each group's t, weight and largest variance; the log of the statistic; and its p-value."""
    n, arm, x = len(data), data.W.to_numpy(), features_of(data)
    cluster = data.cluster.to_numpy() if "cluster" in data else np.arange(n)
    w = data.weights.to_numpy() if "weights" in data else np.ones(n)
    w = w / w.sum()
    k = w / total(w, arm)
    c = np.where(arm == 1, k, -k)
    y = data.Y.to_numpy() - prediction
    e = y - (c @ y) * arm
    e -= w @ e
    u = c * e - w * (c @ e)
    tilde = u / np.sqrt(1 - total(k, cluster, arm) / total(k, arm))

    chance = chance_of_treatment(x, arm, cluster, "weights" in data)
    p = np.where(arm == 1, chance, 1 - chance)
    squares = [(tilde / k)[arm == side] ** 2 for side in (0, 1)]
    spread = np.array([values.mean() for values in squares])
    kappa = max(np.mean(values**2) / values.mean() ** 2 for values in squares)
    error = np.sqrt(kappa * sum(1 / len(values) for values in squares))
    r = np.minimum(1, spread[1 - arm] / spread[arm] * np.exp(2 * error))

    v = k**2 * total(tilde**2, arm) / total(k**2, arm)
    leaf = tree_leaves(x, (tilde / w) ** 2)
    by_leaf = w**2 * total(tilde**2, leaf) / total(w**2, leaf)
    mates, rho = (cluster[:, None] == cluster) & ~np.eye(n, dtype=bool), 0
    if mates.any():
        rho = (tilde @ mates @ tilde) / (np.sqrt(v) @ mates @ np.sqrt(v))
        rho = np.clip(rho, -1 / mates.sum(axis=1).max(), 1)

    members, pi = weighted_splits(data, conditions, prognostic, w)
    multipliers = np.random.default_rng(1).standard_normal((cluster.max() + 1, DRAWS))
    t, drawn, largest = [], [], []
    for m in members:
        a = m - w @ m
        sums = np.bincount(cluster, a * tilde)
        robust, by_arm = sums @ sums, a**2 @ v
        raised = max(1, (a * tilde) ** 2 @ (p * (1 + r * p / (1 - p))) / np.sum((a * tilde) ** 2))
        design = 1 + rho * (np.sum(np.bincount(cluster, a * np.sqrt(v)) ** 2) / by_arm - 1)
        variances = {
            "robust": raised * robust,
            "arm": design * by_arm,
            "tree": design * (a**2 @ by_leaf),
        }
        largest.append(max(variances, key=variances.get))
        t.append(a @ u / np.sqrt(max(variances.values())))
        drawn.append(sums @ multipliers / np.sqrt(robust))
    observed, null = (pi @ np.exp(np.square(values) / 2) for values in (t, drawn))
    p_value = (1 + np.sum(null >= observed)) / (1 + DRAWS)
    return np.array(t), pi, set(largest), np.log(observed), p_value


def package_scan(data, monkeypatch):
    """What the slow scan may take, and what it must equal. Only this function reads internals."""
    seen = {}

    def watch(module, name):
        function = getattr(module, name)

        def watched(*given):
            seen[name] = given, function(*given)
            return seen[name][1]

        monkeypatch.setattr(module, name, watched)

    watch(in_memory, "RowViews")
    watch(headline, "Enumeration")
    design = {name: name for name in ("weights", "cluster") if name in data}
    hf.scan(
        data,
        outcome="Y",
        treatment="W",
        covariates=COVARIATES,
        max_complexity=1,
        n_jobs=1,
        **design,
    )
    (effects, _, _, space, _), groups = seen["RowViews"][0], seen["Enumeration"][1]
    priors = zip(space.names, space.weights, strict=True)
    prognostic = {name for name, weight in priors if weight > space.weights.min()}
    taken = effects.sample.adjustment, space.conditions.conditions, prognostic
    figures = groups.statistics.t, np.exp(groups.log_weights), groups.average[0]
    return taken, (*figures, np.mean(groups.average >= groups.average[0]))


def study(design, n=600):
    """Unequal arms, a skewed outcome with uneven noise, and a faint difference in effects."""
    rng = np.random.default_rng(3)
    data = pd.DataFrame(
        {
            "age": rng.integers(18, 60, n),
            "income": np.where(rng.random(n) < 0.1, np.nan, rng.lognormal(3, 0.5, n).round()),
            "region": rng.choice(["north", "south", "west"], n, p=[0.55, 0.4, 0.05]),
            "has_child": rng.integers(0, 2, n),
        }
    )
    chance = 0.2 + 0.3 * data.has_child if design == "weights and chances" else 0.25
    data["W"] = (rng.random(n) < chance).astype(int)
    noise = (rng.gamma(2, size=n) - 2) * np.where(data.age >= 45, 2.5, 1)
    if design == "weights":
        data["weights"] = rng.uniform(0.5, 2, n)
    elif design == "weights and chances":
        data["weights"] = 1 / np.where(data.W, chance, 1 - chance)
    elif design == "clusters":
        data["cluster"] = rng.integers(0, 80, n)
        data["W"] = (data.cluster < 30).astype(int)
        noise += rng.normal(size=80)[data.cluster]
    elif design == "a noisy arm":
        noise *= 1 + 2 * data.W
    data["Y"] = 0.1 * data.age + data.W * (1 + 0.8 * data.has_child) + noise
    return data


# With clusters the package sums in single precision, and its logistic regression stops early.
@pytest.mark.parametrize(
    ("design", "tolerance"),
    [
        ("simple", 1e-9),
        ("a noisy arm", 1e-9),
        ("weights", 1e-5),
        ("weights and chances", 1e-5),
        ("clusters", 1e-5),
    ],
)
def test_the_manual_is_enough_to_write_a_scan(design, tolerance, monkeypatch):
    data = study(design)
    taken, (their_t, their_pi, their_statistic, their_p) = package_scan(data, monkeypatch)
    t, pi, largest, statistic, p_value = slow_scan(data, *taken)
    assert len(largest) > 1
    np.testing.assert_allclose(t, their_t, rtol=0, atol=tolerance)
    np.testing.assert_allclose(pi, their_pi, rtol=1e-9)
    assert statistic == pytest.approx(their_statistic, abs=tolerance)
    assert 0.01 < p_value < 0.99  # so that the next comparison could fail
    assert abs(p_value - their_p) < 3 * np.sqrt(p_value * (1 - p_value) * (1 / 999 + 1 / DRAWS))
