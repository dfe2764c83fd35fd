"""A search problem: rows merged into distinct patterns, as the arrays that the kernels read."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from ..base.workers import Workers
from ..errors import InputError
from ..rules.coding import Spans
from ..rules.conditions import ConditionSet
from . import bit_kernels
from .job_kernels import Data
from .joint_codes import joint_codes

MAX_CONDITIONS = 100_000  # every job scores them all, so more would make the search too slow
MAX_BITSET_BYTES = 4 * 2**30  # what an ordinary machine can spare
_CHAIN_ABOVE = 50_000  # patterns; on fewer, summing each entry afresh is cheap enough


@dataclass(frozen=True)
class Limits:
    """What a rule set may be. `max_gap` ties the coverage of `group` to that of the rest."""

    max_length: int
    max_complexity: int
    min_rule_share: float = 0.0
    max_gap: float | None = None
    group: np.ndarray | None = None


class Problem:
    """Find rule sets with a high weighted mean of `values`.

    Values are rescaled to [0, 1] and, like weights, held as whole numbers that sum to at most
    2^51, so equal groups tie exactly and no result depends on the order of a sum.
    """

    def __init__(
        self, conditions: ConditionSet, values: np.ndarray, weights: np.ndarray, limits: Limits
    ) -> None:
        self.conditions = conditions
        self.values = values
        self.weights = weights
        self.limits = limits
        self.shape = (limits.max_complexity, min(limits.max_length, limits.max_complexity))
        self.pattern, self._examples = patterns(conditions)
        self.n_patterns = len(self._examples)
        size = len(conditions) * self.n_patterns / 8
        if len(conditions) > MAX_CONDITIONS or size > MAX_BITSET_BYTES:
            raise InputError(
                f"{len(conditions):,} conditions on {self.n_patterns:,} distinct rows are past the "
                f"limits ({MAX_CONDITIONS:,} conditions, {MAX_BITSET_BYTES * 8:.1e} conditions "
                "times rows). Name fewer covariates, lower n_cuts, or sample the rows."
            )
        whole = np.round(weights * 2.0 ** np.floor(50 - np.log2(weights.sum())))
        spread = np.ptp(values)
        unit = (values - values.min()) / spread if spread > 0 else np.zeros(len(values))
        self.pairs = self.merged(whole, np.round(whole * unit))
        self.whole = complex(self.pairs.sum())

    def merged(self, real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
        """Two numbers a row, summed into one pair a pattern."""
        return np.bincount(self.pattern, real) + 1j * np.bincount(self.pattern, imaginary)

    def sample(self, size: int, rng: np.random.Generator) -> Problem:
        """The same problem on `size` of the rows."""
        return self.take(np.sort(rng.choice(len(self.values), size, replace=False)))

    def take(self, rows: np.ndarray) -> Problem:
        group = self.limits.group
        return Problem(
            replace(self.conditions, codes=np.asfortranarray(self.conditions.codes[rows])),
            self.values[rows],
            self.weights[rows],
            replace(self.limits, group=None if group is None else group[rows]),
        )

    @property
    def table_shape(self) -> tuple[int, int]:
        """The distinct rows, and the columns."""
        return self.n_patterns, len(self.conditions.n_codes)

    def pattern_codes(self) -> np.ndarray:
        codes = self.conditions.codes
        return np.asfortranarray(codes[self._examples]) if self.n_patterns < len(codes) else codes

    @cached_property
    def data(self) -> Data:
        """The distinct rows, in the form that the kernels read."""
        conditions = self.conditions
        limits = self.limits
        codes = self.pattern_codes()
        joint = joint_codes(codes, conditions.n_codes)
        balance = self.pairs
        if limits.group is not None:
            inside = self.weights * limits.group
            outside = self.weights * ~limits.group
            gap_contributions = inside / (inside.sum() or 1) - outside / (outside.sum() or 1)
            balance = self.merged(self.weights, gap_contributions)
        return Data(
            pairs=self.pairs,
            bits=_bitsets(conditions, codes),
            everyone=pack(np.ones(self.n_patterns, dtype=bool)),
            joint=joint,
            spans=(conditions.spans + joint.offsets[conditions.column, None]).astype(np.uint32),
            opposite=conditions.opposites().astype(np.int32),
            balance=balance,
            least_rule=limits.min_rule_share * self.whole.real * (1 - 1e-12),
            most_gap=np.inf if limits.max_gap is None else limits.max_gap + 1e-12,
        )

    @property
    def span_of_everyone(self) -> np.ndarray:
        """A span that all rows meet: every code of the first column."""
        return np.array([0, self.data.joint.offsets[1] - 1, 0, 0], dtype=self.data.spans.dtype)

    @cached_property
    def splits(self) -> np.ndarray:
        """The conditions that divide the rows in distinct ways: of two opposites, the first."""
        opposite = self.data.opposite
        return np.flatnonzero((opposite < 0) | (opposite > np.arange(len(opposite))))

    def entries(self, rule_sets: list[list[tuple[int, ...]]]) -> np.ndarray:
        """Rule sets, given as lists of rules, as entries."""
        entries = np.full((len(rule_sets), *self.shape), -1, dtype=np.int32)
        for entry, rules in zip(entries, rule_sets, strict=True):
            for slot, rule in enumerate(rules):
                entry[slot, : len(rule)] = rule
        return entries

    def measure(
        self, entries: np.ndarray, pairs: np.ndarray | None = None, workers: Workers | None = None
    ) -> np.ndarray:
        """For each entry, the sum of the pairs of the patterns that it covers."""
        data = self.data
        out = np.empty(len(entries), dtype=complex)
        summed = self.pairs if pairs is None else pairs
        chained = self.n_patterns > _CHAIN_ABOVE

        # Chunks are of a fixed 256 entries, so that chained sums do not depend on the threads.
        def run(start: int) -> None:
            chunk = slice(start, start + 256)
            bit_kernels.measure(
                entries[chunk], data.bits, data.everyone, summed, chained, self._spare(), out[chunk]
            )

        list((workers.map if workers else map)(run, range(0, len(entries), 256)))
        return out

    def covered(self, entry: np.ndarray) -> np.ndarray:
        """Which patterns an entry covers."""
        bits = np.bitwise_or.reduce(self.rule_bits(entry[entry[:, 0] >= 0]), axis=0)
        return np.unpackbits(bits.view(np.uint8), count=self.n_patterns, bitorder="little") > 0

    def prune(self, entries: np.ndarray) -> None:
        """Rid the entries, in place, of every rule and condition that changes no row."""
        bit_kernels.prune(entries, self.data.bits, self.data.everyone, self._spare())

    def allowed(self, entries: np.ndarray) -> np.ndarray:
        """Which entries keep to the least share of a rule and the bound on the coverage gap."""
        data = self.data
        allowed = np.ones(len(entries), dtype=bool)
        if data.least_rule > 0:
            used = entries[:, :, 0] >= 0
            rules, index = np.unique(entries[used], axis=0, return_inverse=True)
            small = np.zeros_like(used)
            small[used] = (self.measure(rules[:, None]).real < data.least_rule)[index.ravel()]
            allowed &= ~small.any(axis=1)
        if data.most_gap < np.inf:
            allowed &= np.abs(self.measure(entries, data.balance).imag) <= data.most_gap
        return allowed

    def rule_bits(self, rules: np.ndarray) -> np.ndarray:
        """The bitset of each rule."""
        bits = self.data.bits[rules[:, 0]]
        for conditions in rules.T[1:]:
            bits[conditions >= 0] &= self.data.bits[conditions[conditions >= 0]]
        return bits

    def _spare(self) -> np.ndarray:
        return np.zeros((4, len(self.data.everyone)), dtype=np.uint64)


def complexity(entries: np.ndarray) -> np.ndarray:
    """The number of conditions in each entry."""
    return np.count_nonzero(entries >= 0, axis=(1, 2))


def pack(mask: np.ndarray) -> np.ndarray:
    """A boolean mask as a bitset."""
    packed = np.zeros(-(-len(mask) // 64) * 8, dtype=np.uint8)
    packed[: -(-len(mask) // 8)] = np.packbits(mask, bitorder="little")
    return packed.view("<u8")


def patterns(conditions: ConditionSet) -> tuple[np.ndarray, np.ndarray]:
    """Each row's number among the distinct rows of codes, and the first row with each number."""
    n_rows = len(conditions.codes)
    key = np.zeros(n_rows, dtype=np.int64)
    room = 1
    for column, n_codes in zip(conditions.codes.T, conditions.n_codes.tolist(), strict=True):
        if room * n_codes >= 2**63:
            key, distinct = pd.factorize(key)
            room = len(distinct)
            if room == n_rows:
                break
        key = key * n_codes + column
        room = room * n_codes
    key = pd.factorize(key)[0]
    return key, np.flatnonzero(np.diff(np.maximum.accumulate(key), prepend=-1))


def _bitsets(conditions: ConditionSet, codes: np.ndarray) -> np.ndarray:
    bits = np.empty((len(conditions), -(-len(codes) // 64)), dtype=np.uint64)
    spans = Spans(conditions.column, conditions.spans)
    for index in range(len(conditions)):
        bits[index] = pack(spans.meeting(codes.T, index))
    return bits
