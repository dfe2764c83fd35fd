"""Every forest is a plain regression where the effects come as scores."""

import numpy as np
import pandas as pd
import pytest
from econml.dml import LinearDML
from econml.grf import RegressionForest
from sklearn.dummy import DummyClassifier, DummyRegressor

from hte_frontier.forests.econml_forest import cut_effects

pytestmark = pytest.mark.filterwarnings("ignore:.*scores")

ROLES = {"outcome": None, "treatment": None, "scores": "score", "covariates": ["old", "x"]}
LEAN = {"tree_depths": (), "shortlist": 4}


def scored(n=2400):
    """The effect is 5, and 7 for the old. Among those, it is 4 more in the rows that weigh most."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"old": rng.integers(2, size=n), "x": rng.random(n)})
    heavy = rng.random(n) < 0.5
    data["weight"] = np.where(heavy, 3.0, 1.0)
    data["score"] = 5 + data.old * (2 + 4 * (heavy - 0.75)) + rng.normal(size=n)
    data["school"] = np.arange(n) // 4
    return data


def own_estimator():
    return LinearDML(model_y=DummyRegressor(), model_t=DummyClassifier(), discrete_treatment=True)


@pytest.mark.parametrize("cate", ["econml", "lightgbm", "grf", "own"])
@pytest.mark.parametrize("cluster", [None, "school"])
def test_the_ites_are_the_scores_weighted_means(quick, r_package, cate, cluster):
    if cate == "grf":
        r_package("grf")
    forest = {"cate": cate, "n_trees": 160, "min_leaf": 40}
    if cate == "own":
        forest = {"cate": own_estimator()}
    data = scored()
    rows = quick(data, **ROLES, **LEAN, **forest, weights="weight", cluster=cluster).rows
    for _, side in rows.groupby("train"):
        means = side.ite.groupby(data.old).mean()
        # LightGBM's leaves are shrunk to their parents. Unweighted, the old would have 6.
        np.testing.assert_allclose(means, [5, 7], atol=0.45 if cate == "lightgbm" else 0.3)


@pytest.mark.parametrize("cate", ["econml", "lightgbm"])
def test_no_ite_comes_from_trees_that_saw_its_clusters_scores(quick, cate):
    """Two of the cluster's scores move in opposite ways, since all are centred on their mean."""
    data = scored(900).assign(score=lambda d: d.score.round())
    options = ROLES | LEAN | {"cate": cate, "n_trees": 32, "min_leaf": 10, "cluster": "school"}
    before = quick(data, **options).rows
    school = data.index[data.school == data.school[before.train.idxmax()]]
    data.loc[school[:2], "score"] += [4, -4]
    after = quick(data, **options).rows
    np.testing.assert_allclose(after.ite[school], before.ite[school], rtol=1e-12)
    assert not np.allclose(after.ite, before.ite)


def test_uncut_trees_predict_as_econmls_regression_forest_does():
    data = scored(600)
    features = data[["old", "x"]].to_numpy()
    forest = RegressionForest(12, inference=False, n_jobs=1, random_state=0)
    forest.fit(features, data.score.to_numpy(), sample_weight=data.weight.to_numpy())
    [found] = cut_effects([tree.tree_ for tree in forest], features, sizes=[0])
    np.testing.assert_allclose(found, forest.predict(features).ravel())
