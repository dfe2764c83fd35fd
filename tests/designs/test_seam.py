"""A new estimand needs one file and a name."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import hte_frontier as hf
from hte_frontier.designs.registry import build_study
from hte_frontier.designs.trial.design import ESTIMANDS
from hte_frontier.designs.trial.difference import Difference
from hte_frontier.designs.trial.quotients import ScoreRatios
from hte_frontier.study.roles import Roles
from tests.designs.toy import Lift
from tests.helpers import assert_same

ROLES = {"outcome": "Y", "treatment": "W", "covariates": ["rich", "young", "x"]}


@pytest.fixture(autouse=True)
def named(monkeypatch):
    monkeypatch.setitem(ESTIMANDS, "lift", Lift)


def study(young_lift):
    """The rich have three times the outcome, and the same lift of 50%."""
    rng, n = np.random.default_rng(0), 6100
    data = pd.DataFrame(rng.integers(2, size=(n, 2)), columns=["rich", "young"])
    data["x"], data["W"] = rng.random(n).round(2), 1 * (rng.random(n) < 0.4)
    lift = np.where(data.young, young_lift, 0.5)
    return data.assign(Y=rng.poisson((1 + 2 * data.rich) * (1 + lift * data.W)))


def test_the_scan_searches_on_its_scale():
    data = study(young_lift=0.5)
    assert str(hf.scan(data, **ROLES).rule_set) == "(rich = 1)"
    assert hf.scan(data, **ROLES, estimand="lift").p_value > 0.05


def test_its_finding_is_named_summarized_and_saved(tmp_path):
    found = hf.scan(study(young_lift=1.2), **ROLES, estimand="lift")
    row = found.tidy().query("found").iloc[0]
    assert row.rule_set == "(young = 1)" and row.band_low < 1.2 < row.band_high
    said = " ".join(str(found.summary()).split())
    assert "The relative lift on Y, over all 6,100 rows, is" in said
    assert "inverse probability scores" in said and "adjusted for" not in said
    assert "multiplies" not in said
    found.save(tmp_path)
    del ESTIMANDS["lift"]  # the file holds the words
    assert_same(hf.load(tmp_path), found)
    assert str(hf.load(tmp_path)) == str(found)


def test_evaluate_agrees_with_a_poisson_regression():
    data = study(young_lift=1.2)
    row = hf.evaluate("everyone", data, **ROLES, estimand="lift").iloc[0]
    fit = smf.poisson("Y ~ W", data).fit(disp=0, cov_type="HC0")
    ratio = np.exp(fit.params["W"])
    assert row.estimate == pytest.approx(ratio - 1, rel=1e-6)
    assert row.std_error == pytest.approx(ratio * fit.bse["W"], rel=0.02)


def test_analyze_serves_it_and_refuses_by_name_what_it_cannot_serve(quick):
    data = study(young_lift=1.2)
    options = {"covariates": ROLES["covariates"], "estimand": "lift", "tree_depths": ()}
    result = quick(data, **options, ite=0.5 + 0.7 * data.young)
    row = result.tidy().query("selected").iloc[0]
    assert row.rule_set == "(young = 1)" and row.conf_low < 1.2 < row.conf_high
    assert "Estimator: ratio of weighted means" in " ".join(str(result.summary(full=True)).split())
    assert "young = 1" in str(
        quick(data, **options, cate="lightgbm", select_by="power_vs_ate").selected
    )
    for refused in ({"takeup": data.W * data.rich}, {"bootstrap": 100}):
        with pytest.raises(hf.InputError, match=next(iter(refused))):
            hf.evaluate("rich = 1", data, **ROLES, estimand="lift", **refused)
    with pytest.raises(hf.InputError, match="estimand must be"):
        hf.scan(data, **ROLES, estimand="odds")


def test_the_differences_scores_give_its_adjusted_estimate():
    built = build_study(study(young_lift=1.2), Roles(**ROLES))
    estimand, young = Difference(built.covariates, built.sample, "adjusted"), built.table.young == 1
    gains = estimand.net_gains(built.covariates, estimand.apply(built.covariates, built.sample), 0)
    scores = gains, np.ones(len(gains))
    by_scores = ScoreRatios.of(built.sample.changed(scores=scores[0]), *scores).estimate(
        young.to_numpy()
    )
    usual = estimand.effects.estimate(young.to_numpy())
    assert by_scores.value == pytest.approx(usual.value, abs=usual.std_error / 2)
    assert by_scores.std_error == pytest.approx(usual.std_error, rel=0.15)
