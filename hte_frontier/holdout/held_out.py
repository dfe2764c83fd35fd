"""The tests on held-out rows of what the training rows chose, and of policy trees against it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
import pandas as pd

from ..base.arrays import share_and_mean
from ..base.options import InferenceOptions, Plan
from ..designs.protocol import Effects
from ..inference.groups import COLUMNS, Family, Groups
from ..inference.testing import differences, tested
from ..questions.attrition import COLUMNS as RESPONSE
from ..questions.base import GroupSet
from ..questions.usual import tests_with_answers
from ..rules.matching import Rows
from ..study.split import TableSplit
from ..study.study import Response, Study
from .record import Heterogeneity
from .selection import COST_COLUMNS, Selection
from .training import Trained

# The order of subgroups.csv; further columns follow.
_FIRST_COLUMNS = [
    "id",
    "kind",
    "rule_set",
    "complexity",
    "selected",
    "train_share",
    "train_mean_ite",
]
_FIRST_COLUMNS += ["power", "power_vs_ate"]
_LAST_COLUMNS = ["power_ite", "power_arms", "mde", "n_test_needed", "solver", "note", *RESPONSE]


@dataclass(frozen=True)
class HeldOut:
    """The rows on which groups are tested. `first_stage` has take-up as its outcome, and `units`
    names each row's unit."""

    study: Study
    rows: Rows
    effects: Effects
    first_stage: Effects | None
    ite: np.ndarray
    units: np.ndarray


@dataclass(frozen=True)
class Tests:
    subgroups: pd.DataFrame
    contrasts: pd.DataFrame
    heterogeneity: Heterogeneity
    family: Family


def held_out_groups(
    selection: Selection, held: HeldOut, response: Response | None, split: TableSplit, plan: Plan
) -> GroupSet:
    rule_sets = list(selection.rule_sets.values())
    return GroupSet(
        rule_sets,
        list(selection.rule_sets),
        held.rows.masks(rule_sets),
        replace(held.study, ite=held.ite),
        held.effects,
        plan.inference,
        response,
        split,
        family=(selection.table.kind != "everyone").to_numpy(),
    )


def run_tests(selection: Selection, groups: GroupSet, held: HeldOut) -> Tests:
    """Each group's effect, the differences between groups, and a one-sided test that the observed
    effect rises with the ITEs (Chernozhukov, Demirer, Duflo and Fernández-Val 2018)."""
    ids = groups.names
    estimates = groups.estimates
    # A tree that treats no one is a finding, not a failed test.
    tests = tests_with_answers(groups, held.first_stage, silent=selection.table.train_share == 0)
    table = selection.table.join(tests)
    usual = [*_FIRST_COLUMNS, *(name for name in COLUMNS if name != "note"), *_LAST_COLUMNS]
    pairs = list(combinations(range(len(ids)), 2))
    contrasts = pd.DataFrame(
        {"first": [ids[i] for i, _ in pairs], "second": [ids[j] for _, j in pairs]}, dtype=str
    ).join(differences([estimates.difference(*pair) for pair in pairs], groups.options))
    slope = held.effects.slope(held.ite)
    one_sided = InferenceOptions(alternative="greater")
    assert groups.family is not None
    return Tests(
        table[[*usual, *table.columns.drop(usual)]],
        contrasts,
        Heterogeneity(
            slope=float(slope.value),
            std_error=float(slope.std_error),
            p_value=float(tested([slope], one_sided, 0.0)["p_value"][0]),
            note="; ".join(slope.remarks),
        ),
        Family.of(estimates, held.effects.sample, held.units, groups.family),
    )


def compare_trees(
    trained: Trained, selection: Selection, held: HeldOut, plan: Plan
) -> pd.DataFrame:
    """Each tree beside our best rule set of no less support, or with costs of no less spending.
    Tests here are not adjusted."""
    rows = held.rows
    sample = held.study.sample
    cost = held.study.cost
    options = plan.inference
    sign = plan.search.sign
    count = len(selection.trees)
    trees = [tree for tree, _ in selection.trees]
    ours = [ours for _, ours in selection.trees]
    masks = rows.masks([tree.rule_set for tree in trees] + ours)
    groups = Groups(held.effects, masks, options)
    shares = np.array([share_and_mean(m, sample.outcome, sample.row_weights)[0] for m in masks])
    inside = tested([groups.effect(i) for i in range(2 * count)], options, options.threshold)
    figures = {
        name: inside[name] for name in ("estimate", "std_error", "conf_low", "conf_high", "p_value")
    }
    # Treating a group gains its effect over treating no one, and spares everyone else theirs.
    in_units, threshold = held.effects.in_outcome_units(options.threshold)
    gaining = groups if in_units is held.effects else Groups(in_units, masks, options)
    for name, first, side in (("vs_none", 0, sign), ("vs_all", 2 * count, -sign)):
        gains = [gaining.gain(first + i, threshold) for i in range(2 * count)]
        gain, std_error = np.reshape(gains, (-1, 2)).T
        figures |= {f"gain_{name}": side * gain + 0.0, f"gain_{name}_std_error": std_error}
    figures = {"test_share": shares} | figures

    weights = trained.study.sample.row_weights
    ite = trained.ites.training
    trained_on = trained.rows.masks(ours)
    training = [share_and_mean(mask, ite, weights) for mask in trained_on]
    kept = ["rule_set", "complexity", "train_share", "train_mean_ite", "power", "power_vs_ate"]
    table = selection.tree_table[kept].assign(**{k: v[:count] for k, v in figures.items()})
    table = table.add_prefix("tree_").rename(columns={"tree_rule_set": "tree"})
    table.insert(0, "depth", np.array([tree.depth for tree in trees], dtype=int))
    table.insert(1, "cost", [tree.cost for tree in trees])
    table.insert(2, "solver", pd.Series([tree.solver for tree in trees], dtype=str))
    table = table.assign(
        rule_set=pd.Series(map(str, ours), dtype=str),
        complexity=np.array([rule_set.complexity for rule_set in ours], dtype=int),
        train_share=[share for share, _ in training],
        train_mean_ite=[mean for _, mean in training],
        **{name: values[count:] for name, values in figures.items()},
    )
    contrasts = [groups.difference(count + i, i) for i in range(count)]
    if cost is not None:
        ratios = trained.study.per_cost(ite)
        spending = trained.study.spending
        per_cost = np.reshape(
            [share_and_mean(mask, ratios, spending) for mask in trained_on], (-1, 2)
        )
        table = table.join(selection.tree_table[COST_COLUMNS].add_prefix("tree_"))
        table[COST_COLUMNS] = per_cost
        pairs = ((groups.per_cost(count + i, cost), groups.per_cost(i, cost)) for i in range(count))
        contrasts = [one.less(other, min(one.df, other.df)) for one, other in pairs]
    gaps = differences(contrasts, options)
    signed_difference = np.nan_to_num(sign * gaps.difference.to_numpy())
    return table.assign(
        difference=gaps.difference,
        difference_std_error=gaps.std_error,
        difference_p_value=gaps.p_value,
        ahead=pd.Series(
            np.select([signed_difference > 0, signed_difference < 0], ["rule_set", "tree"], ""),
            dtype=str,
        ),
    )
