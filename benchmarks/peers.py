"""Other tools. Each takes training rows and gives groups, as functions from rows to a mask."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from hte_frontier.base.options import SearchOptions
from hte_frontier.base.workers import Workers
from hte_frontier.baselines.trees import Grower
from hte_frontier.learners.features import Encoder
from hte_frontier.rules.cells import Columns
from hte_frontier.rules.conditions import build_conditions
from hte_frontier.rules.matching import Rows

Group = Callable[[pd.DataFrame], np.ndarray]


def _encoder(X: pd.DataFrame) -> Callable[[pd.DataFrame], np.ndarray]:
    encoder = Encoder(Columns.of(X))
    return lambda rows: encoder.complete(Columns.of(rows))


def _best_leaves(score: Callable[[pd.DataFrame], np.ndarray], X: pd.DataFrame) -> list[Group]:
    """The best leaf, the best two, and so on."""
    return [lambda rows, least=least: score(rows) >= least for least in np.unique(score(X))]


def cate_interpreter(X: pd.DataFrame, ite: np.ndarray) -> list[Group]:
    """econml's SingleTreeCateInterpreter, of depth 3."""
    from econml.cate_interpreter import SingleTreeCateInterpreter

    class Given:
        def const_marginal_effect(self, _: Any) -> np.ndarray:
            return np.asarray(ite)

    encode = _encoder(X)
    interpreter = SingleTreeCateInterpreter(max_depth=3, min_samples_leaf=10, random_state=0)
    tree = interpreter.interpret(Given(), encode(X)).tree_model_
    return _best_leaves(lambda rows: tree.predict(encode(rows)), X)


def dr_policy_tree(X: pd.DataFrame, outcome: np.ndarray, treated: np.ndarray) -> list[Group]:
    """econml's DRPolicyTree, of depth 3, with the experiment's propensity.

    The outcome is taken net of the ATE, so that the tree splits where effects differ even if all
    are positive.
    """
    from econml.policy import DRPolicyTree
    from sklearn.dummy import DummyClassifier
    from sklearn.linear_model import RidgeCV

    encode = _encoder(X)
    ate = outcome[treated == 1].mean() - outcome[treated == 0].mean()
    tree = DRPolicyTree(
        model_regression=RidgeCV(),
        model_propensity=DummyClassifier(),
        max_depth=3,
        min_samples_leaf=20,
        honest=False,
        random_state=0,
    ).fit(outcome - ate * treated, treated, X=encode(X))
    return _best_leaves(lambda rows: tree.predict_value(encode(rows)).ravel(), X)


def optimal_trees(X: pd.DataFrame, ite: np.ndarray, depth: int) -> list[Group]:
    """Exact policy trees at 50 costs."""
    with Workers(1) as workers:
        conditions, weights = build_conditions(Columns.of(X)), np.ones(len(X))
        grower = Grower(conditions, Rows(X), ite, ite, weights, SearchOptions(), "builtin", workers)
        trees = grower.grow(depth, np.quantile(ite, np.linspace(0.01, 0.99, 50)))
    return [rule_set.covers for rule_set in {tree.rule_set for tree in trees}]


def pysubgroup(X: pd.DataFrame, ite: np.ndarray) -> list[Group]:
    """Beam search to depth 3, with negations and cumulative cuts, at five weights on size."""
    import pysubgroup as ps

    numeric = _encoder(X)

    def frame(rows: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame(numeric(rows)).add_prefix("x")

    data, selectors = frame(X), []
    for name, column in data.items():
        cuts = np.unique(np.quantile(column, np.linspace(0.1, 0.9, 9), method="higher"))
        for cut in column.unique() if column.nunique() <= 10 else cuts:
            if cut > column.min():
                selectors += [
                    ps.IntervalSelector(name, -np.inf, cut),
                    ps.IntervalSelector(name, cut, np.inf),
                ]
    data["ite"], found = np.asarray(ite), []
    for weight in (0.1, 0.25, 0.5, 0.75, 1.0):
        quality = ps.StandardQFNumeric(weight)
        task = ps.SubgroupDiscoveryTask(data, ps.NumericTarget("ite"), selectors, quality, 20, 3)
        found += [result[1] for result in ps.BeamSearch(20).execute(task).results]
    return [lambda rows, one=one: one.covers(frame(rows)) for one in found + selectors]


def authors_package(X: pd.DataFrame, ite: np.ndarray, alphas: list[float]) -> list[Group]:
    """subgroup-rulesets, with its notebook's settings. It takes 0/1 columns, so others are cut at
    their quartiles, as in the paper."""
    import random

    from subgroup_rulesets import SubgroupRuleset

    def binary(rows: pd.DataFrame) -> pd.DataFrame:
        columns = {}
        for number, name in enumerate(X.columns):
            if X[name].dropna().isin([0, 1]).all():
                columns[f"c{number}"] = rows[name]
                continue
            for step, cut in enumerate(X[name].quantile([0.25, 0.5, 0.75]).unique()):
                columns[f"c{number}q{step}"] = (
                    (rows[name] < cut).astype(float).where(rows[name].notna())
                )
        return pd.DataFrame(columns).reset_index(drop=True)

    def covers(rules: list[list[str]], rows: pd.DataFrame) -> np.ndarray:
        data = binary(rows)
        meets = [
            [data[c.removesuffix("_neg")] == (not c.endswith("_neg")) for c in r] for r in rules
        ]
        return np.any([np.all(rule, axis=0) for rule in meets], axis=0)

    random.seed(123)
    np.random.seed(123)  # noqa: NPY002 (the package uses the global generator)
    search, groups = SubgroupRuleset(binary(X), np.asarray(ite)), []
    # It mines rules that tell ITEs above a threshold from those below, so both kinds must exist.
    threshold = 0.0 if 0.05 < np.mean(ite > 0) < 0.95 else float(np.median(ite))
    search.generate_rules(threshold=threshold, maxlen=3, N=5000)
    for alpha in alphas:
        search.set_parameters(alpha=alpha, maxcomplex=10)
        rules = search.find_soln(Niteration=250, Nchain=2, fg_switch=0.7)[0]
        groups.append(partial(covers, rules))
    return groups


def grf_test(X: pd.DataFrame, outcome: Any, treated: Any, n_trees: int, seed: int) -> float:
    """The p-value of `test_calibration`, for a forest that is told the treated share."""
    from rpy2 import robjects as r

    test = r.r(
        """function(x, y, w, trees, seed) grf::test_calibration(grf::causal_forest(
            matrix(x, length(y)), y, w, W.hat = mean(w), num.trees = trees, num.threads = 1,
            seed = seed))[2, 4]"""
    )
    arrays = _encoder(X)(X).ravel(order="F"), outcome, treated
    return test(*(r.FloatVector(np.asarray(a, dtype=float)) for a in arrays), n_trees, seed)[0]
