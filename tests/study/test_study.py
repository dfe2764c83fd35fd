"""Roles, arms and the traps of real files."""

import numpy as np
import pandas as pd
import pytest

import hte_frontier as hf
from benchmarks import calibration
from hte_frontier.designs.registry import build_study
from hte_frontier.study.covariates import read_covariates
from hte_frontier.study.roles import Roles


@pytest.mark.parametrize(
    ("labels", "options"),
    [
        ((False, True), {}),
        (("No", "YES "), {}),
        (("control", "Treated"), {}),
        (("false", "true"), {}),
        ((2, 1), {"treated": "1"}),
        (("placebo", "drug"), {"control": "Placebo"}),
        ((1, 0), {"treated": False, "control": True}),
    ],
)
def test_arms_are_understood(trial, labels, options):
    data = trial.assign(W=trial.W.map(dict(enumerate(labels))))
    assert (build_study(data, Roles("Y", "W", **options)).sample.treated == trial.W).all()


def test_other_arms_must_be_named_and_are_left_out_aloud(trial):
    for column in (trial.W + 1, trial.region):
        with pytest.raises(hf.InputError, match="--treated and --control"):
            build_study(trial.assign(W=column), Roles("Y", "W"))
    with pytest.warns(hf.HTEFrontierWarning, match="other arms of 'region': 'west'"):
        study = build_study(
            trial, Roles("Y", "region", treated="south", control="north", weights=trial.age)
        )
    kept = trial[trial.region != "west"]
    assert study.arms == ("north", "south") and (study.sample.weights == kept.age).all()
    with pytest.raises(hf.InputError, match="same arm"):
        build_study(trial, Roles("Y", "W", treated=1, control="1.0"))


def test_outcomes(trial):
    with pytest.warns(hf.HTEFrontierWarning, match="Left out 10 rows with no outcome"):
        assert len(build_study(trial.assign(Y=trial.Y[10:]), Roles("Y", "W"))) == len(trial) - 10
    with pytest.warns(hf.HTEFrontierWarning, match="'no' = 0, 'yes' = 1"):
        study = build_study(trial.assign(Y=np.where(trial.female, "yes", "no")), Roles("Y", "W"))
    assert (study.sample.outcome == trial.female).all()
    with pytest.warns(hf.HTEFrontierWarning, match="-999 in 'Y'"):
        build_study(trial.assign(Y=trial.Y.mask(trial.index < 5, -999)), Roles("Y", "W"))


def test_covariate_traps_are_named(trial):
    n = len(trial)
    table = trial[["age", "female"]].assign(
        coded=trial.schooling.mask(trial.index < 9, -999),
        filled=trial.has_child.mask(trial.index < 9, 0.2137),
        constant=1,
        blank=np.nan,
        twin=trial.age * 1.0,
        person_id=np.arange(n),
        digits=trial.schooling.astype(str),
        paid=np.arange(n),
    )
    with pytest.warns(hf.HTEFrontierWarning) as caught:
        read = read_covariates(table)
    said = " ".join(str(warning.message) for warning in caught)
    for phrase in (
        "--na-values=-999",
        "mean filled in",
        "'constant' (constant)",
        "same as 'age'",
        "like an ID",
        "all missing",
    ):
        assert phrase in said
    assert list(cells := read.columns.cells) == [
        "age",
        "female",
        "coded",
        "filled",
        "digits",
        "paid",
    ]
    assert cells["coded"].values.min() == -999 and (cells["digits"].values == trial.schooling).all()
    assert read.readings.column.tolist() == list(table)


def test_a_stray_word_is_refused_unless_the_column_is_declared(trial):
    table = pd.DataFrame({"age": trial.age.astype(str).mask(trial.index == 6, "unknown")})
    with pytest.raises(hf.InputError, match="'unknown' \\(first in data row 7"):
        read_covariates(table)
    assert read_covariates(table, categorical="age").readings.read_as[0] == "category (11 levels)"


def test_covariates_that_give_the_game_away(trial, quick):
    noise = np.random.default_rng(0).random(len(trial))
    for leak, what in (
        (trial.W + 1, "treatment"),
        (trial.W + noise / 2, "treatment"),
        (np.log(trial.Y), "outcome"),
    ):
        with pytest.raises(hf.InputError, match=f"The {what} can be read off 'leak'"):
            quick(trial.assign(leak=leak), covariates=["age", "leak"])
    with pytest.warns(hf.HTEFrontierWarning, match="'take_up' nearly gives away the treatment"):
        quick(
            trial.assign(take_up=trial.W * (noise < 0.7)), covariates=["age", "take_up"], ite="tau"
        )


def test_imbalance_is_flagged_only_where_the_design_does_not_explain_it(quick):
    def flagged(design, covariates, **options):
        result = quick(calibration.study(design, 0, 0), covariates=covariates, ite="tau", **options)
        return any("covariates predict treatment" in warning for warning in result.warnings)

    assert flagged("confounded", list("abcd")) and flagged("blocked", ["a", "block"])
    assert not flagged("blocked", ["a", "block"], strata="block")
    assert not flagged("clustered", list("abcd"), cluster="school")
