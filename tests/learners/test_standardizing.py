"""Features on one scale."""

import numpy as np
import pytest
from sklearn.preprocessing import StandardScaler

from hte_frontier.learners.standardizing import Standardizer, fences_if_outlying, standardized


@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e-200, 0), (1e99, 0), (1, 1e9)])
def test_it_is_scikit_learns_scaler_in_any_unit(unit, origin):
    rng = np.random.default_rng(0)
    features = np.column_stack([rng.lognormal(size=500), rng.random(500) < 0.01])
    weights = rng.uniform(0.1, 3, 500)
    expected = StandardScaler().fit(features, sample_weight=weights).transform(features)
    expected = np.column_stack([expected, np.zeros(500)])
    given = origin + unit * np.column_stack([features, np.ones(500)])
    np.testing.assert_allclose(Standardizer.of(given, weights)(given), expected, atol=1e-5)


def test_winsorizing_spares_a_rare_dummy():
    rng = np.random.default_rng(1)
    income = rng.lognormal(size=900)
    rare = 1.0 * (np.arange(900) < 3)
    clipped = np.column_stack([income.clip(*np.quantile(income, [0.01, 0.99])), rare])
    found = standardized(np.column_stack([income, rare]), np.ones(900))
    np.testing.assert_allclose(found, StandardScaler().fit_transform(clipped), atol=1e-10)


def test_usual_features_have_no_wild_values():
    rng = np.random.default_rng(2)
    size = 20_300
    usual = [rng.lognormal(size=size), rng.poisson(0.2, size), rng.random(size) < 0.002]
    features = np.column_stack([*usual, rng.standard_t(5, size)])
    assert fences_if_outlying(features) is None
