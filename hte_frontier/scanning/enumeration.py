"""Every split, every pair of splits and every crossover, as observed and in the null draws."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from ..base.progress import Advance
from ..base.workers import Workers
from ..inference.scores import SHARE
from ..rules.coding import Rules
from .categories import Category
from .kernels import add_draws
from .space import MOST_CONDITIONS, RuleSpace, canonical_rules, size_weight
from .sums import Aggregator, Statistics, Sums

SINGLE, PAIR, CROSSOVER = range(3)
# The groups that splits a and b make: a AND b, a AND not b, not a AND b, neither, and just one.
# Each is a sum of multiples of (a AND b), a, b and everyone.
_SHAPES = np.array([[1, 0, 0, 0], [-1, 1, 0, 0], [-1, 0, 1, 0], [1, -1, -1, 1], [-2, 1, 1, 0]])
_KINDS = np.array([PAIR, PAIR, PAIR, PAIR, CROSSOVER])
_NEIGHBOURS = np.array([[1, 2], [0, 3], [0, 3], [1, 2]])  # of each cell, in the two-by-two table
_PAIRS_AT_ONCE = 600  # so that their draws stay in the processor's cache


class _SomeGroups(NamedTuple):
    """Some testable groups. `ratios` is (total or greatest, kinds, draws) of their weighted
    likelihood ratios."""

    splits: np.ndarray  # (groups, 2)
    shape: np.ndarray  # -1 for a single split
    weight: np.ndarray
    statistics: Statistics
    ratios: np.ndarray


class Enumeration:
    """The groups that the null draws cover. Single splits, pairs and crossovers each get the same
    prior weight, and sets of levels no more than that.

    Attributes
    ----------
    statistics, splits, shape, kind, log_weights : a row for each group, but for sets of levels.
    average : the log of the weighted average of exp(t^2 / 2), which is Chan and Walther's (2013)
        average likelihood ratio. The observed value comes first, and its null draws follow.
    singles : the binned sums of each split.
    null_maxima : in rising order, each draw's greatest t^2 / 2 + log weight, sets included.
    """

    def __init__(
        self,
        aggregator: Aggregator,
        space: RuleSpace,
        categories: Sequence[Category],
        workers: Workers,
        advance: Advance,
    ) -> None:
        self._aggregator = aggregator
        self._space = space
        self.singles = aggregator.singles(space.splits)
        self._single_draws = self.singles.for_draws @ aggregator.bootstrap.multipliers
        self._single_squares = _products(self.singles, self.singles)
        self._place = np.zeros(len(space.conditions), dtype=np.int64)
        self._place[space.splits] = np.arange(len(space.splits))
        batches = [self._single_splits(), *self._all_pairs(workers, advance)]
        self.splits = np.concatenate([batch.splits for batch in batches])
        self.shape = np.concatenate([batch.shape for batch in batches])
        weight = np.concatenate([batch.weight for batch in batches])
        self.statistics = Statistics._make(np.hstack([batch.statistics for batch in batches]))

        self.kind = np.where(self.shape < 0, SINGLE, _KINDS[self.shape])
        kind_weights = np.bincount(self.kind, weight, 3)
        self._all_kinds = (np.count_nonzero(kind_weights) + space.category_weight) or 1.0
        self._scales = 1 / (self._all_kinds * np.where(kind_weights > 0, kind_weights, np.inf))
        self.log_weights = np.log(weight * self._scales[self.kind])

        # Each is (batches, kinds, draws).
        totals = np.array([batch.ratios[0] for batch in batches]) * self._scales[:, None]
        greatest = np.array([batch.ratios[1] for batch in batches]) * self._scales[:, None]
        log_ratios = self.log_weights + self.statistics.t**2 / 2
        observed = special.logsumexp(np.append(log_ratios, -np.inf))
        with np.errstate(divide="ignore"):
            self.average = np.append(observed, np.log(totals.sum(axis=(0, 1))))
            maxima = [np.log(greatest.max(axis=(0, 1)))]
            for category in categories:
                maxima.append(np.log(category.best_set) + self._set_log_weight(category.column))
        self.null_maxima = np.sort(np.max(maxima, axis=0))

    def _all_pairs(self, workers: Workers, advance: Advance) -> list[_SomeGroups]:
        tasks = list(self._tasks())
        done = []

        def run(task: tuple[np.ndarray, np.ndarray]) -> _SomeGroups:
            first, second = task
            batch = self._pairs(first, second)
            done.append(task)
            advance(len(done) / len(tasks))
            return batch

        batches = []
        crossings = [self._aggregator.of_pairs(first, second) for first, second in tasks]
        for ready in self._aggregator.rounds(crossings):
            batches += workers.map(run, tasks[ready])
        return batches

    def _tasks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """One column's splits, with those of that column and of some later ones."""
        paired = self._space.paired
        borders = np.flatnonzero(np.diff(self._space.conditions.column[paired], prepend=-1))
        borders = np.append(borders, len(paired))
        for start, stop in pairwise(borders):
            first = start
            for last in borders[borders > start]:
                if (last - first) * (stop - start) >= _PAIRS_AT_ONCE or last == len(paired):
                    yield paired[start:stop], paired[first:last]
                    first = last

    def _single_splits(self) -> _SomeGroups:
        found = self._aggregator.statistics(self.singles)
        splits = self._space.splits
        weight = self._space.split_weights[splits] * size_weight(found.share)
        kept = self._space.testable(found.share)
        ratios = np.zeros((2, 3, self._aggregator.bootstrap.n_draws))
        each = np.exp(self._aggregator.bootstrap.t(self.singles.for_draws[kept]) ** 2 / 2)
        each = each * weight[kept, None]
        ratios[:, SINGLE] = each.sum(axis=0), each.max(axis=0, initial=0)
        both = np.column_stack([splits, splits])[kept]
        return _SomeGroups(both, np.full(kept.sum(), -1), weight[kept], found.take(kept), ratios)

    def _pairs(self, first: np.ndarray, second: np.ndarray) -> _SomeGroups:
        aggregator = self._aggregator
        singles = self.singles
        both, draws = aggregator.pairs(first, second)
        splits = np.column_stack([first.repeat(len(second)), np.tile(second, len(first))])
        places = self._place[splits]
        a = singles.take(self._place[first][:, None])
        b = singles.take(self._place[second][None])
        components = np.stack(
            np.broadcast_arrays(both.totals, a.totals, b.totals, aggregator.total)
        )
        totals = np.tensordot(_SHAPES, components, 1).reshape(len(_SHAPES), len(splits), -1)
        squares, scale = self._squares(both, a, b, places)
        found = aggregator.statistics_from(totals, squares)
        weight = self._weights(splits, found.share, singles.totals[places, SHARE])

        # Single precision leaves a variance this small no digits. Its scores are all but 0.
        usable = (squares[..., 0] > 1e-5 * scale) & (weight > 0)
        spread = np.sqrt(np.where(usable, squares[..., 0], np.inf))
        mixes = np.empty((len(splits), len(_SHAPES), 4), dtype=np.float32)
        mixes[..., :3] = _SHAPES[:, :3] / spread.T[..., None]
        mixes[..., 3] = weight.T
        ratios = np.zeros((2, 3, aggregator.bootstrap.n_draws), dtype=np.float32)
        add_draws(draws, self._single_draws, places, mixes, ratios[0, PAIR:], ratios[1, PAIR:])
        kept = weight > 0
        shape, pair = np.nonzero(kept)
        return _SomeGroups(splits[pair], shape, weight[kept], found.take(kept), ratios)

    def _squares(
        self, both: Sums, a: Sums, b: Sums, places: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """(shapes, pairs, 1 or 2): each group's sum of squares over the bins, from the inner
        products of its three components. Also the size of those, to judge rounding errors by."""
        xx, xa, xb, ab = (
            _products(one, other).reshape(len(places), -1)
            for one, other in ((both, both), (both, a), (both, b), (a, b))
        )
        aa, bb = self._single_squares[places.T]
        gram = np.array([[xx, xa, xb], [xa, aa, ab], [xb, ab, bb]])
        mixes = _SHAPES[:, :3]
        squares = np.tensordot(mixes[:, :, None] * mixes[:, None, :], gram, 2)
        return np.maximum(squares, 0), (xx + aa + bb)[:, 0]

    def _weights(self, splits: np.ndarray, share: np.ndarray, alone: np.ndarray) -> np.ndarray:
        """(shapes, pairs), and 0 for a group that is too small or that one split already makes."""
        space = self._space
        filled = share[:4] > 1e-12
        new = np.vstack([filled[_NEIGHBOURS].all(axis=1), filled.all(axis=0)])
        new[-1] &= space.max_complexity >= MOST_CONDITIONS and space.max_length > 1
        sizes = size_weight(share)
        sizes[-1] = size_weight(alone).prod(axis=1)  # an uneven split makes no real crossover
        wanted = new & space.testable(share) & (splits[:, 0] < splits[:, 1])
        return wanted * sizes * space.split_weights[splits].prod(axis=1)

    def _set_log_weight(self, column: int) -> float:
        space = self._space
        share = space.weights[column] / space.weights[space.categories].sum()
        share *= space.category_weight / self._all_kinds
        return float(np.log(share) - (space.n_levels[column] - 1) * np.log(2))

    def log_weight(self, rules: Rules, share: float) -> float | None:
        """The rule set's prior weight among the groups that the draws cover, if it is one."""
        space = self._space
        crossover = self._space.crossover(rules)
        used = list(crossover or [index for rule in rules for index in rule])
        size = size_weight(share)
        if len(used) == 1 and space.is_set[used[0]]:
            return self._set_log_weight(space.conditions.column[used[0]]) + float(np.log(size))
        if len(used) > 2:
            return None
        splits = [c if c in space.splits else space.opposite[c] for c in used]
        if not all(split in (space.paired if used[1:] else space.splits) for split in splits):
            return None
        kind = CROSSOVER if crossover else len(used) - 1
        if crossover:
            size = size_weight(self.singles.totals[self._place[splits], SHARE]).prod()
        weight = self._scales[kind] * size * space.split_weights[splits].prod()
        return float(np.log(weight)) if weight > 0 else None

    def rules(self, index: int, inside: bool) -> Rules | None:
        """A pair's or a crossover's group, or the rest, as a rule set; None where no conditions
        spell it."""
        a, b = self.splits[index]
        shape = self.shape[index]
        not_a, not_b = self._space.opposite[[a, b]]
        cells = [(a, b), (a, not_b), (not_a, b), (not_a, not_b)]
        if _KINDS[shape] == CROSSOVER:
            rules = cells[1:3] if inside else cells[::3]
        else:
            rules = [cells[shape]] if inside else [(side,) for side in cells[3 - shape]]
        return canonical_rules(rules) if min(map(min, rules)) >= 0 else None


def _products(one: Sums, other: Sums) -> np.ndarray:
    return np.einsum("...b,...b", one.binned, other.binned).astype(float)
