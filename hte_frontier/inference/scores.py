"""Each row's score for its effect less the ATE, and the scores that other assignments would give.

Were the effect the same for all, a row's residual would not depend on its arm. Its score is then
a fixed *load* times a multiplier that only the assignment sets, so that can be drawn again.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..base.arrays import means_by
from ..study.sample import Sample


@dataclass(frozen=True)
class Scores:
    """A row's score is `loads` x the multiplier of its `piece`, which is what was assigned as one.

    Scores add up to 0, and a group's sum over its share estimates its lead over the ATE.

    Attributes
    ----------
    observed, spread : each piece's multiplier, and its variance under the design.
    chance : each piece's chance of treatment; None where multipliers are drawn as normal.
    block, inverse_size : the block within which a piece's arm is permuted, and one over each
        block's size, which is 0 where each piece gets a coin of its own.
    term : the term of a variance that each piece belongs to.
    mixed_clusters : whether clusters hold several pieces.
    dependent : whether a sum of squares by row would misjudge a variance.
    """

    loads: np.ndarray
    piece: np.ndarray
    observed: np.ndarray
    spread: np.ndarray
    chance: np.ndarray | None
    block: np.ndarray
    inverse_size: np.ndarray
    term: np.ndarray
    mixed_clusters: bool = False
    dependent: bool = False

    @classmethod
    def of(cls, sample: Sample, sign: int) -> Scores:
        """`sample` has an adjustment, or doubly robust scores."""
        piece, (chance, treated), blocks = sample.assigned, sample.assignment, sample.blocks
        observed, by_cluster = _multipliers(treated, chance), len(chance) < len(sample)
        block, term = np.zeros((2, len(chance)), dtype=np.int64)
        term[piece] = np.unique(sample.terms, return_inverse=True)[1]
        inverse_size = np.zeros(1)
        if not (sample.unequal or (blocks and blocks.crossed and by_cluster)):
            block[piece] = blocks.stratum if blocks else 0
            inverse_size = 1 / np.bincount(block)
        mixed = sample.n_units < len(chance)
        return cls(
            sign * _scores(sample) / observed[piece],
            piece,
            observed,
            1 / (chance * (1 - chance)),
            chance,
            block,
            inverse_size,
            term,
            mixed,
            by_cluster or mixed or bool(blocks and blocks.small.any()),
        )

    def redrawn(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """(count, pieces) twice: the multipliers under new assignments, made as the design made
        them, and those for the variance as drawn."""
        shape = count, len(self.spread)
        if self.chance is None:
            return rng.standard_normal(shape), np.ones(shape)
        arms = self.observed[np.argsort(self.block, kind="stable")] > 0
        if not self.inverse_size.any():
            treated = rng.random(shape) < self.chance
        elif len(self.inverse_size) == 1:
            treated = rng.permuted(np.tile(1.0 * arms, (count, 1)), axis=1) > 0
        else:
            treated, order = np.empty(shape, dtype=bool), np.argsort(self.block + rng.random(shape))
            np.put_along_axis(treated, order, arms[None], axis=1)
        times = _multipliers(treated, self.chance)
        return times, times

    def thinned(self, rows: np.ndarray) -> Scores:
        """A stand-in on some rows of long data, whose t statistics are normal and correlated alike.

        The largest loads are drawn in, or they would count for more here than among all rows.
        """
        sizes = np.abs(self.loads[rows]) * np.sqrt(self.spread[self.piece[rows]])
        loads = sizes.clip(max=np.quantile(sizes[sizes > 0], 0.9)) if sizes.any() else sizes + 1
        own, ones = np.arange(len(rows)), np.ones(len(rows))
        return Scores(loads, own, ones, ones, None, 0 * own, np.zeros(1), own)

    def whitened(self) -> np.ndarray:
        """The loads less as much of their piece's mean as leaves rows about uncorrelated."""
        sizes = np.bincount(self.piece)
        if len(sizes) == len(self.loads):
            return self.loads
        means = means_by(self.piece, self.loads)
        within = np.sum((self.loads - means[self.piece]) ** 2) / (len(self.loads) - len(sizes))
        between = max((sizes @ means**2 - len(sizes) * within) / len(self.loads), 0)
        if not within > 1e-6 * between:
            return self.loads / np.sqrt(sizes)[self.piece]
        kept = np.sqrt(within / (within + sizes * between))
        return self.loads - ((1 - kept) * means)[self.piece]


def _multipliers(treated: np.ndarray, chance: np.ndarray) -> np.ndarray:
    return (treated - chance) / (chance * (1 - chance))


def _scores(sample: Sample) -> np.ndarray:
    weights = sample.row_weights / sample.row_weights.sum()
    if sample.scores is not None:
        return weights * (sample.scores - np.sum(weights * sample.scores))
    contrast = np.where(sample.treated, 1, -1) * weights * _arm_factors(sample)
    response, arm = (sample.centred(v, weights) for v in (sample.response, 1.0 * sample.treated))
    return contrast * (response - arm * np.sum(contrast * response) / np.sum(contrast * arm))


def _arm_factors(sample: Sample) -> np.ndarray:
    """What weights each arm up to the whole.

    In a small stratum the arms' own weights would tie that to the assignment, so small strata of
    one make-up are taken together.
    """
    if sample.unequal:
        return sample.inverse_chances
    kind = np.zeros(len(sample), dtype=np.int64)
    if (blocks := sample.blocks) is not None:
        make_up = np.unique(blocks.counts, axis=0, return_inverse=True)[1].ravel()
        kind = np.where(blocks.small, blocks.size + make_up, np.arange(blocks.size))[blocks.stratum]
    share = means_by(kind, sample.treated, sample.row_weights)[kind]
    return 1 / np.where(sample.treated, share, 1 - share)
