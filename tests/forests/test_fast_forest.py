"""cate="lightgbm", and what the forests share."""

import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hte_frontier as hf
from benchmarks import designs
from hte_frontier.forests import econml_forest as forest
from hte_frontier.forests import lightgbm_forest as fast_forest
from hte_frontier.forests import protocol as batches
from hte_frontier.forests.lightgbm_pruning import without_small_leaves
from hte_frontier.learners.features import Bins
from tests.helpers import dumps

FAST = {"cate": "lightgbm", "tree_depths": ()}
ABCD = {"covariates": designs.COVARIATES}


def test_it_finds_the_planted_rule_set_at_any_threads_and_moves_with_the_seed(quick):
    data = hf.simulate.trial(n=3100, effect=4)
    one, two, other = (
        quick(data, **FAST, threshold=0.5, train=data.index % 3 > 0, **own)
        for own in ({"n_jobs": 1}, {"n_jobs": 2}, {"seed": 1})
    )
    assert one.selected == hf.RuleSet.parse('(age < 20 AND region = "south") OR (has_child = 1)')
    assert np.corrcoef(one.rows.ite, data.tau)[0, 1] > 0.9 and "LightGBM" in one.about["ites"]
    assert dumps(one) == dumps(two) and not np.allclose(one.rows.ite, other.rows.ite)


@pytest.mark.parametrize("family", ["unequal arms", "clusters", "pairs"])
def test_no_ite_comes_from_trees_that_saw_its_row_cluster_or_pair(quick, monkeypatch, family):
    monkeypatch.setattr(
        "hte_frontier.learners.adjustment.Adjustment.expected_outcome",
        property(lambda self: np.zeros(len(self.sample))),
    )
    data, roles, _ = designs.untidy(family, 1.0, 0, "normal")
    options = FAST | ABCD | roles | {"min_leaf": 10, "n_trees": 32}
    before = quick(data, **options).rows
    units = data[next(iter(roles.values()))] if roles else data.index.to_series()
    unit = units == units[before.train.idxmax()]
    after = quick(data.assign(Y=data.Y + 3 * unit * data.W + unit), **options).rows
    np.testing.assert_allclose(after.ite[unit], before.ite[unit], rtol=1e-12)
    assert not np.allclose(after.ite[~unit], before.ite[~unit])


def test_it_obeys_strata_and_weights(quick):
    data = designs.study("blocked", 0, 0, 3100)
    blocked = quick(data, **FAST, **ABCD, strata="block")
    assert blocked.frontier.overall_ite == pytest.approx(1, abs=0.25)  # ignoring the blocks gives 2
    data = designs.study("simple", 0, 0, 3100).assign(heavy=lambda x: x.index % 2)
    data = data.assign(Y=data.Y + 4 * data.W * data.heavy, weight=1 + 8 * data.heavy)
    weighted = quick(data, **FAST, **ABCD, weights="weight")
    assert weighted.rows.ite.mean() == pytest.approx(1 + 4 * 0.9, abs=0.3)  # unweighted, 3


def test_it_sees_levels_missing_cells_and_tiny_units(quick, monkeypatch):
    rng, n = np.random.default_rng(0), 3700
    site, gap, tiny = rng.integers(30, size=n), rng.random(n) < 0.2, rng.random(n)
    data = pd.DataFrame(
        {
            "site": [f"s{number}" for number in site],
            "income": np.where(gap, np.nan, rng.random(n)),
            "tiny": 1e9 + tiny * 1e-3,
            "W": rng.integers(2, size=n),
        }
    )
    causes = np.column_stack([np.ones(n), site % 3 == 0, gap, tiny > 0.7])
    data["Y"] = data.W * (causes @ [0, 2, 2, 2]) + rng.normal(size=n)

    def slopes():
        ite = quick(data, **FAST, covariates=["site", "income", "tiny"], n_trees=64).rows.ite
        return np.linalg.lstsq(causes, ite)[0][1:]

    # The ridge penalty and the smoothing towards a leaf's parent shrink every slope, and most that
    # of the rarest cause, whose leaves are smallest. Without them the true slopes of 2 return.
    shrunken = slopes()
    booster = fast_forest.lightgbm().Booster
    start = booster.__init__

    def without_shrinkage(self, params=None, *arguments, **keywords):
        start(self, (params or {}) | {"lambda_l2": 0, "path_smooth": 0}, *arguments, **keywords)

    monkeypatch.setattr(booster, "__init__", without_shrinkage)
    np.testing.assert_allclose(slopes(), 2, atol=0.2)
    assert 1.45 < shrunken.min() <= shrunken.max() < 2


@pytest.mark.parametrize("n_levels", [1, 2, 3])
def test_it_splits_off_the_missing_cells_of_any_category(quick, n_levels):
    rng, n = np.random.default_rng(n_levels), 2500
    gap, level = rng.random(n) < 0.08, pd.Series(rng.integers(n_levels, size=n)).map("k{}".format)
    data = pd.DataFrame(rng.random((n, 4)), columns=list("abcd"))
    data["W"] = rng.integers(2, size=n)
    data["Y"] = -2 * gap * data.W + rng.normal(size=n)
    missing, labelled = (
        quick(data.assign(kind=kind), **FAST, covariates=[*"abcd", "kind"], n_trees=64).rows.ite
        for kind in (level.mask(gap), level.mask(gap, "unknown"))
    )
    assert missing[gap].mean() < 0.9 * labelled[gap].mean() < -1


def test_no_leaf_falls_under_the_least_with_weights_and_unequal_arms(quick, monkeypatch):
    module, sizes = fast_forest.lightgbm(), []
    predict = module.Booster.predict

    def watched(trees, *arguments, **options):
        for line in re.findall("leaf_count=(.*)", trees.model_to_string()):
            sizes.extend(map(int, line.split()))
        return predict(trees, *arguments, **options)

    monkeypatch.setattr(module.Booster, "predict", watched)
    data = hf.simulate.trial(n=3000, seed=2)
    rng = np.random.default_rng(2)
    data = data.assign(W=1 * (rng.random(3000) < 0.8), weight=rng.lognormal(size=3000))
    data["Y"] = data.W * data.tau + rng.normal(size=3000)
    result = quick(data, **FAST, weights="weight", min_leaf=30, n_trees=32)
    assert min(sizes) == 30 and result.rows.ite.corr(data.tau) > 0.8


@pytest.mark.parametrize("least", [25, 120, 1000])
def test_pruning_keeps_each_large_leafs_rows_together_and_the_trees_mean(least):
    """Without bagging or shrinkage, a leaf's rows and their mean can be checked from outside."""
    module, rng = fast_forest.lightgbm(), np.random.default_rng(0)
    X = np.column_stack([rng.integers(5, size=900), rng.random((900, 2))])
    X[rng.random(900) < 0.2, 1] = np.nan
    target, weights = rng.exponential(size=900) + (X[:, 0] == 2), rng.lognormal(0, 1.5, 900)
    settings = {"learning_rate": 1, "boost_from_average": False, "verbose": -1, "num_threads": 1}
    settings |= {"min_data_in_leaf": 25, "max_cat_to_onehot": 9}
    data = module.Dataset(X, target, weight=weights, categorical_feature=[0], params=settings)
    grown = module.train(settings, data, 1)
    assert without_small_leaves(grown.model_to_string(), 1) is None
    pruned = module.Booster(model_str=without_small_leaves(grown.model_to_string(), least))
    before, after = (trees.predict(X, pred_leaf=True).ravel() for trees in (grown, pruned))
    assert np.bincount(before).min() < 25 and np.bincount(after).min() >= min(least, 900)
    for leaf in np.flatnonzero(np.bincount(before) >= least):
        assert len(set(after[before == leaf])) == 1
    mean = np.average(pruned.predict(X), weights=weights)
    assert mean == pytest.approx(np.average(target, weights=weights), rel=0.03)


def test_tiny_and_degenerate_studies_get_finite_ites(quick):
    data = hf.simulate.trial(n=90)
    assert np.isfinite(quick(data, **FAST, min_leaf=500).rows.ite).all()
    data = hf.simulate.trial(n=700)
    site = np.where(data.index < 60, 9, data.index % 4)
    one_armed = data.assign(site=site, W=np.where(site == 9, 1, data.W))
    assert np.isfinite(quick(one_armed, **FAST, strata="site").rows.ite).all()


@pytest.mark.parametrize("options", [{"min_leaf": 400}, {"covariates": "rare"}])
def test_a_tree_that_finds_no_split_predicts_the_mean(quick, options):
    data = hf.simulate.trial(n=1200, effect=0, noise=1)
    data = data.assign(Y=data.Y + 4.5 * data.W, rare=(data.index % 33 == 0) * 1)
    assert quick(data, **FAST, **options).rows.ite.mean() == pytest.approx(5, abs=0.25)


@pytest.mark.parametrize("module", [fast_forest, forest])
def test_long_data_is_fitted_on_samples_and_predicted_whole(quick, monkeypatch, module):
    monkeypatch.setattr(fast_forest, "_MOST_ROWS", 900)
    monkeypatch.setattr(forest, "_MOST_ROWS_A_TREE", 400)
    data = hf.simulate.trial(n=4300, effect=5)
    result = quick(data, tree_depths=(), cate="econml" if module is forest else "lightgbm")
    for _, side in result.rows.assign(tau=data.tau).groupby("train"):
        assert side.ite.corr(side.tau) > 0.8


def test_only_this_forest_needs_lightgbm(trial, quick, monkeypatch):
    loaded = "import sys, hte_frontier.api.analysis; sys.exit('lightgbm' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", loaded], check=False).returncode == 0
    monkeypatch.setitem(sys.modules, "lightgbm", None)
    with pytest.raises(hf.BackendError, match="libomp"):
        quick(trial, **FAST)


def test_a_slow_forest_says_how_long_and_names_the_fast_one(trial, quick, monkeypatch):
    monkeypatch.setattr(batches, "_PATIENCE", 0)
    with pytest.warns(hf.HTEFrontierWarning, match="forest will take about 1 minute.*lightgbm"):
        result = quick(trial, n_trees=80, n_jobs=1)
    assert not result.warnings  # a result is the same on any machine


@given(st.lists(st.integers(-40, 40) | st.just(0), min_size=1, max_size=300), st.integers(2, 40))
def test_bins_keep_the_order_and_few_values_apart(values, most):
    values = np.sort(values) * 1.0
    codes = Bins(values, most)(values)
    assert (np.diff(codes) >= 0).all() and codes.max() < most
    assert (Bins(values * 1e-9 + 1, most)(values * 1e-9 + 1) == codes).all()
    if len(set(values)) <= most:
        assert len(set(codes)) == len(set(values))
    assert np.isnan(Bins(values, most)(np.array([np.nan]))).all()
