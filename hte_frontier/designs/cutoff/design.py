"""What a cutoff may be asked, and how it is read and estimated."""

from __future__ import annotations

import pandas as pd

from ...errors import InputError
from ...study.roles import Roles
from ...study.study import MainColumns
from ..declared import DeclaredDesign, Reading
from .declaration import Discontinuity
from .estimator import AtTheCutoff
from .local_fit import Positions
from .reader import read_cutoff


class CutoffDesign(DeclaredDesign):
    declaration = Discontinuity
    details = Positions
    called = "a cutoff"
    estimated_by = AtTheCutoff
    for_compliers = "For a fuzzy design, give who took part as treatment."

    def check_roles(self, roles: Roles) -> None:
        super().check_roles(roles)
        if roles.estimator == "aipw":
            raise InputError('estimator="aipw" cannot be used with a cutoff. Use "adjusted".')

    def read_rows(self, table: pd.DataFrame, roles: Roles, main: MainColumns) -> Reading:
        assert isinstance(roles.design, Discontinuity)
        return read_cutoff(table, roles, roles.design, main.outcome, main.arm)
