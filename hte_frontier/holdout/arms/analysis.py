"""Several arms: each against the control on one split, and the value of assigning among them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ...base import progress
from ...base.options import InferenceOptions, Plan
from ...errors import about, warn
from ...inference.groups import adjusted_together
from ...inference.targeting import mean_of
from ...inference.testing import tested
from ...rules.assignment import Assignment, arm_text
from ...rules.matching import Rows
from ...study.study import Study
from ..pipeline import run_analysis
from ..record import ArmsRecord, BestArm, Record
from .assigning import Assigner, DecisionList, PolicyProblem
from .reader import Prices, SeveralArms, arms_provenance


def run_arms(trial: SeveralArms, prices: Prices, plan: Plan, solver: str) -> ArmsRecord:
    """The caller fills in the options and the warnings, other than those of a single arm."""
    pooled = trial.pooled
    numbers = range(1, len(trial.labels))
    studies = list(map(trial.against_control, numbers))
    ites = np.zeros((len(pooled), len(trial.labels)))
    analyses = []
    for number, (study, rows) in zip(numbers, studies, strict=True):
        progress.say(f"{trial.subject(number)}:")
        with about(trial.subject(number)) as warnings:
            beside = pooled.covariates.take(np.flatnonzero(~rows))
            arm_plan = prices.plan_of(number, plan)
            analysis = run_analysis(study, trial.roles_of(number), arm_plan, solver, beside)
        ites[rows, number] = analysis.record.rows.ite
        ites[~rows, number] = analysis.beside
        analyses.append(analysis._replace(record=replace(analysis.record, warnings=warnings)))
    families = [analysis.family for analysis in analyses]
    adjusted = adjusted_together(families, plan.inference, prices.thresholds[1:])
    count = sum(int(columns.p_adjusted.notna().sum()) for columns in adjusted)
    records = [
        replace(
            analysis.record,
            subgroups=analysis.record.subgroups.assign(**columns),
            tests_over_arms=count,
        )
        for analysis, columns in zip(analyses, adjusted, strict=True)
    ]
    with progress.stage("Assigning arms"):
        return _assigned(trial, records, ites, prices, plan)


def _assigned(
    trial: SeveralArms, records: list[Record], ites: np.ndarray, prices: Prices, plan: Plan
) -> ArmsRecord:
    pooled = trial.pooled
    known = trial.in_training
    labels = trial.labels
    training, held_out = (pooled.take(np.flatnonzero(side)) for side in (known, ~known))
    scores = trial.scores(training, ites, plan)
    weights = training.sample.row_weights
    ites, scores = (plan.search.sign * (matrix - prices.thresholds) for matrix in (ites, scores))
    costs = prices.costs / np.average(prices.costs[known], axis=0, weights=weights).max()

    # Each arm's ITEs are centred on its mean score, and shrunk by their calibration slope.
    mean_score, mean_ite = (np.average(m[known], axis=0, weights=weights) for m in (scores, ites))
    slopes = [0, *(record.evidence.slope for record in records)]
    calibrated = mean_score + (ites[known] - mean_ite) * slopes
    std_errors = [mean_of(training.sample, column).std_error for column in scores[known, 1:].T]
    std_error = float(np.mean(np.nan_to_num(std_errors)))
    budget = np.inf if plan.analysis.budget is None else plan.analysis.budget
    assigner = Assigner(
        training, PolicyProblem(calibrated, scores[known], costs[known], budget, std_error), plan
    )
    lists = {"assignment": assigner.assignment()}
    if plan.analysis.tree_depths:
        rewards = ites if plan.analysis.tree_rewards == "ite" else scores
        lists["tree"] = assigner.tree(rewards[known], plan.analysis.tree_solver)
    if trial.roles.cost is not None and plan.analysis.budget is None:
        warn(
            "Without a budget, costs do not bear on the assignment. Give budget; or, for the best "
            "gain net of cost, give each arm's cost in the outcome's units as threshold instead."
        )

    def named(decision_list: DecisionList) -> Assignment:
        return Assignment(
            tuple((rule_set, labels[arm]) for rule_set, arm in decision_list.rules),
            labels[decision_list.otherwise],
        )

    rows = Rows(held_out.covariates)
    one = np.eye(len(labels))
    best, share, rest = assigner.best_arm()
    policies = [
        (name, str(named(policy)).replace("\n", "; "), one[policy.arms(rows)])
        for name, policy in lists.items()
    ]
    whom = "everyone" if share == 1 else f"{share:.0%} of the rows, at random"
    words = f"{whom}: {arm_text(labels[best])}" + f"; else: {arm_text(labels[rest])}" * bool(rest)
    policies.insert(1, ("best_arm", words, share * one[best] + (1 - share) * one[rest]))
    policies += [("arm", f"everyone: {arm_text(labels[k])}", one[k]) for k in range(1, len(labels))]
    return ArmsRecord(
        records=dict(zip(labels[1:], records, strict=True)),
        assignment=named(lists["assignment"]),
        tree=named(lists["tree"]) if "tree" in lists else None,
        values=_values(policies, held_out, scores[~known], costs[~known], plan.inference.level),
        n_train=len(training),
        n_test=len(held_out),
        control=labels[0],
        best_arm=BestArm(labels[best], share, rest=labels[rest] if rest else None),
        options={},
        warnings=[],
        provenance=arms_provenance(trial, costs),
    )


def _values(
    policies: list[tuple[str, str, np.ndarray]],
    held_out: Study,
    scores: np.ndarray,
    costs: np.ndarray,
    level: float,
) -> pd.DataFrame:
    """Each policy's held-out value: the mean over rows of sum over arms of chance x doubly robust
    score (Zhou, Athey and Wager 2023). Differences between policies are paired by row.

    A policy is given as its kind, its description, and each row's chance of each arm.
    """
    kinds, words, chances = zip(*policies, strict=True)
    gains = [np.sum(scores * chance, axis=1) for chance in chances]
    weights = held_out.sample.row_weights
    costs = costs / (np.average(costs, axis=0, weights=weights).max() or 1.0)
    spends = [np.average(np.sum(costs * chance, axis=1), weights=weights) for chance in chances]
    table = pd.DataFrame({"policy": kinds, "rule": words, "spend": spends})
    for name, other in (("gain", None), ("vs_best_arm", "best_arm"), ("vs_tree", "tree")):
        if other is None or other in kinds:
            base = 0.0 if other is None else gains[kinds.index(other)]
            # Redrawing two arms' assignment would not be this design's.
            found = [
                replace(mean_of(held_out.sample, gain - base), residuals=None) for gain in gains
            ]
            tests = tested(found, InferenceOptions(level=level), 0.0)
            prefix = f"{name}_" * bool(other)
            table[name] = tests["estimate"]
            for key in ("std_error", "conf_low", "conf_high", "p_value"):
                table[prefix + key] = tests[key]
    return table
