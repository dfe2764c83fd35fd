"""How many in each group took the treatment up, and what it did for those who did."""

from __future__ import annotations

from dataclasses import dataclass

from ..designs.protocol import Effects
from ..inference.compliers import complier_table
from ..inference.groups import Groups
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
        on_outcome = groups.effects.in_outcome_units(0.0)[0]
        if (on_outcome) is not groups.effects:
            assigned = Groups(on_outcome, groups.masks, groups.options)
        table = complier_table(assigned, takeup, groups.options.level)
        return Answer(table.drop(columns="note"), list(table.note))
