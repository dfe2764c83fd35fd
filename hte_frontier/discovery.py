"""`find_frontier` and `anneal`: from a table and its ITEs to rule sets."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from . import progress
from .checks import number, whole
from .effects import fairness_group, read_effects
from .errors import InputError, recording
from .frontier import FLOORS, Frontier
from .options import SearchOptions, pick
from .provenance import plain, provenance, role
from .rules import RuleSet
from .rules.conditions import ConditionSet, canonical
from .search import objective as objectives
from .search import strategy
from .search.annealer import Schedule
from .search.archive import Archive
from .search.exhaustive import prepare, search_all
from .search.problem import Limits, Problem
from .workers import Workers

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ALPHAS = [0.0, *np.geomspace(0.005, 5, 46)]
_N_ITER, _N_CHAINS, _N_RULES = 600, 4, 1000


def find_frontier(
    X: Any,
    ite: Any,
    *,
    max_length: int = 3,
    max_complexity: int = 10,
    min_share: float = 0.01,
    weights: Any = None,
    direction: str = "higher",
    method: str = "pareto",
    objective: str = "multiplicative",
    alphas: Any = None,
    effort: float = 1.0,
    n_cuts: int | None = None,
    categorical: Any = None,
    ordered: Any = None,
    forbid: Any = None,
    complexity_penalty: float = 0.0,
    harm_penalty: float = 0.0,
    min_rule_share: float = 0.0,
    fair_to: str | RuleSet | None = None,
    max_coverage_gap: float | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
) -> Frontier:
    """The rule set with the strongest mean ITE at every size.

    Parameters
    ----------
    X : a pandas or polars frame, or an array, of raw covariates.
    ite, weights : a number for each row, or the name of a column of X.
    max_length, max_complexity : the most conditions in one rule, and in all.
    min_share : the smallest group, as a share of the (weighted) rows.
    direction : seek "higher" or "lower" effects.
    method : "pareto"; "paper" to anneal at each of `alphas` with the "multiplicative" or "linear"
        `objective`; or "exhaustive" to try every rule set, where the limits are small.
    effort : scales the search's work. The same effort and seed give the same result.
    n_cuts : about how many cut points a numeric column gets.
    categorical, ordered : columns to read as unordered or ordered categories.
    forbid : columns that no condition may use.
    complexity_penalty : the mean ITE that each condition must add.
    harm_penalty : a harmed row's ITE counts 1 + this many times.
    min_rule_share : the least share that each rule must cover.
    fair_to, max_coverage_gap : the shares covered inside and outside this group (rule text) may
        differ by no more than the gap.
    n_jobs : threads; all cores by default. It never changes the result.
    """
    options = pick(SearchOptions, locals())
    with recording() as warnings:
        table = read_effects(X, ite, weights, categorical=categorical, ordered=ordered)
        group = fairness_group(table.raw, options)
        frontier = search(table.conditions(options), table.ite, table.weights, group, options)
    given = {"categorical": plain(categorical), "ordered": plain(ordered)}
    return replace(
        frontier,
        options=frontier.options | given | {"ite": role(ite), "weights": role(weights)},
        warnings=[*table.raw.attrs.get("notes", []), *warnings],
        provenance=provenance(table.covariates, table.ite, table.weights, source=table.raw),
    )


@dataclass(frozen=True, eq=False, repr=False)
class Annealing:
    """What `anneal` found. `trace` has a row for each iteration of each chain."""

    rule_set: RuleSet
    objective: float
    support: int
    share: float
    mean_ite: float
    trace: pd.DataFrame

    def plot(self, ax: Axes | None = None) -> Axes:
        """Each chain's objective, and the best so far, against the iteration."""
        from .report.figures import draw_trace

        return draw_trace(self.trace, ax=ax)

    def __repr__(self) -> str:
        return (
            f"{self.rule_set}\nobjective {self.objective:.6g}, support {self.support:,} "
            f"({self.share:.1%}), mean ITE {self.mean_ite:.6g}"
        )


def anneal(
    X: Any,
    ite: Any,
    *,
    alpha: float,
    objective: str = "multiplicative",
    max_length: int = 3,
    max_complexity: int = 10,
    min_share: float = 0.0,
    weights: Any = None,
    direction: str = "higher",
    n_cuts: int | None = None,
    forbid: Any = None,
    n_iter: int = _N_ITER,
    n_chains: int = _N_CHAINS,
    n_rules: int = _N_RULES,
    epsilon: float = Schedule.epsilon,
    fine_scale: float = Schedule.fine_scale,
    fine_switch: float = Schedule.fine_switch,
    cooling: float | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
) -> Annealing:
    """The paper's Algorithm 1 at one alpha.

    Parameters
    ----------
    alpha : the weight on size. With e = (mean ITE - min ITE) / (max ITE - min ITE), the
        "multiplicative" `objective` is share^alpha x e, and the "linear" one is
        (alpha x share + e) / (1 + alpha).
    n_iter, n_chains, n_rules : iterations a chain, chains, and mined rules kept after culling.
    epsilon : how often a move is random and not greedy.
    fine_scale, fine_switch : the steepness and the midpoint of the logistic switch from moves on
        rules to moves on conditions.
    cooling : the temperature's factor an iteration; by default it falls a thousandfold in all.

    The other parameters are those of `find_frontier`.
    """
    options = pick(SearchOptions, locals() | {"method": "paper", "alphas": [alpha]})
    schedule = Schedule(
        whole("n_iter", n_iter, 1, 10**6),
        number("epsilon", epsilon, 0, 1),
        number("fine_scale", fine_scale, 0),
        number("fine_switch", fine_switch, 0, 1),
        None if cooling is None else number("cooling", cooling, 0, 1, strict=True),
    )
    sizes = whole("n_chains", n_chains, 1, 1000), whole("n_rules", n_rules, 1, 100_000)
    table = read_effects(X, ite, weights)
    conditions = table.conditions(options)
    problem = _problem(conditions, table.ite, table.weights, None, options)
    [aim] = _aims(options)
    with Workers(n_jobs) as workers, progress.stage("Annealing") as advance:
        rng = np.random.default_rng(seed)
        best, chains = strategy.anneal_each(problem, [aim], schedule, *sizes, workers, rng, advance)
        pairs = problem.measure(best)
        point = _points(problem, best, pairs, table.ite, workers).iloc[0]
    if point.share < min_share - 1e-12:
        raise InputError(f"No chain reached a share of {min_share}. Lower it, or raise n_iter.")
    trace = pd.concat([pd.DataFrame(chain.trace) for chain in chains], keys=range(n_chains))
    return Annealing(
        conditions.rule_set(best[0].tolist()),
        float(objectives.evaluate(aim, pairs, problem.whole)[0]),
        int(point.support),
        float(point.share),
        float(point.mean_ite),
        trace.rename_axis(["chain", None]).reset_index("chain").reset_index(drop=True),
    )


def check_searchable(conditions: ConditionSet, options: SearchOptions) -> None:
    """Refuse a search that is past the limits now, before a forest is fitted for it."""
    ones = np.ones(len(conditions.codes))
    problem = _problem(conditions, ones, ones, None, options)
    if options.method == "exhaustive":
        prepare(problem)


def search(
    conditions: ConditionSet,
    ite: np.ndarray,
    weights: np.ndarray,
    group: np.ndarray | None,
    options: SearchOptions,
) -> Frontier:
    """The frontier over the given conditions."""
    problem = _problem(conditions, ite, weights, group, options)
    rng, effort = np.random.default_rng(options.seed), options.effort
    with Workers(options.n_jobs) as workers, progress.stage("Searching for rule sets") as advance:
        if options.method == "pareto":
            archive = strategy.search_frontier(
                problem, options.min_share, effort, workers, rng, advance
            )
        elif options.method == "exhaustive":
            archive = Archive(problem)
            search_all(problem, archive, workers, advance)
        else:
            schedule = Schedule(max(round(_N_ITER * effort), 10))
            winners, _ = strategy.anneal_each(
                problem, _aims(options), schedule, _N_CHAINS, _N_RULES, workers, rng, advance
            )
            archive = strategy.rescore(problem, winners, workers)
        large = archive.pairs.real >= (options.min_share - 1e-12) * problem.whole.real
        entries, pairs = archive.entries[large][::-1], archive.pairs[large][::-1]
        points = _points(problem, entries, pairs, ite, workers)
    ceiling = _Ceiling(options.sign * ite, weights)
    shares = np.arange(1, 201) / 200
    points["ceiling"] = options.sign * ceiling.at(points.share.to_numpy())
    points["freedom"] = np.where(entries >= 0, conditions.freedom[entries], 0).sum(axis=(1, 2))
    used = np.unique(entries[entries >= 0])
    renumbered = np.where(entries >= 0, np.searchsorted(used, entries), -1)
    overall = float(points.mean_ite.iloc[-1])
    return Frontier(
        points,
        [canonical(entry) or [[]] for entry in renumbered.tolist()],
        tuple(conditions.conditions[index] for index in used),
        conditions.levels,
        conditions.sources,
        pd.DataFrame({"share": shares, "mean_ite": options.sign * ceiling.at(shares)}),
        (float(problem.values.min()), float(problem.values.max())),
        overall_ite=overall,
        ceiling_area=float(ceiling.at(FLOORS).mean() - options.sign * overall)
        if np.ptp(ite)
        else 0.0,
        proven_optimal=options.method == "exhaustive",
        options={name: plain(value) for name, value in vars(options).items() if name != "n_jobs"},
    )


def _problem(
    conditions: ConditionSet,
    ite: np.ndarray,
    weights: np.ndarray,
    group: np.ndarray | None,
    options: SearchOptions,
) -> Problem:
    gains = options.sign * ite
    limits = Limits(
        options.max_length,
        options.max_complexity,
        options.min_rule_share,
        options.max_coverage_gap,
        group,
    )
    return Problem(conditions, gains + options.harm_penalty * np.minimum(gains, 0), weights, limits)


def _aims(options: SearchOptions) -> list[objectives.Objective]:
    make = objectives.OBJECTIVES[options.objective]
    return [objectives.with_floor(make(a), options.min_share) for a in options.alphas or _ALPHAS]


def _points(
    problem: Problem, entries: np.ndarray, pairs: np.ndarray, ite: np.ndarray, workers: Workers
) -> pd.DataFrame:
    """The entries' figures on all rows, from the ITEs as given, not as the search rounds them."""
    complexity = np.count_nonzero(entries >= 0, axis=(1, 2))
    by_pattern = problem.merged(np.ones(len(ite)), ite * (problem.weights / problem.weights.sum()))
    sums = np.where(complexity > 0, problem.measure(entries, by_pattern, workers), by_pattern.sum())
    share = pairs.real / problem.whole.real
    return pd.DataFrame(
        {
            "complexity": complexity,
            "support": sums.real.astype(np.int64),
            "share": share,
            "mean_ite": sums.imag / share,
            "score": problem.values.min() + np.ptp(problem.values) * pairs.imag / pairs.real,
        }
    )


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
