"""The same groups on further outcomes, each with its own rows, as one family of tests."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ..base.frames import match_columns
from ..designs.registry import build_study, type_of
from ..errors import about
from ..inference.groups import Family, adjusted_together
from ..study.roles import Roles, main_columns
from ..study.split import TableSplit, check_split, rows_to_test
from ..study.study import Study
from .attrition import attrition
from .groups import Answer, GroupSet


def other_studies(study: Study, roles: Roles) -> dict[str, Study]:
    """For each further outcome, the study of the rows that have it."""
    table = study.table
    studies = {}
    taken = list(main_columns(table, roles).values())
    takeup = roles.takeup if type_of(roles.estimand, study.sample).reads_takeup else None
    bare = replace(roles, ite=None, train=None, takeup=takeup, cost=None, other_outcomes=None)
    covariates = None if roles.estimator == "difference" else list(study.readings.column)
    for name in match_columns(table, roles.other_outcomes, "other outcome", skip=taken):
        with about(f"For the outcome {name!r}"):
            studies[name] = build_study(table, replace(bare, outcome=name, covariates=covariates))
    return studies


class OtherOutcomes:
    """Read before the forest is fitted, so that a mistake in one costs no time.

    `studies` has each further outcome's study, and which of its rows are training rows.
    """

    def __init__(self, study: Study, roles: Roles, split: TableSplit, tested: np.ndarray) -> None:
        """`tested` marks the rows of `study` on which the groups will be tested."""
        self._split = split
        self._units = split.units(study.rows)[tested]
        self._main = main_columns(study.table, roles).get("outcome", "")
        self.studies: dict[str, tuple[Study, np.ndarray]] = {}
        for name, other in other_studies(study, roles).items():
            training = split.in_training(other.rows)
            with about(f"For the outcome {name!r}"):
                check_split(other.sample, training)
            self.studies[name] = other, training

    def __call__(self, groups: GroupSet) -> Answer:
        """A row for each `outcome` and `group`, which is its position. Tests are two-sided and
        against zero, whatever the main outcome's options say."""
        options = replace(groups.options, threshold=0.0, alternative="two-sided", bootstrap=0)
        main = replace(groups, options=options, family=np.zeros(len(groups), dtype=bool))
        parts = {self._main: (main, self._units)}
        for name in self.studies:
            with about(f"For the outcome {name!r}"):
                parts[name] = self._on_outcome(name, main)
        tables = []
        families = []
        everyone = np.ones(len(groups), dtype=bool)
        for name, (part, units) in parts.items():
            table = attrition(part).added_to(part.tests.drop(columns="test_mean_ite"))
            tables.append(table.assign(outcome=name, group=range(len(groups))))
            families.append(Family.of(part.estimates, part.study.sample, units, everyone))
        for table, adjusted in zip(tables, adjusted_together(families, options), strict=True):
            table[adjusted.columns] = adjusted
        table = pd.concat(tables, ignore_index=True)
        return Answer(table, list(table.note))

    def _on_outcome(self, name: str, groups: GroupSet) -> tuple[GroupSet, np.ndarray]:
        """The groups on one outcome's held-out rows, and each of those rows' unit."""
        study, training = self.studies[name]
        options = groups.options
        rows = np.flatnonzero(rows_to_test(study.sample, training))
        tested = study.take(rows)
        learned = study.take(np.flatnonzero(training))
        estimand = type_of(options.estimand, learned.sample)(
            learned.covariates, learned.sample, options.estimator, options.seed
        )
        effects = estimand.apply(tested.covariates, tested.sample)
        masks = tested.raw_masks(groups.rule_sets)
        moved = replace(groups, masks=masks, study=tested, effects=effects, response=study.response)
        return moved, self._split.units(study.rows)[rows]
