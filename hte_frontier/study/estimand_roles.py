"""The roles that say what the effect is: scores from elsewhere, and a duration's event."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ..base.checks import number
from ..base.designs import Discontinuity, as_design
from ..base.frames import data_row, find_column
from ..errors import InputError
from .further import read_indicator
from .roles import RoleReader, Roles


def main_columns(table: pd.DataFrame, roles: Roles) -> dict[str, str]:
    """The outcome's column and the treatment's, by role. With `scores` either may be absent, and
    at a cutoff the treatment."""
    given = {"outcome": roles.outcome, "treatment": roles.treatment}
    if roles.treatment is None and isinstance(as_design(roles.design), Discontinuity):
        del given["treatment"]
    if roles.scores is not None:
        given = {role: name for role, name in given.items() if name is not None}
    elif any(name is None for name in given.values()):
        raise InputError("Name the outcome and the treatment, or give scores in their place.")
    if not all(isinstance(name, str) for name in given.values()):
        raise InputError("outcome and treatment must be the names of columns.")
    found = {role: find_column(table, str(name), role) for role, name in given.items()}
    if len(set(found.values())) < len(found):
        raise InputError(f"{found['outcome']!r} is given as both the outcome and the treatment.")
    return found


def design_columns(roles: Roles) -> dict[str, str]:
    """The names of a panel's or a cutoff's own columns, by role."""
    if (design := as_design(roles.design)) is None:
        return {}
    if isinstance(design, Discontinuity):
        return {"running": design.running}
    return {"unit": design.unit, "time": design.time}


def check_combination(roles: Roles) -> None:
    """Refuse, by name, the roles that the effect asked for cannot serve."""

    def refuse(subject: str, reasons: dict[str, str]) -> None:
        for name, why in reasons.items():
            if getattr(roles, name) is not None:
                raise InputError(f"{name} cannot be used with {subject}: {why}. Drop one of them.")

    if (design := as_design(roles.design)) is not None:
        refuse(*_not_for_design(roles, isinstance(design, Discontinuity)))
    per_cost = {"cost": "a gain per unit of cost needs a difference in means"}
    if roles.estimand in ("ratio", "complier"):
        reasons = {
            "event": "a duration's effect is the difference in restricted means",
            "scores": "the scores say what the effect is, and a ratio takes two columns of them",
        }
        refuse(f'estimand="{roles.estimand}"', reasons | per_cost)
    if roles.estimand == "ratio":
        refuse('estimand="ratio"', {"takeup": "a ratio among compliers is not estimated"})
    if roles.estimand == "complier" and roles.takeup is None:
        raise InputError('estimand="complier" needs takeup, the 0/1 column of who took part.')
    if (roles.event is None) != (roles.horizon is None):
        raise InputError(
            "event (1 where the spell ended, and 0 where it is censored) and horizon (the time up "
            "to which means are taken) go together. Give both, and choose the horizon beforehand."
        )
    if roles.event is not None:
        number("horizon", roles.horizon, 0, strict=True)
        reasons = {"scores": "they must allow for censoring already"}
        refuse("event", reasons | {"other_outcomes": "they have no event column"})
    if roles.scores is None:
        return
    if roles.estimator == "adjusted":
        raise InputError('scores take the place of a model. Drop them or estimator="adjusted".')
    refuse("scores", dict.fromkeys(("takeup", "other_outcomes"), "they are for one outcome alone"))
    if len(score_columns(roles.scores)) == 2:
        refuse("two columns of scores", per_cost)
    if roles.treatment is None:
        names = "treated", "control", "strata", "propensity"
        refuse("scores that lack treatment", dict.fromkeys(names, "it describes the arms"))


def _not_for_design(roles: Roles, cutoff: bool) -> tuple[str, dict[str, str]]:
    """The design's name, and why it cannot serve each role."""
    subject = "a cutoff" if cutoff else "a panel"
    fuzzy = " For a fuzzy design, give who took part as treatment." * cutoff
    if roles.estimand != "difference":
        raise InputError(
            f'estimand="{roles.estimand}" cannot be used with {subject}. Drop it.{fuzzy}'
        )
    if cutoff and roles.estimator == "aipw":
        raise InputError('estimator="aipw" cannot be used with a cutoff. Use "adjusted".')
    reasons = dict.fromkeys(("strata", "propensity"), "it describes a random assignment")
    reasons |= dict.fromkeys(("event", "horizon", "scores"), "the design says what the effect is")
    reasons["takeup"] = "give who took part as treatment"
    reasons["cost"] = "its effects do not say what treating others would gain"
    reasons["other_outcomes"] = "each outcome needs a run of its own"
    if not cutoff:
        reasons["frequency_weights"] = "a unit is one observation, and its size goes in weights"
    if roles.treatment is None:
        reasons |= dict.fromkeys(("treated", "control"), "there is no treatment for it to name")
    return subject, reasons


def score_columns(given: Any) -> list[Any]:
    """The one column or two that `scores` gives, each as a name or a value for each row."""
    columns = [given]
    if isinstance(given, pd.DataFrame):
        columns = [column for _, column in given.items()]
    elif isinstance(given, np.ndarray) and given.ndim == 2 and given.shape[1] <= 2:
        columns = list(given.T)
    elif isinstance(given, list | tuple) and all(
        isinstance(column, str) or np.ndim(column) for column in given[:3]
    ):
        columns = list(given) if len(given) <= 2 or isinstance(given[0], str) else [given]
    if len(columns) not in (1, 2):
        raise InputError(f"scores takes one column or two, not {len(columns):,}.")
    return columns


def read_scores(reader: RoleReader, given: Any) -> dict[str, Any]:
    """The `scores` of a `Sample`, and any `denominators`."""
    if given is None:
        return {}
    scores = [reader.numbers(column, "scores") for column in score_columns(given)]
    if any(np.abs(column).max() > 1e100 for column in scores if column is not None):
        raise InputError("scores has values so large that their squares would overflow.")
    return dict(zip(("scores", "denominators"), scores, strict=False))


def read_spells(
    reader: RoleReader, table: pd.DataFrame, roles: Roles, time: np.ndarray
) -> dict[str, Any]:
    """The `event` and `horizon` of a `Sample` whose outcome is a time."""
    if roles.event is None:
        return {}
    refuse_negative(time, reader.rows, f"The time {roles.outcome!r}", "Count from assignment.")
    remedies = (
        "Fill it in (a spell that had not ended has 0), or drop those rows.",
        "It is 1 where the spell ended, and 0 where it is censored.",
    )
    event = read_indicator(reader, table, roles.event, "event", remedies) == 1
    if not (event & (time < roles.horizon)).any():
        raise InputError(
            f"No spell ends before the horizon of {roles.horizon:g}, so there is no effect to "
            "find. Check that event is 1 where a spell ended, and the horizon's unit of time."
        )
    return {"event": event, "horizon": float(roles.horizon)}


def refuse_negative(values: np.ndarray, rows: np.ndarray, subject: str, remedy: str) -> None:
    if (negative := values < 0).any():
        first = int(negative.argmax())
        raise InputError(
            f"{subject} is negative in {negative.sum():,} rows, first in {data_row(first, rows)} "
            f"({values[first]:g}). {remedy}"
        )
