"""Tests of differing effects hold their level where only the average effect is the same for all."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import hte_frontier as hf
from hte_frontier.base.options import InferenceOptions
from hte_frontier.designs.trial.difference import MeanDifferences
from hte_frontier.designs.trial.slope import heterogeneity
from hte_frontier.inference.groups import Groups
from hte_frontier.study.sample import Sample, doubly_robust_scores

N = 800
ROW = np.arange(N)


def study(design, outcome_of):
    treated = ROW % (5 if design == "small arm" else 2) == 0
    labels = {"pairs": {"strata": ROW // 2}, "clusters": {"cluster": ROW % 100}}.get(design, {})
    given = {"treated": treated, "propensity": np.full(N, treated.mean()), **labels}
    sample = Sample(**given, outcome=1.0 * outcome_of(treated))
    if design != "aipw":
        return sample
    scores = doubly_robust_scores(sample, np.full(N, 0.01), np.full(N, 0.09))
    return Sample(**given, outcome=sample.outcome, scores=scores)


@pytest.mark.parametrize("design", ["even arms", "small arm", "pairs", "clusters", "aipw"])
def test_a_rare_outcome_with_one_lift_for_all_gives_few_false_alarms(design):
    """Without the floor, the group that happens to have no events is a finding in most designs."""
    rng, group, p_values = np.random.default_rng(11), ROW < 50, []
    for _ in range(150):
        sample = study(design, lambda treated: rng.random(N) < 0.01 + 0.08 * treated)
        versus = Groups(MeanDifferences(sample), group[None], InferenceOptions()).versus_ate(0)
        p_values.append([e.tails() for e in (heterogeneity(sample, 1.0 * group), versus)])
    assert np.isfinite(p_values).all()
    assert np.mean(np.less(p_values, 0.05), axis=0).max() < 0.07
    assert np.mean(np.less(p_values, 0.0025), axis=0).max() < 0.01


def test_a_real_difference_in_a_rare_outcome_is_found():
    rng, group = np.random.default_rng(12), ROW < 200
    sample = study("even arms", lambda treated: rng.random(N) < 0.02 + 0.25 * treated * group)
    slope = heterogeneity(sample, 1.0 * group)
    assert slope.tails()[1] < 0.001


@pytest.mark.parametrize(("events", "refused"), [(0, True), (9, True), (10, False)])
@pytest.mark.parametrize("usual", [0, 1])
def test_too_few_events_get_a_note_and_no_test(events, refused, usual):
    slope = heterogeneity(study("even arms", lambda _: (events > ROW) != usual), np.sin(ROW))
    assert np.isnan(slope.tails()[1]) == refused
    assert ("too few events" in "".join(slope.notes)) == refused


def test_two_treated_rows_that_tie_are_not_taken_for_an_exact_mean():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"g": np.arange(640) // 32, "W": 1 * (np.arange(640) % 5 == 0)})
    data["Y"] = rng.choice([1, 2, 3, 4], 640) + data.W
    data.loc[:31, "W"], data.loc[:1, "Y"] = [1, 1] + [0] * 30, 5
    row = hf.evaluate("g = 0", data, outcome="Y", treatment="W").iloc[0]
    group = data[:32]
    pooled = smf.ols("Y ~ W", group).fit().bse["W"]
    assert row.df > 25 and row.std_error == pytest.approx(group.Y[2:].sem())  # Welch's
    assert row.conf_high - row.estimate == pytest.approx(stats.t.ppf(0.975, row.df) * pooled)
    assert row.conf_low < 1 and row.vs_rest_p_value > 0.05 and "larger variance" in row.note


def test_a_small_arm_that_misses_a_raised_risk_does_not_rule_it_out():
    """With the spread of its own rows, or of both arms, a seventh of these intervals miss."""
    rng, n = np.random.default_rng(5), 80 * 200
    data = pd.DataFrame({"group": np.arange(n) // 80, "W": 1 * (np.arange(n) % 5 == 0)})
    data["Y"] = 1 * (rng.random(n) < 0.02 + 0.08 * data.W)
    table = hf.evaluate([f"group = {g}" for g in range(200)], data, outcome="Y", treatment="W")
    assert table.conf_low.notna().mean() > 0.9
    assert np.mean((table.conf_low > 0.08) | (table.conf_high < 0.08)) < 0.05


def test_one_proportion_against_an_exact_mean_gets_wilsons_upper_limit():
    """The controls are so many that their mean has no error, and their rate is the treated's."""
    n = 200_000
    data = pd.DataFrame({"W": 1 * (np.arange(n) < 200), "Y": 1 * (np.arange(n) % 50 == 0)})
    row = hf.evaluate("everyone", data, outcome="Y", treatment="W").iloc[0]
    wilson = stats.binomtest(4, 200).proportion_ci(method="wilson").high - 0.02
    assert row.conf_high == pytest.approx(wilson, rel=0.04)
    assert row.conf_low == pytest.approx(-stats.t.ppf(0.975, row.df) * row.std_error, rel=0.01)


def test_a_quiet_group_among_noisy_rows_keeps_its_own_test():
    rng, n = np.random.default_rng(6), 4_000
    data = pd.DataFrame({"poor": 1 * (np.arange(n) < 800), "W": 1 * (rng.random(n) < 0.3)})
    data["Y"] = np.where(data.poor, rng.normal(size=n) + 0.3 * data.W, rng.lognormal(3, 1.5, n))
    row = hf.evaluate("poor = 1", data, outcome="Y", treatment="W").iloc[0]
    poor = data[data.poor == 1]
    welch = stats.ttest_ind(poor.Y[poor.W == 1], poor.Y[poor.W == 0], equal_var=False)
    assert row.p_value == pytest.approx(welch.pvalue) and row.p_value < 0.01


def test_a_tail_that_a_small_arm_missed_is_no_reason_to_doubt_its_higher_mean():
    """Had the arm drawn the tail, its mean would be higher still."""
    rng, n = np.random.default_rng(7), 400
    data = pd.DataFrame({"W": 1 * (np.arange(n) < 40), "Y": rng.lognormal(0, 1.5, n)})
    data["Y"] = data.Y.mask(data.W == 1, data.Y.clip(upper=5) + 3)
    row = hf.evaluate("everyone", data, outcome="Y", treatment="W").iloc[0]
    welch = stats.ttest_ind(data.Y[:40], data.Y[40:], equal_var=False)
    low, high = welch.confidence_interval()
    assert (row.p_value, row.conf_low) == pytest.approx((welch.pvalue, low))
    assert row.p_value < 0.01 and row.conf_high - row.estimate > 2 * (high - row.estimate)


def test_a_complier_effect_is_widened_on_the_same_side_as_its_numerator():
    """Where everyone complies, the two effects are one."""
    rng, n = np.random.default_rng(8), 600
    data = pd.DataFrame({"W": 1 * (np.arange(n) < 60), "Y": rng.lognormal(0, 1.5, n)})
    row = hf.evaluate("everyone", data.assign(D=data.W), outcome="Y", treatment="W", takeup="D")
    row = row.iloc[0]
    assert row.conf_high - row.estimate > 1.2 * (row.estimate - row.conf_low)
    assert (row.late_conf_low, row.late_conf_high) == pytest.approx((row.conf_low, row.conf_high))
