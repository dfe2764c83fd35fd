"""What each rule and condition of a rule set adds, and who its members are, on training rows."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from ..base.arrays import share_and_mean
from ..rules import Condition, Rule, RuleSet, text
from ..rules.cells import Columns
from ..rules.matching import Rows

CONTRIBUTIONS = [
    "id",
    "part",
    "rule",
    "condition",
    "share",
    "mean_ite",
    "share_without",
    "mean_ite_without",
]
PROFILES = ["id", "covariate", "label", "members", "others", "standardized_difference"]
QUANTILES = {"q05": 0.05, "q25": 0.25, "q50": 0.5, "q75": 0.75, "q95": 0.95}
_LEVELS_SHOWN = 12  # the most frequent of a category, so that one column cannot fill the table


def contributions(
    rule_sets: Mapping[str, RuleSet], rows: Rows, ite: np.ndarray, weights: np.ndarray
) -> pd.DataFrame:
    """A row for each rule and each condition: the rows that it alone lets in (a rule) or keeps out
    (a condition), and the rule set without it."""
    records = []
    for name, rule_set in rule_sets.items():
        covered = rule_set.covers(rows)
        for rule in rule_set.rules:
            others = tuple(other for other in rule_set.rules if other != rule)
            variants = [("rule", "", others)]
            for condition in rule.conditions if len(rule) > 1 else ():
                wider = Rule(tuple(c for c in rule.conditions if c != condition))
                variants.append(("condition", str(condition), (*others, wider)))
            for part, spelled, rules in variants:
                without = RuleSet(rules).covers(rows)
                changed = share_and_mean(covered ^ without, ite, weights)
                remaining = share_and_mean(without, ite, weights)
                records.append((name, part, str(rule), spelled, *changed, *remaining))
    return pd.DataFrame(records, columns=CONTRIBUTIONS)


def profiles(
    masks: Mapping[str, np.ndarray],
    covariates: Columns,
    labels: Mapping[str, str],
    weights: np.ndarray,
) -> pd.DataFrame:
    """Each covariate's mean among members and among others, and their standardized difference:
    (members' mean - others' mean) / the standard deviation over all rows."""
    records = []
    inside = np.reshape(list(masks.values()), (len(masks), len(weights))) * weights
    # (2 x groups + 1, rows): each group's members, then each group's others, then everyone.
    group_weights = np.vstack([inside, weights - inside, weights])
    sizes = group_weights.sum(axis=1)
    for column, name, values in _measures(covariates):
        known = np.isfinite(values)
        totals = group_weights @ known if not known.all() else sizes
        values = np.where(known, values, 0)
        means = np.divide(
            group_weights @ values,
            totals,
            out=np.full(len(group_weights), np.nan),
            where=totals > 0,
        )
        spread = np.sqrt((weights * known) @ (values - means[-1]) ** 2 / totals[-1])
        of_members, of_others = means[:-1].reshape(2, -1)
        for group, members, others in zip(masks, of_members, of_others, strict=True):
            difference = (members - others) / spread if spread > 0 else np.nan
            records.append((group, name, labels.get(column, ""), members, others, difference))
    table = pd.DataFrame(records, columns=PROFILES)
    place = table.id.map({group: index for index, group in enumerate(masks)}).to_numpy(float)
    size = table.standardized_difference.abs().to_numpy(float)
    return table.iloc[np.lexsort((-size, place))].reset_index(drop=True)


def _measures(covariates: Columns) -> Iterator[tuple[str, str, np.ndarray]]:
    """What a profile averages, each with its column and its name: a number, a date's year, and
    indicators of a category's levels and of missing cells."""
    for column, cells in covariates.nameable().cells.items():
        values = cells.values
        missing = np.isnan(values)
        if cells.kind == "category":
            counts = np.bincount(values[~missing].astype(np.intp))
            common = np.argsort(-counts, kind="stable")[:_LEVELS_SHOWN]
            for level in np.sort(common[counts[common] > 0]):
                name = str(Condition(column, "=", cells.levels[int(level)]))
                yield column, name, np.where(missing, np.nan, values == level)
        elif cells.kind == "date" and not missing.all():
            yield column, f"{text.name(column)} (year)", 1970 + values / 365.2425
        elif np.isfinite(values).any():
            yield column, text.name(column), values
        if missing.any():
            yield column, str(Condition(column, "is missing")), missing.astype(float)


def ite_quantiles(
    masks: Mapping[str, np.ndarray], ite: np.ndarray, weights: np.ndarray
) -> pd.DataFrame:
    """Weighted quantiles of each group's ITEs, for a box plot that reveals no single row.

    They are interpolated between the midpoints of the rows' cumulative weights.
    """
    order = np.argsort(ite)
    probabilities = list(QUANTILES.values())
    records = []
    for name, mask in masks.items():
        members = order[mask[order]]
        if len(members):
            middles = np.cumsum(weights[members]) - weights[members] / 2
            quantiles = np.interp(probabilities, middles / weights[members].sum(), ite[members])
            records.append((name, *quantiles))
    return pd.DataFrame(records, columns=["id", *QUANTILES])
