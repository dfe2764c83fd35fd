"""A panel's covariates that are made from the outcome, or may be."""

import numpy as np
import pandas as pd
import pytest

import hte_frontier as hf
from benchmarks.panel_and_cutoff_studies import study
from tests.study.reading import PANEL, PANEL_ROLES, of_unit, searched

BASE = of_unit(PANEL.Y.where(PANEL.year == 2003))
OWN_BASE = of_unit(PANEL.Y.where(PANEL.year == PANEL.G.replace(0, 2002) - 1))


@pytest.mark.parametrize(
    "values",
    [
        BASE,
        np.exp(BASE),
        1 * (BASE.median() < BASE),
        pd.qcut(BASE, 3, labels=["low", "mid", "high"]).astype(str),
        BASE - of_unit(PANEL.Y.where(PANEL.year == 2001)),
        of_unit(PANEL.Y.where(PANEL.year <= 2002)),
        OWN_BASE,
        of_unit(PANEL.Y.where(PANEL.W == 0)),
    ],
)
def test_a_column_made_from_the_base_periods_outcome_defines_no_group(values):
    data = PANEL.assign(past=values)
    covariates, said = searched(data, covariates=["past", "level", "score"])
    assert covariates == {"level", "score"} and "'past' is made from" in said
    with pytest.raises(hf.InputError, match="No group may be defined by 'past'"):
        hf.evaluate(
            "past is missing", data, outcome="Y", treatment="W", design=PANEL_ROLES["design"]
        )


def test_an_outcome_from_before_every_base_period_is_kept_with_a_warning():
    data = PANEL.assign(Y=PANEL.level + np.random.default_rng(0).normal(size=len(PANEL)))
    covariates, said = searched(data.eval("past = Y"), covariates=["past"])
    assert covariates == {"past"} and "shocks in some period show in 'past'" in said


@pytest.mark.parametrize("column", ["sales", "rough_quartile"])
def test_a_measure_that_shares_the_outcomes_shocks_is_left_out(column):
    data, roles = study("panel: a proxy of the outcome", 1)
    assert "'quartile' is made from the outcome" in searched(data, roles)[1]
    data["rough_quartile"] = data.quartile.mask(data.unit % 10 == 0, 2)
    covariates, said = searched(data, roles, covariates=[column, "level", "score", "female"])
    assert covariates == {"level", "score", "female"}
    assert f"{column!r} shares the outcome's passing shocks" in said
    given = hf.evaluate(f"{column} > 1", data, **roles | {"covariates": None})
    assert "passing shocks" in given.attrs["warnings"][0]


@pytest.mark.parametrize("kept", ["year in [2003, 2005]", "(unit + 3 * year) % 4 > 0"])
def test_such_a_measure_is_seen_in_two_periods_and_through_gaps(kept):
    data, roles = study("panel: a proxy of the outcome", 2)
    covariates, _ = searched(data.query(kept), roles, covariates=["sales", "score"])
    assert covariates == {"score"}


def test_a_trait_whose_units_were_hit_is_kept_and_adjusted_for():
    data, roles = study("panel: an industry is hit, AIPW", 1)
    scan = hf.scan(
        data.assign(last=data.Y.where(data.year == 2003).groupby(data.unit).transform("max")),
        **roles | {"covariates": ["female", "urban", "last"]},
    )
    assert set(scan.moderators.covariate) == {"female", "urban"} and scan.p_value > 0.05
    assert scan.ate.conf_low < data.tau[data.W == 1].mean() < scan.ate.conf_high
    assert any("'female' is taken for a fixed trait" in said for said in scan.warnings)
    assert "We leave out last (it is made from the outcome" in scan.methods()


@pytest.mark.parametrize(
    ("case", "column"),
    [("an industry is hit as noise grows", "female"), ("a proxy in a boom", "sales")],
)
def test_intervals_span_both_readings_of_a_disputed_covariate(case, column):
    data, roles = study(f"panel: {case}, AIPW", 1, n=7_300)
    roles["prespecified"] = ["age > 45"]
    scan = hf.scan(data, **roles)
    as_trait = hf.scan(data, **roles | {"design": hf.Panel("unit", "year", traits=column)})
    others = [name for name in roles["covariates"] if name != column]
    as_measure = hf.scan(data, **roles | {"covariates": others})
    assert column in set(as_trait.moderators.covariate) - set(scan.moderators.covariate)
    assert not any(column in said for said in as_trait.warnings)
    ends = [[one.ate.conf_low, one.ate.conf_high] for one in (as_trait, as_measure)]
    assert abs(as_trait.ate.estimate - as_measure.ate.estimate) > 3 * scan.ate.std_error
    assert scan.ate.estimate == pytest.approx(as_measure.ate.estimate)
    spanned = pytest.approx([np.min(ends), np.max(ends)], abs=0.1 * scan.ate.std_error)
    assert [scan.ate.conf_low, scan.ate.conf_high] == spanned
    assert scan.ate.conf_low < data.tau[data.W == 1].mean() < scan.ate.conf_high
    p_values = [one.prespecified.p_value[0] for one in (scan, as_trait, as_measure)]
    assert p_values[0] > 0.9 * max(p_values) and scan.p_value > 0.05
    [said] = [said for said in scan.warnings if "cannot say" in said]
    assert f"{as_measure.ate.estimate:.3g} without" in said
    assert f"without the adjustment for them ({column})" in scan.methods()
    if column == "female":  # left out, it confounds the groups that go with it
        assert as_measure.p_value < 0.05


def _hit_study(seed, boom, n=2_900):
    """Two periods, an effect of 1, and an industry that is commoner in cities and the treated."""
    rng = np.random.default_rng(seed)
    urban = rng.binomial(1, 0.5, n)
    industry = rng.binomial(1, 0.1 + 0.5 * urban)
    treated, level = rng.binomial(1, 0.3 + 0.4 * industry), rng.normal(size=n)
    outcomes = (level + treated + 1.5 * industry)[:, None] + rng.normal(size=(n, 2))
    sales = outcomes[:, 0] - 1.5 * industry + rng.normal(size=n)
    outcomes[:, 1] += treated + boom * industry
    bands = pd.qcut(sales, 12, labels=[f"band {k}" for k in range(12)]).astype(str)
    units = pd.DataFrame({"urban": urban, "industry": industry, "sales": sales, "bands": bands})
    data = units.loc[units.index.repeat(2)].reset_index(names="unit")
    data = data.assign(year=np.tile([0, 1], n), Y=outcomes.ravel())
    roles = {"outcome": "Y", "treatment": "W", "design": hf.Panel("unit", "year")}
    return data.assign(W=treated.repeat(2) * data.year), roles | {"estimator": "aipw"}


def test_a_trait_that_is_hit_hard_is_disputed_and_can_be_kept():
    data, roles = _hit_study(0, boom=2.5)
    scan = hf.scan(data, **roles, covariates=["urban", "industry"])
    assert scan.p_value > 0.05 and scan.ate.conf_low < 1 < scan.ate.conf_high
    assert any("'industry' follows the outcome" in said for said in scan.warnings)
    roles["design"] = hf.Panel("unit", "year", traits="industry")
    kept = hf.scan(data, **roles, covariates=["urban", "industry"])
    assert abs(kept.ate.estimate - 1) < 2.5 * kept.ate.std_error and not kept.warnings


@pytest.mark.parametrize("measure", ["sales", "bands"])
def test_a_measure_and_a_trait_may_both_be_disputed(measure):
    data, roles = _hit_study(1, boom=2.5)
    scan = hf.scan(data, **roles, covariates=["urban", "industry", measure])
    roles["design"] = hf.Panel("unit", "year", traits="industry")
    right = hf.scan(data, **roles, covariates=["urban", "industry"])
    assert scan.ate.conf_low == pytest.approx(right.ate.conf_low, abs=0.005)
    assert f"adjusting for 'industry', {measure!r}" in " ".join(str(scan).split())
    assert any(f"it lies from {right.ate.estimate:.3g} to" in said for said in scan.warnings)


def test_naming_traits_does_not_let_in_the_base_periods_outcome():
    data, roles = study("panel: the base period's outcome", 1)
    covariates, _ = searched(data, roles, design=hf.Panel("unit", "year", traits=["last", "a*"]))
    assert "last" in roles["covariates"] and "age" in covariates and "last" not in covariates
    with pytest.raises(hf.InputError, match="trait"):
        searched(data, roles, design=hf.Panel("unit", "year", traits="absent"))
    with pytest.raises(hf.InputError, match="names of columns"):
        hf.Panel("unit", "year", traits=3)
