"""Our ridge, lasso, booster, variance tree and forward selection, against scikit-learn's."""

import numpy as np
import pytest
import sklearn
from scipy import optimize
from sklearn import ensemble, linear_model, tree
from sklearn.tree import DecisionTreeRegressor

from hte_frontier.inference import stepwise, variance_tree
from hte_frontier.models.boosting import Booster
from hte_frontier.models.importance import importances
from hte_frontier.models.lasso import lasso
from hte_frontier.models.nuisance import _stacking_weights
from hte_frontier.models.ridge import ridge

# Earlier releases score a weighted ridge, and place the booster's bins, in other ways.
recent = pytest.mark.skipif(
    tuple(map(int, sklearn.__version__.split(".")[:2])) < (1, 9), reason="needs scikit-learn 1.9"
)


def drawn(seed, n, p=9, weighted=False):
    """With correlated columns, tied values, and a full set of dummies, which is collinear."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, p)) + rng.normal(size=(n, 1))
    x[:, 1] = x[:, 1].round()
    x = np.hstack([x, np.eye(4)[rng.choice(4, n, p=[0.5, 0.3, 0.15, 0.05])]])
    y = x[:, 0] - x[:, 2] + 2 * (x[:, 1] > 0) * x[:, -3] + rng.standard_t(4, n)
    weights = rng.lognormal(0, 0.7, n) if weighted else np.ones(n)
    return x, y / y.std(), weights / weights.mean()


@pytest.mark.parametrize(("n", "p"), [(23, 40), (61, 9), (1_730, 25)])
@pytest.mark.parametrize("weighted", [False, pytest.param(True, marks=recent)])
def test_ridge_chooses_and_fits_as_scikit_learn_does(n, p, weighted):
    x, y, weights = drawn(n, n, p, weighted)
    theirs = linear_model.RidgeCV(np.logspace(-1, 5, 13)).fit(x, y, weights)
    assert ridge(x, y, weights)(x) == pytest.approx(theirs.predict(x), abs=1e-8)


def test_a_long_ridge_is_fitted_to_every_row():
    x, y, weights = drawn(0, 20_300)
    penalty = linear_model.RidgeCV(np.logspace(-1, 5, 13)).fit(x[::4], y[::4]).alpha_
    theirs = linear_model.Ridge(penalty).fit(x, y)
    assert ridge(x, y, weights)(x) == pytest.approx(theirs.predict(x), abs=1e-8)


@pytest.mark.parametrize("seed", range(12))
def test_the_lasso_stops_where_scikit_learns_does(seed):
    x, y, _ = drawn(seed, 70 + 41 * seed, 25)
    x = x[:, :-1]  # at collinear columns its path is not defined
    theirs = linear_model.LassoLarsIC("aic").fit(x, y)
    assert lasso(x, y).slopes == pytest.approx(theirs.coef_, abs=1e-7)


@pytest.mark.parametrize("seed", range(6))
def test_with_collinear_columns_the_lasso_still_meets_its_conditions(seed):
    x, y, _ = drawn(seed, 190)
    x = np.column_stack([x, x[:, 0], np.zeros(len(x))])
    fit = lasso(x, y)
    correlations = (y - fit(x)) @ x
    active, level = fit.slopes != 0, np.abs(correlations).max()
    assert active.sum() > 1
    assert correlations[active] == pytest.approx(level * np.sign(fit.slopes[active]), abs=1e-7)


@recent
@pytest.mark.parametrize(("n", "weighted"), [(1_003, False), (1_611, True), (4_300, False)])
def test_the_booster_grows_scikit_learns_trees(n, weighted):
    (x, y, weights), new = drawn(n, n, weighted=weighted), drawn(1, 300)[0]
    theirs = ensemble.HistGradientBoostingRegressor(
        **{"learning_rate": 0.15, "max_iter": 150, "max_depth": 3, "min_samples_leaf": 30},
        **{"max_bins": 32, "early_stopping": True, "validation_fraction": 0.2},
        **{"n_iter_no_change": 4, "tol": 5e-4, "random_state": 0},
    ).fit(x, y, sample_weight=weights if weighted else None)
    assert theirs.n_iter_ > 10
    assert Booster(x, y, weights)(new) == pytest.approx(theirs.predict(new), abs=1e-5)


@pytest.mark.parametrize(("seed", "n_leaves"), [(0, 1), (1, 2), (2, 4), (3, 4)])
def test_the_variance_tree_has_scikit_learns_leaves(seed, n_leaves):
    x, _, _ = drawn(seed, 2_117)
    spread = [
        1,
        1 + (x[:, 1] > 0),
        np.exp(0.4 * x[:, 0].clip(-2, 2)),
        3 + np.sign(x[:, 2:4]).sum(1),
    ]
    squares = (spread[seed] * np.random.default_rng(seed).uniform(-1, 1, len(x))) ** 2
    theirs = tree.DecisionTreeRegressor(
        max_leaf_nodes=4, min_samples_leaf=0.05, min_impurity_decrease=2 * np.log(len(x)) / len(x)
    ).fit(x, squares / squares.std())
    ours = variance_tree.leaves(x, variance_tree.variance_splits(x, squares))
    assert len(set(zip(ours, theirs.apply(x), strict=True))) == len(set(ours)) == n_leaves
    assert theirs.get_n_leaves() == n_leaves


@pytest.mark.parametrize("seed", range(5))
def test_forward_selection_follows_matching_pursuit(seed):
    x, y, _ = drawn(seed, 433)
    x, y = x[:, :-1] - x[:, :-1].mean(axis=0), y - y.mean()
    chosen = stepwise.predictors(x, y)
    theirs = linear_model.orthogonal_mp(
        x / np.linalg.norm(x, axis=0), y, n_nonzero_coefs=len(chosen)
    )
    assert len(chosen) > 1 and list(chosen) == list(np.flatnonzero(theirs))


@pytest.mark.parametrize("seed", range(25))
def test_stacking_is_bounded_least_squares(seed):
    rng = np.random.default_rng(seed)
    corrections, weights = rng.normal(size=(2, 50)) + rng.normal(size=50), rng.uniform(1, 3, 50)
    residuals = rng.uniform(-1, 2, 2) @ corrections + rng.normal(size=50)
    root = np.sqrt(weights)
    theirs = optimize.lsq_linear((corrections * root).T, residuals * root, (0, 1), method="bvls")
    assert _stacking_weights(corrections, residuals, weights) == pytest.approx(theirs.x)


@pytest.mark.parametrize("seed", range(4))
def test_importances_are_those_of_scikit_learns_tree(seed):
    rng = np.random.default_rng(seed)
    codes, weights = rng.integers([2, 5, 40, 11], size=(1_730, 4)), rng.lognormal(size=1_730)
    target = codes[:, 0] * (codes[:, 2] > 25) + 0.1 * codes[:, 1] + 0.3 * rng.normal(size=1_730)
    tree = DecisionTreeRegressor(max_leaf_nodes=60, min_samples_leaf=20).fit(codes, target, weights)
    ours = importances(codes, target, weights, 60, 20)
    np.testing.assert_allclose(ours, tree.feature_importances_, atol=1e-9)
    assert not importances(codes, 0 * target + 0.3, weights, 60, 20).any()
