"""Would other rows have given the same answer? Stability and repeated splits, refitted through
joblib: here, one after another, or on whatever backend the user has set."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import joblib
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from ..base import progress
from ..base.dask_tasks import REMEDY, Cluster
from ..base.options import Plan
from ..base.version import VERSION
from ..errors import BackendError, InputError, library, recording, warn
from ..forests.protocol import FASTER, announce, unannounced
from ..inference.groups import Groups
from ..rules import RuleSet
from ..rules.matching import Rows
from ..study.split import check_split, rows_to_test
from ..study.study import Study
from .record import RepeatedSplits, Stability
from .selection import select
from .training import Trained, train

_KEPT = ["test_share", "estimate", "std_error", "conf_low", "conf_high", "p_value", "vs_ate"]
_KEPT += [f"vs_ate_{name}" for name in _KEPT[2:6]]

_Task = TypeVar("_Task")
_Found = TypeVar("_Found")
_HERE = "sequential"


def _seeds(plan: Plan, stream: int, count: int) -> list[int]:
    return (
        np.random.default_rng([plan.search.seed, stream]).integers(2**31 - 2, size=count).tolist()
    )


def _for_refit(plan: Plan, seed: int) -> Plan:
    """No refit has a use for the trees."""
    return replace(plan, analysis=replace(plan.analysis, tree_depths=())).reseeded(seed)


def _on_half(study: Study, plan: Plan, task: tuple[int, int, float]) -> RuleSet:
    seed, side, share = task
    half = study.sample.draw(0.5, np.random.default_rng([seed, 0])) == side
    nobody = study.covariates.take(slice(0))
    refit = train(study.take(np.flatnonzero(half)), nobody, _for_refit(plan, seed + side))
    return refit.evidence.near(refit.frontier, share)


def stability(trained: Trained, selected: RuleSet, plan: Plan) -> tuple[Stability, np.ndarray]:
    """Refit on both halves of random divisions of the training rows; also inclusion rates.

    Overlap is measured between the two halves of a division. They share no row, so they agree
    beyond chance only on what is real; bootstrap samples would share their noise as well.

    For groups A and B, the Jaccard overlap is P(A and B) / P(A or B).
    """
    study = trained.study
    count = plan.analysis.stability
    weights = study.sample.row_weights / study.sample.row_weights.sum()
    # Refits choosing all rows or nearly would agree by default, so the size is held off the ends.
    size = np.average(selected.covers(trained.rows), weights=study.spending)
    share = float(np.clip(size, 0.02, 0.8))
    tasks = [(seed, side, share) for seed in _seeds(plan, 5, count // 2) for side in (0, 1)]
    refits = run_refits("Checking stability", _on_half, study, plan, tasks)
    with recording(muted=True):
        masks = Rows(study.covariates).masks(refits)
    one = masks[::2] @ weights
    other = masks[1::2] @ weights
    both = (masks[::2] & masks[1::2]) @ weights
    by_chance = one * other
    pairs = pd.DataFrame(
        {
            "overlap": both / (one + other - both),
            "chance": by_chance / (one + other - by_chance),
            "kappa": list(map(_kappa, both, one, other)),
        }
    )

    def rates(name: str, items_of: Callable[[RuleSet], list[str]]) -> pd.DataFrame:
        seen = Counter(item for refit in refits for item in dict.fromkeys(items_of(refit)))
        seen.update(dict.fromkeys(items_of(selected), 0))
        rows = [
            (item, occurrences / count, item in items_of(selected))
            for item, occurrences in seen.most_common()
        ]
        return pd.DataFrame(rows, columns=[name, "rate", "in_selected"])

    variables = rates("variable", lambda rule_set: list(rule_set.columns))
    conditions = rates(
        "condition", lambda found: [str(c) for r in found.rules for c in r.conditions]
    )
    return Stability(share, pairs, variables, conditions), masks.mean(axis=0)


def _kappa(both: float, one: float, other: float) -> float:
    """Cohen's (1960), from the shares in both groups and in each. It is 0 where chance alone would
    make them agree on every row."""
    from statsmodels.stats.inter_rater import cohens_kappa

    if (one + other) / 2 - one * other <= 1e-12:
        return 0.0
    table = [[both, one - both], [other - both, 1 - one - other + both]]
    return float(cohens_kappa(np.array(table), return_results=False))


def repeated_splits(study: Study, plan: Plan) -> RepeatedSplits:
    """The whole analysis on new splits, its selected rule set's tests joined by their medians.

    Twice the median p-value is a valid p-value whatever the dependence between splits, and the
    median bounds of intervals at half the error rate form a valid interval (Chernozhukov, Demirer,
    Duflo and Fernández-Val 2018).
    """
    seeds = _seeds(plan, 6, plan.analysis.repeats)
    records = run_refits("Repeating the split", _on_new_split, study, plan, seeds)
    splits = pd.DataFrame(records).astype(dict.fromkeys(_KEPT, float))
    rows = [_joined(splits, "estimate", ""), _joined(splits, "vs_ate", "vs_ate_")]
    return RepeatedSplits(pd.DataFrame(rows), splits)


def _on_new_split(study: Study, plan: Plan, seed: int) -> dict[str, Any]:
    plan = _for_refit(plan, seed)
    held = study.sample.held_out(plan.analysis.test_size, seed)
    check_split(study.sample, ~held)
    held_out = study.take(np.flatnonzero(rows_to_test(study.sample, ~held)))
    trained = train(study.take(np.flatnonzero(~held)), held_out.covariates.take(slice(0)), plan)
    chosen = select(trained, len(held_out), plan).selected
    effects = trained.estimand.apply(held_out.covariates, held_out.sample)
    strict = replace(plan.inference, level=(1 + plan.inference.level) / 2)
    tests = Groups(effects, chosen.covers(held_out.covariates)[None], strict).table().iloc[0]
    return {"rule_set": str(chosen), **tests[_KEPT]}


def _joined(splits: pd.DataFrame, value: str, prefix: str) -> dict[str, str | float]:
    """A split with no test counts against a finding: p = 1, and an endless interval."""

    def median(column: str, unknown: float, method: str) -> float:
        found = np.quantile(splits[prefix + column].fillna(unknown), 0.5, method=method)  # type: ignore[call-overload]
        return float(found) if np.isfinite(found) else np.nan

    return {
        "quantity": "vs_ate" if prefix else "effect",
        "estimate": float(splits[value].dropna().median()),
        "conf_low": median("conf_low", -np.inf, "lower"),
        "conf_high": median("conf_high", np.inf, "higher"),
        "p_value": min(2 * median("p_value", 1.0, "higher"), 1.0),
    }


@dataclass(frozen=True)
class _Work:
    refit: Callable[[Study, Plan, Any], Any]
    study: Study
    plan: Plan
    version: str = VERSION


def run_refits(
    title: str,
    refit: Callable[[Study, Plan, _Task], _Found],
    study: Study,
    plan: Plan,
    tasks: Sequence[_Task],
) -> list[_Found]:
    """`refit` for each task, in order. A task is a few numbers that fix all of its draws, so a
    result does not depend on where it ran, or on how often."""
    if plan.search.fair_to is None:  # of the user's table, only the names are needed
        study = replace(study, table=study.table.iloc[:0].copy())
    with library(f"{title} through joblib", REMEDY), progress.stage(title) as advance:
        backend, places = _backend(plan)
        if backend is not _HERE and plan.search.n_jobs is None:
            plan = replace(plan, search=replace(plan.search, n_jobs=1))
        work = partial(_run, _Work(refit, replace(study, response=None), plan))
        # A new worker's first refit also loads the libraries, so it says nothing of the pace.
        found = {}
        timestamps = [time.monotonic()]
        first = 0 if backend is _HERE else places
        try:
            with (
                threadpool_limits(1, "blas"),
                closing(_results(backend, places, work, tasks)) as results,
            ):
                for place, result in results:
                    found[place] = result
                    advance(len(found) / len(tasks))
                    timestamps.append(time.monotonic())
                    if len(found) == first + places < len(tasks):
                        seconds = (timestamps[-1] - timestamps[first]) * len(tasks) / places
                        announce(title, seconds, FASTER * (plan.analysis.cate != "lightgbm"))
        except InputError as error:
            raise InputError(f"{title} failed on a part of the rows. {error}") from error
    return [found[place] for place in range(len(tasks))]


def _backend(plan: Plan) -> tuple[Any, int]:
    """The backend to use, and how many refits it can run at once."""
    backend, _ = joblib.parallel.get_active_backend()
    on_cluster = hasattr(backend, "client")
    if not on_cluster and joblib.effective_n_jobs(None) == 1:
        return _HERE, 1
    if plan.analysis.cate == "grf":
        warn("R runs in this process only, so grf's refits run here, in turn.", keep=False)
        return _HERE, 1
    if on_cluster:
        cluster = Cluster(backend)
        return cluster, max(cluster.threads, 1)
    if type(backend) is joblib.parallel.BACKENDS.get("multiprocessing"):
        warn(
            'The refits run on as many processes of joblib\'s "loky" backend, since '
            '"multiprocessing" waits for ever if a process dies. The result is the same.',
            keep=False,
        )
        backend = "loky"
    return backend, joblib.effective_n_jobs(None)


def _results(
    backend: Any, places: int, work: Callable[[Any], Any], tasks: Sequence[Any]
) -> Generator[tuple[int, Any], None, None]:
    """Each task's place and result, as soon as the backend will give them."""
    if isinstance(backend, Cluster):
        yield from backend.results(work, tasks)
        return
    one_by_one = isinstance(backend, str) or backend.supports_return_generator
    parallel = joblib.Parallel(
        places,
        backend,
        return_as="generator" if one_by_one else "list",
        batch_size=1,
        pre_dispatch="all",
        max_nbytes=None,
    )
    yield from enumerate(parallel(joblib.delayed(work)(task) for task in tasks))


def _run(work: _Work, task: Any) -> Any:
    """A refit's progress bars and warnings would only repeat the run's. On one thread, the linear
    algebra adds up in the same order everywhere."""
    if work.version != VERSION:
        raise BackendError(
            f"A worker has hte-frontier {VERSION}, and this process {work.version}. Install the "
            "same release on both."
        )
    with progress.showing(None), recording(muted=True), unannounced(), threadpool_limits(1, "blas"):
        return work.refit(work.study, work.plan, task)
