"""Rows beside a cutoff, and polynomials on its two sides, weighted by a triangular kernel."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...base.matrices import Matrix, matrix_of
from ...study.sample import Details

# Past this condition number the rows have too few distinct values for the polynomial.
_ILL_CONDITIONED = 1e11


@dataclass(frozen=True)
class Positions(Details):
    """Rows beside a cutoff. A sample's `treated` marks the side where treatment is the likelier.

    Attributes
    ----------
    distance : the running variable less the cutoff, in bandwidths.
    received : the 0/1 treatment in a fuzzy design; None in a sharp one.
    chosen : whose outcomes chose the bandwidth: "all rows", "the training rows", or "" if given.
    """

    distance: np.ndarray
    received: np.ndarray | None
    running: str
    cutoff: float
    bandwidth: float
    chosen: str

    arms_follow_covariates = True


def kernel(distance: np.ndarray) -> np.ndarray:
    """The triangular kernel, of a distance in bandwidths."""
    return np.maximum(1 - np.abs(distance), 0)


class Polynomial:
    """A weighted least-squares fit in the distance from the cutoff, which is in bandwidths.

    `projection` is (order + 1, rows): each coefficient's loading on each outcome.
    """

    def __init__(self, distance: np.ndarray, weights: np.ndarray, order: int) -> None:
        self.powers = np.vander(distance, order + 1, increasing=True)
        weighted = self.powers.T * (weights * kernel(distance))
        gram = weighted @ self.powers
        self.identified = bool(gram.any() and np.linalg.cond(gram) < _ILL_CONDITIONED)
        if self.identified:
            self.projection = np.linalg.solve(gram, weighted)
        else:
            self.projection = np.zeros_like(weighted)

    def residuals(self, values: np.ndarray) -> np.ndarray:
        return values - self.powers @ (self.projection @ values)

    def kept_variance(self, cluster: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each cluster, with independent errors of variance 1: the variance of its part in the
        intercept's error, and that which its residuals show on average."""
        loadings = self.projection[0]
        whole = np.bincount(cluster, loadings**2)
        # Each is (order + 1, clusters).
        moments = np.array([np.bincount(cluster, loadings * power) for power in self.powers.T])
        fitted = np.array([np.bincount(cluster, loadings * row) for row in self.projection])
        spread = self.projection @ self.projection.T
        return whole, whole + np.sum(moments * (spread @ moments - 2 * fitted), axis=0)


class TwoSides:
    """A polynomial for the `treated` side, and one for the other.

    The jump in any values is `loadings @ values`. With one bandwidth for the fit and its bias, the
    bias-corrected local linear estimate is the local quadratic one (Calonico, Cattaneo and Titiunik
    2014), so the default order is 2.
    """

    def __init__(
        self, distance: np.ndarray, treated: np.ndarray, weights: np.ndarray, order: int = 2
    ) -> None:
        self.sides = [
            (rows, Polynomial(distance[rows], weights[rows], order))
            for rows in map(np.flatnonzero, (treated, ~treated))
        ]
        self.identified = all(fit.identified for _, fit in self.sides)
        self.loadings = np.empty(len(distance))
        for (rows, fit), sign in zip(self.sides, (1, -1), strict=True):
            self.loadings[rows] = sign * fit.projection[0]

    def residuals(self, values: np.ndarray) -> np.ndarray:
        residuals = np.empty(values.shape)
        for rows, fit in self.sides:
            residuals[rows] = fit.residuals(values[rows])
        return residuals

    def net(self, terms: Matrix) -> Matrix:
        """The `residuals` of each column."""
        count = self.sides[0][1].powers.shape[1]
        # Each side has columns of its own, which are 0 in the other side's rows.
        powers = np.zeros((len(terms), 2 * count))
        projection = np.zeros_like(powers)
        for own, (rows, fit) in zip((slice(count), slice(count, None)), self.sides, strict=True):
            powers[rows, own] = fit.powers
            projection[rows, own] = fit.projection.T
        coefficients = projection.T @ terms
        return matrix_of(len(terms), lambda rows: terms[rows] - powers[rows] @ coefficients)

    def inflation(self, cluster: np.ndarray) -> np.ndarray:
        """For each row, what gives its cluster's residuals their spread back. For single rows it
        is close to HC2's factor. A residual that the fit all but fixes is only tripled."""
        inflation = np.empty(len(cluster))
        for rows, fit in self.sides:
            whole, shown = fit.kept_variance(cluster[rows])
            inflation[rows] = np.sqrt(whole / np.maximum(shown, whole / 9 + 1e-300))[cluster[rows]]
        return inflation
