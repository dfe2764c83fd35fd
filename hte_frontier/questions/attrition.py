"""Who has an outcome, by arm, within each group, and how far that could move its effect."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..designs.protocol import Effects, HasBounds
from ..designs.trial.difference import Difference, MeanDifferences
from ..designs.trial.lee_bounds import COLUMNS as BOUNDS
from ..errors import InputError, recording, warn
from ..inference.groups import GroupEffects
from ..long.effects import SummedEffects
from ..study.study import Response
from .groups import Answer, GroupSet

COLUMNS = ["response_treated", "response_control"]
_REST_COLUMNS = [f"rest_{name}" for name in COLUMNS]
NOTE = "the response rate differs between the arms, so attrition may bias the effect"
REST_NOTE = "attrition differs between the arms in the rest, which may bias the comparison with it"
_NOTED = 0.01  # the p-value; a table has a dozen groups


def attrition(groups: GroupSet) -> Answer:
    """The shares of each group's arms that have an outcome and, where some lack one, Lee's (2009)
    bounds. Those are for the held-out side, if there is one. The details are the rest's shares.

    A group is compared with the rest, so uneven attrition on either side earns it a note.
    """
    on_rows = groups.on_rows
    masks = _among_assigned(on_rows)
    rates, notes = _rates(groups, masks if on_rows is groups else groups.masks)
    table = rates[COLUMNS]
    if groups.response is not None:
        bounds = _bounds(on_rows, groups.response, masks)
        if isinstance(bounds, str):
            notes = [f"{note}; {bounds}" if note == NOTE else note for note in notes]
            bounds = np.full((len(masks), len(BOUNDS)), np.nan)
        bounds[[on_rows.estimates.withholds(mask) for mask in on_rows.masks]] = np.nan
        table = table.join(pd.DataFrame(bounds, columns=BOUNDS))
    return Answer(table, notes, doubts_tests=True, details=rates[_REST_COLUMNS])


def _among_assigned(groups: GroupSet) -> np.ndarray:
    """(groups, assigned rows): the members, also those who lack an outcome."""
    if groups.response is None or not len(groups):
        return groups.masks
    try:
        with recording(muted=True):  # of levels that only rows without an outcome have
            return groups.response.raw_masks(groups.rule_sets)
    except InputError as error:
        warn(f"Response rates are left empty. In rows that have no outcome: {error}")
        return np.zeros((len(groups), len(groups.response.sample)), dtype=bool)


def _rates(groups: GroupSet, masks: np.ndarray) -> tuple[pd.DataFrame, list[str]]:
    """The response rates of each group and of the rest, and a note on each group."""
    rates = np.full((len(groups), 4), np.nan if groups.study.response_unknown else 1.0)
    notes = [""] * len(groups)
    rates[~masks.any(axis=1), :2] = np.nan
    if groups.response is not None:
        on_response = groups.on_response or _on_response(groups, groups.response)
        for index, mask in enumerate(masks):
            rates[index, :2], differs = _compared(on_response, mask)
            rates[index, 2:], rest_differs = _compared(on_response, ~mask)
            if differs:
                notes[index] = NOTE
            elif rest_differs and mask.any():
                notes[index] = REST_NOTE
        if any(notes) and isinstance(groups.response.whole, str):
            warn(
                "Response is compared without the weights or propensity, since rows with no "
                "outcome lack them. So unequal chances of treatment, and not attrition, may be why "
                "it differs between the arms. Give those rows their values to find out."
            )
    return pd.DataFrame(rates, columns=[*COLUMNS, *_REST_COLUMNS]), notes


def _on_response(groups: GroupSet, response: Response) -> Effects:
    """The effect of treatment on having an outcome. Under AIPW it is adjusted as the main effect
    is, since covariates may bear on both treatment and response."""
    covariates = groups.study.covariates
    options = groups.options
    if options.estimator == "aipw" and covariates.cells and not response.sample.known:
        try:
            with recording(muted=True):  # all was said of the rows with an outcome
                return Difference(response.covariates(covariates), response.sample, "aipw").effects
        except InputError as error:
            warn(f"The test of response is not adjusted. In rows that have no outcome: {error}")
    return MeanDifferences(response.sample)


def _compared(on_response: GroupEffects, mask: np.ndarray) -> tuple[list[float], bool]:
    """The arms' response rates, and whether they differ significantly."""
    assert isinstance(on_response, MeanDifferences | SummedEffects)
    rates = on_response.arm_means(mask)
    gap = on_response.estimate(mask).alone()
    return rates, bool(abs(rates[0] - rates[1]) == 1 or 2 * min(gap.tails()) < _NOTED)


def _bounds(groups: GroupSet, response: Response, masks: np.ndarray) -> np.ndarray | str:
    """(groups, 4), or the reason why there are none."""
    assigned = response.whole
    if groups.options.estimator == "aipw":
        return 'Lee\'s bounds need random assignment, not estimator="aipw"'
    if isinstance(assigned, str):
        return f"Lee's bounds need the design of the rows that were lost ({assigned})"
    if not isinstance(groups.effects, HasBounds):
        return "Lee's bounds are for a difference in means"
    if groups.split is not None:
        held_out = np.flatnonzero(~groups.split.in_training(response.rows))
        assigned = assigned.take(held_out)
        masks = masks[:, held_out]
    return groups.effects.attrition_bounds(assigned, masks, groups.options.level)
