"""Rows that belong together, such as one person's visits, and were assigned together."""

from __future__ import annotations

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ...base.arrays import means_by, sampled_rows
from ...errors import warn
from ..study import Study

# Of ten million rows that come in twos, a sample of this size holds about 500 whole pairs.
_ROWS = 100_000
_SURE = 5.0  # standard errors, so that a file of thousands of columns raises no false alarm
_FEWEST_SETS = 6  # fewer could be variants of the arms
_FEWEST_FRACTIONS = 30  # a few fractions that mark arms are weights or doses, and no one's ID
# How far the number of one-armed sets must go from what chance gives towards all of them.
# Covariates and fractions can mark an arm for other reasons, such as means filled in by arm.
_EXCESS_LABELS = 0.3
_EXCESS_MEASURES = 0.7
_NEARLY_ALL = 0.9
_MOVERS = 0.15  # of a set's rows, who may have come from the other arm, as pupils change school
# A column is an amount if this share of its cells, from both arms, are 0. With hundreds of other
# values that repeat, it is rather an ID with 0 for guests.
_ZEROS = 0.25
_MOST_AMOUNTS = 200
_ORDERED = "fiumM"  # NumPy's kinds of number and time


class _Suspect(NamedTuple):
    """A column that may mark clusters. `words` name it in a message, and it is `unused` unless it
    is a covariate."""

    words: str
    values: pd.Series
    unused: bool


class _Sharing(NamedTuple):
    """A column whose repeated values share an arm. `like_an_id` orders such columns."""

    like_an_id: tuple[float, bool, bool]
    n_values: int
    words: str


def check_repeats(study: Study, in_roles: Collection[str], n_labels: int) -> None:
    """Warn if rows that look like one person, or one place, also share an arm beyond chance.

    The columns `in_roles` are passed over, and so are those with no more values than the
    treatment's `n_labels`. With `cluster`, it is clusters that are compared.
    """
    design = study.sample
    rows = _independent_rows(study)
    treated = design.treated[rows]
    chance_of_unit, _ = design.assignment
    chance = chance_of_unit[design.assigned[rows]]
    strata = None if design.strata is None or design.cluster is not None else design.strata[rows]
    found = []
    for suspect in _suspects(study, rows, in_roles):
        sharing = _sharing(suspect, treated, chance, strata=strata, n_labels=n_labels)
        if sharing is not None and _whole_clusters(study, suspect.values.name):
            found.append(sharing)
    if not found:
        return
    shared = _likeliest_cluster(found)
    if design.cluster is None:
        warn(
            f"Rows that share {shared} also share their arm, as the waves of a panel or "
            "the members of a cluster do. Taken as independent, they give false findings. Name the "
            "person's or the cluster's column in cluster (--cluster). If treatment itself sets "
            "that value, as it may a price paid, nothing is wrong."
        )
    else:
        warn(
            f"Clusters that share {shared} also share their arm, so treatment seems to "
            "have been assigned to larger groups than those in cluster. Taken as independent, they "
            "give false findings. Name the larger groups in cluster (--cluster)."
        )


def _sharing(
    suspect: _Suspect,
    treated: np.ndarray,
    chance: np.ndarray,
    *,
    strata: np.ndarray | None,
    n_labels: int,
) -> _Sharing | None:
    """How far the rows that share a value also share their arm; None unless it is beyond chance."""
    codes, values = _ranked(suspect.values)
    if len(values) <= n_labels or _like_amounts(codes, values, treated):
        return None
    fractions = values.dtype.kind == "f" and bool((values % 1 != 0).any())
    fewest = _FEWEST_FRACTIONS if fractions and suspect.unused else _FEWEST_SETS
    excess = max(
        _excess_agreement(codes, treated, chance, fewest, movers=0),
        _excess_agreement(codes, treated, chance, fewest, movers=_MOVERS),
    )
    # Where treatment moves a measurement, near values agree as much as equal ones do.
    may_be_moved = values.dtype.kind in _ORDERED and 0 < excess < _NEARLY_ALL
    if may_be_moved and not _neighbours_agreement(codes, treated, chance) < excess / 2:
        excess = 0.0
    least = _EXCESS_LABELS if suspect.unused and not fractions else _EXCESS_MEASURES
    words = suspect.words
    if excess <= least and strata is not None and _varies_in_both_arms(codes, treated):
        # Villages are often numbered afresh in each district.
        crossed = pd.factorize(np.where(codes < 0, np.nan, strata * len(values) + codes))[0]
        excess = _excess_agreement(crossed, treated, chance, fewest, movers=0)
        least = _NEARLY_ALL
        words = f"a stratum and {words}"
    if excess > least:
        like_an_id = (round(excess, 2), suspect.unused, not fractions)
        return _Sharing(like_an_id, len(values), words)
    return None


def _likeliest_cluster(found: list[_Sharing]) -> str:
    """In words, the column that most likely marks the clusters. A village comes before its
    households. A person's ID comes before their income, which has up to a fifth fewer values
    because some incomes tie."""
    best = [column for column in found if column.like_an_id == max(found).like_an_id]
    fewest = min(column.n_values for column in best)
    coarsest = (column for column in best if 0.8 * column.n_values <= fewest)
    return max(coarsest, key=lambda column: column.n_values).words


def _independent_rows(study: Study) -> np.ndarray:
    """Every row, or one for each cluster; a fixed sample if they are many."""
    rows = np.flatnonzero(~pd.Series(study.sample.units).duplicated().to_numpy())
    return rows[sampled_rows(len(rows), _ROWS)]


def _suspects(study: Study, rows: np.ndarray, in_roles: Collection[str]) -> Iterator[_Suspect]:
    """Each column that could mark clusters; and, unless some were declared, the table's index and
    the covariates taken together."""
    table = study.table
    positions = study.rows[rows]
    cells = {name: cells.take(rows).values for name, cells in study.covariates.cells.items()}
    for name in table.columns:
        if name in cells:
            values = pd.Series(cells[name], name=name)
            yield _Suspect(f"a value of {name!r}", values, unused=False)
        elif name not in in_roles:
            yield _Suspect(f"a value of {name!r}", table[name].iloc[positions], unused=True)
    if study.sample.cluster is not None:
        return
    for depth, name in enumerate(table.index.names):
        values = pd.Series(table.index[positions].get_level_values(depth)).rename(None)
        called = "the table's index" if name is None else f"the index {name!r}"
        yield _Suspect(f"a value of {called}", values, unused=True)
    if len(cells) > 1:
        profiles = pd.util.hash_pandas_object(pd.DataFrame(cells), index=False)
        yield _Suspect("all their covariates", profiles, unused=False)


def _ranked(column: pd.Series) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's place among the distinct values, in order if they are numbers; -1 if missing."""
    if pd.api.types.is_float_dtype(column.dtype):
        numbers = column.to_numpy(dtype=float, na_value=np.nan)
        return pd.factorize(np.where(np.isfinite(numbers), numbers, np.nan), sort=True)
    try:
        codes, values = pd.factorize(column, sort=column.dtype.kind in _ORDERED)
    except (TypeError, ValueError, NotImplementedError):  # lists or tables in cells are no IDs
        return np.full(len(column), -1), np.empty(0)
    return codes, np.asarray(values)


def _like_amounts(codes: np.ndarray, values: np.ndarray, treated: np.ndarray) -> bool:
    """Whether the values look like amounts paid, and so are no ID. Where the arms pay different
    prices, each amount but 0 occurs in one arm."""
    if values.dtype.kind not in "fiu" or values[0] != 0:
        return False
    zero = codes == 0
    repeated = np.count_nonzero(np.bincount(codes + 1) > 1)
    return bool(zero.mean() > _ZEROS and np.ptp(1 * treated[zero]) and repeated < _MOST_AMOUNTS)


def _varies_in_both_arms(codes: np.ndarray, treated: np.ndarray) -> bool:
    arms = (codes[(codes >= 0) & arm] for arm in (treated, ~treated))
    return all(len(arm) and np.ptp(arm) for arm in arms)


def _whole_clusters(study: Study, name: object) -> bool:
    """Whether each cluster has just one value in the column. It is so without clusters."""
    if study.sample.cluster is None:
        return True
    codes, _ = _ranked(study.table[name].iloc[study.rows[:_ROWS]])
    return bool(pd.Series(codes).groupby(study.sample.units[:_ROWS]).nunique().max() == 1)


def _excess_agreement(
    codes: np.ndarray, treated: np.ndarray, chance: np.ndarray, fewest: int, movers: float
) -> float:
    """Among sets of rows with one value, the share that hold one arm but for a share of `movers`,
    from 0 at what independent assignment gives to 1 for all (as in Cohen's kappa). It is 0 where
    that could mislead."""
    known = codes >= 0
    codes = codes[known]
    treated = treated[known]
    chance = chance[known]
    sizes = np.bincount(codes)
    n_treated = np.bincount(codes, treated)
    several = sizes > 1
    allowed = (movers * sizes).astype(int)
    one_armed = [np.sum(several & (count <= allowed)) for count in (n_treated, sizes - n_treated)]
    # What follows from treatment, such as hours of training, has one value among the controls.
    if several.sum() < fewest or min(one_armed) < 2:
        return 0.0
    share = means_by(codes, chance)[several]
    by_chance = sum(special.bdtr(allowed[several], sizes[several], p) for p in (share, 1 - share))
    surplus = sum(one_armed) - np.sum(by_chance)
    if surplus < _SURE * np.sqrt(np.sum(by_chance * (1 - by_chance))) or surplus < fewest / 2:
        return 0.0
    return float(surplus / (several.sum() - np.sum(by_chance)))


def _neighbours_agreement(codes: np.ndarray, treated: np.ndarray, chance: np.ndarray) -> float:
    """The correlation of the arms of rows whose values are next to each other."""
    standardized = (treated - chance) / np.sqrt(chance * (1 - chance))
    means = means_by(codes[codes >= 0], standardized[codes >= 0])
    return float(np.mean(means[1:] * means[:-1]))
