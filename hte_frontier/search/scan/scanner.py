"""The scan's search, on one table of conditions, for any number of draws of the scores."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ...rules.conditions import ConditionSet
from ..problem import Problem
from .arrays import LEVELS, Aim, Layout, Noise, Work
from .merit_kernels import exact_merit
from .search_kernels import scan_draws

LEADERS = 8
_BEAM = 3
_HANDICAP = 0.3
_PER_CUT = 0.13
_MOST_PAIR_WORK = 3e7  # for one draw


class Leaders(NamedTuple):
    """The best rule sets at each complexity, the best first; minus infinity marks none."""

    merits: np.ndarray  # (draws, complexities, leaders)
    entries: np.ndarray  # (draws, complexities, leaders, LEVELS, LEVELS)


def aim_for(problem: Problem, least: float, most: float, rows: int) -> Aim:
    """The search that can be afforded on each draw of `rows` rows."""
    all_pairs = _pair_work(problem, rows) <= _MOST_PAIR_WORK
    complexity, length = min(problem.shape[0], LEVELS), problem.shape[1]
    return Aim(least - 1e-12, most + 1e-12, _HANDICAP, 0.0, complexity, length, _BEAM, all_pairs)


def _pair_work(problem: Problem, rows: int) -> float:
    return 0.4 * rows * len(problem.conditions.n_codes) ** 2 + 5.0 * len(problem.conditions) ** 2


def draw_work(problem: Problem, rows: int) -> float:
    """About how many nanoseconds one draw takes on that many distinct rows."""
    pairs = _pair_work(problem, rows)
    return 12.0 * rows * (len(problem.conditions.n_codes) + 4) + pairs * (pairs <= _MOST_PAIR_WORK)


@dataclass(frozen=True)
class Scanner:
    """In its methods, `times` and `drawn` hold a multiplier for each piece; see `exact_merit`."""

    problem: Problem
    noise: Noise
    aim: Aim
    layout: Layout

    @classmethod
    def of(cls, problem: Problem, noise: Noise, aim: Aim, tolls: np.ndarray) -> Scanner:
        conditions, codes = problem.conditions, problem.data.codes
        # A column with many cuts has many chances.
        tolls = tolls + _PER_CUT * np.log(np.bincount(conditions.column) / 2)[conditions.column]
        layout = Layout(
            problem.pairs.real / problem.whole.real,
            np.zeros(len(codes)),
            tolls - tolls.min(),
            np.searchsorted(conditions.column, np.arange(codes.shape[1] + 1)),
            np.array([np.bincount(column).argmax() for column in codes.T]),
            _keys(conditions),
        )
        return cls(problem, noise, aim, layout)

    def plain(self, **aim: Any) -> Scanner:
        """Without handicaps or tolls, and with these parts of its aim changed."""
        layout = self.layout._replace(tolls=np.zeros_like(self.layout.tolls))
        return replace(self, aim=self.aim._replace(handicap=0.0, **aim), layout=layout)

    def planted(self, entry: np.ndarray, t: float) -> Scanner:
        """With a lead added to the entry's group that gives it this t statistic, on average."""
        inside, shares = self.problem.covered(entry), self.layout.shares
        signal = shares * (inside - shares[inside].sum())
        unit = replace(self, layout=self.layout._replace(signal=signal))
        [own] = unit.t_statistics(entry[None], *np.zeros((2, len(self.noise.spread))))
        return replace(
            self, layout=self.layout._replace(signal=signal * (t / own if own > 0 else 0))
        )

    def evened(self, times: np.ndarray, entry: np.ndarray, t: float) -> Scanner:
        """With this draw as its signal, and the same noise in every row: as much as gives the entry
        this t statistic. It takes multipliers of 0, and then ranks groups by what they explain."""
        noise, count = self.noise, len(self.layout.shares)
        signal = np.bincount(noise.pattern, noise.loads * times[noise.piece], count)
        sizes = np.sqrt(np.bincount(noise.pattern, self.problem.weights**2, count))
        own, ones = np.arange(count), np.ones(count)
        by_piece = ones, ones, 0 * own, np.zeros(1), own, count, False

        def scaled(loads: np.ndarray) -> Scanner:
            even = Noise(own.astype(noise.pattern.dtype), own, loads, loads, *by_piece)
            return replace(self, noise=even, layout=self.layout._replace(signal=signal))

        [unit] = scaled(sizes).t_statistics(entry[None], 0 * ones, 0 * ones)
        return scaled(sizes * unit / t)

    def leaders(self, times: np.ndarray, drawn: np.ndarray, count: int = LEADERS) -> Leaders:
        merits = np.full((len(times), LEVELS, count), -np.inf)
        entries = np.full((*merits.shape, LEVELS, LEVELS), -1, dtype=np.int32)
        given = self.problem.data, self.noise, self.layout, self.aim, self._work(count)
        scan_draws(times, drawn, *given, merits, entries)
        return Leaders(merits[:, : self.aim.complexity], entries[:, : self.aim.complexity])

    def highest(self, least: float, reach: float, times: np.ndarray) -> np.ndarray:
        """Entries of one or two conditions and at least this share whose lead, plus `reach`
        standard errors, is greatest."""
        aim = {
            "least": max(least - 1e-12, self.aim.least),
            "complexity": min(self.aim.complexity, 2),
        }
        own = replace(
            self.plain(reach=reach, **aim), noise=self.noise._replace(rough=self.noise.loads)
        )
        found = own.leaders(times[None], times[None], 2 * LEADERS)
        return found.entries[0, :, :2][np.isfinite(found.merits[0, :, :2])]

    def t_statistics(self, entries: np.ndarray, times: np.ndarray, drawn: np.ndarray) -> np.ndarray:
        """Of each entry, under the one draw given."""
        plain = self.plain(least=1e-12, most=1 - 1e-12)
        given = times, drawn, self.problem.data, self.noise, plain.layout, plain.aim, self._work(1)
        return np.array([exact_merit(entry, *given) for entry in entries])

    def _work(self, count: int) -> Work:
        data, conditions = self.problem.data, self.problem.conditions
        cells = int(data.offsets[-1])
        codes = (conditions.n_codes.max() + 1) * self.aim.all_pairs
        return Work(
            lanes=np.empty((len(data.pairs), 4)),
            whole=np.empty((cells, 4)),
            table=np.empty((cells, 4)),
            square=np.empty((codes * cells, 4)),
            below=np.empty((codes + 1, 4, len(conditions))),
            excess=np.empty(len(conditions)),
            singles=np.empty((4, len(conditions))),
            sums=np.empty((2, 4)),
            masks=np.empty((6, len(data.everyone)), dtype=np.uint64),
            entries=np.empty((4, LEVELS, LEVELS), dtype=np.int32),
            by_piece=np.empty((3, len(self.noise.spread))),
            keys=np.empty((LEVELS, count), dtype=np.uint64),
            bars=np.empty(LEVELS),
        )


def _keys(conditions: ConditionSet) -> np.ndarray:
    cut = np.array(
        [c.operator not in ("=", "!=") and bool(c.values) for c in conditions.conditions]
    )
    sides = len(conditions) + 2 * conditions.column + (conditions.spans[:, 0] > 0)
    kinds = np.where(cut, sides, np.arange(len(conditions)))
    return np.random.default_rng(0).integers(1, 2**64, kinds.max() + 1, dtype=np.uint64)[kinds]
