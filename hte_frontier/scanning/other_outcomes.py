"""The finding and the prespecified groups on further outcomes, each on the rows that have it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import pandas as pd

from ..base.options import InferenceOptions
from ..errors import about
from ..estimands import type_of
from ..inference.families import on_shared_units
from ..questions.attrition import attrition
from ..questions.base import GroupSet
from ..questions.rest import TESTS, beside_the_rest, family_tests
from ..rules import RuleSet
from ..rules.model import EVERYONE
from ..study.study import Study
from ..study.table_split import TableLabels
from .prespecified import in_order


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
    tables, differences, units = [], [], []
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
    table, aligned = pd.concat(tables, ignore_index=True), on_shared_units(differences, units)
    tests = [
        family_tests([aligned[index] for index in rows.index], options.level).set_index(rows.index)
        for _, rows in table.groupby("kind")
    ]
    table[TESTS] = pd.concat(tests)
    return in_order(table, ["outcome", "kind", "rule_set"])
