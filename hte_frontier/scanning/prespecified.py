"""Groups that were named beforehand, on all rows, each against the rest.

Nothing was searched to find them, so they pay only for each other. They take the user's estimator
and not the scan's, so that their figures are those of the usual interacted regression.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from ..base.matrices import Matrix
from ..estimands.effects import Effects
from ..questions.attrition import attrition
from ..questions.balance import Balance
from ..questions.base import GroupSet, warn_of_notes
from ..questions.rest import FIGURES, FLOORED, TESTS, beside_the_rest, family_tests
from ..questions.scale import scale
from ..questions.takeup import Takeup


def prespecified_table(
    groups: GroupSet, features: Matrix, first_stage: Effects | None = None
) -> pd.DataFrame:
    """prespecified.csv."""
    names, options = groups.names, groups.options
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
