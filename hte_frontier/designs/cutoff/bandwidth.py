"""The bandwidth of Calonico, Cattaneo and Titiunik (2014, section 4), with one for both sides.

It minimizes the mean squared error of the local linear estimate of everyone's jump in the outcome.
That needs the curves' second derivatives, whose bandwidth needs their third, and so on: three
steps.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...errors import InputError
from .local_fit import Polynomial

_PILOT = 2.576  # the rule of thumb's constant for a triangular kernel
_NORMAL_IQR = 1.349  # standard deviations
# A side's distinct values: the fewest that fit the first step's quartic, and the fewest that a
# bandwidth should hold, where values repeat (Cattaneo, Idrobo and Titiunik 2024).
_FEWEST_VALUES = 5
_ENOUGH_VALUES = 10


@dataclass(frozen=True)
class _Side:
    """The rows on one side of the cutoff. `gap` is the running variable less the cutoff."""

    gap: np.ndarray
    outcome: np.ndarray
    weights: np.ndarray
    cluster: np.ndarray

    def coefficient(self, power: int, order: int, width: float) -> tuple[float, float, float]:
        """Of a local polynomial in gap / width: the coefficient, its variance, and its bias for
        each unit of the first power that is left out."""
        rows = np.flatnonzero(np.abs(self.gap) < width)
        distance = self.gap[rows] / width
        outcome = self.outcome[rows]
        fit = Polynomial(distance, self.weights[rows], order)
        loadings = fit.projection[power]
        errors = np.bincount(self.cluster[rows], loadings * fit.residuals(outcome))
        return loadings @ outcome, float(errors @ errors), loadings @ distance ** (order + 1)


def chosen_bandwidth(
    gap: np.ndarray,
    above: np.ndarray,
    outcome: np.ndarray,
    weights: np.ndarray,
    cluster: np.ndarray,
) -> float:
    """The bandwidth, in the units of `gap`: the running variable less the cutoff. Each array is
    (rows,)."""
    unit = float(np.abs(gap).max())
    gap = gap / unit
    outcome = (outcome - outcome.mean()) / (outcome.std() or 1.0)
    sides = [_Side(gap[r], outcome[r], weights[r], cluster[r]) for r in (~above, above)]
    values = [np.unique(np.abs(side.gap)) for side in sides]
    if min(map(len, values)) < _FEWEST_VALUES:
        raise InputError(
            f"The running variable has only {min(map(len, values))} values on one side of the "
            f"cutoff, and a bandwidth cannot be chosen from fewer than {_FEWEST_VALUES}. Give one."
        )
    # Just past a value, so that it has some weight.
    least = (1 + 1e-6) * max(distinct[:_ENOUGH_VALUES][-1] for distinct in values)

    def bounded(width: float) -> float:
        return max(min(width, 1.0), least)

    spread = min(gap.std(ddof=1), np.ptp(np.quantile(gap, [0.25, 0.75])) / _NORMAL_IQR)
    pilot = bounded(_PILOT * spread * sum(map(len, values)) ** -0.2)
    widths = [(1 + 1e-6) * distinct[-1] for distinct in values]
    for power, order in ((3, 3), (2, 2), (0, 1)):
        width = bounded(_optimal(sides, power=power, order=order, pilot=pilot, wider=widths))
        widths = [width, width]
    return unit * width


def _optimal(sides: list[_Side], power: int, order: int, pilot: float, wider: list[float]) -> float:
    """The best bandwidth for the jump in that power's coefficient: (variance / squared bias)^(1 /
    (2 order + 3)).

    The bias comes from a polynomial of the next order, on each side's `wider` bandwidth. After the
    first step, three times its variance is added, so that a bias near 0 gives no endless bandwidth.
    """
    variance = 0.0
    biases = []
    regularization = 0.0
    for side, width in zip(sides, wider, strict=True):
        _, at_pilot, constant = side.coefficient(power, order, pilot)
        derivative, its_variance, _ = side.coefficient(order + 1, order + 1, width)
        scale = constant / width ** (order + 1)
        variance += (2 * power + 1) * pilot * at_pilot
        biases.append(scale * derivative)
        if order < 3:
            regularization += 3 * scale**2 * its_variance
    squared_bias = 2 * (order + 1 - power) * ((biases[1] - biases[0]) ** 2 + regularization)
    return float((variance / squared_bias) ** (1 / (2 * order + 3))) if squared_bias > 0 else np.inf
