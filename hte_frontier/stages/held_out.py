"""The tests on held-out rows of what the training rows chose."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from ..base.arrays import share_and_mean
from ..base.options import InferenceOptions, Plan
from ..errors import warn
from ..inference.contrasts import Groups, tested
from ..inference.estimators import Estimate
from ..inference.heterogeneity import heterogeneity
from ..rules.matching import Rows
from ..study.sample import Sample
from ..study.study import Response
from .attrition import COLUMNS as RESPONSE
from .attrition import with_response
from .selection import Selection
from .training import Trained

# The order of subgroups.csv; further columns follow.
_LEADING = ["id", "kind", "rule_set", "complexity", "selected", "train_share", "train_mean_ite"]
_LEADING += ["power", "power_vs_ate"]
_TRAILING = ["power_ite", "power_arms", "mde", "n_test_needed", "solver", "note", *RESPONSE]


@dataclass(frozen=True)
class Tests:
    subgroups: pd.DataFrame
    contrasts: pd.DataFrame
    trees: pd.DataFrame
    heterogeneity: dict[str, Any]


def run_tests(
    trained: Trained,
    selection: Selection,
    rows: Rows,
    sample: Sample,
    ite: np.ndarray,
    response: Response | None,
    plan: Plan,
) -> Tests:
    options, ids = plan.inference, list(selection.rule_sets)
    rule_sets = list(selection.rule_sets.values())
    groups = Groups(sample, rows.masks(rule_sets), options)
    tests = groups.table(ite, family=(selection.table.kind != "everyone").to_numpy())
    tests = with_response(tests, rule_sets, response)
    # A tree that treats no one is a finding, not a failed test.
    warn_of_notes(ids, tests.note.where(selection.table.train_share > 0, ""))
    table = selection.table.join(tests)
    pairs = list(combinations(range(len(ids)), 2))
    contrasts = pd.DataFrame(
        {"first": [ids[i] for i, _ in pairs], "second": [ids[j] for _, j in pairs]}, dtype=str
    ).join(differences([groups.difference(*pair) for pair in pairs], options))
    slope = heterogeneity(sample, ite)
    one_sided = InferenceOptions(alternative="greater")
    return Tests(
        table[[*_LEADING, *tests.columns.drop(["note", *RESPONSE]), *_TRAILING]],
        contrasts,
        _tree_comparison(trained, selection, rows, sample, plan),
        {
            "slope": slope.value,
            "std_error": slope.std_error,
            "p_value": float(tested([slope], one_sided, 0.0)["p_value"][0]),
            "note": "; ".join(slope.remarks),
        },
    )


def overall_effect(sample: Sample, options: InferenceOptions) -> dict[str, Any]:
    """The ATE on all rows. Nothing was chosen to get it, so it needs no split."""
    found = Groups(sample, np.empty((0, len(sample)), dtype=bool), options).effect(-1)
    figures = {name: float(v[0]) for name, v in tested([found], options, options.threshold).items()}
    return figures | {"note": "; ".join(found.remarks)}


def differences(estimates: list[Estimate], options: InferenceOptions) -> pd.DataFrame:
    """Two-sided, unadjusted tests that each difference is zero."""
    columns = tested(estimates, InferenceOptions(level=options.level), 0.0)
    return pd.DataFrame(columns).rename(columns={"estimate": "difference"})


def warn_of_notes(names: list[str], notes: pd.Series) -> None:
    """One warning for each kind of note, naming the groups that have it."""
    named: dict[str, list[str]] = {}
    for name, note in zip(names, notes, strict=True):
        for part in filter(None, note.split("; ")):
            named.setdefault(part, []).append(name)
    for part, groups in named.items():
        warn(f"In the test of {', '.join(groups)}: {part}.")


def _tree_comparison(
    trained: Trained, selection: Selection, rows: Rows, sample: Sample, plan: Plan
) -> pd.DataFrame:
    """Each tree beside our best rule set of no less support. Tests here are not adjusted."""
    options, sign, count = plan.inference, plan.search.sign, len(selection.trees)
    trees, ours = [tree for tree, _ in selection.trees], [ours for _, ours in selection.trees]
    masks = rows.masks([tree.rule_set for tree in trees] + ours)
    groups = Groups(sample, masks, options)
    shares = np.array([share_and_mean(m, sample.outcome, sample.row_weights)[0] for m in masks])
    inside = tested([groups.effect(i) for i in range(2 * count)], options, options.threshold)
    figures = {
        name: inside[name] for name in ("estimate", "std_error", "conf_low", "conf_high", "p_value")
    }
    # Treating a group gains its effect over treating no one, and spares everyone else theirs.
    for name, first, side in (("vs_none", 0, sign), ("vs_all", 2 * count, -sign)):
        gains = [groups.gain(first + i, options.threshold) for i in range(2 * count)]
        gain, error = np.reshape(gains, (-1, 2)).T
        figures |= {f"gain_{name}": side * gain + 0.0, f"gain_{name}_std_error": error}
    figures = {"test_share": shares} | figures

    weights, ite = trained.study.sample.row_weights, trained.ites.training
    training = [share_and_mean(mask, ite, weights) for mask in trained.rows.masks(ours)]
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
    gaps = differences([groups.difference(count + i, i) for i in range(count)], options)
    lead = np.nan_to_num(sign * gaps.difference.to_numpy())
    return table.assign(
        difference=gaps.difference,
        difference_std_error=gaps.std_error,
        difference_p_value=gaps.p_value,
        ahead=pd.Series(np.select([lead > 0, lead < 0], ["rule_set", "tree"], ""), dtype=str),
    )
