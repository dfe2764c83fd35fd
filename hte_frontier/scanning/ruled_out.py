"""What a study without a finding rules out.

Whichever group truly lies farthest beyond the ATE, its one-sided confidence bound holds at the
confidence level, and the greatest of all groups' bounds is no less. So this needs no allowance for
the search. It is the intersection-union argument of Berger (1982).
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from ..inference.scores import SCORE, SHARE
from ..rules.coding import Part
from .enumeration import CROSSOVER, Enumeration
from .space import RuleSpace
from .sums import Aggregator

# Round shares for a small, a middling and a large group. Comparisons with them allow 1e-12 for
# rounding error.
SHARES = (0.1, 0.25, 0.5)
BOUND_COLUMNS = ["share", "vs_ate_bound"]


def bounded_complexity(space: RuleSpace) -> int:
    """The bounds cover pairs of conditions only where all pairs were enumerated."""
    return 2 if len(space.paired) == len(space.splits) else 1


def bounds_by_share(
    aggregator: Aggregator, space: RuleSpace, enumeration: Enumeration, sign: int, level: float
) -> pd.DataFrame:
    """For each share, how far beyond the ATE a group could be that is no smaller.

    That is the greatest (difference from the ATE + z x its standard error) over those groups.
    """
    z = special.ndtri(level)
    unit = aggregator.variances.unit
    wanted = enumeration.kind < (CROSSOVER if bounded_complexity(space) == 2 else 1)
    share, score, variance, _ = (values[wanted] for values in enumeration.statistics)
    # Each enumerated group, and its complement.
    shares = np.append(share, 1 - share)
    scores = sign * np.append(score, -score)
    bounds = unit * (scores + z * np.sqrt(np.tile(variance, 2))) / shares
    of_sets = [list(_set_bounds(aggregator, space, column, sign, z)) for column in space.categories]
    rows = []
    for index, least in enumerate(SHARES):
        found = [*bounds[shares >= least - 1e-12], *(values[index] for values in of_sets)]
        if found:
            rows.append((least, sign * max(0.0, *found)))
    table = pd.DataFrame(rows, columns=BOUND_COLUMNS, dtype=float)
    # A larger group is one of those that are no smaller.
    return table.assign(vs_ate_bound=sign * (sign * table.vs_ate_bound)[::-1].cummax())


def _set_bounds(
    aggregator: Aggregator, space: RuleSpace, column: int, sign: int, z: float
) -> Iterator[float]:
    """For each of `SHARES`, over a category's sets: alone, AND a condition, and OR a condition.

    The best levels are taken until the share is reached, the last of them in part. No set of whole
    levels has a greater mean, and the standard error is that of a group of just that share.
    """
    conditions = aggregator.conditions
    levels = aggregator.level_sums(column)
    others = np.flatnonzero(~space.is_set & (conditions.column != column))
    others = others[: len(others) * (bounded_complexity(space) == 2)]
    whole = levels.totals[:, None]
    inside = aggregator.by_level(column, others) if len(others) else whole[:, :0]
    # (levels, options, sums): what each level would add, to what is in the group already.
    added = np.concatenate([whole, inside, whole - inside], axis=1)
    given = np.concatenate([0 * whole, 0 * inside, inside], axis=1).sum(axis=0)
    sizes = added[..., SHARE]
    means = sign * added[..., SCORE] / np.where(sizes > 1e-12, sizes, np.inf)
    order = np.argsort(-means, axis=0, kind="stable")
    sizes, means = (np.take_along_axis(values, order, axis=0) for values in (sizes, means))
    before = given[:, SHARE] + sizes.cumsum(axis=0) - sizes
    start = sign * given[:, SCORE]
    running = (start + (sizes * means).cumsum(axis=0) - sizes * means) / before.clip(1e-12)
    for least in SHARES:
        # Past the share, a level is still taken if it raises the group's mean.
        taken = np.where(
            (means > running) & (before > 1e-12), sizes, (least - before).clip(0, sizes)
        )
        share = given[:, SHARE] + taken.sum(axis=0)
        mean = (start + (taken * means).sum(axis=0)) / share.clip(1e-12)
        best = int(np.where(share >= least - 1e-12, mean, -np.inf).argmax())
        fraction = np.empty(len(order))
        fraction[order[:, best]] = taken[:, best] / sizes[:, best].clip(1e-12)
        # Levels taken in part would understate the variance of a group of whole rows.
        chosen = np.flatnonzero(fraction > 0)
        members = levels.take(chosen).sum()
        if best:
            other = int(others[(best - 1) % len(others)])
            meeting = aggregator.level_sums(column, Part((other,)))
            if best <= len(others):
                members = meeting.take(chosen).sum()
            else:
                members += meeting.take(np.flatnonzero(~(fraction > 0))).sum()
        whole_share = members.totals[SHARE]
        if whole_share > 1 - 1e-9:
            yield float(aggregator.variances.unit * mean[best])
            continue
        odds = (1 - least) / least * whole_share / (1 - whole_share)
        std_error = aggregator.std_error(members) * np.sqrt(max(odds, 1))
        yield float(aggregator.variances.unit * mean[best] + z * std_error)
