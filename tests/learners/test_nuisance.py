"""The models of the outcome."""

import numpy as np
import pandas as pd
import pytest

import hte_frontier as hf
from hte_frontier.learners import cross_fitting as nuisance
from hte_frontier.learners import ridge
from hte_frontier.learners.standardizing import fences_if_outlying


@pytest.mark.parametrize("weighted", [False, True])
def test_a_penalty_chosen_on_some_rows_predicts_as_well(monkeypatch, weighted):
    rng = np.random.default_rng(0)
    features, fold = rng.normal(size=(1190, 12)), np.arange(1190) % 5
    truth, weights = features @ rng.normal(size=12), 1 + weighted * rng.random(1190)
    given = features, truth + rng.normal(size=1190), fold, weights
    usual = nuisance.CrossFit(*given).fitted
    monkeypatch.setattr(nuisance, "_LONG", 800)
    monkeypatch.setattr(ridge, "_LONG", 800)
    monkeypatch.setattr(ridge, "_PENALTY_ROWS", 200)
    long = nuisance.CrossFit(*given).fitted
    assert np.std(long - truth) < 1.1 * np.std(usual - truth) < 0.2


@pytest.mark.parametrize("code", [-999, 9_999])
@pytest.mark.parametrize(("n", "wild"), [(170, 1), (170, 2), (2_310, 1), (2_310, 9)])
def test_a_few_wild_cells_spoil_no_other_rows_predictions_and_little_of_their_own(n, wild, code):
    rng = np.random.default_rng(1)
    features = rng.normal(40, 10, size=(n, 3))
    truth = features[:, 0] / 10
    features[:wild, 0] = code
    given = features, truth + rng.normal(size=n), np.arange(n) % 5, np.ones(n)
    errors = nuisance.CrossFit(*given).fitted - truth
    assert np.abs(errors[:wild] + truth[:wild] - 4).max() < 1.5  # near the mean of 4
    assert np.std(errors[wild:]) < 0.6  # of the truth's 1


def test_usual_features_have_no_wild_values():
    rng = np.random.default_rng(2)
    size = 20_300
    usual = [rng.lognormal(size=size), rng.poisson(0.2, size), rng.random(size) < 0.002]
    features = np.column_stack([*usual, rng.standard_t(5, size)])
    assert fences_if_outlying(features) is None


def test_a_few_firms_that_are_truly_large_keep_their_predictions():
    rng = np.random.default_rng(4)
    size = rng.lognormal(0, 0.5, 1_070)
    size[:8] *= 100
    given = size[:, None], size + rng.normal(size=1_070), np.arange(1_070) % 5, np.ones(1_070)
    assert fences_if_outlying(size[:, None]) is not None
    reached = np.minimum(size[:8], size.mean() + 6 * size.std())
    assert (nuisance.CrossFit(*given).fitted[:8] > 0.8 * reached).all()


@pytest.mark.parametrize("design", [None, hf.Discontinuity("x", 0, 0.5)])
def test_a_mistyped_income_leaves_the_adjusted_estimate_as_precise(design):
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"x": rng.uniform(-1, 1, 1_870), "income": rng.lognormal(size=1_870)})
    data["W"] = 1 * (data.x > 0)
    data["Y"] = data.W + data.income + rng.normal(size=len(data))
    roles = {"outcome": "Y", "covariates": "income", "estimator": "adjusted"}
    roles |= {"design": design} if design else {"treatment": "W"}
    row = data.x.abs().idxmin()  # at a cutoff, the one that weighs most
    mistyped = data.assign(income=data.income.mask(data.index == row, 25_000))
    clean, spoiled = (hf.evaluate("everyone", d, **roles).std_error[0] for d in (data, mistyped))
    assert spoiled < 1.5 * clean
