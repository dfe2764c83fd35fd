"""Checks that the covariates fit the design as declared."""

from __future__ import annotations

import numpy as np

from ..cate.features import Encoder
from ..errors import recording
from ..inference.diagnostics import check_randomization
from ..study.leaks import check_leaks
from ..study.study import Study

_BALANCE_CELLS = 5e6  # enough to see an imbalance


def check_covariates(study: Study, learned_from: Study, estimator: str) -> None:
    """Only the outcomes of `learned_from` are read."""
    check_leaks(learned_from.covariates, learned_from.sample)
    if estimator != "aipw":
        cells = len(study) * len(study.covariates.cells)
        rows = np.arange(0, len(study), int(cells / _BALANCE_CELLS) + 1)
        covariates = study.covariates.take(rows)
        with recording(muted=True):  # the models' own encoder says the same
            features = Encoder(covariates).complete(covariates)
        check_randomization(study.sample.take(rows), features)
