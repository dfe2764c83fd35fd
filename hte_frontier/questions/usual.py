"""The tests of groups that were chosen on other rows, with the questions that always follow."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..designs.protocol import Effects
from .attrition import attrition
from .base import GroupSet, Question, warn_of_notes
from .costs import costs
from .scale import scale
from .takeup import Takeup


def tests_with_answers(
    groups: GroupSet, first_stage: Effects | None, silent: Any = False
) -> pd.DataFrame:
    """A row for each group. Notes on its test become warnings, unless `silent` marks the group."""
    table = attrition(groups).added_to(groups.tests)
    warn_of_notes(groups.names, np.where(silent, "", table.note).tolist())
    table = scale(groups).only([]).added_to(table)
    further: list[Question] = [] if first_stage is None else [Takeup(first_stage)]
    for question in further + [costs] * (groups.study.cost is not None):
        table = question(groups).added_to(table)
    return table
