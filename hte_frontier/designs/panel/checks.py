"""Which columns may define a group in a panel: what a unit was before any treatment."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...base.arrays import sampled_rows
from ...base.frames import find_column, listing, match_columns
from ...errors import warn
from ...rules.cells import Columns
from ...rules.model import as_rule_set
from ...study.study import Verdict
from .declaration import Panel
from .histories import Histories, LongRows, warn_of_changes
from .past_outcomes import OutcomeTie, PastOutcomes

_FROM_OUTCOME = (
    "is made from the outcome in a base period or later. Units that were picked for an unusual "
    "outcome revert to their mean, which would pass for an effect. Use a value from well before "
    "the first treatment"
)
_FOLLOWS_OUTCOME = (
    "follows the outcome in a base period or later as if it were made from it. Units that were "
    "picked for an unusual outcome revert to their mean, which would pass for an effect. Use a "
    "value from well before the first treatment. If it is a fixed trait whose units were hit then, "
    "it may confound the others: name it in the panel's traits (--traits) to keep it"
)
_SHARES_SHOCKS = (
    "shares the outcome's passing shocks: among the controls, the outcome moves away from it after "
    "a base period. That looks like reversion to the mean, which would pass for an effect. Use a "
    "value from well before the first treatment. If it is a fixed trait whose units were hit then, "
    "it may confound the others: name it in the panel's traits (--traits) to keep it"
)
_LOOKS_HIT = (
    "is taken for a fixed trait whose units were hit: among the controls, the outcome moves away "
    "from it after a base period. If it is one, name it in the panel's traits (--traits). If it is "
    "a measure of the outcome, leave it out, since its groups revert to their mean"
)
_OF_UNIT_AND_PERIOD = (
    "is the same within each unit and period but changes over time, so treatment may have moved "
    "it. Give every row its unit's value from before treatment"
)
_UNITS = 20_000  # enough to see that timing follows a column
# A column is like a state if it has this many values, and so many units to a value.
_FEWEST_CLUSTERS = 6
_LEAST_CLUSTER_SIZE = 2
_MOST_COLUMNS = 300  # looked at for undeclared clusters, which bounds the time


@dataclass(frozen=True)
class PanelScreen:
    """A panel's `Screen`. `units` has all units' histories, and `owner`, of shape (study's rows,),
    names each row's unit. The rows are `repeated` cross-sections, or else units."""

    long: LongRows
    units: Histories
    owner: np.ndarray
    design: Panel
    repeated: bool
    clustered: bool

    def verdict(self, columns: Columns, *, in_given_rules: bool) -> Verdict:
        """Bar the time, and what treatment may have moved or the outcome may have made."""
        traits = match_columns(self.long.table, self.design.traits, "trait")
        if not columns.cells:
            return Verdict({})
        long = self.long
        names = list(columns.cells)
        time = find_column(long.table, self.design.time)
        barred = {
            name: "is the time, and timing is not heterogeneity" for name in names if name == time
        }
        changing = [name for name in names if name != time and long.changes_within_units(name)]
        if self.repeated:
            shared = (name for name in changing if not long.changes_within_periods(name))
            barred |= dict.fromkeys(shared, _OF_UNIT_AND_PERIOD)
        of_units = [n for n in names if n not in barred and not (self.repeated and n in changing)]
        owners, rows = np.unique(self.owner, return_index=True)
        past = PastOutcomes(self.units.take(owners))
        doubtful = []
        disputed = []
        for name in of_units:
            tie = past.tie(columns.cells[name].take(rows))
            if tie is OutcomeTie.MADE_FROM:
                barred[name] = _FROM_OUTCOME
            elif tie is OutcomeTie.NONE or name in traits:
                continue
            elif tie is OutcomeTie.DOUBTFUL:
                doubtful.append(name)
            else:
                disputed.append(name)
                if tie is OutcomeTie.FOLLOWS:
                    barred[name] = _FOLLOWS_OUTCOME
                elif tie is OutcomeTie.LIKE_A_TRAIT:
                    warn(f"{name!r} {_LOOKS_HIT}.")
                elif in_given_rules:
                    warn(f"{name!r} {_SHARES_SHOCKS}.")
                else:
                    barred[name] = _SHARES_SHOCKS
        if not self.repeated:
            warn_of_changes(name for name in changing if name not in barred)
        if doubtful:
            warn(
                f"The outcome's shocks in some period show in {listing(doubtful)}. If those shocks "
                "fade after a base period, and differently for the treated, such groups revert to "
                "their mean, and adjusting for them biases the estimates. Leave out a measure of "
                "the outcome. A fixed trait is safe, and can be named in the panel's traits "
                "(--traits)."
            )
        return Verdict(barred, disputed)

    def check_where(self, where: Any) -> None:
        """Warn if `where` reads a column that changes over time."""
        if where is None:
            return
        named = as_rule_set(where).columns
        table = self.long.table
        time = find_column(table, self.design.time)
        names = {find_column(table, name) for name in named} - {time}
        changing = [name for name in sorted(names) if self.long.changes_within_units(name)]
        if changing and not self.repeated:
            warn(
                f"where reads {listing(changing)} in every period, and so keeps rows by what "
                "happened after treatment. That can bias the effects: use a column that is the "
                "same in all of a unit's rows."
            )

    def check_clusters(self, in_roles: Collection[str]) -> None:
        """Warn of a column, such as the state, at whose level treatment seems to have been decided.
        It has more values than there are cohorts, and one start for each value."""
        if self.clustered:
            return
        owners = np.unique(self.owner)
        owners = owners[sampled_rows(len(owners), _UNITS)]
        table = self.long.table.iloc[self.long.first_rows[owners]]
        start = self.units.start[owners]
        fewest = max(_FEWEST_CLUSTERS, len(np.unique(start)) + 1)
        found = []
        for name in [name for name in table.columns if name not in in_roles][:_MOST_COLUMNS]:
            column = table[name]
            codes, values = pd.factorize(column.astype(str) if column.dtype == object else column)
            if fewest <= len(values) <= len(owners) / _LEAST_CLUSTER_SIZE and codes.min() >= 0:
                one_start = np.empty(len(values), dtype=start.dtype)
                one_start[codes] = start
                if (one_start[codes] == start).all():
                    found.append((len(values), name))
        if found:
            count, name = min(found)
            warn(
                f"Treatment starts at one time within each of the {count:,} values of {name!r}. If "
                "it was decided at that level, give that column as cluster (--cluster). Otherwise "
                "shocks that its units share make standard errors too small, and can make the "
                "effect seem to vary."
            )
