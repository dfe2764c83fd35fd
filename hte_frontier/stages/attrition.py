"""Who has an outcome, by arm, within each tested group."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ..errors import InputError, recording, warn
from ..inference.estimators import estimate
from ..rules import RuleSet
from ..study.sample import Sample
from ..study.study import Response

COLUMNS = ["response_treated", "response_control"]
NOTE = "the response rate differs between the arms, so attrition may bias the effect"
_NOTED = 0.01  # the p-value; a table has a dozen groups


def with_response(
    table: pd.DataFrame, rule_sets: Sequence[RuleSet], response: Response | None
) -> pd.DataFrame:
    """The groups' tests with their response rates, and a note where those differ."""
    rates, differs = np.ones((len(table), 2)), np.zeros(len(table), dtype=bool)
    rates[table.test_support == 0] = np.nan
    if response is not None:
        try:
            with recording(muted=True):  # of levels that only rows without an outcome have
                masks = response.raw_masks(rule_sets)
        except InputError as error:
            warn(f"Response rates are left empty. In rows that have no outcome: {error}")
            masks = np.zeros((len(table), len(response.sample)), dtype=bool)
        for index, mask in enumerate(masks):
            rates[index], differs[index] = _compared(response.sample, mask)
    notes = [
        "; ".join(filter(None, [note, NOTE * bool(flagged)]))
        for note, flagged in zip(table.note, differs, strict=True)
    ]
    return table.assign(note=notes, **dict(zip(COLUMNS, rates.T, strict=True)))


def _compared(sample: Sample, mask: np.ndarray) -> tuple[list[float], bool]:
    arms = (sample.outcome[mask & arm] for arm in (sample.treated, ~sample.treated))
    rates = [arm.mean() if len(arm) else np.nan for arm in arms]
    gap = estimate(sample, mask)
    return rates, bool(abs(rates[0] - rates[1]) == 1 or 2 * min(gap.law.tail(gap.value)) < _NOTED)
