"""What each group would cost to treat, and what it gains for that."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..errors import warn
from ..inference.targeting import gain_per_cost
from ..study.checks.balance import IMBALANCE_P, imbalance
from ..study.study import Study
from .groups import Answer, GroupSet


def costs(groups: GroupSet) -> Answer | None:
    """Each group's share of all spending, and its effect over its mean cost."""
    if groups.cost is None:
        return None
    sample = groups.study.sample
    spending = sample.row_weights * groups.cost
    ratios = [
        gain_per_cost(groups.estimates, sample, index, groups.cost) for index in range(len(groups))
    ]
    figures = {
        "test_cost_share": groups.masks @ spending / spending.sum(),
        "gain_per_cost": [ratio.value for ratio in ratios],
        "gain_per_cost_std_error": [ratio.std_error for ratio in ratios],
    }
    return Answer(pd.DataFrame(figures), [""] * len(groups))


def check_cost(study: Study, estimator: str) -> None:
    """A cost that is known before random assignment cannot differ between the arms."""
    observational = estimator == "aipw" or study.sample.scores is not None
    if study.cost is None or observational or not np.ptp(study.cost):
        return
    p_value = imbalance(study.sample, np.log(study.cost)[:, None]).p_value
    if p_value < IMBALANCE_P:
        warn(
            f"The cost differs between the arms (two-sided p = {p_value:.1g} against no "
            "difference). It must be what treating a row would cost, as known before assignment, "
            "and not what was spent."
        )
