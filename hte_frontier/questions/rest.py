"""A group beside the rest: both effects, their difference, and the arms' sizes and means."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..base.frames import typed_frame
from ..base.options import InferenceOptions
from ..designs.protocol import Effects
from ..inference.estimate import Estimate
from ..inference.groups import Groups
from ..inference.testing import tested
from .base import Answer, GroupSet

FIGURES = [
    *("share", "estimate", "std_error", "rest", "rest_std_error", "vs_rest", "vs_rest_std_error"),
    *("control_mean", "rest_control_mean"),
]
SIZES = ["n_treated", "n_control", "rest_n_treated", "rest_n_control"]
TESTS = ["p_value", "p_adjusted", "vs_rest_band_low", "vs_rest_band_high"]
FLOORED = "few rows or a skewed outcome, so the test uses a larger variance than the one shown"


def side_by_side(
    effects: Effects, estimates: Groups, index: int, mask: np.ndarray
) -> tuple[dict[str, Any], Estimate]:
    """One group's `FIGURES` and `SIZES`, and its effect less the rest's.

    The standard errors are the formulas', as an interacted regression gives them. The difference
    that is returned has any floor under its variance, and is the one to test.
    """
    rest = index + len(estimates)
    inside = estimates.effect(index)
    outside = estimates.effect(rest)
    difference = estimates.difference(index, rest)
    formula = np.nan if difference.influence is None else np.linalg.norm(difference.influence)
    figures = (
        float(np.average(mask, weights=effects.sample.row_weights)),
        *(inside.value, inside.std_error, outside.value, outside.std_error),
        *(difference.value, float(formula)),
        # A mean with no effect beside it may be that of one row, or of one person's rows.
        effects.control_mean(mask) if np.isfinite(inside.value) else np.nan,
        effects.control_mean(~mask) if np.isfinite(outside.value) else np.nan,
    )
    own, others = estimates.counts(mask), estimates.counts(~mask)
    sizes = own.treated, own.control, others.treated, others.control
    return dict(zip([*FIGURES, *SIZES], [*figures, *sizes], strict=True)), difference


def beside_the_rest(groups: GroupSet) -> tuple[Answer, list[Estimate]]:
    """`side_by_side` for each group, with the notes on its estimates."""
    pairs = [
        side_by_side(groups.effects, groups.estimates, index, mask)
        for index, mask in enumerate(groups.masks)
    ]
    notes = []
    for index, (row, difference) in enumerate(pairs):
        sides = groups.estimates.effect(index), groups.estimates.effect(index + len(groups))
        said = [*sides[0].notes, *(f"in the rest, {note}" for note in sides[1].notes)]
        said += [] if said else difference.notes
        said += [FLOORED] * (difference.std_error > 1.001 * row["vs_rest_std_error"])
        notes.append("; ".join(said))
    kinds: dict[str, type] = dict.fromkeys(FIGURES, float) | dict.fromkeys(SIZES, np.int64)
    table = typed_frame([row for row, _ in pairs], kinds)
    return Answer(table, notes), [difference for _, difference in pairs]


def family_tests(differences: list[Estimate], level: float) -> pd.DataFrame:
    """`TESTS`: two-sided, and adjusted over these differences alone by max-t (Westfall and Young
    1993). The draws are fixed, as the scan's are."""
    everyone = np.ones(len(differences), dtype=bool)
    found = tested(differences, InferenceOptions(level=level), 0.0, everyone)
    names = "p_value", "p_adjusted", "band_low", "band_high"
    return pd.DataFrame(dict(zip(TESTS, map(found.get, names), strict=True)), dtype=float)
