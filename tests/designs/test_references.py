"""Each estimand's figures against other software."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import hte_frontier as hf
from tests.designs.studies import planted, without

pytestmark = pytest.mark.filterwarnings("ignore::hte_frontier.errors.HTEFrontierWarning")
GROUPS = ["everyone", "female = 1"]


def test_the_pennsylvania_bonus_has_the_poisson_regressions_ratios(data_file):
    data = hf.read_table(data_file("penn_jae.dat"))
    roles = {"outcome": "inuidur1", "treatment": "tg", "treated": 4, "control": 0}
    table = hf.evaluate(GROUPS, data, **roles, estimand="ratio")
    np.testing.assert_allclose(np.log(table.estimate), [-0.064438, -0.043921], atol=1e-6)
    np.testing.assert_allclose(table.std_error / table.estimate, [0.024303, 0.036810], atol=1e-6)
    np.testing.assert_allclose(table.conf_low * table.conf_high, table.estimate**2)
    assert table.p_value[0] == pytest.approx(2 * stats.norm.cdf(-0.064438 / 0.024303), rel=0.02)


def test_job_corps_has_the_instrumental_regressions_effects(data_file):
    data = hf.read_table(data_file("JC.RData"))
    roles = {"outcome": "earny4", "treatment": "assignment", "takeup": "trainy1"}
    table = hf.evaluate(GROUPS, data, **roles, estimand="complier")
    np.testing.assert_allclose(table.estimate, [47.194499, 60.656997], atol=1e-6)
    np.testing.assert_allclose(table.std_error, [12.023914, 18.601570], atol=1e-6)
    of_assignment = hf.evaluate(GROUPS, data, **roles)
    for column in ("takeup", "late", "late_conf_low", "late_vs_rest_p_value"):
        np.testing.assert_allclose(table[column], of_assignment[column], rtol=1e-6)
    # The two intervals take their degrees of freedom from different differences in means.
    np.testing.assert_allclose(table.conf_high, table.late_conf_high, rtol=1e-4)


@pytest.mark.parametrize("design", ["even arms", "weights"])
def test_a_ratio_is_a_poisson_regressions(design):
    data, roles = planted("ratio", design)
    row = hf.evaluate("female = 1", data, **without(roles, "covariates", "direction")).iloc[0]
    women = data[data.female == 1]
    model = smf.glm("Y ~ W", women, family=sm.families.Poisson(), var_weights=women.get("weight"))
    fit = model.fit(cov_type="HC0", tol=1e-12)
    assert np.log(row.estimate) == pytest.approx(fit.params.W, abs=1e-6)
    assert row.std_error / row.estimate == pytest.approx(fit.bse.W, abs=1e-6)


def test_compliers_effects_are_estimatrs(rscript, tmp_path):
    ours, designs = [], ["even arms", "weights", "clusters"]
    for number, design in enumerate(designs):
        data, roles = planted("complier", design)
        data.to_csv(tmp_path / f"{number}.csv")
        ours.append(hf.evaluate("female = 1", data, **without(roles, "covariates", "direction")))
    code = """for (i in 0:2) {
      d <- subset(read.csv(file.path(commandArgs(TRUE), paste0(i, ".csv"))), female == 1)
      f <- switch(i + 1, iv_robust(Y ~ D | W, d, se_type = "HC0"),
        iv_robust(Y ~ D | W, d, weights = weight, se_type = "HC0"),
        iv_robust(Y ~ D | W, d, clusters = school))
      cat(sprintf("%.12g %.12g\n", coef(f)[2], f$std.error[2]))
    }"""
    theirs, ours = np.loadtxt(io.StringIO(rscript(code, ["estimatr"], [tmp_path]))), pd.concat(ours)
    np.testing.assert_allclose(ours.estimate, theirs[:, 0], atol=1e-6)
    np.testing.assert_allclose(ours.std_error[:2], theirs[:2, 1], atol=1e-6)
    assert ours.std_error.iloc[2] == pytest.approx(theirs[2, 1], rel=0.01)


def test_restricted_means_are_the_survival_packages(rscript, tmp_path):
    code = """d <- subset(colon, etype == 2 & rx != "Lev")
    d$w <- as.integer(d$rx != "Obs"); d$month <- d$time %/% 30; d$k <- 1 + d$age / 50
    write.csv(d, commandArgs(TRUE))
    for (rows in list(d, subset(d, sex == 1))) for (days in c(TRUE, FALSE)) {
      rows$t <- if (days) rows$time else rows$month
      horizon <- if (days) 2600 else 85
      m <- summary(survfit(Surv(t, status) ~ w, rows), rmean = horizon)$table
      weighted <- summary(survfit(Surv(t, status) ~ w, rows, weights = k), rmean = horizon)$table
      cat(sprintf("%.12g", c(diff(m[, "rmean"]), sqrt(sum(m[, "se(rmean)"]^2)),
                             diff(weighted[, "rmean"]))), "\n")
    }"""
    theirs = np.loadtxt(io.StringIO(rscript(code, ["survival"], [tmp_path / "colon.csv"])))
    data, ours = pd.read_csv(tmp_path / "colon.csv"), []
    for group in ("everyone", "sex = 1"):
        for time, horizon in (("time", 2600), ("month", 85)):
            roles = {"outcome": time, "treatment": "w", "event": "status", "horizon": horizon}
            row, weighted = (hf.evaluate(group, data, **roles, weights=w) for w in (None, "k"))
            ours.append([row.estimate[0], row.std_error[0], weighted.estimate[0]])
    np.testing.assert_allclose(ours, theirs, atol=1e-6)


def test_grfs_scores_give_grfs_average_effect_on_a_real_trial(rscript, data_file, tmp_path):
    code = """load(commandArgs(TRUE)[1]); d <- JC[1:3000, ]
    f <- causal_forest(d[c("age", "female", "educ")], d$earny4, d$assignment, num.trees = 100)
    write.csv(cbind(d["age"], gamma = get_scores(f)), commandArgs(TRUE)[2])
    cat(sprintf("%.12g", average_treatment_effect(f)))"""
    printed = rscript(code, ["grf"], [data_file("JC.RData"), tmp_path / "scores.csv"])
    found = hf.scan(pd.read_csv(tmp_path / "scores.csv"), scores="gamma", covariates="age")
    np.testing.assert_allclose(found.ate[:2], np.array(printed.split(), float), atol=1e-6)
