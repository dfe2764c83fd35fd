"""The held-out gain from targeting by rule sets, by trees, by the forest and at random."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from ..base.options import FEWEST_SHOWN, InferenceOptions, Plan
from ..base.workers import Workers
from ..designs.protocol import ValuesPolicies
from ..inference.estimate import Estimate
from ..inference.targeting import Targeting
from ..inference.testing import tested
from ..rules import RuleSet
from ..rules.model import EVERYONE
from .held_out import HeldOut
from .selection import Selection
from .training import Trained

BUDGETS = np.arange(1, 21) / 20  # steps of 5%: enough for a curve, and each costs an estimate
_AT_RANDOM = (0.25, 0.5, 0.75, 1.0)  # few, since that curve is a straight line


def gain_curves(trained: Trained, selection: Selection, held: HeldOut, plan: Plan) -> pd.DataFrame:
    """A row for each point of each curve. Gains are positive where the effect is as sought.

    A policy's gain is the mean over rows of its chance of treating x (doubly robust score -
    threshold), as in Athey and Wager (2021).
    """
    sign = plan.search.sign
    options = InferenceOptions(level=plan.inference.level)
    assert isinstance(trained.estimand, ValuesPolicies)
    scores = trained.estimand.net_gains(
        held.study.covariates, held.effects, plan.inference.threshold
    )
    targeting = Targeting(held.effects.sample, sign * scores, held.study.cost)

    def curve(
        name: str,
        policies: list[np.ndarray],
        area: Estimate,
        rule_sets: list[RuleSet] | None = None,
    ) -> pd.DataFrame:
        gains = tested(
            list(map(targeting.gain, policies)), options, 0.0, np.ones(len(policies), bool)
        )
        vs_random = [
            (difference.value, difference.std_error)
            for difference in map(targeting.over_random, policies)
        ]
        table = pd.DataFrame(
            {
                "policy": name,
                "rule_set": list(map(str, rule_sets)) if rule_sets else "",
                "spend": list(map(targeting.spend, policies)),
                "gain": gains["estimate"],
                **{key: gains[key] for key in ("std_error", "band_low", "band_high")},
            }
        )
        table[["vs_random", "vs_random_std_error"]] = vs_random
        table = table.assign(area=area.value, area_std_error=area.std_error)
        is_shown = [not 0 < np.count_nonzero(policy) < FEWEST_SHOWN for policy in policies]
        return table[is_shown].sort_values("spend", kind="stable")

    def of_rules(name: str, rule_sets: list[RuleSet]) -> Callable[[], pd.DataFrame]:
        rule_sets = list(dict.fromkeys([*(group for group in rule_sets if group.rules), EVERYONE]))
        masks = list(held.rows.masks(rule_sets))
        return lambda: curve(name, masks, targeting.area(masks), rule_sets)

    trees: dict[int, list[RuleSet]] = {}
    for tree, _ in selection.trees:
        trees.setdefault(tree.depth, []).append(tree.rule_set)
    chance = [np.full(len(scores), budget) for budget in _AT_RANDOM]
    along = trained.evidence.along(trained.frontier, trained.relevant(), list(BUDGETS[:-1]))
    tasks = [
        of_rules("rule_sets", along),
        *(of_rules(f"trees_{depth}", at_depth) for depth, at_depth in trees.items()),
        lambda: curve("forest", *targeting.ranked(sign * held.ite, BUDGETS)),
        lambda: curve("random", chance, targeting.area(chance)),
    ]
    with Workers(plan.search.n_jobs) as workers:
        curves = workers.map(lambda task: task(), tasks)
    return pd.concat(curves, ignore_index=True).astype({"policy": str, "rule_set": str})
