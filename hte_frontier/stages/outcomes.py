"""The tested groups on further outcomes, each with its own rows, as one family of tests."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ..base.frames import find_column, match_columns
from ..base.options import InferenceOptions, Plan
from ..cate.adjustment import Adjustment
from ..errors import about
from ..inference.contrasts import Groups
from ..inference.families import Family, adjusted_together
from ..study.roles import Roles
from ..study.sides import Sides
from ..study.split import check_split, rows_to_test
from ..study.study import Study, build_study
from .attrition import with_response
from .held_out import HeldOut
from .selection import Selection

_NAMED = ["id", "kind", "rule_set", "selected"]


class OtherOutcomes:
    """Read before the forest is fitted, so that a mistake in one costs no time."""

    def __init__(self, study: Study, roles: Roles, plan: Plan, sides: Sides) -> None:
        table, self._plan, self._sides = study.table, plan, sides
        taken = [find_column(table, name, "column") for name in (roles.outcome, roles.treatment)]
        self._main = taken[0], study
        self._studies: dict[str, tuple[Study, np.ndarray]] = {}
        modelled = plan.inference.estimator != "difference"
        bare = replace(roles, ite=None, train=None, takeup=None, cost=None, other_outcomes=None)
        bare = replace(bare, covariates=list(study.readings.column) if modelled else None)
        for name in match_columns(table, roles.other_outcomes, "other outcome", skip=taken):
            with about(f"For the outcome {name!r}"):
                own = build_study(table, replace(bare, outcome=name))
                check_split(own.sample, training := sides.in_training(own.rows))
            self._studies[name] = own, training

    def tests(self, selection: Selection, held: HeldOut) -> pd.DataFrame | None:
        """Two-sided and against zero, whatever the main outcome's options say."""
        if not self._studies:
            return None
        given, rule_sets = self._plan.inference, list(selection.rule_sets.values())
        options = InferenceOptions(given.estimator, level=given.level, seed=given.seed)
        parts = [(*self._main, held.sample, held.rows.masks(rule_sets), held.units)]
        for name, (study, training) in self._studies.items():
            with about(f"For the outcome {name!r}"):
                rows = np.flatnonzero(rows_to_test(study.sample, training))
                tested, learned = study.take(rows), study.take(np.flatnonzero(training))
                model = Adjustment(learned.covariates, learned.sample, given.estimator, given.seed)
                sample, masks = (
                    model.apply(tested.covariates, tested.sample),
                    tested.raw_masks(rule_sets),
                )
            parts.append((name, study, sample, masks, self._sides.units(study.rows)[rows]))
        tables, families, nobody = [], [], np.zeros(len(rule_sets), dtype=bool)
        for name, study, sample, masks, units in parts:
            groups = Groups(sample, masks, options)
            table = groups.table(family=nobody).drop(columns="test_mean_ite")
            table = with_response(table, rule_sets, study.response, options, self._sides)
            tables.append(selection.table[_NAMED].join(table))
            tables[-1].insert(0, "outcome", name)
            families.append(Family.of(groups, sample, units, ~nobody))
        for table, adjusted in zip(tables, adjusted_together(families, options), strict=True):
            table[adjusted.columns] = adjusted
        return pd.concat(tables, ignore_index=True)
