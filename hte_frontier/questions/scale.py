"""Does a group's effect differ only because its outcome without treatment does?"""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..designs.protocol import HasRatioScale
from ..errors import warn
from ..inference.scale import Scale
from .base import Answer, GroupSet

RATIO_COLUMNS = ["ratio", "rest_ratio"]
NOTE = "one ratio for everyone could explain its difference from the rest"


def scale(groups: GroupSet) -> Answer:
    """A group that differs significantly gets its effect and the rest's as ratios, with `of_zeros`
    if they are for the chance of a 0, and a note if one ratio explains the difference. The first
    with that note gets a warning."""
    notes = [""] * len(groups)
    table = pd.DataFrame(np.nan, range(len(groups)), RATIO_COLUMNS).assign(of_zeros=False)
    if not isinstance(groups.effects, HasRatioScale):
        return Answer(table, notes)
    for index, critical in groups.significant().items():
        effects = groups.estimates.group_and_rest(index)
        found = groups.effects.on_ratio_scale(groups.masks[index], effects, critical)
        if (found) is None:
            continue
        table.loc[index, [*RATIO_COLUMNS, "of_zeros"]] = [*found.ratios, found.of_zeros]
        if found.one_ratio_explains and not any(notes):
            _warn(found, groups.names[index], groups.study.outcome_label)
        notes[index] = NOTE * found.one_ratio_explains
    return Answer(table, notes)


def _warn(found: Scale, name: str, outcome: str) -> None:
    inside, outside = found.control_means
    ratios = (f"{ratio:.3g}" for ratio in found.ratios)
    what = "the chance of a 0" if found.of_zeros else "it"
    warn(
        f"One ratio for everyone could explain why the effect differs in {name}. The control "
        f"mean of {outcome!r} is {inside:.3g} there and {outside:.3g} in the rest, and "
        f"treatment multiplies {what} by {' and '.join(ratios)}, which could "
        "differ by chance. Report the result as a difference in absolute effects, "
        "beside the control means, and not as a stronger relative response. To test the relative "
        f'response, use estimand="ratio"{" on 1 less the outcome" * found.of_zeros}.'
    )
