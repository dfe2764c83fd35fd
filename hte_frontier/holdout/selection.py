"""All that is fixed before the held-out rows are looked at: groups, their power, and the one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..base.arrays import share_and_mean
from ..base.options import InferenceOptions, Plan
from ..baselines.trees import PolicyTree
from ..inference.contrasts import Groups
from ..inference.power import forecast
from ..rules import RuleSet
from ..rules.model import EVERYONE
from . import shortlist
from .training import Trained

COST_COLUMNS = ["train_cost_share", "train_gain_per_cost"]


@dataclass(frozen=True)
class Selection:
    """`table` has a row for each of `rule_sets`, whose last is everyone.

    `trees` pairs each distinct swept tree with our best rule set of no less support, and
    `tree_table` has a row for each of those trees.
    """

    rule_sets: dict[str, RuleSet]
    table: pd.DataFrame
    trees: list[tuple[PolicyTree, RuleSet]]
    tree_table: pd.DataFrame

    @property
    def selected(self) -> RuleSet:
        return self.rule_sets[self.table.id[self.table.selected].item()]

    @property
    def shortlisted(self) -> dict[str, RuleSet]:
        return {name: self.rule_sets[name] for name in self.table.id[self.table.kind == "rule_set"]}


def select(trained: Trained, n_test: int, plan: Plan) -> Selection:
    """The shortlist, the baseline trees, and the selected rule set."""
    frontier, budget, threshold = trained.frontier, plan.analysis.budget, plan.inference.threshold
    forced = None if budget is None else trained.evidence.within(frontier, budget, threshold)
    points = shortlist.choose(
        frontier,
        shortlist.candidates(
            frontier, trained.evidence, trained.rows, trained.net_effects, trained.ites.training
        ),
        trained.evidence.noise,
        trained.rows,
        trained.estimand.effects,
        n_test,
        plan.analysis.shortlist,
        forced,
    )
    points = [point for point in points if frontier.rule_set(point) != EVERYONE]
    sweeps = trained.sweeps
    rule_sets = {f"R{number}": frontier.rule_set(point) for number, point in enumerate(points, 1)}
    rule_sets |= {f"T{sweep[0].depth}": sweep[0].rule_set for sweep in sweeps}
    rule_sets["everyone"] = EVERYONE
    table = describe(trained, list(rule_sets.values()), n_test, plan)
    table.insert(0, "id", list(rule_sets))
    table.insert(
        1, "kind", ["rule_set"] * len(points) + ["policy_tree"] * len(sweeps) + ["everyone"]
    )
    table["solver"] = np.where(table.kind == "policy_tree", plan.analysis.tree_solver, "")
    if forced in points:
        chosen = points.index(forced)
    elif points and forced is None:
        chosen = shortlist.most_powerful(
            table[: len(points)], plan.analysis.select_by, plan.search.sign, threshold
        )
    else:
        chosen = len(table) - 1
    table["selected"] = table.index == chosen
    trees = [
        (tree, frontier.select(min_share=min(tree.share, 1.0)))
        for sweep in sweeps
        for tree in sorted(_distinct(sweep), key=lambda tree: tree.share)
    ]
    tree_table = describe(trained, [tree.rule_set for tree, _ in trees], n_test, plan)
    return Selection(
        rule_sets,
        table.drop(columns="standardized_lift"),
        trees,
        tree_table.drop(columns="standardized_lift"),
    )


def _distinct(sweep: list[PolicyTree]) -> list[PolicyTree]:
    """The first tree, and each later one that treats other rows, some but not all."""
    kept = {(sweep[0].support, round(sweep[0].share, 12), str(sweep[0].mean_ite)): sweep[0]}
    for tree in sweep[1:]:
        if tree.support and tree.rule_set != EVERYONE:
            kept.setdefault((tree.support, round(tree.share, 12), str(tree.mean_ite)), tree)
    return list(kept.values())


def describe(trained: Trained, rule_sets: list[RuleSet], n_test: int, plan: Plan) -> pd.DataFrame:
    """Each group on the training rows, with its forecast power."""
    sample, ite = trained.study.sample, trained.ites.training
    masks = trained.rows.masks(rule_sets)
    shares, means = np.reshape(
        [share_and_mean(m, ite, sample.row_weights) for m in masks], (-1, 2)
    ).T
    # Forecasts use the formula's standard errors even where the tests will bootstrap.
    groups = Groups(trained.estimand.effects, masks, InferenceOptions(withholds=False))
    overall = float(np.average(ite, weights=sample.row_weights))
    table = pd.DataFrame(
        {
            "rule_set": pd.Series(map(str, rule_sets), dtype=str),
            "complexity": np.array([rule_set.complexity for rule_set in rule_sets], dtype=int),
            "train_share": shares,
            "train_mean_ite": means,
            "standardized_lift": plan.search.sign
            * (means - overall)
            * np.sqrt(shares / (1 - shares).clip(1e-12)),
        }
    )
    if trained.study.cost is not None:
        ratios, spending = trained.study.per_cost(ite), trained.study.spending
        figures = np.reshape([share_and_mean(m, ratios, spending) for m in masks], (-1, 2))
        table[COST_COLUMNS] = figures
    power = forecast(
        groups, means, overall, len(sample), n_test, plan.inference, plan.analysis.power_from
    )
    return table.join(power.astype(float))
