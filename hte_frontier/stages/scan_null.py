"""The scan's search on the scores as observed, and again on those of other assignments."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..base.options import SearchOptions
from ..base.progress import Advance
from ..base.workers import Workers
from ..cate.adjustment import Adjustment
from ..cate.prognosis import column_tolls
from ..inference.scores import Scores
from ..inference.trends import Trends, standardized, trend_statistics
from ..search.problem import Problem
from ..search.scan.arrays import Aim, Noise
from ..search.scan.scanner import Leaders, Scanner, aim_for, draw_work

_FEWEST_ROWS = 10  # that a group, and the rest, must expect in each arm
_THINNED = 6000  # rows
_MOST_DRAW_WORK = 1.2e7  # beyond which long data is thinned for the null
_CHUNK_CELLS = 2e5
_FEATURES_AT_ONCE = 8


def _scanner(problem: Problem, scores: Scores, aim: Aim, tolls: Mapping[str, float]) -> Scanner:
    by_row = problem.pattern, scores.piece, scores.loads, scores.whitened()
    centred = scores.spread / (1 - scores.inverse_size[scores.block])
    by_piece = scores.spread, centred, scores.block, scores.inverse_size, scores.term
    noise = Noise(*by_row, *by_piece, int(scores.term.max()) + 1, scores.dependent)
    own = np.array([tolls[condition.column] for condition in problem.conditions.conditions])
    return Scanner.of(problem, noise, aim, own)


class Trial:
    """A study as the scan sees it. Its statistics are the best merit at each complexity, and then
    those of `trend_statistics`.

    Every draw comes from a fixed stream, so that no seed can be shopped for.
    """

    def __init__(
        self, problem: Problem, adjustment: Adjustment, options: SearchOptions, workers: Workers
    ) -> None:
        self.sample = sample = adjustment.sharpest()
        self.scores, size, owners = (
            Scores.of(sample, options.sign),
            len(sample),
            adjustment.encoder.owners,
        )
        features = standardized(adjustment.features, sample.row_weights)
        tolls = column_tolls(
            features, owners, sample.centred(adjustment.net_outcome, sample.row_weights)
        )
        self._tolls = np.array([tolls[name] for name in owners])
        fewest = _FEWEST_ROWS / min(sample.treated.sum(), (~sample.treated).sum())
        work = draw_work(problem, problem.n_patterns) + 120.0 * size
        self.thinned = work > _MOST_DRAW_WORK and size > 2 * _THINNED
        fewest = min(max(fewest, 2 * _FEWEST_ROWS / _THINNED * self.thinned), 0.25)
        rows = _THINNED if self.thinned else problem.n_patterns
        aim = aim_for(problem, max(options.min_share, fewest), 1 - fewest, rows)
        self.scanner = _scanner(problem, self.scores, aim, tolls)
        observed = self.scores.observed[None]

        def search_or_trends(start: int | None) -> Any:
            if start is None:
                return self.scanner.leaders(observed, observed)
            return Trends(features[:, start : start + _FEATURES_AT_ONCE], self.scores).observed()

        starts = range(0, features.shape[1], _FEATURES_AT_ONCE)
        self.leaders, *trends = workers.map(search_or_trends, [None, *starts])
        self.observed = self._statistics(self.leaders, np.hstack(trends))[0]

        self._null_scanner, self._null_scores, self.null_work = self.scanner, self.scores, work
        if self.thinned:
            kept = np.sort(np.random.default_rng(0).choice(size, _THINNED, replace=False))
            self._null_scores, features = self.scores.thinned(kept), features[kept]
            self._null_scanner = _scanner(problem.take(kept), self._null_scores, aim, tolls)
            self.null_work = draw_work(problem, _THINNED)
        self._trends = Trends(features, self._null_scores)

    def null(self, start: int, stop: int, workers: Workers, advance: Advance) -> np.ndarray:
        """(draws, statistics) for the null draws from `start` up to `stop`."""
        size = int(np.clip(_CHUNK_CELLS / len(self._null_scores.spread), 1, 50))
        firsts, done = range(start, stop, size), []

        def run(first: int) -> np.ndarray:
            rng = np.random.default_rng([1, first])
            draws = self._null_scores.redrawn(min(size, stop - first), rng)
            found = self._statistics(self._null_scanner.leaders(*draws), self._trends.t(*draws))
            done.append(first)
            advance(len(done) / len(firsts))
            return found

        return np.vstack(workers.map(run, firsts))

    def replayed(self, entry: np.ndarray, t: float, pairs: int, workers: Workers) -> np.ndarray:
        """The search where the entry's group truly leads by this t, under new noise and its
        opposite. Returns (3, draws, complexities): each pick's merit, its t, and that t's noise."""
        null, planted = self._null_scanner, self._null_scanner.planted(entry, t)

        def run(number: int) -> np.ndarray:
            times, drawn = self._null_scores.redrawn(1, np.random.default_rng([2, number // 2]))
            times = times * (-1) ** number
            found = planted.leaders(times, drawn)
            picks = found.entries[0, :, 0], times[0], drawn[0]
            return np.array(
                [found.merits[0, :, 0], *(s.t_statistics(*picks) for s in (planted, null))]
            )

        return np.stack(workers.map(run, range(2 * pairs)), axis=1)

    def _statistics(self, leaders: Leaders, trends: np.ndarray) -> np.ndarray:
        return np.hstack([leaders.merits[:, :, 0], trend_statistics(trends, self._tolls)])
