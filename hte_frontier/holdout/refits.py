"""Would other rows have given the same answer? Stability and repeated splits, refitted through
joblib: here, one after another, or on whatever backend the user has set."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeVar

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

_KEPT = [  # of each split's table of tests
    "test_share",
    "estimate",
    "std_error",
    "conf_low",
    "conf_high",
    "p_value",
    "vs_ate",
    "vs_ate_std_error",
    "vs_ate_conf_low",
    "vs_ate_conf_high",
    "vs_ate_p_value",
]

_Task = TypeVar("_Task")
_Found = TypeVar("_Found")
_HERE = "sequential"


def _seeds(plan: Plan, stream: int, count: int) -> list[int]:
    """Seeds for refits. `stream` sets them apart from the other draws from the run's seed."""
    rng = np.random.default_rng([plan.search.seed, stream])
    return rng.integers(2**31 - 2, size=count).tolist()


def _for_refit(plan: Plan, seed: int) -> Plan:
    """No refit has a use for the trees."""
    return replace(plan, analysis=replace(plan.analysis, tree_depths=())).reseeded(seed)


class _Half(NamedTuple):
    """One `side`, 0 or 1, of the division that `seed` draws, and the `share` to cover on it."""

    seed: int
    side: int
    share: float


def _on_half(study: Study, plan: Plan, half: _Half) -> RuleSet:
    in_half = study.sample.draw(0.5, np.random.default_rng([half.seed, 0])) == half.side
    nobody = study.covariates.take(slice(0))
    plan = _for_refit(plan, half.seed + half.side)
    refit = train(study.take(np.flatnonzero(in_half)), nobody, plan)
    return refit.evidence.near(refit.frontier, half.share)


def stability(trained: Trained, selected: RuleSet, plan: Plan) -> tuple[Stability, np.ndarray]:
    """Refit on both halves of random divisions of the training rows. Also gives, for each row, the
    share of the refits that cover it.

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
    seeds = _seeds(plan, stream=5, count=count // 2)
    tasks = [_Half(seed, side, share) for seed in seeds for side in (0, 1)]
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
    seeds = _seeds(plan, stream=6, count=plan.analysis.repeats)
    records = run_refits("Repeating the split", _on_new_split, study, plan, seeds)
    splits = pd.DataFrame(records).astype(dict.fromkeys(_KEPT, float))
    rows = [
        _joined(splits, "effect", value="estimate", prefix=""),
        _joined(splits, "vs_ate", value="vs_ate", prefix="vs_ate_"),
    ]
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


def _joined(
    splits: pd.DataFrame, quantity: str, *, value: str, prefix: str
) -> dict[str, str | float]:
    """One quantity's medians over the splits. `value` is its column, and `prefix` starts those of
    its interval and p-value.

    A split with no test counts against a finding: p = 1, and an endless interval.
    """

    def median(column: str, unknown: float, method: str) -> float:
        found = np.quantile(splits[prefix + column].fillna(unknown), 0.5, method=method)  # type: ignore[call-overload]
        return float(found) if np.isfinite(found) else np.nan

    return {
        "quantity": quantity,
        "estimate": float(splits[value].dropna().median()),
        "conf_low": median("conf_low", -np.inf, "lower"),
        "conf_high": median("conf_high", np.inf, "higher"),
        "p_value": min(2 * median("p_value", 1.0, "higher"), 1.0),
    }


@dataclass(frozen=True)
class _RefitJob:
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
        backend, n_workers = _backend(plan)
        if backend is not _HERE and plan.search.n_jobs is None:
            plan = replace(plan, search=replace(plan.search, n_jobs=1))
        work = partial(_run, _RefitJob(refit, replace(study, response=None), plan))
        advice = "" if plan.analysis.cate == "lightgbm" else FASTER
        # A new worker's first refit also loads the libraries, so it says nothing of the pace.
        n_untimed = 0 if backend is _HERE else n_workers
        found = {}
        timestamps = [time.monotonic()]
        try:
            with (
                threadpool_limits(1, "blas"),
                closing(_results(backend, n_workers, work, tasks)) as results,
            ):
                for index, result in results:
                    found[index] = result
                    advance(len(found) / len(tasks))
                    timestamps.append(time.monotonic())
                    if len(found) == n_untimed + n_workers < len(tasks):
                        one_round = timestamps[-1] - timestamps[n_untimed]
                        announce(title, one_round * len(tasks) / n_workers, advice)
        except InputError as error:
            raise InputError(f"{title} failed on a part of the rows. {error}") from error
    return [found[index] for index in range(len(tasks))]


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
    backend: Any, n_workers: int, work: Callable[[Any], Any], tasks: Sequence[Any]
) -> Generator[tuple[int, Any], None, None]:
    """Each task's index and result, as soon as the backend will give them."""
    if isinstance(backend, Cluster):
        yield from backend.results(work, tasks)
        return
    one_by_one = isinstance(backend, str) or backend.supports_return_generator
    parallel = joblib.Parallel(
        n_workers,
        backend,
        return_as="generator" if one_by_one else "list",
        batch_size=1,
        pre_dispatch="all",
        max_nbytes=None,
    )
    yield from enumerate(parallel(joblib.delayed(work)(task) for task in tasks))


def _run(work: _RefitJob, task: Any) -> Any:
    """One refit, in silence and on one thread. Its progress bars and warnings would only repeat the
    run's. On one thread, the linear algebra adds up in the same order everywhere."""
    if work.version != VERSION:
        raise BackendError(
            f"A worker has hte-frontier {VERSION}, and this process {work.version}. Install the "
            "same release on both."
        )
    with progress.showing(None), recording(muted=True), unannounced(), threadpool_limits(1, "blas"):
        return work.refit(work.study, work.plan, task)
