"""What we lean on in other libraries and they do not promise, and a short run through all of them.

`make test-oldest` runs this file with each dependency at its stated lower bound.
"""

import gzip

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from econml.dml import CausalForestDML
from sklearn.dummy import DummyClassifier, DummyRegressor

import hte_frontier as hf
from hte_frontier.forests.econml_forest import _KnownOutcome, _KnownPropensity, cut_effects


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    X, chance = rng.random((600, 2)), rng.uniform(0.3, 0.7, 600)
    treated, expected = (rng.random(600) < chance) * 1, 5 * X[:, 1]
    return X, treated, expected + 0.1 * rng.normal(size=600), np.column_stack([expected, chance])


def fitted(X, treated, outcome, nuisances, **options):
    settings = {"model_y": _KnownOutcome(), "model_t": _KnownPropensity(), "n_estimators": 21}
    settings |= {"discrete_treatment": True, "cv": 1, "drate": False, "inference": False}
    forest = CausalForestDML(**settings | options, n_jobs=1, random_state=0)
    with np.errstate(all="ignore"):
        return forest.fit(outcome, treated, X=X, W=nuisances, inference=None, cache_values=True)


def test_a_long_table_runs_through_numba_pyarrow_and_pandas(tmp_path, monkeypatch):
    monkeypatch.setattr("hte_frontier.long.limits.SHORT", 2_000)
    monkeypatch.setattr("hte_frontier.long.limits.SAMPLE", 1_500)
    data = hf.simulate.trial(n=3_100, effect=4)
    for k in range(3):
        data[k::3].to_parquet(tmp_path / f"{k}.parquet")
    found = hf.scan(tmp_path, outcome="Y", treatment="W", covariates=["age", "region", "has_child"])
    assert "has_child = 1" in str(found.rule_set) and "A random sample" in found.methods()


def test_econml_gives_nuisance_models_x_and_then_w(rows):
    seen = []

    def spy(kind):
        class Spy(kind):
            def fit(self, X, y, sample_weight=None):
                seen.append(X)
                return super().fit(X, y)

        return Spy()

    fitted(*rows, model_y=spy(DummyRegressor), model_t=spy(DummyClassifier))
    assert len(seen) >= 2 and all(np.array_equal(X, np.hstack([rows[0], rows[3]])) for X in seen)


def test_econml_uses_our_nuisances_as_they_are_with_one_fold(rows):
    _, treated, outcome, nuisances = rows
    residuals = fitted(*rows).residuals_[:2]
    expected = np.column_stack([outcome, treated]) - nuisances
    np.testing.assert_allclose(np.column_stack(residuals), expected, atol=1e-12)


def test_econmls_out_of_bag_trees_never_saw_their_row(rows):
    X, treated, outcome, nuisances = rows
    before = fitted(*rows, max_samples=300)
    after = fitted(X, treated, outcome + 99 * (np.arange(600) == 0), nuisances, max_samples=300)
    one, other = (forest.model_cate.oob_predict(X).ravel() for forest in (before, after))
    assert one.shape == (600,) and one[0] == pytest.approx(other[0]) and (one != other).any()
    np.testing.assert_allclose(before.model_cate.predict(X).ravel(), before.effect(X))
    # Without inference any number of trees will do.
    assert len(before.model_cate.estimators_[0].estimators_) == 21


def test_our_sums_over_econmls_nodes_are_its_own_predictions(rows):
    X, treated, outcome, nuisances = rows
    model = fitted(X, treated, outcome + X[:, 0] * treated, nuisances, max_samples=300).model_cate
    [forest] = model.estimators_
    trees = [tree.tree_ for tree in forest]
    whole, stumps, roots = cut_effects(trees, X, [0, 60, 10**6])
    np.testing.assert_allclose(whole, model.predict(X).ravel())
    [unseen] = cut_effects(trees, X, [0], forest.get_subsample_inds())
    np.testing.assert_allclose(unseen, model.oob_predict(X).ravel())
    assert np.ptp(roots) == 0 < stumps.std() < whole.std()

    # One tree, against a walk down each row's path.
    paths, sizes = trees[0].decision_path(X).toarray(), trees[0].n_node_samples
    stops = [np.flatnonzero(path * (sizes >= 40))[-1] for path in paths]
    np.testing.assert_allclose(cut_effects(trees[:1], X, [40])[0], trees[0].value[stops, 0, 0])


def test_lightgbm_grows_the_fast_forest(trial, quick):
    assert quick(trial, cate="lightgbm").rows.ite.corr(trial.tau) > 0.7


def test_econml_splits_off_a_rare_group_only_when_told_and_never_in_a_tiny_unit(rows):
    _, treated, outcome, nuisances = rows
    rare = np.arange(600) % 33 == 0

    def lead(X, **options):
        outcomes = outcome + 9 * rare * treated
        ites = fitted(
            X[:, None], treated, outcomes, nuisances, min_samples_leaf=2, **options
        ).effect(X[:, None])
        return ites[rare].mean() - ites[~rare].mean()

    assert lead(rare * 1.0, min_balancedness_tol=0.5) > 4 > lead(rare * 1.0)
    assert lead(rare * 1e-8, min_balancedness_tol=0.5) == pytest.approx(0)


@pytest.mark.parametrize("version", [114, 117, 118])
def test_pandas_lets_an_encoding_reach_a_stata_files_cells(tmp_path, version):
    data, path = (
        pd.DataFrame({"fixed": ["ABCDEF", "x"], "strl": ["ABCDEF", "x"]}),
        tmp_path / "a.dta",
    )
    data.to_stata(
        path, version=version, write_index=False, convert_strl=["strl"] * (version > 114) or None
    )
    path.write_bytes(path.read_bytes().replace(b"ABCDEF", "Москва".encode("cp1251")))
    assert hf.read_table(path, encoding="cp1251").iloc[0].tolist() == ["Москва"] * 2
    if version == 118:
        with pytest.raises(hf.InputError, match="--encoding"):
            hf.read_table(path)


def test_every_format_reads_alike(tmp_path):
    data = hf.simulate.trial(n=50).round(3)
    (tmp_path / "a.gz").write_bytes(
        gzip.compress(data.to_csv(index=False, sep=";", decimal=",").encode())
    )
    data.to_parquet(tmp_path / "a.parquet")
    data.to_excel(tmp_path / "a.xlsx", index=False)
    data.to_stata(tmp_path / "a.dta", write_index=False)
    pyreadstat.write_sav(data, tmp_path / "a.sav")
    for path in tmp_path.iterdir():
        table = hf.read_table(path)
        pd.testing.assert_frame_equal(table, data, check_dtype=False, obj=path.name)
    table = hf.read_table(rdata.TESTDATA_PATH / "test_dataframe.rds")
    assert table.to_dict("list") == {"class": ["a", "b", "b"], "value": [1, 2, 3]}


def test_the_command_line_from_end_to_end(cli, tmp_path):
    data, file, out = hf.simulate.trial(n=1200, effect=4), tmp_path / "a.csv", tmp_path / "out"
    data.assign(block=data.index // 6).fillna(-999).to_csv(file, index=False)
    flags = "--outcome Y --treatment W --covariates age,has_child,region,income --strata block"
    flags += " --estimator aipw --na-values=-999 --n-trees 40 --effort 0.02 --tree-depths 2"
    status, summary, said = cli("run", file, *flags.split(), "--out", out)
    assert status == 0 and summary.startswith("Evidence of heterogeneity"), said
    assert cli("apply", out, file, "--out", tmp_path / "marked.csv")[0] == 0
    expression = cli("export", out, "--to", "pandas")[1]
    marks = pd.read_csv(tmp_path / "marked.csv").in_selected
    assert (eval(expression, {"df": pd.read_csv(file)}) == marks).all()
    assert "--covariates" in cli("run", "--help")[1] and len(hf.datasets.load_legislators()) == 5593
