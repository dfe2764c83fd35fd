"""The groups that the user named before looking at any effect."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..base.arrays import distinct_values
from ..base.frames import find_column, fold
from ..errors import InputError, about
from ..rules import Condition, Rule, RuleSet
from ..rules.cells import Columns
from ..rules.conditions import build_conditions
from ..rules.model import as_rule_set
from .covariates import read_covariates
from .roles import Roles, barred_columns
from .study import Study, columns_read

_MOST_GROUPS = 200  # four times the states of the US; more are a search, and not a hypothesis


def prespecified_groups(study: Study, roles: Roles, *, whole: bool = True) -> list[RuleSet]:
    """Each distinct group, in the order given. They may read columns that are no covariates.
    Unless the study has the `whole` table, the caller must `check_part`."""
    named = []
    for item in _items(roles.prespecified):
        named += _groups(item, study, roles, whole)
    groups = list(dict.fromkeys(named))
    if len(groups) > _MOST_GROUPS:
        raise InputError(
            f"prespecified makes {len(groups):,} groups, and the limit is {_MOST_GROUPS}. Name "
            "fewer, or leave a category with many levels to the search."
        )
    return groups


def prespecified_columns(table: pd.DataFrame, roles: Roles) -> list[str]:
    """The columns that those groups read."""
    columns = []
    for item in _items(roles.prespecified):
        with about(f"In prespecified, {str(item)[:80]!r}"):
            if isinstance(item, str) and _names_a_column(item, table):
                columns.append(find_column(table, item))
            else:
                columns += columns_read(table, [as_rule_set(item)])
    return columns


def _items(given: Any) -> list[str | RuleSet]:
    if given is None:
        return []
    if isinstance(given, str | RuleSet):
        return [given]
    if not isinstance(given, Iterable) or isinstance(given, Mapping):
        raise InputError('prespecified takes a list of rule text or columns: ["age < 25", "sex"].')
    items = sorted(given, key=str) if isinstance(given, set | frozenset) else list(given)
    for item in items:
        if not isinstance(item, str | RuleSet):
            raise InputError(f"prespecified takes rule text or a column's name, not {item!r}.")
    return items


def _groups(item: str | RuleSet, study: Study, roles: Roles, whole: bool) -> list[RuleSet]:
    with about(f"In prespecified, {str(item)[:80]!r}"):
        if isinstance(item, str) and _names_a_column(item, study.table):
            name = find_column(study.table, item)
            _check_baseline([name], study, roles)
            return _levels(name, study)
        rule_set = as_rule_set(item)
        _check_baseline(columns_read(study.table, [rule_set]), study, roles)
        if whole:
            check_part(study.raw_masks([rule_set])[0])
        return [rule_set]


def check_part(covered: np.ndarray) -> None:
    """Refuse a group that covers all of the rows, or none."""
    if covered.all() or not covered.any():
        raise InputError(
            f"it covers {'all' if covered.any() else 'none'} of the rows used, so it has nothing "
            "to be compared with. Name a part of them."
        )


def _names_a_column(item: str, table: pd.DataFrame) -> bool:
    """Whether the item is a column's name, and not rule text. A single word that is no column
    counts too, so that its error can suggest one."""
    word = item.isidentifier() and item != "everyone"
    return word or fold(item) in map(fold, table.columns)


def _check_baseline(columns: list[str], study: Study, roles: Roles) -> None:
    later = barred_columns(study.table, roles)
    for column in columns:
        if column in later:
            raise InputError(
                f"{column!r} is the {later[column]}. A group must be known before assignment."
            )


def _levels(name: str, study: Study) -> list[RuleSet]:
    """A category's levels, or a number's halves at a round cut near its median."""
    columns = study.covariates
    if name not in columns.cells:
        raw = study.table[[name]].iloc[study.rows]
        columns = read_covariates(raw, positions=study.rows).columns
    cells = columns.cells[name]
    if cells.personal:
        raise InputError("its labels look like people's names, or have too few rows to be groups.")
    if cells.kind == "category":
        present = distinct_values(cells.values).astype(np.intp)
        conditions = [Condition(name, "=", cells.levels[code]) for code in np.sort(present)]
    else:
        conditions = _halves(columns.without([other for other in columns.cells if other != name]))
    return [RuleSet((Rule((condition,)),)) for condition in conditions]


def _halves(column: Columns) -> list[Condition]:
    """The two sides of a column's middle cut. Where one value fills the middle, the cut on its more
    even side is taken."""
    offered = build_conditions(column, n_cuts=1)
    valued = [index for index, one in enumerate(offered.conditions) if one.values]
    if not valued:
        return list(offered.conditions)  # one value, and missing cells
    known = np.count_nonzero(~np.isnan(next(iter(column.cells.values())).values))
    first = min(valued, key=lambda index: abs(2 * offered.mask(index).sum() - known))
    second = offered.opposites(ignoring_missing=True)[first]
    return [offered.conditions[index] for index in sorted({first, second} - {-1})]
