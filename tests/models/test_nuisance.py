"""The models of the outcome."""

import numpy as np
import pytest

from hte_frontier.models import nuisance, ridge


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
