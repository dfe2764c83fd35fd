"""From conditions and a value for each row to a table of points, by the method asked for."""

from __future__ import annotations

from itertools import pairwise

import numpy as np
import pandas as pd

from ..base import progress
from ..base.options import SearchOptions
from ..base.workers import Workers
from ..rules import RuleSet
from ..rules.conditions import ConditionSet
from . import objective as objectives
from . import strategy
from .annealer import Schedule
from .archive import Archive
from .exhaustive import prepare, search_all
from .points import FLOORS, Points
from .problem import Limits, Problem, complexity

# Exponents of the share, 15 to a decade, from favouring the smallest groups to favouring everyone.
# Each costs a run of the annealer.
_ALPHAS = [0.0, *np.geomspace(0.005, 5, 46)]
# The annealer's iterations, chains and mined rules. More of each finds better rule sets, in
# proportionally more time.
N_ITER = 600
N_CHAINS = 4
N_RULES = 1000


def check_searchable(conditions: ConditionSet, options: SearchOptions) -> None:
    """Refuse a search that is past the limits now, before a forest is fitted for it."""
    ones = np.ones(len(conditions.codes))
    problem = problem_for(conditions, ite=ones, weights=ones, group=None, options=options)
    if options.method == "exhaustive":
        prepare(problem)


def search_points(
    conditions: ConditionSet,
    ite: np.ndarray,
    weights: np.ndarray,
    group: np.ndarray | None,
    options: SearchOptions,
    cost: np.ndarray | None = None,
) -> Points:
    """The frontier over the given conditions.

    Gain per unit of cost is a mean too: of ITE over cost, with the costs among the weights.
    """
    people = weights / weights.sum()
    if cost is not None:
        ite = ite / cost
        weights = weights * cost
    problem = problem_for(conditions, ite, weights, group, options)
    with Workers(options.n_jobs) as workers, progress.stage("Searching for rule sets") as advance:
        archive = _searched(problem, options, workers, advance)
        large = _large_enough(archive, problem, options)
        entries = archive.entries[large][::-1]
        pairs = archive.pairs[large][::-1]
        points = _points(problem, entries, pairs, ite, workers)
        if cost is not None:
            sums = _sums(problem, entries, people, people * ite * cost, workers)
            points["row_share"] = sums.real
            points["row_mean_ite"] = sums.imag / sums.real
    ceiling = _Ceiling(options.sign * ite, weights)
    shares = np.arange(1, 201) / 200  # steps of 0.5%, for a smooth curve
    points["ceiling"] = options.sign * ceiling.at(points.share.to_numpy())
    points["freedom"] = conditions.freedom_of(entries)
    used = np.unique(entries[entries >= 0])
    renumbered = np.where(entries >= 0, np.searchsorted(used, entries), -1)
    overall = float(points.mean_ite.iloc[-1])
    ceiling_area = 0.0
    if np.ptp(ite):
        ceiling_area = float(ceiling.at(FLOORS).mean() - options.sign * overall)
    return Points(
        table=points,
        rules=_listed(renumbered),
        conditions=tuple(conditions.conditions[index] for index in used),
        levels=conditions.levels,
        sources=conditions.sources,
        ceiling=pd.DataFrame({"share": shares, "mean_ite": options.sign * ceiling.at(shares)}),
        score_range=(float(problem.values.min()), float(problem.values.max())),
        overall_ite=overall,
        ceiling_area=ceiling_area,
        proven_optimal=options.method == "exhaustive",
        options={name: value for name, value in vars(options).items() if name != "n_jobs"},
    )


def _searched(
    problem: Problem, options: SearchOptions, workers: Workers, advance: progress.Advance
) -> Archive:
    """The best rule sets that the options' method finds."""
    rng = np.random.default_rng(options.seed)
    if options.method == "pareto":
        return strategy.search_frontier(
            problem,
            min_share=options.min_share,
            effort=options.effort,
            workers=workers,
            rng=rng,
            advance=advance,
        )
    if options.method == "exhaustive":
        archive = Archive(problem)
        search_all(problem, archive, workers, advance)
        return archive
    winners, _ = strategy.anneal_each(
        problem,
        _objectives(options),
        Schedule(n_iter=max(round(N_ITER * options.effort), 10)),
        n_chains=N_CHAINS,
        n_rules=N_RULES,
        workers=workers,
        rng=rng,
        advance=advance,
    )
    return strategy.rescore(problem, winners, workers)


def _large_enough(archive: Archive, problem: Problem, options: SearchOptions) -> np.ndarray:
    """Which of the archive's entries reach `min_share`."""
    return archive.pairs.real >= (options.min_share - 1e-12) * problem.whole.real


def _listed(entries: np.ndarray) -> list[list[list[int]]]:
    """Each entry's rules, as `canonical` orders them, for thousands at once."""
    lengths = np.count_nonzero(entries >= 0, axis=2)
    entries = np.sort(entries, axis=2)
    order = np.lexsort((*np.moveaxis(entries, 2, 0)[::-1], lengths))
    rows = np.arange(len(entries))[:, None]
    entries = entries[rows, order]
    lengths = lengths[rows, order]

    def cut(items: list, sizes: np.ndarray) -> list:
        return [items[start:end] for start, end in pairwise([0, *np.cumsum(sizes).tolist()])]

    rules = cut(entries[entries >= 0].tolist(), lengths[lengths > 0])
    return [rule_set or [[]] for rule_set in cut(rules, np.count_nonzero(lengths, axis=1))]


def search_totals(
    conditions: ConditionSet,
    values: np.ndarray,
    weights: np.ndarray,
    summands: tuple[np.ndarray, np.ndarray],
    options: SearchOptions,
) -> tuple[np.ndarray, np.ndarray]:
    """The entries on the frontier of `values`, less everyone, and each one's sums of two `summands`
    as a complex number."""
    problem = problem_for(conditions, values, weights, group=None, options=options)
    real, imaginary = summands
    with Workers(options.n_jobs) as workers:
        archive = _searched(problem, options, workers, advance=lambda _: None)
        has_rule = complexity(archive.entries) > 0
        entries = archive.entries[_large_enough(archive, problem, options) & has_rule]
        return entries, problem.measure(entries, problem.merged(real, imaginary), workers)


def anneal_once(
    conditions: ConditionSet,
    ite: np.ndarray,
    weights: np.ndarray,
    options: SearchOptions,
    schedule: Schedule,
    n_chains: int,
    n_rules: int,
) -> tuple[RuleSet, pd.Series, pd.DataFrame]:
    """At the options' one alpha: the best rule set, its figures, and every chain's trace."""
    problem = problem_for(conditions, ite, weights, group=None, options=options)
    [aim] = _objectives(options)
    with Workers(options.n_jobs) as workers, progress.stage("Annealing") as advance:
        rng = np.random.default_rng(options.seed)
        best, chains = strategy.anneal_each(
            problem,
            [aim],
            schedule,
            n_chains=n_chains,
            n_rules=n_rules,
            workers=workers,
            rng=rng,
            advance=advance,
        )
        pairs = problem.measure(best)
        point = _points(problem, best, pairs, ite, workers)
    point["objective"] = objectives.evaluate(aim, pairs, problem.whole)
    trace = pd.concat([pd.DataFrame(chain.trace) for chain in chains], keys=range(n_chains))
    trace = trace.rename_axis(["chain", None]).reset_index("chain").reset_index(drop=True)
    return conditions.rule_set(best[0].tolist()), point.iloc[0], trace


def problem_for(
    conditions: ConditionSet,
    ite: np.ndarray,
    weights: np.ndarray,
    group: np.ndarray | None,
    options: SearchOptions,
) -> Problem:
    """The search's problem: the ITEs turned so that higher is better, less any penalty for harm."""
    gains = options.sign * ite
    limits = Limits(
        max_length=options.max_length,
        max_complexity=options.max_complexity,
        min_rule_share=options.min_rule_share,
        max_gap=options.max_coverage_gap,
        group=group,
    )
    return Problem(conditions, gains + options.harm_penalty * np.minimum(gains, 0), weights, limits)


def _objectives(options: SearchOptions) -> list[objectives.Objective]:
    make = objectives.OBJECTIVES[options.objective]
    return [objectives.with_floor(make(a), options.min_share) for a in options.alphas or _ALPHAS]


def _points(
    problem: Problem, entries: np.ndarray, pairs: np.ndarray, ite: np.ndarray, workers: Workers
) -> pd.DataFrame:
    """The entries' figures on all rows, from the ITEs as given, not as the search rounds them."""
    weighted_ites = ite * (problem.weights / problem.weights.sum())
    sums = _sums(problem, entries, np.ones(len(ite)), weighted_ites, workers)
    share = pairs.real / problem.whole.real
    return pd.DataFrame(
        {
            "complexity": complexity(entries),
            "support": sums.real.astype(np.int64),
            "share": share,
            "mean_ite": sums.imag / share,
            "score": problem.values.min() + np.ptp(problem.values) * pairs.imag / pairs.real,
        }
    )


def _sums(
    problem: Problem, entries: np.ndarray, real: np.ndarray, imaginary: np.ndarray, workers: Workers
) -> np.ndarray:
    """The sums of two numbers a row over each entry's rows, as one complex number. An entry with no
    condition is everyone."""
    merged = problem.merged(real, imaginary)
    sums = problem.measure(entries, merged, workers)
    return np.where((entries >= 0).any(axis=(1, 2)), sums, merged.sum())


class _Ceiling:
    """The mean of the highest values that make up a share of the weight."""

    def __init__(self, values: np.ndarray, weights: np.ndarray) -> None:
        order = np.argsort(-values)
        shares = weights[order] / weights.sum()
        self._rows = len(values) if np.ptp(weights) == 0 else None
        self._shares = np.append(0, np.cumsum(shares))
        self._sums = np.append(0, np.cumsum(shares * values[order]))

    def at(self, shares: np.ndarray) -> np.ndarray:
        if self._rows:  # a group holds whole rows
            shares = np.ceil(shares * self._rows - 1e-6) / self._rows
        return np.interp(shares, self._shares, self._sums) / shares
