"""Checks that the covariates and the costs fit the design as declared."""

from __future__ import annotations

import numpy as np

from ..cate.features import Encoder
from ..errors import recording, warn
from ..inference.diagnostics import check_randomization, imbalance_p_value
from ..study.leaks import check_leaks
from ..study.study import Study

_BALANCE_CELLS = 5e6  # enough to see an imbalance
_COST_P = 0.001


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


def check_cost(study: Study, estimator: str) -> None:
    """A cost that is known before random assignment cannot differ between the arms."""
    if study.cost is None or estimator == "aipw" or not np.ptp(study.cost):
        return
    if (p_value := imbalance_p_value(study.sample, np.log(study.cost)[:, None])) < _COST_P:
        warn(
            f"The cost differs between the arms (two-sided p = {p_value:.1g} against no "
            "difference). It must be what treating a row would cost, as known before assignment, "
            "and not what was spent."
        )
