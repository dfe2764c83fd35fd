"""What a study of durations may be asked, and how it is read and estimated."""

from __future__ import annotations

from dataclasses import replace

import pandas as pd

from ...base.validation import number
from ...errors import InputError
from ...study.roles import RoleReader, Roles, refuse_roles
from ...study.sample import Sample
from ...study.study import Study
from ..protocol import Design, Estimand
from ..trial.design import TrialDesign
from ..trial.reader import read_trial
from .estimator import Duration
from .reader import FollowUp, read_follow_up


class DurationDesign(Design):
    details = FollowUp

    def serves(self, roles: Roles) -> bool:
        return roles.event is not None or roles.horizon is not None

    def check_roles(self, roles: Roles) -> None:
        TrialDesign().check_roles(roles)
        if roles.event is None or roles.horizon is None:
            raise InputError(
                "event (1 where the spell ended, and 0 where it is censored) and horizon (the time "
                "up to which means are taken) go together. Give both, and choose the horizon "
                "beforehand."
            )
        number("horizon", roles.horizon, 0, strict=True)
        reasons = {
            "scores": "they must allow for censoring already",
            "other_outcomes": "they have no event column",
        }
        refuse_roles(roles, "event", reasons)

    def read(self, table: pd.DataFrame, roles: Roles) -> Study:
        study = read_trial(table, roles)
        reader = RoleReader(table, study.rows)
        follow_up = read_follow_up(reader, table, roles, study.sample.outcome)
        return replace(study, sample=replace(study.sample, details=follow_up))

    def estimand(self, name: str, sample: Sample) -> type[Estimand]:
        return Duration
