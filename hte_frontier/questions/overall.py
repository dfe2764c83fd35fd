"""Everyone's effect, with its test."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..base.options import InferenceOptions
from ..designs.protocol import Effects
from ..inference.compliers import COLUMNS as COMPLIERS
from ..inference.compliers import complier_row
from ..inference.groups import Groups
from ..inference.testing import tested


def overall_effect(
    effects: Effects, options: InferenceOptions, takeup: Effects | None = None
) -> dict[str, Any]:
    """The ATE on all rows. Nothing was chosen to get it, so it needs no split."""
    no_groups = np.empty((0, len(effects.sample)), dtype=bool)
    found = Groups(effects, no_groups, options).effect(-1)
    figures = {name: float(v[0]) for name, v in tested([found], options, options.threshold).items()}
    if takeup is not None:
        first = Groups(takeup, no_groups, options).effect(-1)
        assigned = found
        on_outcome = effects.in_outcome_units(0.0)[0]
        if (on_outcome) is not effects:
            assigned = Groups(on_outcome, no_groups, options).effect(-1)
        values, note = complier_row(assigned, first, options.level)
        figures |= dict(zip(COMPLIERS, map(float, values), strict=False))
        return figures | {"note": "; ".join(found.remarks), "late_note": note}
    return figures | {"note": "; ".join(found.remarks)}


def untestable(effects: Effects, overall: dict[str, Any]) -> str:
    """Why the scan has no valid test, if it has none, given the test of everyone's effect."""
    if not np.isfinite(overall["std_error"]):
        return str(overall["note"])
    return effects.untestable()
