"""Effects that a forest or a model can miss: rare groups, many levels, units, tails and curves."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hte_frontier as hf
from tests.helpers import conditions_of

LEAN = {"tree_depths": (), "shortlist": 4}


def planted(n, effect, seed=0):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(
        {
            "age": rng.integers(18, 65, n),
            "pay": rng.lognormal(3, 0.5, n).round(2),
            "veteran": (rng.random(n) < 0.015) * 1,
            "site": [f"s{i:02}" for i in rng.integers(40, size=n)],
            "W": rng.integers(2, size=n),
        }
    )
    data["tau"] = effect(data)
    return data.assign(Y=data.tau * data.W + rng.normal(size=n))


def overlap(rule_set, data):
    found, true = rule_set.covers(data), data.tau > 0
    return (found & true).sum() / (found | true).sum()


@pytest.mark.parametrize("group", ["veteran = 1", "pay >= 56"])
def test_a_group_of_a_percent_or_two_is_found(quick, group):
    data = planted(6000, lambda d: 3.0 * hf.RuleSet.parse(group).covers(d))
    result = quick(data, covariates=["age", "pay", "veteran"], **LEAN)
    assert result.heterogeneity["p_value"] < 1e-4 and overlap(result.selected, data) > 0.8


def test_grf_finds_a_rare_group_and_keeps_pairs_together(r_package, quick):
    r_package("grf")
    data = planted(4000, lambda d: 3.0 * (d.index % 33 == 0)).assign(veteran=lambda d: d.tau > 0)
    options = {"covariates": ["age", "veteran"], "cate": "grf", "n_trees": 200, **LEAN}
    assert overlap(quick(data, **options).selected, data) > 0.8
    pairs = data.assign(W=data.index % 2, Y=data.Y - data.tau * data.W)
    paired, clustered = (
        quick(pairs, **options, train=data.index < 3000, propensity=0.5, **{role: data.index // 2})
        for role in ("strata", "cluster")
    )
    np.testing.assert_array_equal(paired.rows.ite, clustered.rows.ite)


def test_a_set_of_levels_is_one_condition(quick):
    data = planted(4000, lambda d: 1.5 * (d.site.str[1:].astype(int) % 8 < 3))
    result = quick(data, covariates=["age", "site"], n_trees=80, **LEAN)
    assert result.heterogeneity["p_value"] < 1e-10 and overlap(result.selected, data) > 0.9
    [[condition]] = [rule.conditions for rule in result.selected.rules]
    assert condition.operator == "in" and result.selected.complexity == 1
    assert hf.RuleSet.parse(str(result.selected)) == result.selected


def test_a_set_of_levels_pays_for_its_freedom(quick):
    data = planted(3000, lambda d: 1.0 * (d.site < "s20")).assign(early=lambda d: d.tau)

    def best(column, penalty):
        options = {"max_complexity": 1, "complexity_penalty": penalty, "effort": 0.02}
        return hf.find_frontier(data[[column]], data.tau, **options).select(min_share=0.45)

    # The group leads by 0.5, and 20 of 40 levels can be chosen in e^26 ways.
    assert overlap(best("site", 0.01), data) == overlap(best("early", 0.1), data) == 1
    assert str(best("site", 0.1)) == "everyone"
    idle = quick(planted(3000, lambda d: 1.0 * (d.age < 42)), covariates=["age", "site"], **LEAN)
    assert not idle.frontier.tidy().rule_set.str.contains(" in ").any()


SCALES = st.sampled_from([1e-9, 1 / 12, 0.3048, 2.54, 52.0, 1e7]) | st.floats(1e-6, 1e6)


@given(SCALES, st.sampled_from([-2, 0, 1, 2]), st.integers(0, 99))
def test_a_unit_changes_no_condition(scale, decimals, seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": (rng.lognormal(0, 1, 900) * 300 - 100).round(decimals)})

    def masks(rows):
        return [condition.covers(rows) for condition in conditions_of(rows[:600]).conditions]

    np.testing.assert_array_equal(masks(table * scale), masks(table))


@settings(max_examples=5)
@given(SCALES, SCALES, st.integers(-9, 9))
def test_a_unit_changes_no_group(quick, one, other, power):
    """Values of endless precision have no step to count in, so their unit is a power of ten."""
    data = planted(901, lambda d: 1.0 * (d.age < 30) + (d.pay > 25)).assign(
        z=lambda d: np.sin(d.index)
    )
    scaled = data.assign(age=data.age * one, pay=data.pay * other, z=data.z * 10.0**power)
    masks = [
        [r.covers(rows) for r in quick(rows, covariates=["age", "pay", "z"]).rule_sets.values()]
        for rows in (data, scaled)
    ]
    np.testing.assert_array_equal(*masks)


def test_the_forest_minds_neither_units_nor_origins(quick):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.random((1300, 2)), columns=["a", "b"])
    data["W"] = rng.integers(2, size=1300)
    data["Y"] = 2.0 * (data.a > 0.5) * data.W + rng.normal(size=1300)

    def ites(**changed):
        return quick(data.assign(**changed), covariates=["a", "b"], **LEAN).rows.ite

    usual = ites()
    for other in (ites(a=data.a * 1e-9), ites(a=data.a + 1.7e9), ites(Y=data.Y * 1e-12) * 1e12):
        assert np.corrcoef(other, usual)[0, 1] > 0.999


def test_the_training_rows_decide_whether_to_cap(quick):
    lucky = np.random.default_rng(1).random(6000) < 0.1
    data = planted(6000, lambda d: np.where(d.age < 30, 10.0 * lucky, 0.4))

    def run(rows, cap):
        result = quick(rows, covariates=["age", "pay"], min_leaf=70, cap=cap, **LEAN)
        ite = result.rows.ite.groupby(data.age < 30).mean()
        return ite[True] - ite[False], result.about["ites"]

    (gap, said), (capped_gap, _) = run(data, "auto"), run(data, "always")
    assert "not capped" in said and gap > 0.35 > 0.15 > capped_gap
    wild = data.assign(Y=np.random.default_rng(2).standard_t(2, 6000))
    assert "extreme residuals capped" in run(wild, "auto")[1]
    assert "capped" not in run(wild, False)[1] + run(wild, None)[1]


@pytest.mark.parametrize("n", [400, 1200])
@pytest.mark.parametrize("confounder", ["a ** 2", "(1 + a * b) / 2"])
def test_aipw_removes_curved_confounding_from_a_small_sample(n, confounder):
    estimates = []
    for seed in range(4):
        rng = np.random.default_rng([seed, n])
        data = pd.DataFrame(rng.uniform(-1, 1, (n, 3)), columns=list("abc"))
        risk = data.eval(confounder)
        data = data.assign(
            W=(rng.random(n) < 0.1 + 0.8 * risk) * 1, Y=5 * risk + rng.normal(size=n)
        )
        roles = {"outcome": "Y", "treatment": "W", "covariates": list("abc")}
        estimates.append(hf.evaluate("everyone", data, **roles, estimator="aipw").estimate[0])
    # Linear models leave 1.4 and 0.45.
    assert abs(np.mean(estimates)) < 3 / n**0.5
