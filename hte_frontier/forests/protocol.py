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
from typing import Protocol, TypeVar

import numpy as np

from ..base import progress
from ..base.workers import Workers
from ..errors import warn
from ..learners.adjustment import Adjustment
from ..rules.cells import Columns
from ..study.sample import Sample

FASTER = 'cate="lightgbm" is many times faster.'
_PATIENCE = 60.0  # seconds; a shorter wait is not worth a warning
_announcing: ContextVar[bool] = ContextVar("announcing", default=True)

_Batch = TypeVar("_Batch")
_Grown = TypeVar("_Grown")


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
    def __call__(self, training: Adjustment, new_covariates: Columns) -> Ites:
        """Fit on the training rows, and predict for them and for new rows."""


def unseen_by(sample: Sample, bundled: bool) -> str:
    """How a forest keeps a training row's outcome out of its ITE, in words."""
    if not bundled:
        return "out of bag"
    return f"from trees of other {'strata' if sample.cluster is None else 'clusters'}"


def announce(what: str, seconds: float, remedy: str) -> None:
    """Say how long something will take, if that is over a minute."""
    if seconds > _PATIENCE and _announcing.get():
        minutes = max(round(seconds / 60), 1)
        said = f"{what} will take about {minutes:,} minute{'s' * (minutes > 1)}. {remedy}"
        warn(said.strip(), keep=False)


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


def features_tried(count: int) -> int:
    """The number of features tried at each split: grf's default, min(p, sqrt(p) + 20)."""
    return min(count, math.ceil(math.sqrt(count) + 20))


def binary_unit(outcome: np.ndarray) -> float:
    """The power of two nearest the outcome's standard deviation.

    The libraries' tolerances are absolute, so outcomes are divided by it, which rounds nothing.
    """
    return float(2.0 ** np.round(np.log2(outcome.std() or 1.0)))
