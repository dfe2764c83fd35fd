"""`find_frontier` and `anneal`: from a table and its ITEs to rule sets."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ..base.catalogue import documented
from ..base.options import SearchOptions, pick
from ..base.validation import number, valid_unicode, whole
from ..errors import InputError, recording
from ..holdout.record import Searched
from ..holdout.searching import search_supplied, supplied_conditions
from ..results.frontier import Annealing, Frontier
from ..rules import RuleSet
from ..search.annealer import Schedule
from ..search.frontier import N_CHAINS, N_ITER, N_RULES, anneal_once
from ..study.provenance import plain, provenance, role
from ..study.supplied import read_effects


@documented
@valid_unicode()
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
    """Find the rule set with the strongest mean ITE at every size, from ITEs that you supply.

    Nothing is tested here. Use `evaluate` on other rows for that.

    Parameters
    ----------
    X : pandas or polars DataFrame, or array
        The covariates as they are: numbers, categories or dates, with any missing cells.
    ite : array-like or str
        Each row's predicted individual treatment effect (ITE), or the name of that column of `X`.
    weights : array-like or str, optional
        Each row's sampling weight, or the name of that column of `X`.
    seed : int, default 0
        The same seed gives the same result.

    Returns
    -------
    Frontier
        The rule sets that no other one found beats in both support and mean ITE.

    Examples
    --------
    >>> import hte_frontier as hf
    >>> data = hf.simulate.trial(n=1000)
    >>> X = data[["age", "region", "has_child"]]
    >>> frontier = hf.find_frontier(X, data.tau, max_complexity=3)
    >>> print(frontier.select(min_effect=2.5))
    (has_child = 1) OR (age < 20 AND region = "south")
    """
    options = pick(SearchOptions, locals())
    with recording() as warnings:
        table = read_effects(X, ite, weights, categorical=categorical, ordered=ordered)
        points = search_supplied(table, options)
    given = {
        "categorical": plain(categorical),
        "ordered": plain(ordered),
        "ite": role(ite),
        "weights": role(weights),
    }
    searched = Searched(
        points=replace(points, options=points.options | given),
        warnings=[*table.raw.attrs.get("notes", []), *warnings],
        provenance=provenance(table.covariates, table.ite, table.weights, source=table.raw),
    )
    return Frontier(searched)


@documented
@valid_unicode()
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
    n_iter: int = N_ITER,
    n_chains: int = N_CHAINS,
    n_rules: int = N_RULES,
    epsilon: float = Schedule.epsilon,
    fine_scale: float = Schedule.fine_scale,
    fine_switch: float = Schedule.fine_switch,
    cooling: float | None = None,
    seed: int = 0,
    n_jobs: int | None = None,
) -> Annealing:
    """Find one rule set by simulated annealing: the paper's Algorithm 1, at one alpha.

    Parameters
    ----------
    X : pandas or polars DataFrame, or array
        The covariates as they are: numbers, categories or dates, with any missing cells.
    ite : array-like or str
        Each row's predicted individual treatment effect (ITE), or the name of that column of `X`.
    weights : array-like or str, optional
        Each row's sampling weight, or the name of that column of `X`.
    alpha : float
        The weight on a group's size. A greater alpha gives a larger group.
    objective : str, default "multiplicative"
        With e = (mean ITE - min ITE) / (max ITE - min ITE), "multiplicative" is share^alpha x e,
        and "linear" is (alpha x share + e) / (1 + alpha).
    n_iter : int, default 600
        Iterations in each chain.
    n_chains : int, default 4
        The number of chains.
    n_rules : int, default 1000
        Mined rules kept after culling.
    epsilon : float, default 0.2
        The probability that a move is random and not greedy.
    fine_scale : float, default 5
        The steepness of the logistic switch from moves on rules to moves on conditions.
    fine_switch : float, default 0.6
        The midpoint of that switch, as a share of the iterations.
    cooling : float, optional
        The factor on the temperature at each iteration. By default the temperature falls a
        thousandfold in all.
    seed : int, default 0
        The same seed gives the same result.

    Returns
    -------
    Annealing
        The best `rule_set`, with its `objective`, `support`, `share` and `mean_ite`. `trace` has a
        row for each iteration of each chain, and `plot()` draws it.

    Examples
    --------
    >>> import hte_frontier as hf
    >>> data = hf.simulate.trial(n=1000)
    >>> X = data[["age", "region", "has_child"]]
    >>> found = hf.anneal(X, data.tau, alpha=0.3, max_complexity=3, n_iter=200)
    >>> print(found.rule_set)
    (has_child = 1) OR (age < 20 AND region = "south")
    >>> round(found.mean_ite, 2)
    2.5
    """
    options = pick(SearchOptions, locals() | {"method": "paper", "alphas": [alpha]})
    schedule = Schedule(
        n_iter=whole("n_iter", n_iter, 1, 10**6),
        epsilon=number("epsilon", epsilon, 0, 1),
        fine_scale=number("fine_scale", fine_scale, 0),
        fine_switch=number("fine_switch", fine_switch, 0, 1),
        cooling=None if cooling is None else number("cooling", cooling, 0, 1, strict=True),
    )
    n_chains = whole("n_chains", n_chains, 1, 1000)
    n_rules = whole("n_rules", n_rules, 1, 100_000)
    table = read_effects(X, ite, weights)
    rule_set, point, trace = anneal_once(
        supplied_conditions(table, options),
        ite=table.ite,
        weights=table.weights,
        options=options,
        schedule=schedule,
        n_chains=n_chains,
        n_rules=n_rules,
    )
    if point.share < min_share - 1e-12:
        raise InputError(f"No chain reached a share of {min_share}. Lower it, or raise n_iter.")
    return Annealing(
        rule_set,
        objective=float(point.objective),
        support=int(point.support),
        share=float(point.share),
        mean_ite=float(point.mean_ite),
        trace=trace,
    )
