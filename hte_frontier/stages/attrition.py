"""Who has an outcome, by arm, within each tested group, and how far that could move its effect."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from ..base.options import InferenceOptions
from ..errors import InputError, recording, warn
from ..inference import bounds as lee
from ..inference.estimators import estimate
from ..rules import RuleSet
from ..study.sample import Sample
from ..study.sides import Sides
from ..study.study import Response

COLUMNS = ["response_treated", "response_control"]
NOTE = "the response rate differs between the arms, so attrition may bias the effect"
_NOTED = 0.01  # the p-value; a table has a dozen groups


def with_response(
    table: pd.DataFrame,
    rule_sets: Sequence[RuleSet],
    response: Response | None,
    options: InferenceOptions,
    sides: Sides | None = None,
) -> pd.DataFrame:
    """The groups' tests with their response rates, and a note where those differ.

    Where outcomes are missing they also get Lee's bounds, on the held-out side if there is one.
    """
    bounds, lacking = {}, ""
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
        figures, lacking = _bounds(response, masks, options, sides)
        bounds = dict(zip(lee.COLUMNS, figures.T, strict=True))
    notes = with_notes(table.note, *([own * bool(d) for d in differs] for own in (NOTE, lacking)))
    return table.assign(note=notes, **dict(zip(COLUMNS, rates.T, strict=True)), **bounds)


def with_notes(*columns: Iterable[str]) -> list[str]:
    """Several notes for each row, as one."""
    return ["; ".join(filter(None, notes)) for notes in zip(*columns, strict=True)]


def _bounds(
    response: Response, masks: np.ndarray, options: InferenceOptions, sides: Sides | None
) -> tuple[np.ndarray, str]:
    """(groups, 4), and why they are empty if they are."""
    whole, empty = response.whole, np.full((len(masks), len(lee.COLUMNS)), np.nan)
    if options.estimator == "aipw":
        return empty, 'Lee\'s bounds need random assignment, not estimator="aipw"'
    if isinstance(whole, str):
        return empty, f"Lee's bounds need the design of the rows that were lost ({whole})"
    if sides is not None:
        held = np.flatnonzero(~sides.in_training(response.rows))
        whole, masks = whole.take(held), masks[:, held]
    return np.reshape([lee.lee_bounds(whole, m, options.level) for m in masks], empty.shape), ""


def _compared(sample: Sample, mask: np.ndarray) -> tuple[list[float], bool]:
    arms = (sample.outcome[mask & arm] for arm in (sample.treated, ~sample.treated))
    rates = [arm.mean() if len(arm) else np.nan for arm in arms]
    gap = estimate(sample, mask)
    return rates, bool(abs(rates[0] - rates[1]) == 1 or 2 * min(gap.law.tail(gap.value)) < _NOTED)
