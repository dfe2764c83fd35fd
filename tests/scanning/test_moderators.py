"""The table by covariate, and the finding beside the rest."""

import numpy as np
import pandas as pd
import pytest

import hte_frontier as hf
from hte_frontier.scanning.finding import complement
from hte_frontier.scanning.space import canonical_rules
from tests.helpers import conditions_of

pytestmark = pytest.mark.filterwarnings("ignore::hte_frontier.errors.HTEFrontierWarning")


def study(seed, n=1730):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"age": rng.integers(18, 70, n), "site": rng.choice(list("abcdefgh"), n)})
    data[["p", "q", "r"]] = rng.integers(2, size=(n, 3))
    data["rare"] = 1 * (np.arange(n) < 4)
    return data.assign(W=1 * (rng.random(n) < 0.4), Y=rng.normal(size=n))


def scanned(data, covariates=("age", "site", "p", "q", "r", "rare"), **options):
    return hf.scan(data, outcome="Y", treatment="W", covariates=list(covariates), **options)


def test_each_covariate_gets_its_best_split_on_the_side_that_is_sought():
    data = study(0)
    data["Y"] += data.W * ((data.age >= 50) + 0.9 * data.site.isin(list("bcf")))
    table = scanned(data).moderators.set_index("covariate")
    assert set(table.index) == {"age", "site", "p", "q", "r", "rare"}
    assert table.rule_set["age"] == "(age >= 50)"
    assert hf.RuleSet.parse(table.rule_set["site"]).covers(data).tolist() == list(
        data.site.isin(list("bcf"))
    )
    assert list(table.index[table.p_adjusted < 0.05].sort_values()) == ["age", "site"]
    assert abs(table.vs_rest["age"] - 1) < 3 * table.vs_rest_std_error["age"]
    assert table.rule_set["rare"] == "" and "enough rows" in table.note["rare"]
    tested = table.drop("rare")
    assert (tested.vs_rest > 0).all() and (tested.p_adjusted >= tested.p_value).all()
    assert ((tested.vs_rest_band_low > 0) == (tested.p_adjusted < 0.05)).all()
    lower = scanned(data, direction="lower").moderators.set_index("covariate").drop("rare")
    np.testing.assert_allclose(lower.vs_rest[tested.index], -tested.vs_rest)
    np.testing.assert_allclose(lower.p_adjusted[tested.index], tested.p_adjusted, atol=0.002)


def test_for_independent_coins_the_adjustment_is_sidaks():
    data = study(1)
    data["Y"] += 0.22 * data.W * data.p
    best = scanned(data, "pqr").moderators.iloc[0]
    assert 0.003 < best.p_value < 0.2
    assert best.p_adjusted == pytest.approx(1 - (1 - best.p_value) ** 3, abs=0.01, rel=0.25)


def test_the_finding_stands_beside_the_rest_with_a_band_that_agrees_with_its_test():
    data = study(2)
    data["Y"] += data.W * (0.5 + 1.1 * data.p * data.q)
    table = scanned(data).tidy()
    row = table[table.found].iloc[0]
    inside = hf.RuleSet.parse(row.rule_set).covers(data)
    assert row.vs_rest == pytest.approx(row.estimate - row.rest)
    assert row.vs_rest_band_low < 1.1 < row.vs_rest_band_high and abs(row.rest - 0.5) < 0.2
    assert row.vs_rest_band_high - row.vs_rest > 3 * row.vs_rest_std_error  # not the usual 1.96
    assert (row.n_treated, row.rest_n_control) == (
        data.W[inside].sum(),
        (1 - data.W[~inside]).sum(),
    )
    assert ((table.vs_rest_band_low > 0) == (table.p_adjusted < 0.05)).all()


@pytest.mark.parametrize(("base", "nothing"), [(0, True), (1, False)])
def test_a_finding_of_most_rows_is_told_from_the_small_side(base, nothing):
    data = study(3, 4100)
    data["Y"] += data.W * (base + 1.5 * ((data.p == 1) | (data.age >= 35)))
    found = scanned(data, labels={"age": "Age"})
    said = " ".join(str(found).split())
    assert found.tidy().query("found").share.item() > 0.8
    rest = ((data.p == 0) & (data.age < 35)).mean()
    assert f'is lower in the {rest:.0%} of rows where "Age" is under 35 and p is 0.' in said
    assert ("Their effect is about nothing" in said) == nothing


def test_the_complement_covers_exactly_the_other_rows():
    rng, spelled = np.random.default_rng(4), 0
    data = study(4, 300).drop(columns=["W", "Y"])
    data["age"], data["site"] = data.age.mask(rng.random(300) < 0.1), data.site.mask(data.index < 9)
    conditions = conditions_of(data)
    for _ in range(80):
        lengths = [[1], [3], [1, 1], [2, 1], [2, 2]][rng.integers(5)]
        rules = canonical_rules(rng.choice(len(conditions), n, replace=False) for n in lengths)
        inside = conditions.rule_set(rules).covers(data)
        if 0 < inside.sum() < 300 and (rest := complement(conditions, rules)) is not None:
            assert np.array_equal(hf.RuleSet.parse(str(rest)).covers(data), ~inside)
            spelled += 1
    assert spelled > 50
