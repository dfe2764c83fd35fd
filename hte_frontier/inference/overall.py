"""Everyone's effect, with its test."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..base.options import InferenceOptions
from .compliers import COLUMNS as COMPLIERS
from .compliers import complier_row
from .contrasts import Estimator, Groups, tested


def overall_effect(
    effects: Estimator, options: InferenceOptions, takeup: Estimator | None = None
) -> dict[str, Any]:
    """The ATE on all rows. Nothing was chosen to get it, so it needs no split."""
    no_groups = np.empty((0, len(effects.sample)), dtype=bool)
    found = Groups(effects, no_groups, options).effect(-1)
    figures = {name: float(v[0]) for name, v in tested([found], options, options.threshold).items()}
    if takeup is not None:
        first = Groups(takeup, no_groups, options).effect(-1)
        assigned = found
        if (on_outcome := effects.of_assignment()) is not effects:
            assigned = Groups(on_outcome, no_groups, options).effect(-1)
        values, note = complier_row(assigned, first, options.level)
        figures |= dict(zip(COMPLIERS, map(float, values), strict=False))
        return figures | {"note": "; ".join(found.remarks), "late_note": note}
    return figures | {"note": "; ".join(found.remarks)}
