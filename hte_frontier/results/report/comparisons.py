"""A group against the rest, and its compliers, in words."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ...inference.compliers import UNBOUNDED
from ...questions.overall import AverageEffect
from ...rules import RuleSet
from .wording import Formatter, formatter, in_words, interval, joined, p_phrase, percent, points

_MOST_TOLD = 3  # groups in sentences; the table has them all
# An effect is called about nothing if its band holds 0, and it is under this share of the others'.
_NOTHING = 0.2


def differing(prespecified: pd.DataFrame | None, level: float) -> list[Any]:
    """The groups that differ from the rest, the clearest first. Of two that divide the rows between
    them, and so make one comparison, the smaller stands for both."""
    if prespecified is None:
        return []
    clear = prespecified[prespecified.p_adjusted < 1 - level]
    seen = set()
    rows = []
    for row in clear.sort_values("share", kind="stable").itertuples():
        if (row.rest_n_treated, row.rest_n_control, f"{-row.vs_rest:.9g}") not in seen:
            seen.add((row.n_treated, row.n_control, f"{row.vs_rest:.9g}"))
            rows.append(row)
    return sorted(rows, key=lambda row: row.p_value)


def prespecified_sentences(
    table: pd.DataFrame,
    level: float,
    show: Formatter,
    outcome: str | None,
    rows_word: str,
    labels: Mapping[str, str],
) -> str:
    """`outcome` is its label, or None where the effect is no plain rise or fall in it."""
    tested = int(table.p_adjusted.notna().sum())
    rows = differing(table, level)
    null = "against no difference"
    if tested > 1:
        null += f", adjusted over the {tested} groups"
    if not tested:
        return f"No prespecified group could be compared with the rest: {table.note.iloc[0]}."
    if not rows:
        test = f"two-sided {p_phrase(table.p_adjusted.min())} {null}"
        if tested > 1:
            return f"No prespecified group differs clearly from the rest (at best {test})."
        return f"The prespecified group does not differ clearly from the rest ({test})."
    sentences = [
        f"Where {in_words(RuleSet.parse(row.rule_set), labels)} ({percent(row.share)} of the "
        f"{rows_word}), {_gap(row, outcome)}, by {show(abs(row.vs_rest))}: the effect is "
        f"{show(row.estimate)}, against {show(row.rest)} in the rest (two-sided "
        f"{p_phrase(row.p_adjusted)} {null})."
        for row in rows[:_MOST_TOLD]
    ]
    if len(rows) > _MOST_TOLD:
        sentences.append(f"The table has {len(rows) - _MOST_TOLD} more that differ.")
    return joined(*sentences)


def _gap(row: Any, outcome: str | None) -> str:
    if outcome is None or row.estimate * row.rest <= 0:
        return f"the effect is {'higher' if row.vs_rest > 0 else 'lower'}"
    more = "more" if abs(row.estimate) > abs(row.rest) else "less"
    return f"treatment makes {outcome} {'rise' if row.rest > 0 else 'fall'} {more}"


def from_the_rest(row: Any, critical: float, show: Formatter, level: str, null: float) -> str:
    """The effect outside a finding that holds most of the rows, with a band that allows for the
    search."""
    said = show(row.rest)
    half_width = critical * row.rest_std_error
    low = getattr(row, "rest_band_low", row.rest - half_width)
    high = getattr(row, "rest_band_high", row.rest + half_width)
    ends = interval(show, low, high)
    if ends:
        said += f" ({level} band {ends})"
    is_clear = null < low or high < null
    is_small = abs(row.rest - null) <= _NOTHING * abs(row.estimate - null)
    if is_small and not is_clear:
        said = f"about nothing: {said}"
    return f"Their effect is {said}, against {show(row.estimate)} for the others."


def overall_takeup(ate: AverageEffect | None, level: str, scale: float | None = None) -> str:
    """Everyone's first stage, and the effect on compliers unless that is the ATE's figure too.
    `scale` is the standard error that sets its digits."""
    if ate is None or ate.compliers is None:
        return ""
    compliers = ate.compliers
    if np.isclose(compliers.late, ate.estimate, rtol=1e-9, atol=0):
        return f"Over all rows, assignment changes take-up by {points(compliers.takeup)}."
    show = formatter(compliers.late_std_error if scale is None else scale)
    return f"Over all rows, {on_compliers(compliers, compliers.late_note, show, level)}."


def on_compliers(row: Any, note: str, show: Formatter, level: str) -> str:
    """A clause on the first stage, and on the effect on compliers."""
    first = f"assignment changes take-up by {points(row.takeup)}"
    if np.isnan(row.late_conf_low):
        return f"{first}, and the effect on compliers could not be estimated"
    if UNBOUNDED in note:
        return (
            f"{first}, too weak a first stage to bound the effect on compliers (the "
            "Anderson-Rubin interval is unbounded)"
        )
    ends = interval(show, row.late_conf_low, row.late_conf_high)
    return f"{first}, and the effect on compliers is {show(row.late)} ({level} interval {ends})"
