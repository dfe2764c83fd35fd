"""Our ridge and booster against scikit-learn's, and the small learners on planted truths."""

import numpy as np
import pytest
import sklearn
from scipy import optimize
from sklearn import ensemble, linear_model

from hte_frontier.base.arrays import sampled_rows
from hte_frontier.learners import forward_selection as stepwise
from hte_frontier.learners import noise as variance_tree
from hte_frontier.learners.boosting import Booster
from hte_frontier.learners.cross_fitting import CrossFit, _stacking_weights
from hte_frontier.learners.ridge import ridge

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
    some = sampled_rows(len(y), 5_000)
    penalty = linear_model.RidgeCV(np.logspace(-1, 5, 13)).fit(x[some], y[some]).alpha_
    theirs = linear_model.Ridge(penalty).fit(x, y)
    assert ridge(x, y, weights)(x) == pytest.approx(theirs.predict(x), abs=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_the_lasso_helps_where_few_of_many_collinear_features_matter(seed):
    x, _, _ = drawn(seed, 290, 80)
    x = np.column_stack([x, x[:, 0], np.zeros(len(x))])
    truth, rows = 3 * x[:, 0] - 2 * x[:, 5], np.arange(len(x))
    y = truth + np.random.default_rng(99).normal(size=len(x))
    plain, sparse = (
        np.mean((CrossFit(x, y, rows % 5, np.ones(len(x)), sparse=flag).fitted - truth) ** 2)
        for flag in (False, True)
    )
    assert sparse < 0.6 * plain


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


@pytest.mark.parametrize("n_leaves", [1, 2, 4])
def test_the_variance_trees_leaves_are_the_groups_that_differ_in_spread(n_leaves):
    rng = np.random.default_rng(n_leaves)
    x = rng.integers(2, size=(2_117, 6)).astype(float)
    group = (x[:, 1] + 2 * x[:, 4]).astype(int) % n_leaves
    squares = ((2 + group) * rng.uniform(0.5, 1, len(x))) ** 2
    leaf = variance_tree.leaves(x, variance_tree.variance_tree(x, squares))
    assert len(set(zip(leaf, group, strict=True))) == n_leaves
    assert set(leaf) == set(range(n_leaves))


def test_a_long_file_of_alternating_rows_shows_both_kinds_to_the_variance_tree():
    x = (np.arange(30_000) % 2.0)[:, None]
    residuals = np.random.default_rng(0).normal(size=len(x)) * (1 + 4 * x[:, 0])
    variances = variance_tree.tree_variances(x, residuals, np.ones(len(x)))
    assert variances[:2] == pytest.approx([1, 25], rel=0.05)


@pytest.mark.parametrize("seed", range(5))
def test_forward_selection_finds_the_features_that_matter_among_collinear_ones(seed):
    x, _, _ = drawn(seed, 433)
    x = np.column_stack([x - x.mean(axis=0), np.zeros(len(x))])
    exact = 3 * x[:, 0] - 2 * x[:, 5]
    assert list(stepwise.predictors(x, exact)) == [0, 5]
    y = exact + np.random.default_rng(99).normal(size=len(x))
    chosen = stepwise.predictors(x, y)
    assert {0, 5} <= set(chosen)
    # Any others were taken by chance, and must have earned their penalty.
    few, all_chosen = (np.linalg.lstsq(x[:, some], y)[1][0] for some in ([0, 5], chosen))
    assert len(x) * np.log(few / all_chosen) >= (2 + np.log(13)) * (len(chosen) - 2)


@pytest.mark.parametrize("n_features", [1, 2])
def test_forward_selection_takes_nothing_that_is_at_right_angles_to_the_target(n_features):
    x = np.tile([[1.0, 1.0], [-1.0, 1.0], [1.0, -1.0], [-1.0, -1.0]], (20, 1))
    assert not len(stepwise.predictors(x[:, :n_features], x[:, 0] * x[:, 1]))
    assert list(stepwise.predictors(x[:, :n_features], x[:, 0])) == [0]


@pytest.mark.parametrize("seed", range(25))
def test_stacking_is_bounded_least_squares(seed):
    rng = np.random.default_rng(seed)
    corrections, weights = rng.normal(size=(2, 50)) + rng.normal(size=50), rng.uniform(1, 3, 50)
    residuals = rng.uniform(-1, 2, 2) @ corrections + rng.normal(size=50)
    root = np.sqrt(weights)
    theirs = optimize.lsq_linear((corrections * root).T, residuals * root, (0, 1), method="bvls")
    assert _stacking_weights(corrections, residuals, weights) == pytest.approx(theirs.x)
