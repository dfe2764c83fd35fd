"""What every forest takes and gives, and what they share: growing in batches, and saying when that
will be slow."""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol, TypeVar

import numpy as np

from ..base import progress
from ..base.matrices import Matrix
from ..base.workers import Workers
from ..errors import warn
from ..learners.features import Encoder
from ..rules.cells import Columns
from ..study.allocation import Allocation

FASTER = 'cate="lightgbm" is many times faster.'
_PATIENCE = 60.0  # seconds; a shorter wait is not worth a warning
_announcing: ContextVar[bool] = ContextVar("announcing", default=True)

_Batch = TypeVar("_Batch")
_Grown = TypeVar("_Grown")


@dataclass(frozen=True)
class ForestData:
    """The training rows. A forest seeks the ITEs that minimize the R-loss of Nie and Wager (2021),

        sum weight (target - expected - ITE x treatment_residual)^2.

    Attributes
    ----------
    encoder, features : the covariates as numbers, (rows, features), and how new rows get them.
    by_arms : whether the effect is a difference between the arms of `allocation`. Otherwise it is
        the target's mean given the covariates, and the forest is a plain regression.
    target : (rows,), the outcome, or scores less their mean.
    expected : (rows,), the cross-fitted E[outcome | X], or 0 for scores.
    scores : (rows,), values whose mean given the covariates is the effect.
    allocation : the weights, and the clusters and strata whose rows must stay together.
    fold : (rows,), the folds of cross-fitting.
    """

    covariates: Columns
    encoder: Encoder
    features: Matrix
    by_arms: bool
    target: np.ndarray
    expected: np.ndarray
    scores: np.ndarray
    allocation: Allocation
    fold: np.ndarray

    def __len__(self) -> int:
        return len(self.target)

    @cached_property
    def treatment_residual(self) -> np.ndarray:
        """(rows,): the arm less its propensity, or 1 in a plain regression."""
        if not self.by_arms:
            return np.ones(len(self))
        return self.allocation.treated - self.allocation.propensity


@dataclass(frozen=True)
class Ites:
    """No training row's ITE comes from a model that saw the outcomes of its row or its cluster."""

    training: np.ndarray
    new: np.ndarray
    description: str
    scores: np.ndarray | None = None  # doubly robust ones, where the model supplies them


@dataclass(frozen=True)
class ForestSettings:
    """The user's options. A number of trees or a least leaf that is None adapts to the data."""

    n_trees: int | None
    min_leaf: int | None
    seed: int
    n_jobs: int | None
    cap: str | None = None


class CateModel(Protocol):
    def __call__(self, data: ForestData, new_covariates: Columns) -> Ites:
        """Fit on the training rows, and predict for them and for new rows."""


def unseen_by(allocation: Allocation, bundled: bool) -> str:
    """How a forest keeps a training row's outcome out of its ITE, in words."""
    if not bundled:
        return "out of bag"
    bundles = "strata" if allocation.cluster is None else "clusters"
    return f"from trees of other {bundles}"


def announce(what: str, seconds: float, remedy: str) -> None:
    """Say how long something will take, if that is over a minute."""
    if seconds > _PATIENCE and _announcing.get():
        minutes = max(round(seconds / 60), 1)
        wait = "1 minute" if minutes == 1 else f"{minutes:,} minutes"
        warn(f"{what} will take about {wait}. {remedy}".strip(), keep=False)


@contextmanager
def unannounced() -> Iterator[None]:
    token = _announcing.set(False)
    try:
        yield
    finally:
        _announcing.reset(token)


def grow_batches(
    grow: Callable[[_Batch], _Grown],
    batches: Sequence[_Batch],
    workers: Workers,
    title: str,
    remedy: str = "",
) -> list[_Grown]:
    """Each on one thread, and returned in order, so that no digit depends on `n_jobs`."""
    counter = itertools.count(1)
    start = time.monotonic()
    with progress.stage(title) as advance:

        def run(batch: _Batch) -> _Grown:
            grown = grow(batch)
            done = next(counter)
            if done == 1 and len(batches) > workers.count:
                rounds = math.ceil(len(batches) / workers.count)
                announce(title, (time.monotonic() - start) * rounds, remedy)
            advance(done / len(batches))
            return grown

        return workers.map(run, batches)


def some_of(rows: np.ndarray, most: int, seed: int) -> np.ndarray:
    """At most so many of these positions, in order. Unlike `sampled_rows`, each batch of trees
    draws its own, so that the forest learns from them all."""
    if len(rows) <= most:
        return rows
    return np.sort(np.random.default_rng(seed).choice(rows, most, replace=False))


def features_tried(count: int) -> int:
    """The number of features tried at each split: grf's default, min(p, sqrt(p) + 20)."""
    return min(count, math.ceil(math.sqrt(count) + 20))


def binary_unit(target: np.ndarray) -> float:
    """The power of two nearest the target's standard deviation.

    The libraries' tolerances are absolute, so targets are divided by it, which rounds nothing.
    """
    return float(2.0 ** np.round(np.log2(target.std() or 1.0)))
