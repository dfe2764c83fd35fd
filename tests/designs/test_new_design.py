"""A design that is one file and one line of the registry, as docs/architecture.md describes it."""

from pathlib import Path

import pytest
import statsmodels.formula.api as smf

import hte_frontier as hf
from hte_frontier.designs import registry
from tests.designs import toy_design
from tests.designs.toy_design import Baseline, BaselineDesign

ROLES = {"outcome": "Y", "treatment": "W", "covariates": ["age", "region", "has_child"]}
ROLES["design"] = Baseline(before="Y0")


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setattr(registry, "DESIGNS", [BaselineDesign(), *registry.DESIGNS])


@pytest.fixture(scope="module")
def data():
    """The baseline is so noisy that only the change shows the effect."""
    trial = hf.simulate.trial(n=2000, effect=4)
    before = 100.0 * trial.Y.sample(frac=1, random_state=0).to_numpy()
    return trial.assign(Y0=before, Y=trial.Y + before)


def test_its_groups_have_the_regressions_figures(data):
    [row] = hf.evaluate("has_child = 1", data, **ROLES).itertuples()
    fit = smf.ols("I(Y - Y0) ~ W", data[data.has_child == 1]).fit(cov_type="HC2")
    assert (row.estimate, row.std_error) == pytest.approx((fit.params["W"], fit.bse["W"]))


def test_it_is_scanned_saved_and_told_in_its_own_words(data, tmp_path, no_images):
    found = hf.scan(data, **ROLES)
    assert "has_child = 1" in str(found.rule_set)
    assert hf.scan(data, **ROLES | {"design": None}).rule_set is None
    found.save(tmp_path / "scan")
    assert str(hf.load(tmp_path / "scan").summary()) == str(found.summary())
    assert "effect on the change" in str(found.summary())


def test_its_groups_are_found_and_tested_on_other_rows(data):
    result = hf.analyze(data, **ROLES, cate="lightgbm")
    assert result.tidy().vs_ate_p_value.min() < 0.01


def test_it_refuses_by_name_what_it_cannot_serve(data):
    with pytest.raises(hf.InputError, match="takeup cannot be used with a baseline"):
        hf.scan(data, **ROLES, takeup="W")


def test_the_manual_shows_it_whole():
    source = Path(toy_design.__file__).read_text(encoding="utf-8")
    manual = Path(__file__).parents[2] / "docs" / "architecture.md"
    assert source[source.index("@dataclass") :] in manual.read_text(encoding="utf-8")


def test_response_rates_are_not_made_up_where_a_design_leaves_rows_out(data):
    holed = data.assign(Y=data.Y.mask(data.index < 50))
    with pytest.warns(hf.HTEFrontierWarning, match="no outcome"):
        table = hf.evaluate("has_child = 1", holed, **ROLES)
    assert table[["response_treated", "response_control"]].isna().all(axis=None)
    assert hf.evaluate("has_child = 1", data, **ROLES).response_treated.item() == 1
