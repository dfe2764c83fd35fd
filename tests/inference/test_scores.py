"""The scan's scores, their redrawing, the trends, and the joint test."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from benchmarks import designs
from hte_frontier.base.options import pick
from hte_frontier.inference.joint import Joint, with_sum
from hte_frontier.inference.scores import Scores
from hte_frontier.inference.trends import Trends, standardized
from hte_frontier.study.roles import Roles
from hte_frontier.study.study import build_study


def scored(family, seed=0):
    data, roles, _ = designs.untidy(family, 0.0, seed, "normal")
    roles |= {"outcome": "Y", "treatment": "W", "covariates": designs.COVARIATES}
    sample = build_study(data, pick(Roles, roles)).sample
    return data, Scores.of(replace(sample, adjustment=np.zeros(len(data))), 1)


def test_scores_are_weighted_residuals_from_one_effect_for_all():
    data, scores = scored("unequal arms")
    residuals = smf.ols("Y ~ W", data).fit().resid
    expected = np.where(data.W, residuals / data.W.sum(), -residuals / (1 - data.W).sum())
    np.testing.assert_allclose(scores.loads * scores.observed[scores.piece], expected, atol=1e-12)


@pytest.mark.parametrize("family", designs.FAMILIES[:-1])
def test_the_assignment_is_drawn_again_as_the_design_drew_it(family):
    data, scores = scored(family)
    assert scores.loads @ scores.observed[scores.piece] == pytest.approx(0, abs=1e-9)
    times = scores.redrawn(200, np.random.default_rng(0))[0]
    assert times.mean() == pytest.approx(0, abs=0.05)
    assert np.mean(times.var(axis=0) / scores.spread) == pytest.approx(1, abs=0.05)
    whole_clusters = family in ("clusters", "clusters in blocks")
    for draw in times[:3]:
        rows = data.assign(new=(draw > 0)[scores.piece] * 1, block=data.get("block", 0))
        assert (rows.new != rows.W).any()
        if whole_clusters:
            assert (rows.groupby("school").new.nunique() == 1).all()
            rows = rows.drop_duplicates("school")
        counts = rows.groupby("block")[["W", "new"]].sum()
        assert counts.W.equals(counts.new.astype(counts.W.dtype))


def test_a_trends_t_is_the_robust_t_of_its_interaction():
    data = designs.study("simple", 1.0, 0, 4000)
    roles = Roles(outcome="Y", treatment="W", covariates=designs.COVARIATES)
    sample = replace(build_study(data, roles).sample, adjustment=(data.a + data.d).to_numpy())
    features = standardized(data[["b", "c"]].to_numpy(float), np.ones(len(data)))
    expected = [
        smf.ols(f"I(Y - a - d) ~ W * {name}", data).fit(cov_type="HC2").tvalues.iloc[-1]
        for name in "bc"
    ]
    found = Trends(features, Scores.of(sample, 1)).observed()[0]
    assert found == pytest.approx(expected, rel=0.03, abs=0.05)


def test_one_statistics_p_value_is_its_rank():
    draws = np.random.default_rng(0).normal(size=(199, 1))
    joint = Joint(draws, np.ones(1))
    for value in (-1.0, 0.3, 1.9):
        assert joint.p_values(np.array([value])) == (np.sum(draws >= value) + 1) / 200
    beyond = joint.p_values(np.array([5.0]))
    assert stats.norm.sf(5) < beyond < 1 / 200


@pytest.mark.parametrize("size", [0.001, 0.05, 0.1])
def test_a_bar_is_where_the_p_value_passes_the_size(size):
    joint = Joint(np.random.default_rng(0).gumbel(size=(299, 3)), np.array([5.0, 2, 1]))
    bars = joint.bars(size)
    assert (joint.p_values(bars + 1e-6) < size).all() and (
        joint.p_values(bars - 1e-6) >= size
    ).all()


def test_the_joint_test_holds_its_level_for_unlike_and_absent_statistics():
    rng, rejected = np.random.default_rng(0), []
    for _ in range(2000):
        normal = rng.normal(size=(200, 2))
        absent = np.full(200, -np.inf)
        every = np.column_stack([normal[:, 0], normal.sum(axis=1), normal[:, 1] ** 2, absent])
        observed, draws = with_sum(every[0], every[1:], np.ones(4))
        rejected.append(Joint(draws, np.array([5.0, 4, 1, 1, 8])).p_values(observed).min() <= 0.05)
    assert np.mean(rejected) == pytest.approx(0.05, abs=0.015)
