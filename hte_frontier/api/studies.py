"""A study that a search can be run on."""

from __future__ import annotations

from typing import Any

from ..base import progress
from ..designs.registry import build_study
from ..errors import InputError
from ..study.checks.allocation import check_allocation
from ..study.checks.dummies import check_dummies
from ..study.roles import Roles
from ..study.study import Study


def study_of(data: Any, roles: Roles) -> Study:
    study = build_study(data, roles)
    check_named(study)
    progress.show_readings(study.readings)
    check_allocation(study, roles)
    check_dummies(study.covariates)
    return study


def check_named(study: Study) -> None:
    if not study.covariates.cells:
        raise InputError("Name the covariates: columns measured before assignment.")
