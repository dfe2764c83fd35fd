"""The baseline trees, which grow while the frontier is searched."""

from __future__ import annotations

import contextvars
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

from ..base import progress
from ..base.options import Plan
from ..base.workers import Workers
from ..baselines.trees import STAGE, Grower, PolicyTree
from ..errors import recording, warn
from ..estimands.base import Estimand
from ..models.model import Ites
from ..rules.conditions import ConditionSet
from ..rules.matching import Rows
from ..study.study import Study

Sweeps = list[list[PolicyTree]]  # by depth, and by cost


@contextmanager
def growing_trees(
    study: Study,
    estimand: Estimand,
    ites: Ites,
    conditions: ConditionSet,
    plan: Plan,
    then: Callable[[], object],
) -> Iterator[Callable[[], Sweeps]]:
    """Yields what waits for them. They use the moments in which the block leaves a core idle,
    unless the user has limited the threads, or R must grow them in this one. Where they do, the
    work `then` follows them."""
    options, rewards = plan.analysis, ites.training
    if not options.tree_depths:
        yield list
        return
    if options.tree_rewards == "scores":
        rewards = estimand.pseudo_outcomes(ites.training) if ites.scores is None else ites.scores

    def grow() -> Sweeps:
        values = study.per_cost(rewards), study.per_cost(ites.training), study.spending
        given = conditions, Rows(study.covariates), *values, plan.search, options.tree_solver
        return Grower(*given, workers).baselines(options.tree_depths, plan.inference.threshold)

    def quietly() -> tuple[Sweeps, list[str]]:
        """So that what is said keeps its order."""
        with recording(muted=True) as messages, progress.showing(None):
            sweeps = grow()
            then()
        return sweeps, messages

    def waited() -> Sweeps:
        with progress.stage(STAGE):
            sweeps, messages = growing.result()
        for message in messages:
            warn(message)
        return sweeps

    with ThreadPoolExecutor(1) as thread, Workers(plan.search.n_jobs) as workers:
        if plan.search.n_jobs is not None or workers.count == 1 or options.tree_solver != "builtin":
            yield grow
        else:
            growing = thread.submit(contextvars.copy_context().run, quietly)
            yield waited
