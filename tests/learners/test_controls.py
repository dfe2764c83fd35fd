"""AIPW's controls remove confounding inside short rules and along long tails."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

from hte_frontier.learners.adjustment import Adjustment
from hte_frontier.learners.controls import Controls
from hte_frontier.learners.rule_terms import JointRegression, JointTargets, covers, gains_from
from hte_frontier.rules.cells import Columns
from hte_frontier.study.sample import Sample

pytestmark = pytest.mark.filterwarnings("ignore:Overlap is poor")


def patients(n, rng):
    data = pd.DataFrame({"bmi": rng.normal(27, 4, n), "dose": rng.random(n)})
    data["stay"], data["smoker"] = rng.lognormal(1, 0.8, n), rng.integers(2, size=n)
    return data.assign(ward=pd.Categorical(rng.choice(list("abcdefghi"), n)))


def sample_of(treated, outcome, **design):
    treated, outcome = np.asarray(treated), np.asarray(outcome, dtype=float)
    return Sample(treated, np.full(len(treated), treated.mean()), outcome=outcome, **design)


def adjusted(data, treated, outcome):
    return Adjustment(Columns.of(data), sample_of(treated, outcome), "aipw", 0)


def t_statistic(scores, effect):
    return (scores.mean() - effect) / scores.std() * len(scores) ** 0.5


@pytest.mark.parametrize(
    ("rule", "binary"),
    [
        ("dose > 0.783", False),
        ("bmi > 28.3 and dose < 0.41", False),
        ("bmi > 28.3 and dose < 0.41", True),
        ("bmi > 32.1 or stay < 1.13", False),
        ("bmi > 26.2 and dose < 0.57 and smoker == 1", False),
        ("(bmi > 28.3 and dose < 0.41) or stay > 7.7", False),
        ("ward in ['b', 'e', 'f', 'i'] and dose > 0.62", False),
    ],
)
def test_no_confounding_is_left_inside_a_rule(rule, binary):
    statistics = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        data = patients(1600, rng)
        inside = data.eval(rule).to_numpy()
        treated = rng.random(1600) < 0.7 - 0.5 * inside
        outcome = 0.1 * data.bmi + 3 * inside + 0.1 * treated + rng.normal(size=1600)
        if binary:
            outcome = rng.random(1600) < 0.05 + 0.7 * inside + 0.1 * treated
        scores = adjusted(data, treated, outcome).sample.scores
        statistics.append([t_statistic(scores[inside], 0.1), t_statistic(scores, 0.1)])
    assert np.abs(np.mean(statistics, axis=0)).max() < 1.5  # three standard errors


def test_a_rule_is_cut_exactly_among_many_covariates():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(3000, 30))
    inside = (features[:, 7] > 0.371) & (features[:, 22] < -0.113)
    rules = Controls(
        features,
        owners=[str(j) for j in range(30)],
        treated=rng.random(3000) < 0.3 + 0.4 * inside,
        outcome=4 * inside + rng.normal(size=3000),
        weights=np.ones(3000),
        cluster=np.arange(3000),
    ).rules
    assert min(np.sum(covers(rule, features) != inside) for rule in rules) <= 2


def test_clusters_that_share_an_arm_by_chance_make_no_rules():
    found = 0
    for seed in range(5):
        rng, cluster = np.random.default_rng(seed), np.arange(1200) // 30
        outcome = rng.normal(size=40)[cluster] + rng.normal(size=1200)
        treated = (rng.random(40) < 0.5)[cluster]
        features = rng.normal(size=(40, 3))[cluster]
        controls = Controls(
            features,
            "abc",
            treated=treated,
            outcome=outcome,
            weights=np.ones(1200),
            cluster=cluster,
        )
        found += len(controls.rules)
    assert found <= 1


@pytest.mark.parametrize("code", [False, True])
def test_a_long_tail_gets_no_extreme_weight(code):
    for seed in range(3):
        rng = np.random.default_rng(seed)
        data, log = patients(4000, rng), rng.normal(size=4000)
        data["stay"] = np.exp(log)
        treated = rng.random(4000) < special.expit(log.clip(-1.5, 1))  # from 18% to 73%
        outcome = 2 * log + treated + rng.normal(size=4000)
        if code:
            data.loc[0, "stay"] = 999_999
        sample = adjusted(data, treated, outcome).sample
        assert sample.inverse_chances[log > 2].max() < 10
        assert abs(t_statistic(sample.scores, 1)) < 3 and sample.scores.std() < 2.6


def test_a_new_rows_score_rests_on_no_other_new_outcome():
    rng = np.random.default_rng(0)
    data, treated = patients(900, rng), rng.random(900) < 0.5
    outcome = 3 * (data.dose > 0.6).to_numpy() + rng.normal(size=900)
    model, new = adjusted(data[:600], treated[:600], outcome[:600]), Columns.of(data[600:])
    before, after = (
        model.apply(new, sample_of(treated[600:], outcome[600:] + shift)).scores
        for shift in (0, 50 * (np.arange(300) >= 100))
    )
    np.testing.assert_array_equal(before[:100], after[:100])


@pytest.mark.parametrize(("n", "spread"), [(12, 1), (60, 1), (200, 0)])
def test_few_rows_and_constants_give_finite_scores(n, spread):
    rng = np.random.default_rng(0)
    data = patients(n, rng).assign(site=1.0, gaps=np.where(np.arange(n) % 3, 1.0, np.nan))
    for columns in (data, data[["site"]]):
        model = adjusted(columns, np.arange(n) % 2 == 0, spread * rng.normal(size=n))
        assert np.isfinite(model.sample.scores).all()


def test_a_gain_is_the_fall_in_weighted_squared_residuals():
    rng = np.random.default_rng(0)
    features, weights = rng.normal(size=(200, 3)), rng.uniform(0.5, 2, 200)
    targets = JointTargets.of(rng.random(200) < 0.5, rng.normal(size=200), weights, np.arange(200))
    fit = JointRegression.of(targets, features)
    inside = features[:, 0] > 0.4
    root = np.sqrt(fit.weights)[:, None]
    design = np.column_stack([np.ones(200), features, inside])
    left = np.linalg.lstsq(design * root, fit.residuals * root)[1]
    assert gains_from(inside @ fit.moments()) == pytest.approx(400 - left.sum())
    assert fit.gains(1.0 * inside[:, None])[0] == pytest.approx(400 - left.sum())
