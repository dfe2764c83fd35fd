"""Whether the arms are alike in the covariates, in the whole study and within a group."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import special

from ..base.arrays import sampled_rows
from ..base.frames import listing
from ..designs.protocol import HasBalance
from ..errors import InputError, recording, warn
from ..learners.features import LARGEST, Encoder
from ..rules import RuleSet
from ..rules.cells import Cells, Columns
from ..rules.narrow import Narrow
from ..study.checks.balance import IMBALANCE_P, imbalance, like_takeup
from ..study.checks.covariates import check_leaks, one_armed
from ..study.checks.dummies import check_dummies
from ..study.study import Study, columns_read
from .groups import Answer, GroupSet

NOTE = "the arms are not balanced in it"
# One group is tested, so this can be less strict than the check of the whole study.
GROUP_IMBALANCE_P = 0.01
_BALANCE_CELLS = 5e6  # enough to see an imbalance
_MOST_NAMED = 3  # columns, each with a warning
_TAKEUP = " If it records who took the treatment up, give that as takeup (--takeup) instead."


def balance(groups: GroupSet) -> Answer | None:
    """For each group that differs significantly, a score test that the arms are alike in its share
    and in its members' features, after the design's or the model's weighting. Other prespecified
    groups are tested too, but get no warning."""
    features = groups.features
    if features is None:
        return None
    significant = groups.significant()
    on_rows = groups.on_rows
    p_values = np.full(len(groups), np.nan)
    if isinstance(on_rows.effects, HasBalance):
        rows = sampled_rows(len(features), int(_BALANCE_CELLS / features.shape[1]))
        for index in range(len(groups)) if groups.prespecified else significant:
            inside = 1.0 * on_rows.masks[index, rows, None]
            terms = np.hstack([inside, inside * features[rows]])
            p_values[index] = on_rows.effects.imbalance(rows, terms)
    imbalanced = p_values < GROUP_IMBALANCE_P
    warnings = [
        f"The arms are not balanced within {groups.names[index]} (two-sided p = "
        f"{p_values[index]:.1g} against balance), so its difference from the rest may be "
        "confounding. Check how treatment was assigned in that group, and add what decided it to "
        "the covariates, strata or propensity."
        for index in significant
        if imbalanced[index]
    ]
    notes = np.where(imbalanced, NOTE, "").tolist()
    return Answer(pd.DataFrame({"balance_p_value": p_values}), notes, warnings=warnings)


def check_covariates(study: Study, learned_from: Study, estimator: str) -> None:
    """For a search. Only the outcomes of `learned_from` are read."""
    check_leaks(learned_from.covariates, learned_from.sample)
    _check_baseline(study.covariates, study, _randomized(study, estimator))


def _randomized(study: Study, estimator: str) -> bool:
    return study.sample.known or (estimator != "aipw" and study.sample.scores is None)


def check_given_rules(study: Study, rule_sets: Sequence[RuleSet], estimator: str) -> None:
    """The covariates, and the columns that the rule sets read."""
    table = study.table
    used = columns_read(table, rule_sets)
    read = Columns.of(table[[n for n in used if n not in study.covariates.cells]].iloc[study.rows])
    cells = study.covariates.cells | read.cells
    if study.screen is not None and read.cells:
        for name, reason in study.screen.verdict(read, in_given_rules=True).barred.items():
            raise InputError(f"No group may be defined by {name!r}, which {reason}.")
    if cells:
        _check_baseline(Columns(cells, len(study)), study, _randomized(study, estimator))
        check_dummies(Columns(cells, len(study)), used)


def check_further_columns(study: Study, rule_sets: Sequence[RuleSet], estimator: str) -> None:
    """The same for those of the rule sets that read more than the covariates."""
    known = set(study.covariates.cells)
    further = [one for one in rule_sets if set(columns_read(study.table, [one])) - known]
    if further:
        check_given_rules(replace(study, covariates=Columns({}, len(study))), further, estimator)


def _check_baseline(covariates: Columns, study: Study, randomized: bool) -> None:
    """Name the columns that do not look as if they were measured before assignment."""
    if not study.sample.has_arms or study.screen is not None:
        return
    lopsided = one_armed(covariates, study.sample, randomized=randomized)
    for found in lopsided[:_MOST_NAMED]:
        arm = "treated" if found.among_treated else "controls"
        remedy = (
            "If it marks groups that were assigned whole, name them in cluster"
            if randomized
            else "If such rows could only have been in one arm, set them aside with where"
        )
        warn(
            f"{found.column!r} {found.values} in one arm only: in {found.n_rows:,} rows, all among "
            f"the {arm}. If it was measured after assignment, leave it out of covariates and "
            f"rules, since it biases every effect.{_TAKEUP * found.among_treated} {remedy}."
        )
    others = [found.column for found in lopsided[_MOST_NAMED:]]
    if others:
        warn(f"Values of {listing(others)} also occur in one arm only.")
    rest = covariates.without([found.column for found in lopsided])
    if randomized and rest.cells:
        _check_randomization(rest, study)


def _clipped(cells: Cells) -> Cells:
    if cells.narrow.stored.dtype != np.float64:
        return cells
    return replace(cells, narrow=Narrow(cells.values.clip(-LARGEST, LARGEST)))


def _check_randomization(covariates: Columns, study: Study) -> None:
    """Warn of the columns that predict treatment beyond what the design allows."""
    rows = sampled_rows(len(covariates), int(_BALANCE_CELLS / len(covariates.cells)))
    covariates = covariates.take(rows)
    # A rule may read numbers that are too large for a model.
    held = {name: _clipped(cells) for name, cells in covariates.cells.items()}
    covariates = replace(covariates, cells=held)
    with recording(muted=True):  # the models' own encoder says the same
        encoder = Encoder(covariates)
    design = study.sample.take(rows)
    p_value, z = imbalance(design, encoder.complete(covariates))
    if p_value >= IMBALANCE_P:
        return
    order = np.argsort(-np.abs(z), kind="stable")
    # Those that pass Bonferroni's test at 5%, or else the three that come nearest.
    clear = order[np.abs(z[order]) > -special.ndtri(0.025 / len(z))]
    names = list(dict.fromkeys(encoder.owners[j] for j in (clear if len(clear) else order[:3])))
    first = covariates.cells[names[0]]
    offered = like_takeup(design, first.values, ordered=first.kind != "category")
    takeup = _TAKEUP.replace("If it", f"If {names[0]!r}") if offered else ""
    attrition = "" if study.response is None else " Uneven attrition can cause this too."
    warn(
        f"The covariates predict treatment, above all {listing(names)} (two-sided "
        f"p < {IMBALANCE_P:g} against no relation), which the design as declared rules out. "
        "Leave out any column measured after assignment; give strata, cluster or propensity if "
        f'the design had them; or use estimator="aipw" for observational data.{takeup}{attrition}'
    )
