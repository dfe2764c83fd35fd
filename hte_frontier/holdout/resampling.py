"""Would other rows have given the same answer? Stability, and repeated splits."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..base.options import Plan
from ..errors import recording
from ..inference.contrasts import Groups
from ..rules import RuleSet
from ..rules.matching import Rows
from ..study.split import check_split, rows_to_test
from ..study.study import Study
from .dispatch import run_refits
from .record import RepeatedSplits, Stability
from .selection import select
from .training import Trained, train


def _seeds(plan: Plan, stream: int, count: int) -> list[int]:
    return (
        np.random.default_rng([plan.search.seed, stream]).integers(2**31 - 2, size=count).tolist()
    )


def _for_refit(plan: Plan, seed: int) -> Plan:
    """No refit has a use for the trees."""
    return replace(plan, analysis=replace(plan.analysis, tree_depths=())).reseeded(seed)


def _on_half(study: Study, plan: Plan, task: tuple[int, int, float]) -> RuleSet:
    seed, side, share = task
    half = study.sample.draw(0.5, np.random.default_rng([seed, 0])) == side
    nobody = study.covariates.take(slice(0))
    refit = train(study.take(np.flatnonzero(half)), nobody, _for_refit(plan, seed + side))
    return refit.evidence.near(refit.frontier, share)


def stability(trained: Trained, selected: RuleSet, plan: Plan) -> tuple[Stability, np.ndarray]:
    """Refit on both halves of random divisions of the training rows; also inclusion rates.

    Overlap is measured between the two halves of a division. They share no row, so they agree
    beyond chance only on what is real; bootstrap samples would share their noise as well.

    For groups A and B, the Jaccard overlap is P(A and B) / P(A or B).
    """
    study, count = trained.study, plan.analysis.stability
    weights = study.sample.row_weights / study.sample.row_weights.sum()
    # Refits choosing all rows or nearly would agree by default, so the size is held off the ends.
    size = np.average(selected.covers(trained.rows), weights=study.spending)
    share = float(np.clip(size, 0.02, 0.8))
    tasks = [(seed, side, share) for seed in _seeds(plan, 5, count // 2) for side in (0, 1)]
    refits = run_refits("Checking stability", _on_half, study, plan, tasks)
    with recording(muted=True):
        masks = Rows(study.covariates).masks(refits)
    one, other = masks[::2] @ weights, masks[1::2] @ weights
    both, by_chance = (masks[::2] & masks[1::2]) @ weights, one * other
    pairs = pd.DataFrame(
        {
            "overlap": both / (one + other - both),
            "chance": by_chance / (one + other - by_chance),
            "kappa": list(map(_kappa, both, one, other)),
        }
    )

    def rates(name: str, items_of: Callable[[RuleSet], list[str]]) -> pd.DataFrame:
        seen = Counter(item for refit in refits for item in dict.fromkeys(items_of(refit)))
        seen.update(dict.fromkeys(items_of(selected), 0))
        rows = [
            (item, occurrences / count, item in items_of(selected))
            for item, occurrences in seen.most_common()
        ]
        return pd.DataFrame(rows, columns=[name, "rate", "in_selected"])

    variables = rates("variable", lambda rule_set: list(rule_set.columns))
    conditions = rates(
        "condition", lambda found: [str(c) for r in found.rules for c in r.conditions]
    )
    return Stability(share, pairs, variables, conditions), masks.mean(axis=0)


def _kappa(both: float, one: float, other: float) -> float:
    """Cohen's (1960), from the shares in both groups and in each. It is 0 where chance alone would
    make them agree on every row."""
    from statsmodels.stats.inter_rater import cohens_kappa

    if (one + other) / 2 - one * other <= 1e-12:
        return 0.0
    table = [[both, one - both], [other - both, 1 - one - other + both]]
    return float(cohens_kappa(np.array(table), return_results=False))


def repeated_splits(study: Study, plan: Plan) -> RepeatedSplits:
    """The whole analysis on new splits, its selected rule set's tests joined by their medians.

    Twice the median p-value is a valid p-value whatever the dependence between splits, and the
    median bounds of intervals at half the error rate form a valid interval (Chernozhukov, Demirer,
    Duflo and Fernández-Val 2018).
    """
    seeds = _seeds(plan, 6, plan.analysis.repeats)
    records = run_refits("Repeating the split", _on_new_split, study, plan, seeds)
    splits = pd.DataFrame(records).astype(dict.fromkeys(_KEPT, float))
    rows = [_joined(splits, "estimate", ""), _joined(splits, "vs_ate", "vs_ate_")]
    return RepeatedSplits(pd.DataFrame(rows), splits)


def _on_new_split(study: Study, plan: Plan, seed: int) -> dict[str, Any]:
    plan = _for_refit(plan, seed)
    held = study.sample.held_out(plan.analysis.test_size, seed)
    check_split(study.sample, ~held)
    held_out = study.take(np.flatnonzero(rows_to_test(study.sample, ~held)))
    trained = train(study.take(np.flatnonzero(~held)), held_out.covariates.take(slice(0)), plan)
    chosen = select(trained, len(held_out), plan).selected
    effects = trained.estimand.apply(held_out.covariates, held_out.sample)
    strict = replace(plan.inference, level=(1 + plan.inference.level) / 2)
    tests = Groups(effects, chosen.covers(held_out.covariates)[None], strict).table().iloc[0]
    return {"rule_set": str(chosen), **tests[_KEPT]}


_KEPT = ["test_share", "estimate", "std_error", "conf_low", "conf_high", "p_value", "vs_ate"]
_KEPT += [f"vs_ate_{name}" for name in _KEPT[2:6]]


def _joined(splits: pd.DataFrame, value: str, prefix: str) -> dict[str, str | float]:
    """A split with no test counts against a finding: p = 1, and an endless interval."""

    def median(column: str, unknown: float, method: str) -> float:
        found = np.quantile(splits[prefix + column].fillna(unknown), 0.5, method=method)  # type: ignore[call-overload]
        return float(found) if np.isfinite(found) else np.nan

    return {
        "quantity": "vs_ate" if prefix else "effect",
        "estimate": float(splits[value].dropna().median()),
        "conf_low": median("conf_low", -np.inf, "lower"),
        "conf_high": median("conf_high", np.inf, "higher"),
        "p_value": min(2 * median("p_value", 1.0, "higher"), 1.0),
    }
