"""How many in each group took the treatment up, and what it did for those who did."""

from __future__ import annotations

from dataclasses import dataclass

from ..estimands.effects import Effects
from ..inference.compliers import complier_table
from ..inference.contrasts import Groups
from .base import Answer, GroupSet


@dataclass(frozen=True)
class Takeup:
    """The first stage, and the effect on compliers (Imbens and Angrist 1994).

    `first_stage` has the same rows as the groups, with take-up as the outcome.
    """

    first_stage: Effects

    def __call__(self, groups: GroupSet) -> Answer:
        takeup = Groups(self.first_stage, groups.masks, groups.options)
        assigned = groups.estimates
        if (on_outcome := groups.effects.of_assignment()) is not groups.effects:
            assigned = Groups(on_outcome, groups.masks, groups.options)
        table = complier_table(assigned, takeup, groups.options.level)
        return Answer(table.drop(columns="note"), list(table.note))
