"""A spell's time, and whether it ended."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from ...errors import InputError
from ...study.further_roles import read_indicator, refuse_negative
from ...study.roles import RoleReader, Roles
from ...study.sample import Details


@dataclass(frozen=True)
class FollowUp(Details):
    """`event` marks the times that are not censored. Means are taken up to the `horizon`."""

    event: np.ndarray
    horizon: float


def read_follow_up(
    reader: RoleReader, table: pd.DataFrame, roles: Roles, time: np.ndarray
) -> FollowUp:
    refuse_negative(time, reader.rows, f"The time {roles.outcome!r}", "Count from assignment.")
    remedies = (
        "Fill it in (a spell that had not ended has 0), or drop those rows.",
        "It is 1 where the spell ended, and 0 where it is censored.",
    )
    event = read_indicator(reader, table, roles.event, "event", remedies) == 1
    if not (event & (time < roles.horizon)).any():
        raise InputError(
            f"No spell ends before the horizon of {roles.horizon:g}, so there is no effect to "
            "find. Check that event is 1 where a spell ended, and the horizon's unit of time."
        )
    return FollowUp(event, float(roles.horizon))
