"""What a panel or a cutoff leaves out, reads at another date, or refuses. All of it is said."""

import numpy as np
import pandas as pd
import pytest

import hte_frontier as hf
from benchmarks.panel_and_cutoff_studies import study
from hte_frontier.errors import recording
from hte_frontier.study.roles import Roles
from hte_frontier.study.study import build_study

PANEL, PANEL_ROLES = study("panel: serial correlation", 1, 400, 6)
PANEL["G"] = PANEL.year.where(PANEL.W == 1).groupby(PANEL.unit).transform("min").fillna(0)
CUTOFF, CUTOFF_ROLES = study("cutoff: a covariate jumps", 1)
CUTOFF_ROLES |= {"design": hf.Discontinuity("x", bandwidth=0.5)}


def read(data, roles=PANEL_ROLES, **more):
    with recording(muted=True) as said:
        return build_study(data, Roles(**roles | more)), " ".join(said)


def of_unit(values):
    """For each row, its unit's mean of the values that are not missing."""
    return values.groupby(PANEL.unit).transform("mean")


def test_a_tidy_panel_is_read_without_a_word():
    found, said = read(PANEL)
    assert (len(found), said) == (400, "")
    assert found.sample.treated.sum() == PANEL.groupby("unit").W.max().sum()


COHORTS = PANEL.groupby("G").unit.nunique()
EVER, FEW = 400 - COHORTS[0], PANEL.unit[PANEL.G > 0].unique()[:6]


@pytest.mark.parametrize(
    ("data", "units", "words"),
    [
        (
            PANEL.assign(W=PANEL.W.where(PANEL.unit >= 7, 1)),
            393,
            "Left out 7 units that are treated from",
        ),
        (PANEL.assign(Y=PANEL.Y.drop([0, 6])), 400, "Left out 2 rows with no outcome"),
        (PANEL.drop([0, 6]), 400, "unbalanced: 2 of 400 units"),
        (PANEL[PANEL.G > 0], EVER, f"Left out {EVER} of {PANEL.W.sum()} treated unit-periods"),
        (
            PANEL[(PANEL.G != 2003) | (PANEL.year != 2002)],
            400 - COHORTS[2003],
            f"{COHORTS[2003]} treated units are not seen in the period before",
        ),
        (PANEL[PANEL.unit.isin(FEW) | (PANEL.G == 0)], COHORTS[0] + 6, "only 6 treated units"),
    ],
)
def test_what_is_left_out_of_a_panel_is_counted(data, units, words):
    found, said = read(data)
    assert words in said and len(found) == units


@pytest.mark.parametrize(
    ("data", "more", "words"),
    [
        (
            PANEL.assign(W=PANEL.W * (PANEL.year != 2006)),
            {},
            f"off again in {EVER - COHORTS[2006]} units",
        ),
        (pd.concat([PANEL, PANEL[:3]]), {}, "3 pairs of 'unit' and 'year' are repeated, in 6 rows"),
        (pd.concat([PANEL, PANEL.assign(W=0)]), {}, "differs within a period"),
        (PANEL.assign(W=1 * (PANEL.G > 0)), {}, "No unit is seen both before and after"),
        (PANEL[PANEL.G == 2004], {}, "There are no controls"),
        (PANEL[PANEL.G > 0], {"design": hf.Panel("unit", "year", "never")}, "has no controls"),
        (PANEL, {"design": hf.Panel("unit", "year", window=(5, 9))}, "within the window"),
        (PANEL[PANEL.year == 2005], {}, "2 periods or more"),
        (PANEL.assign(unit=PANEL.index), {}, "and not the person"),
        (PANEL.assign(year=PANEL.year.map(lambda y: "abcdef"[y - 2001])), {}, "order is not known"),
        (PANEL.assign(year=PANEL.year.mask(PANEL.index == 4)), {}, "time is missing in 1 rows"),
        (PANEL.assign(unit=PANEL.unit.mask(PANEL.index == 4)), {}, "unit is missing in 1 rows"),
        (PANEL, {"design": hf.Panel("unit", "Y")}, "both the outcome and time"),
        (PANEL, {"design": hf.Panel("unit", "unit")}, "both the unit and the time"),
        (PANEL, {"design": "panel"}, "design takes hf.Panel"),
        (PANEL.eval("past = Y")[PANEL.year > 2001], {"covariates": "past"}, "No covariate can"),
        *(
            (PANEL, {role: "urban"}, f"{role} cannot be used with a panel")
            for role in (
                "strata",
                "takeup",
                "propensity",
                "scores",
                "other_outcomes",
                "frequency_weights",
            )
        ),
        (PANEL, {"estimand": "ratio"}, "cannot be used with a panel"),
    ],
)
def test_what_a_panel_cannot_serve_is_refused_by_name(data, more, words):
    with pytest.raises(hf.InputError, match=words):
        hf.scan(data, **PANEL_ROLES | more)


@pytest.mark.parametrize(
    "spelled",
    [
        pd.to_datetime(PANEL.year.astype(str)),
        pd.to_datetime(PANEL.year.astype(str)).dt.to_period("Y"),
        PANEL.year.map(lambda year: f"2020m{year - 1994}"),
        (PANEL.year - 1994).astype(str),
        PANEL.year.map(lambda year: f"2020-01-{year - 1994:02}"),
        pd.Categorical.from_codes(PANEL.year - 2001, list("fedcba"), ordered=True),
        2 * PANEL.year + (PANEL.year > 2003),
    ],
)
def test_periods_may_be_spelled_in_many_ways(spelled):
    usual, found = (read(data)[0].sample.histories for data in (PANEL, PANEL.assign(year=spelled)))
    np.testing.assert_array_equal(found.outcomes, usual.outcomes)
    np.testing.assert_array_equal(found.start, usual.start)


def test_a_column_that_changes_is_read_in_the_first_period():
    data = PANEL.assign(age=PANEL.age + PANEL.year - 2001 + 9 * PANEL.W, w=PANEL.year - 2000)[::-1]
    found, said = read(data, weights="w")
    assert "'age' changes over time" in said and "'w' changes over time" in said
    assert sorted(found.covariates.cells["age"].values) == sorted(PANEL.age[PANEL.year == 2001])
    roles = {"outcome": "Y", "treatment": "W", "design": PANEL_ROLES["design"]}
    ours, usual = (hf.evaluate("age > 40", table, **roles) for table in (data, PANEL))
    assert ours.estimate[0] == pytest.approx(usual.estimate[0])
    assert "'age' changes over time" in ours.attrs["warnings"][0]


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
    found, said = read(data, covariates=["past", "level", "score"])
    assert list(found.covariates.cells) == ["level", "score"] and "'past' is made from" in said
    assert found.readings.read_as[0] == "left out"
    with pytest.raises(hf.InputError, match="No group may be defined by 'past'"):
        hf.evaluate(
            "past is missing", data, outcome="Y", treatment="W", design=PANEL_ROLES["design"]
        )


def test_an_outcome_from_before_every_base_period_is_kept_with_a_warning():
    data = PANEL.assign(Y=PANEL.level + np.random.default_rng(0).normal(size=len(PANEL)))
    found, said = read(data.eval("past = Y"), covariates=["past"])
    assert (
        list(found.covariates.cells) == ["past"] and "shocks in some period show in 'past'" in said
    )


@pytest.mark.parametrize("column", ["sales", "rough_quartile"])
def test_a_measure_that_shares_the_outcomes_shocks_is_left_out(column):
    data, roles = study("panel: a proxy of the outcome", 1)
    assert "'quartile' is made from the outcome" in read(data, roles)[1]
    data["rough_quartile"] = data.quartile.mask(data.unit % 10 == 0, 2)
    found, said = read(data, roles, covariates=[column, "level", "score", "female"])
    assert list(found.covariates.cells) == ["level", "score", "female"]
    assert f"{column!r} shares the outcome's passing shocks" in said
    given = hf.evaluate(f"{column} > 1", data, **roles | {"covariates": None})
    assert "passing shocks" in given.attrs["warnings"][0]


@pytest.mark.parametrize("kept", ["year in [2003, 2005]", "(unit + 3 * year) % 4 > 0"])
def test_such_a_measure_is_seen_in_two_periods_and_through_gaps(kept):
    data, roles = study("panel: a proxy of the outcome", 2)
    found, _ = read(data.query(kept), roles, covariates=["sales", "score"])
    assert list(found.covariates.cells) == ["score"]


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
    found, _ = read(data, roles, design=hf.Panel("unit", "year", traits=["last", "a*"]))
    assert "last" not in found.covariates.cells
    with pytest.raises(hf.InputError, match="trait"):
        read(data, roles, design=hf.Panel("unit", "year", traits="absent"))
    with pytest.raises(hf.InputError, match="names of columns"):
        hf.Panel("unit", "year", traits=3)


def test_where_everyone_adopts_the_later_cohorts_are_the_controls():
    data, roles = study("panel: a rollout with a thin tail", 1)
    scan = hf.scan(data, **roles)
    assert scan.p_value > 0.05 and "fewer than 5 control units" in str(scan).replace("\n", " ")
    assert (
        "periods in which a control remains" in scan.methods()
        and "0 are never treated" in scan.methods()
    )


def test_a_window_over_uneven_periods_earns_a_warning():
    design = hf.Panel("unit", "year", window=(0, 1))
    assert "not evenly spaced" in read(PANEL[PANEL.year != 2004], design=design)[1]
    assert not read(PANEL, design=design)[1]


def test_rows_that_share_a_running_value_and_their_noise_need_clusters():
    rng = np.random.default_rng(0)
    data = CUTOFF.assign(x=CUTOFF.x.round(2) + 0.005, district=(100 * CUTOFF.x).round().astype(int))
    shared = data.assign(Y=data.Y + 0.6 * rng.normal(size=300)[data.district])
    roles = CUTOFF_ROLES | {"covariates": None, "treatment": None}
    said = [
        " ".join(hf.evaluate("everyone", table, **roles, cluster=cluster).attrs["warnings"])
        for table, cluster in ((shared, None), (shared, "district"), (data, None))
    ]
    assert ["share their noise" in words for words in said] == [True, False, False]


def _villages(seed, count=45):
    rng = np.random.default_rng(seed)
    villages = pd.DataFrame({"x": rng.uniform(-0.5, 0.5, count), "height": rng.normal(size=count)})
    villages = villages.assign(
        urban=rng.integers(2, size=count), road=rng.choice([*"abcde"], count)
    )
    data = villages.loc[villages.index.repeat(np.ceil(rng.lognormal(2.8, 0.8, count)))]
    return data.reset_index(names="village").assign(Y=lambda rows: rng.normal(size=len(rows)))


def test_few_villages_traits_are_not_said_to_jump_but_their_distance_is_barred():
    roles = CUTOFF_ROLES | {"treatment": None, "cluster": "village"}
    for seed in range(12):
        data = _villages(seed).eval("miles = 31 * x")
        found, _ = read(data, roles, covariates=["height", "urban", "road", "miles"])
        assert list(found.covariates.cells) == ["height", "urban", "road"]
    moved = _villages(0, 300).eval("height = height + 4 * (x >= 0)")
    assert "'height' jumps" in read(moved, roles, covariates=["height", "urban"])[1]


def test_sampling_weights_and_a_correlate_of_the_running_variable_earn_no_warning():
    roles = CUTOFF_ROLES | {"treatment": None, "covariates": "prior", "weights": "w"}
    for seed in range(4):
        rng, x = np.random.default_rng(seed), np.tile(np.arange(-20, 20) / 40, 70)
        noise = rng.normal(size=(3, len(x)))
        data = pd.DataFrame({"x": x, "Y": noise[0], "w": np.exp(1.5 * noise[1])})
        assert not hf.scan(data.assign(prior=x + 0.22 * noise[2]), **roles).warnings


def test_a_scan_counts_a_panels_units_and_takes_ten_in_an_arm():
    data, roles = study("panel: 47 units, 11 treated", 1)
    treated = data.unit[data.W == 1].unique()
    assert len(treated) == 11 and hf.scan(data, **roles).p_value > 0.05
    with pytest.raises(hf.InputError, match="9 treated units; a scan needs 10 units"):
        hf.scan(data[~data.unit.isin(treated[:2])], **roles)


def test_a_cutoff_that_was_stored_in_four_bytes_is_still_the_cutoff():
    data, roles = study("cutoff: whole years", 1)
    roles |= {"covariates": None, "treatment": None, "design": hf.Discontinuity("x", 2.3, 0.49)}
    exact = data.assign(x=(data.x + 2.3).round(4))
    tables = exact, exact.assign(x=exact.x.astype("float32").astype(float))
    usual, stored = (hf.evaluate("everyone", table, **roles) for table in tables)
    assert stored.estimate[0] == pytest.approx(usual.estimate[0], rel=1e-4)
    assert "only by rounding" in stored.attrs["warnings"][0]


def test_cross_sections_bar_a_trait_of_the_state_that_changes():
    data, roles = study("panel: cross-sections, 27 states", 1)
    found, said = read(data.assign(tax=data.tax + data.W), roles)
    assert "tax" not in found.covariates.cells and "'tax' is the same within each unit" in said
    assert len(found) == len(data) and found.sample.n_units == 27


def test_choosing_rows_by_what_changes_earns_a_warning():
    data = PANEL.assign(staff=PANEL.Y.round())
    assert "where reads 'staff' in every period" in read(data, where="staff > -3")[1]
    assert "in every period" not in read(data, where="year > 2001 AND urban = 1")[1]


def test_the_running_variable_and_what_jumps_stay_out_of_rules():
    data = CUTOFF.assign(birth=(2000 - 10 * CUTOFF.x).round(), side=np.where(CUTOFF.W, "a", "b"))
    found, said = read(data, CUTOFF_ROLES, covariates=["x", "birth", "side", "enrolled", "urban"])
    assert list(found.covariates.cells) == ["urban"]
    assert (
        "'x' is the running" in said and "'birth' is all but" in said and "'enrolled' jumps" in said
    )
    for rule in ("x > 0.1", "enrolled = 1"):
        with pytest.raises(hf.InputError, match="No group may be defined by"):
            hf.scan(CUTOFF, **CUTOFF_ROLES | {"covariates": "age"}, prespecified=rule)


def test_rows_that_a_cutoff_cannot_use_are_counted():
    near = CUTOFF.index[CUTOFF.x.abs() < 0.1]
    data = CUTOFF.assign(x=CUTOFF.x.drop(near[:3]), Y=CUTOFF.Y.drop(near[3:8]))
    found, said = read(data, CUTOFF_ROLES)
    assert (
        "3 rows with no value in the running" in said and "5 rows near the cutoff with no" in said
    )
    assert len(found) == (CUTOFF.x.abs() < 0.5).sum() - 8


def test_counts_of_people_stand_for_their_rows_at_a_cutoff():
    data, roles = CUTOFF.assign(n=1 + CUTOFF.female), CUTOFF_ROLES | {"covariates": None}
    counted = hf.evaluate("urban = 1", data, **roles, frequency_weights="n")
    pd.testing.assert_frame_equal(
        counted, hf.evaluate("urban = 1", data.loc[data.index.repeat(data.n)], **roles)
    )


@pytest.mark.parametrize(
    ("data", "more", "words"),
    [
        (CUTOFF.assign(x=np.floor(4 * CUTOFF.x) / 4), {}, "only 1 values on one side"),
        (
            CUTOFF.assign(x=np.floor(3 * CUTOFF.x)),
            {"design": hf.Discontinuity("x")},
            "cannot be chosen",
        ),
        (CUTOFF, {"design": hf.Discontinuity("x", 50)}, "No row with an outcome lies above"),
        (CUTOFF, {"design": hf.Discontinuity("x", -0.6, 0.2)}, "does not change there"),
        (CUTOFF, {"design": hf.Discontinuity("region")}, "must hold numbers"),
        (
            CUTOFF.assign(x=CUTOFF.x.astype(str).mask(CUTOFF.index == 2, "n.a.")),
            {},
            "'n.a.' .first in data row 3",
        ),
        (CUTOFF, {"estimator": "aipw"}, "cannot be used with a cutoff"),
        (CUTOFF, {"estimand": "complier", "takeup": "W"}, "give who took part as treatment"),
    ],
)
def test_what_a_cutoff_cannot_serve_is_refused_by_name(data, more, words):
    with pytest.raises(hf.InputError, match=words):
        hf.scan(data, **CUTOFF_ROLES | more)


@pytest.mark.parametrize(
    ("kind", "given"),
    [
        *((hf.Panel, ("u", "t", "not yet", window)) for window in (3, (-1, 2), (2, 1), (0, 1.5))),
        (hf.Panel, ("u", "t", "later")),
        (hf.Panel, (["u"], "t")),
        (hf.Discontinuity, ("x", "0")),
        (hf.Discontinuity, ("x", 0, 0)),
    ],
)
def test_a_design_checks_its_arguments(kind, given):
    with pytest.raises(hf.InputError):
        kind(*given)
