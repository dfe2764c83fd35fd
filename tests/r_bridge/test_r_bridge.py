"""The bridge and the R package, against real R, grf and policytree."""

import io
import json
import os
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import hte_frontier as hf
import r_bridge
from benchmarks.brute_force import small_problem
from r_bridge import diagnosis, session
from tests.helpers import FIXTURES

FIXTURE = FIXTURES / "policytree.json"
CALLS = [
    "policy_tree(X, cbind(0, tau - 8), depth = 1)",
    "policy_tree(X, cbind(0, tau - 8), depth = 2)",
    "policy_tree(X, cbind(0, sin(tau)), depth = 3)",
    "hybrid_policy_tree(X, cbind(0, tau - 9), depth = 4)",
    "policy_tree(X, cbind(0, tau), depth = 2)",
    "policy_tree(X, cbind(0, -tau), depth = 2)",
]


def test_arrays_errors_and_warnings_cross_the_bridge(r_package):
    r_package("stats")
    rinterface, scope = session._session()
    scope["probe"] = rinterface.evalr(
        'function(m, say) { if (say == "stop") stop("no good");'
        "warning(say); list(m[2, 3], is.na(m[1, 1])) }"
    )
    matrix = np.array([[np.nan, 2, 3], [4, 5, 6]])
    with pytest.warns(r_bridge.RWarning, match="R says: careful"):
        assert session.call("probe", matrix, "careful") == [[6.0], [True]]
    with pytest.raises(r_bridge.RBridgeError, match="R says: no good"):
        session.call("probe", matrix, "stop")
    with pytest.raises(r_bridge.RBridgeError, match="install.packages\\('absent'\\)"):
        r_bridge.require("absent")


def test_r_is_refused_off_the_main_thread():
    errors = []

    def call():
        with pytest.raises(r_bridge.RBridgeError) as caught:
            r_bridge.require("stats")
        errors.append(str(caught.value))

    thread = threading.Thread(target=call)
    thread.start()
    thread.join()
    assert errors == ["R can be called from the main thread only."]


@pytest.mark.parametrize(
    ("r", "rpy2", "remedy"),
    [
        ("4.2.2", "3.6.9", "rpy2==3.5.17"),
        ("4.4.0", None, "rpy2==3.5.17"),
        ("4.5.1", None, "rpy2>=3.6"),
        ("4.10.0", "3.6.9", ""),
    ],
)
def test_the_doctor_matches_rpy2_to_r(r, rpy2, remedy):
    findings = diagnosis.judge({"R": r, "rpy2": rpy2, "grf": "2.6.1", "policytree": None})
    assert remedy in findings[1].remedy and bool(remedy) == bool(findings[1].problem)
    assert not findings[2].problem and "install.packages('policytree')" in findings[3].remedy


@pytest.mark.parametrize("flag", [["--cate", "grf"], ["--tree-solver", "policytree"]])
def test_an_absent_back_end_is_an_error(trial, tmp_path, flag):
    trial.to_csv(tmp_path / "trial.csv")
    roles = ["--outcome", "Y", "--treatment", "W", "--covariates", "age", "--out", tmp_path / "out"]
    without_r = os.environ | {"PATH": str(tmp_path), "R_HOME": str(tmp_path)}
    command = [sys.executable, "-m", "hte_frontier", "run", tmp_path / "trial.csv", *roles, *flag]
    done = subprocess.run(command, env=without_r, capture_output=True, text=True, check=False)
    assert done.returncode == 2 and "R not found" in done.stderr and "Traceback" not in done.stderr


def test_grf_equals_the_same_call_in_r(r_package, rscript, trial, quick, tmp_path):
    r_package("grf")
    data = trial.assign(
        site=trial.index // 10 + 1, weight=1 + trial.female, train=trial.index < 1400
    )
    data.to_csv(tmp_path / "trial.csv", index=False)
    code = """
    d <- read.csv(commandArgs(TRUE))
    X <- as.matrix(d[c("age", "has_child", "income")]); t <- 1:1400
    f <- causal_forest(X[t, ], d$Y[t], d$W[t], W.hat = 0.5, clusters = d$site[t],
                       sample.weights = d$weight[t], num.trees = 200, seed = 3, num.threads = 1)
    ites <- c(predict(f)$predictions, predict(f, X[-t, ])$predictions)
    cat(format(c(ites, get_scores(f)), digits = 17))"""
    theirs = np.loadtxt(io.StringIO(rscript(code, ["grf"], [tmp_path / "trial.csv"])))
    design = {"cluster": "site", "weights": "weight", "propensity": 0.5, "train": "train"}
    names = ["age", "has_child", "income"]
    result = quick(
        data,
        covariates=names,
        cate="grf",
        n_trees=200,
        seed=3,
        n_jobs=2,
        tree_rewards="scores",
        **design,
    )
    np.testing.assert_allclose(result.rows.ite, theirs[:2000], rtol=1e-9)
    own = data[:1400]
    forest = r_bridge.causal_forest(
        own[names],
        own.Y,
        own.W,
        propensity=0.5,
        clusters=own.site,
        weights=own.weight,
        n_trees=200,
        seed=3,
    )
    np.testing.assert_allclose(forest.scores, theirs[2000:], rtol=1e-9)


def test_converted_trees_cover_what_predict_treats(r_package):
    """Values are tied, so rows lie on every split value. RECORD=1 rewrites the fixture."""
    r_package("policytree")
    from rpy2 import robjects

    data = hf.simulate.continuous(n=120)
    rows = (data[["X1", "X4", "X7"]] * 6).round() / 7
    for name, column in {**rows, "tau": data.tau}.items():
        robjects.globalenv[name] = robjects.FloatVector(column)
    robjects.r("X <- cbind(X1, X4, X7)")
    trees = []
    for call in CALLS:
        tree = robjects.r(f"tree <- policytree::{call}; tree")
        actions = list(map(int, robjects.r("predict(tree, X)")))
        assert (hf.rule_set_from_tree(tree).covers(rows) + 1).tolist() == actions
        trees.append({"call": call, **r_bridge.read_tree(tree), "actions": actions})
    assert r_bridge.policy_tree(rows, data.tau - 8)["nodes"] == trees[1]["nodes"]
    assert (
        r_bridge.policy_tree(rows, data.tau - 9, depth=4, hybrid=True)["nodes"] == trees[3]["nodes"]
    )
    assert len(trees[-1]["nodes"]) == 1
    if os.environ.get("RECORD"):
        version = r_bridge.require("policytree")
        FIXTURE.write_text(
            json.dumps({"policytree": version, "rows": rows.to_dict("list"), "trees": trees}) + "\n"
        )


@pytest.mark.parametrize("seed", range(8))
def test_the_builtin_solver_equals_policytree(r_package, seed):
    r_package("policytree")
    X, ite, weights = small_problem(seed, weighted=seed % 3 == 0)
    options = {"depth": 1 + seed % 3, "cost": float(np.median(ite)), "weights": weights}
    ours, theirs = (hf.policy_tree(X, ite, solver=s, **options) for s in ("builtin", "policytree"))
    assert ours.reward == pytest.approx(theirs.reward, abs=1e-9) and theirs.solver == "policytree"


def test_job_corps_with_grf_and_policytree(r_package, data_file, quick):
    r_package("policytree")
    data = pd.read_csv(data_file("jobcorps_binary.csv"))
    roles = {"treatment": "treat", "covariates": ["RACE_*", "AGE_*", "EVARRST1", "HASCHLD"]}
    result = quick(data, **roles, cate="grf", n_trees=200, tree_solver="hybrid", tree_depths=(2, 3))
    assert set(result.trees.solver) == {"hybrid"} and set(result.trees.depth) == {2, 3}
    said = str(result.summary(full=True))
    assert "policytree 1." in said and "grf 2." in said


def test_r_cmd_check(rscript, warm_command, tmp_path):
    rscript("")
    package = Path(r_bridge.__file__).with_name("htefrontier")
    settings = {"HTE_FRONTIER_COMMAND": str(warm_command), "_R_CHECK_FORCE_SUGGESTS_": "false"}
    # Without these, R looks the package's dependencies up on CRAN.
    (tmp_path / "src" / "contrib").mkdir(parents=True)
    (tmp_path / "src" / "contrib" / "PACKAGES").touch()
    (tmp_path / "profile").write_text(f'options(repos = c(CRAN = "{tmp_path.as_uri()}"))\n')
    settings["R_PROFILE_USER"] = str(tmp_path / "profile")
    for step in (
        ["build", package],
        ["check", "--no-manual", f"htefrontier_{hf.__version__}.tar.gz"],
    ):
        done = subprocess.run(
            ["R", "CMD", *step],
            cwd=tmp_path,
            env=os.environ | settings,
            capture_output=True,
            text=True,
            check=False,
        )
        assert done.returncode == 0 and "WARNING" not in done.stdout, done.stdout + done.stderr
    assert (
        "hte_analyze(study" in (tmp_path / "htefrontier.Rcheck/tests/round-trip.Rout").read_text()
    )
