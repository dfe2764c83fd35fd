"""`analyze`: the order of the stages, from a table to a result."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from . import anatomy, progress, r_calls, resampling
from .baselines.trees import check_solver
from .cate.features import Encoder
from .design import column_names
from .errors import InputError, recording, warn
from .frames import as_frame
from .held_out import overall_effect, run_tests
from .inference.diagnostics import check_randomization
from .inference.sample import Sample
from .leaks import check_leaks
from .options import AnalysisOptions, InferenceOptions, SearchOptions, pick
from .provenance import plain, provenance, role
from .result import Result
from .rules import RuleSet
from .rules.matching import Rows
from .selection import select
from .splitting import check_split, draw, rows_to_test
from .study import Roles, Study, build_study
from .training import Plan
from .training import train as train_on

_BY_ROW = ("cluster", "weights", "frequency_weights", "strata", "propensity", "ite", "train")
_BALANCE_CELLS = 2e7  # enough to see an imbalance


def analyze(
    data: Any,
    *,
    outcome: str,
    treatment: str,
    covariates: Any,
    treated: Any = None,
    control: Any = None,
    categorical: Any = None,
    ordered: Any = None,
    cluster: Any = None,
    weights: Any = None,
    frequency_weights: Any = None,
    strata: Any = None,
    propensity: Any = None,
    train: Any = None,
    test_size: float = 0.3,
    cate: Any = "econml",
    ite: Any = None,
    n_trees: int | None = None,
    min_leaf: int | None = None,
    cap: str | bool | None = None,
    direction: str = "higher",
    max_length: int = 3,
    max_complexity: int = 10,
    min_share: float = 0.01,
    method: str = "pareto",
    objective: str = "multiplicative",
    alphas: Any = None,
    effort: float = 1.0,
    n_cuts: int | None = None,
    forbid: Any = None,
    complexity_penalty: float = 0.0,
    harm_penalty: float = 0.0,
    min_rule_share: float = 0.0,
    fair_to: str | RuleSet | None = None,
    max_coverage_gap: float | None = None,
    shortlist: int = 10,
    budget: float | None = None,
    power_from: str = "ite",
    estimator: str = "difference",
    threshold: float = 0.0,
    alternative: str = "two-sided",
    level: float = 0.95,
    bootstrap: int = 0,
    tree_depths: Any = (2, 4),
    tree_solver: str = "builtin",
    tree_rewards: str = "ite",
    stability: int = 0,
    repeats: int = 0,
    seed: int = 0,
    n_jobs: int | None = None,
) -> Result:
    """Find rule sets with strong effects on training rows, and test them on held-out rows.

    Parameters
    ----------
    data : a pandas or polars frame. It is never changed.
    outcome, treatment : column names. `treated` and `control` name the arms where need be, each
        by one label or several.
    covariates : names, or patterns such as "base_*", of columns measured before assignment.
    cluster, weights, strata, propensity : the design. Each is a column's name or a value for each
        row; the propensity can also be one number, and strata several columns.
    frequency_weights : how many people each row stands for; `weights` are sampling weights.
    train, test_size : a 0/1 column that gives the split, or the share to hold out at random.
    cate : "econml", "grf", or an estimator with econml's `fit` and `effect`.
    ite : effects computed elsewhere, which must never have seen the held-out outcomes.
    n_trees, min_leaf : the forest's size and least leaf; by default they adapt to the data.
    cap : whether the forest's extreme residuals are capped: "always", "never", or "auto" to let the
        training rows decide. By default "auto", or "never" with `min_leaf`.
    shortlist : about how many rule sets to test.
    budget : select the best rule set within this share of the rows, not the most powerful.
    power_from : forecast power from a group's mean "ite", or from its training "arms".
    estimator : "difference" in means, covariate-"adjusted", or "aipw" for observational data.
    threshold, alternative : the null value, against "two-sided", "greater" or "less".
    level : of the intervals; tests are at 1 - level.
    bootstrap : replicates for the standard errors; 0 uses the formulas.
    tree_depths, tree_solver, tree_rewards : the baselines' depths (() for none); "builtin",
        "policytree" or "hybrid"; and "ite" or doubly robust "scores".
    stability : refits on halves of the training rows, to see how often the group returns.
    repeats : further splits, whose tests of the selected rule set are joined into one.

    The parameters from `direction` to `max_coverage_gap`, and `categorical`, `ordered`, `seed` and
    `n_jobs`, are those of `find_frontier`.
    """
    given = {name: value for name, value in locals().items() if name != "data"}
    plan = Plan(
        pick(SearchOptions, given), pick(InferenceOptions, given), pick(AnalysisOptions, given)
    )
    roles = pick(Roles, given)
    solver = _check_plan(plan, roles)
    with recording() as warnings:
        _warn_of_clashes(plan)
        study = build_study(data, roles)
        if study.covariates.columns.empty:
            raise InputError("Name the covariates: columns measured before assignment.")
        progress.show_readings(study.readings)
        result = _run(study, plan, solver)
    options = {name: role(v) if name in _BY_ROW else plain(v) for name, v in given.items()}
    if not isinstance(strata, str) and (names := column_names(strata, as_frame(data))):
        options["strata"] = names
    del options["n_jobs"]  # it changes nothing, so it is no part of the result
    options["tree_depths"] = list(plan.analysis.tree_depths)
    return replace(result, options=options, warnings=[*study.raw.attrs.get("notes", []), *warnings])


def _check_plan(plan: Plan, roles: Roles) -> str:
    """Refuse options that clash, and absent back ends. Returns the tree solver's description."""
    options = plan.analysis
    forest_set = options.n_trees is not None or options.min_leaf is not None
    if roles.ite is not None and (options.cate != "econml" or forest_set):
        raise InputError("With ite no model is fitted. Drop ite, or cate, n_trees and min_leaf.")
    if forest_set and not isinstance(options.cate, str):
        raise InputError("n_trees and min_leaf do not reach your own estimator. Set them on it.")
    if options.cap not in (None, "never") and (roles.ite is not None or options.cate != "econml"):
        raise InputError('cap belongs to the default forest. Drop it, or use cate="econml".')
    if roles.ite is not None and (options.stability or options.repeats):
        raise InputError("stability and repeats refit the forest, so they cannot be used with ite.")
    if roles.train is not None and options.repeats:
        raise InputError("repeats draws splits of its own. Drop it or train.")
    if options.budget is not None and options.budget < plan.search.min_share:
        raise InputError(
            "budget is below min_share, so no rule set could meet it. Lower min_share."
        )
    if options.cate == "grf":
        r_calls.require("grf")
    return check_solver(options.tree_solver)


def _warn_of_clashes(plan: Plan) -> None:
    direction, alternative = plan.search.direction, plan.inference.alternative
    if (direction, alternative) in (("higher", "less"), ("lower", "greater")):
        warn(
            f'direction="{direction}" seeks {direction} effects, but alternative="{alternative}" '
            "tests only the other side, so the groups sought can never be confirmed. Change one."
        )


def _run(study: Study, plan: Plan, solver: str) -> Result:
    in_training = study.train
    if in_training is None:
        rng = np.random.default_rng([plan.search.seed, 0])
        in_training = ~draw(study.sample, plan.analysis.test_size, rng)
    check_split(study.sample, in_training)
    in_tests = rows_to_test(study.sample, in_training, given=study.train is not None)
    training, held_out = (study.take(np.flatnonzero(side)) for side in (in_training, ~in_training))
    _check_design(study, training, plan)

    # Held-out covariates go in only to be given ITEs. Nothing reads their outcomes until the tests.
    trained = train_on(training, held_out.covariates, plan)
    selection = select(trained, int(in_tests.sum()), plan)
    shortlisted = selection.shortlisted
    masks = {name: rule_set.covers(trained.rows) for name, rule_set in selection.rule_sets.items()}
    ite, weights = trained.ites.training, training.sample.row_weights
    labels = dict(zip(study.readings.column, study.readings.label, strict=True))
    rows = pd.DataFrame({"row": study.rows, "train": in_training, "ite": np.nan})
    rows.loc[in_training, "ite"] = ite
    stability = None
    if plan.analysis.stability:
        stability, rates = resampling.stability(trained, selection.selected, plan)
        rows.loc[in_training, "inclusion_rate"] = rates

    held_out_ite = trained.ites.new if held_out.ite is None else held_out.ite
    rows.loc[~in_training, "ite"] = held_out_ite
    sample = trained.adjustment.apply(held_out.covariates, held_out.sample)
    kept = np.flatnonzero(in_tests[~in_training])
    tested = Rows(held_out.covariates.iloc[kept]), sample.take(kept), held_out_ite[kept]
    tests = run_tests(trained, selection, *tested, study.response, plan)
    readied = _rejoined(study.sample, in_training, trained.adjustment.sample, sample)
    repeats = resampling.repeated_splits(study, plan) if plan.analysis.repeats else None

    whole = study.sample
    design = whole.outcome, whole.treated, whole.weights, whole.cluster, whole.strata
    record = provenance(
        study.covariates, *design, whole.propensity, study.ite, study.train, source=study.raw
    )
    return Result(
        frontier=replace(trained.frontier, provenance=record),
        rule_sets=selection.rule_sets,
        ate=overall_effect(readied, plan.inference),
        heterogeneity=tests.heterogeneity,
        trees=tests.trees,
        contributions=anatomy.contributions(shortlisted, trained.rows, ite, weights),
        profiles=anatomy.profiles(
            {i: masks[i] for i in shortlisted}, training.covariates, labels, weights
        ),
        readings=study.readings,
        rows=rows,
        stability=stability,
        repeats=repeats,
        about={
            "n_train": len(training),
            "n_test": len(kept),
            "test_clusters": None if whole.cluster is None else tested[1].n_units,
            "control": study.arms[0],
            "treated": study.arms[1],
            "outcome_label": study.outcome_label,
            "ites": trained.ites.description,
            "tree_solver": solver,
        },
        options={},
        warnings=[],
        provenance=record,
        _subgroups=tests.subgroups,
        _contrasts=tests.contrasts,
        _ite_quantiles=anatomy.ite_quantiles(masks, ite, weights),
        _evidence=trained.evidence,
    )


def _rejoined(whole: Sample, in_training: np.ndarray, training: Sample, held_out: Sample) -> Sample:
    """All rows, ready for the estimator. No row's prediction comes from a model that saw it."""
    joined: dict[str, Any] = {"unequal": training.unequal}
    learned = ("propensity",) if training.scores is not None else ()
    for name in ("adjustment", "scores", *learned):
        if getattr(training, name) is not None:
            joined[name] = values = np.empty(len(whole))
            values[in_training], values[~in_training] = (
                getattr(s, name) for s in (training, held_out)
            )
    return replace(whole, **joined)


def _check_design(study: Study, training: Study, plan: Plan) -> None:
    if study.ite is not None:
        warn(
            "The ITEs were supplied. The held-out tests hold only if those ITEs never saw the "
            "held-out outcomes: fit their model on the training rows alone."
        )
    if np.ptp(training.sample.outcome) == 0:
        raise InputError(
            "The outcome is the same in every training row, so there is no effect to find."
        )
    check_leaks(training.covariates, training.sample)
    if plan.inference.estimator != "aipw":
        rows = np.arange(0, len(study), int(study.covariates.size / _BALANCE_CELLS) + 1)
        covariates = study.covariates.iloc[rows]
        with recording(muted=True):  # the forest's own encoder says the same
            features = Encoder(covariates).complete(covariates)
        check_randomization(study.sample.take(rows), features)
