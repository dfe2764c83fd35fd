"""`policy_tree`: the baseline by itself."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..base.catalogue import documented
from ..base.options import MAX_LENGTH, TREE_SOLVERS, SearchOptions, pick
from ..base.validation import number, one_of, valid_unicode, whole
from ..base.workers import Workers
from ..baselines.trees import MOST_WORK, Grower, PolicyTree, check_solver
from ..errors import InputError
from ..rules.matching import Rows
from ..search.allowed import conditions_for
from ..study.supplied import read_effects


@documented
@valid_unicode()
def policy_tree(
    X: Any,
    ite: Any,
    *,
    depth: int = 2,
    cost: float = 0.0,
    solver: str = "builtin",
    weights: Any = None,
    direction: str = "higher",
    n_cuts: int | None = None,
    forbid: Any = None,
    n_jobs: int | None = None,
) -> PolicyTree:
    """Find the tree whose treated rows have the greatest total of ITE less `cost`.

    It splits on the conditions that `find_frontier` uses.

    Parameters
    ----------
    X : pandas or polars DataFrame, or array
        The covariates as they are: numbers, categories or dates, with any missing cells.
    ite : array-like or str
        Each row's predicted individual treatment effect (ITE), or the name of that column of `X`.
    weights : array-like or str, optional
        Each row's sampling weight, or the name of that column of `X`.
    depth : int, default 2
        The most splits on the way from the root to a leaf.
    cost : float, default 0.0
        The cost of treating one row, in the ITEs' units.
    solver : str, default "builtin"
        "builtin" (exact), "policytree" (exact, in R) or "hybrid" (R's hybrid_policy_tree).

    Returns
    -------
    PolicyTree
        The `rule_set` of the rows that it treats, with their `support`, `share` and `mean_ite`; the
        total that it reaches, as `reward`; and its `depth`, `cost` and `solver`.

    Examples
    --------
    >>> import hte_frontier as hf
    >>> data = hf.simulate.trial(n=1000)
    >>> X = data[["age", "region", "has_child"]]
    >>> tree = hf.policy_tree(X, data.tau, depth=1, cost=1.5)
    >>> print(tree.rule_set)
    (has_child = 1)
    """
    options = pick(SearchOptions, locals())
    depth = whole("depth", depth, 1, MAX_LENGTH)
    cost = number("cost", cost)
    check_solver(one_of("solver", solver, TREE_SOLVERS))
    table = read_effects(X, ite, weights)
    conditions = conditions_for(table.covariates, options, table.raw)
    with Workers(n_jobs) as workers:
        grower = Grower(
            conditions,
            Rows(table.covariates),
            rewards=table.ite,
            ite=table.ite,
            weights=table.weights,
            options=options,
            solver=solver,
            workers=workers,
        )
        if grower.work(depth, 1) > MOST_WORK:
            raise InputError(
                f"A tree of depth {depth} on these conditions would take more than a day. Lower "
                "depth or n_cuts, or name fewer covariates."
            )
        return grower.grow(depth, np.array([cost]))[0]
