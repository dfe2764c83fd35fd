"""Groups that were named beforehand, on all rows, each against the rest.

Nothing was searched to find them, so they pay only for each other. They take the user's estimator
and not the scan's, so that their figures are those of the usual interacted regression.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from ..base.matrices import Matrix
from ..base.options import InferenceOptions
from ..designs.protocol import Effects
from ..designs.registry import type_of
from ..errors import about
from ..inference.testing import on_shared_units
from ..questions.attrition import attrition
from ..questions.balance import Balance
from ..questions.base import GroupSet, warn_of_notes
from ..questions.rest import FIGURES, FLOORED, TESTS, beside_the_rest, family_tests
from ..questions.scale import scale
from ..questions.takeup import Takeup
from ..rules import RuleSet
from ..rules.model import EVERYONE
from ..study.split import TableLabels
from ..study.study import Study


def prespecified_table(
    groups: GroupSet, features: Matrix, first_stage: Effects | None = None
) -> pd.DataFrame:
    """prespecified.csv."""
    names = groups.names
    options = groups.options
    answer, differences = beside_the_rest(groups)
    table = answer.added_to(pd.DataFrame({"rule_set": pd.Series(names, dtype=str)}))
    table = attrition(groups).added_to(table.join(family_tests(differences, options.level)))
    warn_of_notes(names, table.note.str.replace(FLOORED, "", regex=False))
    differing = np.flatnonzero(table.p_adjusted < 1 - options.level).tolist()
    critical = float(special.ndtri((1 + options.level) / 2))
    groups = replace(groups, searched=dict.fromkeys(differing, critical))
    table = Balance(features, of_every_group=True)(groups).added_to(table)
    table = scale(groups).only([]).added_to(table)
    if first_stage is not None:
        table = Takeup(first_stage)(groups).added_to(table)
    return in_order(table, ["rule_set"])


def in_order(table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
    """The groups' names, their figures and tests, what else was asked, and the note."""
    first = [*names, *FIGURES, *TESTS]
    return table[[*first, *(name for name in table if name not in [*first, "note"]), "note"]]


def outcomes_table(
    studies: Mapping[str, Study],
    labels: TableLabels,
    prespecified: Sequence[RuleSet],
    finding: RuleSet | None,
    options: InferenceOptions,
) -> pd.DataFrame:
    """A row for each outcome and group, and for everyone.

    The prespecified groups are one family over all these outcomes, and the finding is another. The
    finding was chosen on the main outcome, and nothing here allows for that.
    """
    found = [] if finding is None else [finding]
    rule_sets = [*prespecified, *found, EVERYONE]
    kinds = ["prespecified"] * len(prespecified) + ["finding"] * len(found) + ["everyone"]
    names = [str(rule_set) for rule_set in rule_sets]
    tables = []
    differences = []
    units = []
    for outcome, study in studies.items():
        with about(f"For the outcome {outcome!r}"):
            kind = type_of(options.estimand, study.sample)
            effects = kind(study.covariates, study.sample, options.estimator).effects
            masks = study.raw_masks(rule_sets)
            groups = GroupSet(rule_sets, names, masks, study, effects, options, study.response)
            answer, against_rest = beside_the_rest(groups)
            table = pd.DataFrame({"outcome": outcome, "kind": kinds, "rule_set": names}, dtype=str)
            tables.append(attrition(groups).added_to(answer.added_to(table)))
        differences.append(against_rest)
        units.append(study.sample.of_units(labels.units(study.rows)))
    table = pd.concat(tables, ignore_index=True)
    aligned = on_shared_units(differences, units)
    tests = [
        family_tests([aligned[index] for index in rows.index], options.level).set_index(rows.index)
        for _, rows in table.groupby("kind")
    ]
    table[TESTS] = pd.concat(tests)
    return in_order(table, ["outcome", "kind", "rule_set"])
