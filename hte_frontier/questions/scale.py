"""Does a group's effect differ only because its outcome without treatment does?"""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..designs.protocol import HasRatioScale
from ..inference.scale import Scale
from .groups import Answer, GroupSet

NOTE = "one ratio for everyone could explain its difference from the rest"


def scale(groups: GroupSet) -> Answer:
    """A group that differs significantly gets a note if one ratio explains the difference, and the
    first such group a warning.

    The details are its effect and the rest's as a `ratio` and a `rest_ratio`, with `of_zeros` if
    they are for the chance of a 0.
    """
    notes = [""] * len(groups)
    warnings: list[str] = []
    no_columns = pd.DataFrame(index=range(len(groups)))
    details = no_columns.assign(ratio=np.nan, rest_ratio=np.nan, of_zeros=False)
    if isinstance(groups.effects, HasRatioScale):
        for index, critical in groups.significant().items():
            effects = groups.estimates.group_and_rest(index)
            found = groups.effects.on_ratio_scale(groups.masks[index], effects, critical)
            if found is None:
                continue
            details.loc[index] = [*found.ratios, found.of_zeros]
            if found.one_ratio_explains:
                notes[index] = NOTE
                warnings.append(_warning(found, groups.names[index], groups.study.outcome_label))
    return Answer(no_columns, notes, warnings=warnings[:1], details=details)


def _warning(found: Scale, name: str, outcome: str) -> str:
    inside, outside = found.control_means
    ratios = " and ".join(f"{ratio:.3g}" for ratio in found.ratios)
    what = "the chance of a 0" if found.of_zeros else "it"
    on_what = " on 1 less the outcome" if found.of_zeros else ""
    return (
        f"One ratio for everyone could explain why the effect differs in {name}. The control "
        f"mean of {outcome!r} is {inside:.3g} there and {outside:.3g} in the rest, and "
        f"treatment multiplies {what} by {ratios}, which could differ by chance. Report the result "
        "as a difference in absolute effects, beside the control means, and not as a stronger "
        f'relative response. To test the relative response, use estimand="ratio"{on_what}.'
    )
