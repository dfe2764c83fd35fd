"""What a trial may be asked, and how it is read and estimated."""

from __future__ import annotations

import pandas as pd

from ...base.validation import one_of
from ...errors import InputError
from ...study.roles import Roles, refuse_roles, score_columns
from ...study.sample import Sample
from ...study.study import Study
from ..protocol import Design, Estimand
from .complier import Complier
from .difference import Difference
from .own_scores import OwnRatios, OwnScores
from .ratio import Ratio
from .reader import read_trial

# What `estimand=` may name.
ESTIMANDS: dict[str, type[Estimand]] = {
    "difference": Difference,
    "ratio": Ratio,
    "complier": Complier,
}
_PER_COST = {"cost": "a gain per unit of cost needs a difference in means"}


class TrialDesign(Design):
    details = type(None)

    def serves(self, roles: Roles) -> bool:
        return True

    def check_roles(self, roles: Roles) -> None:
        one_of("estimand", roles.estimand, ESTIMANDS)
        if roles.estimand in ("ratio", "complier"):
            reasons = {
                "event": "a duration's effect is the difference in restricted means",
                "scores": "they say what the effect is, and a ratio takes two columns of them",
            }
            refuse_roles(roles, f'estimand="{roles.estimand}"', reasons | _PER_COST)
        if roles.estimand == "ratio":
            reasons = {"takeup": "a ratio among compliers is not estimated"}
            refuse_roles(roles, 'estimand="ratio"', reasons)
        if roles.estimand == "complier" and roles.takeup is None:
            raise InputError('estimand="complier" needs takeup, the 0/1 column of who took part.')
        if roles.scores is not None:
            _check_scores(roles)

    def read(self, table: pd.DataFrame, roles: Roles) -> Study:
        return read_trial(table, roles)

    def estimand(self, name: str, sample: Sample) -> type[Estimand]:
        if sample.scores is None:
            return ESTIMANDS[name]
        return OwnScores if sample.denominators is None else OwnRatios


def _check_scores(roles: Roles) -> None:
    if roles.estimator == "adjusted":
        raise InputError('scores take the place of a model. Drop them or estimator="adjusted".')
    of_other_outcomes = ("takeup", "other_outcomes")
    refuse_roles(
        roles, "scores", dict.fromkeys(of_other_outcomes, "they are for one outcome alone")
    )
    if len(score_columns(roles.scores)) == 2:
        refuse_roles(roles, "two columns of scores", _PER_COST)
    if roles.treatment is None:
        of_arms = ("treated", "control", "strata", "propensity")
        reasons = dict.fromkeys(of_arms, "it describes the arms")
        refuse_roles(roles, "scores that lack treatment", reasons)
