"""Policy trees against our rule sets, on held-out rows."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..base.arrays import share_and_mean
from ..base.options import Plan
from ..inference.contrasts import Groups, differences, tested
from .held_out import HeldOut
from .selection import COST_COLUMNS, Selection
from .training import Trained


def compare_trees(
    trained: Trained, selection: Selection, held: HeldOut, plan: Plan
) -> pd.DataFrame:
    """Each tree beside our best rule set of no less support, or with costs of no less spending.
    Tests here are not adjusted."""
    rows, sample, cost = held.rows, held.study.sample, held.study.cost
    options, sign, count = plan.inference, plan.search.sign, len(selection.trees)
    trees, ours = [tree for tree, _ in selection.trees], [ours for _, ours in selection.trees]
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

    weights, ite = trained.study.sample.row_weights, trained.ites.training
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
        ratios, spending = trained.study.per_cost(ite), trained.study.spending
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
