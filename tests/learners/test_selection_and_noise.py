"""Forward selection and the variance tree, on planted truths."""

import numpy as np
import pytest

from hte_frontier.learners import noise
from hte_frontier.learners.forward_selection import predictors


def collinear_features(seed, n):
    """With correlated columns, tied values, and a full set of dummies."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 9)) + rng.normal(size=(n, 1))
    x[:, 1] = x[:, 1].round()
    return np.hstack([x, np.eye(4)[rng.choice(4, n, p=[0.5, 0.3, 0.15, 0.05])]])


@pytest.mark.parametrize("n_leaves", [1, 2, 4])
def test_the_variance_trees_leaves_are_the_groups_that_differ_in_spread(n_leaves):
    rng = np.random.default_rng(n_leaves)
    x = rng.integers(2, size=(2_117, 6)).astype(float)
    group = (x[:, 1] + 2 * x[:, 4]).astype(int) % n_leaves
    squares = ((2 + group) * rng.uniform(0.5, 1, len(x))) ** 2
    leaf = noise.leaves(x, noise.variance_tree(x, squares))
    assert len(set(zip(leaf, group, strict=True))) == n_leaves
    assert set(leaf) == set(range(n_leaves))


def test_a_long_file_of_alternating_rows_shows_both_kinds_to_the_variance_tree():
    x = (np.arange(30_000) % 2.0)[:, None]
    residuals = np.random.default_rng(0).normal(size=len(x)) * (1 + 4 * x[:, 0])
    variances = noise.tree_variances(x, residuals, np.ones(len(x)))
    assert variances[:2] == pytest.approx([1, 25], rel=0.05)


@pytest.mark.parametrize("seed", range(5))
def test_forward_selection_finds_the_features_that_matter_among_collinear_ones(seed):
    x = collinear_features(seed, 433)
    x = np.column_stack([x - x.mean(axis=0), np.zeros(len(x))])
    exact = 3 * x[:, 0] - 2 * x[:, 5]
    assert list(predictors(x, exact)) == [0, 5]
    y = exact + np.random.default_rng(99).normal(size=len(x))
    chosen = predictors(x, y)
    assert {0, 5} <= set(chosen)
    # Any others were taken by chance, and must have earned their penalty.
    few, all_chosen = (np.linalg.lstsq(x[:, some], y)[1][0] for some in ([0, 5], chosen))
    assert len(x) * np.log(few / all_chosen) >= (2 + np.log(13)) * (len(chosen) - 2)


@pytest.mark.parametrize("n_features", [1, 2])
def test_forward_selection_takes_nothing_that_is_at_right_angles_to_the_target(n_features):
    x = np.tile([[1.0, 1.0], [-1.0, 1.0], [1.0, -1.0], [-1.0, -1.0]], (20, 1))
    assert not len(predictors(x[:, :n_features], x[:, 0] * x[:, 1]))
    assert list(predictors(x[:, :n_features], x[:, 0])) == [0]
