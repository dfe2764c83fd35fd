"""A table whose effects were computed elsewhere."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..base import progress
from ..base.frames import as_frame, as_numbers, as_weights, find_column
from ..errors import InputError
from ..rules.cells import Columns
from .checks.dummies import check_dummies
from .covariates import read_covariates


@dataclass(frozen=True)
class SuppliedEffects:
    raw: pd.DataFrame
    covariates: Columns
    ite: np.ndarray
    weights: np.ndarray


def read_effects(X: Any, ite: Any, weights: Any, **declared: Any) -> SuppliedEffects:
    """The covariates, ITEs and weights of a call; a column named as either is no covariate."""
    frame = as_frame(X)
    if len(frame) < 2:
        raise InputError(f"The table has {len(frame)} rows; a search needs at least 2.")
    named = [find_column(frame, given) for given in (ite, weights) if isinstance(given, str)]
    effects = as_numbers(ite, frame, "ite")
    row_weights = as_weights(weights, frame)
    covariates = read_covariates(frame.drop(columns=named), **declared)
    progress.show_readings(covariates.readings)
    check_dummies(covariates.columns)
    return SuppliedEffects(frame, covariates.columns, effects, row_weights)
