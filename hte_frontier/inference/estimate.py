"""An estimate, with its influence values."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from . import randomization
from .randomization import ReferenceDistribution, UnitResiduals

if TYPE_CHECKING:
    from typing_extensions import Self


# Rules of thumb for each arm, under which a result gets a note: the cluster-robust variance is then
# noisy, and a count of events is far from normal.
FEW_CLUSTERS = 10
# Also the fewest events in all held-out rows with which heterogeneity is tested.
FEW_EVENTS = 10
NO_VARIANCE = "no variance in an arm"
RARE = f"few rows or a rare outcome (under {FEW_EVENTS} cases in an arm), so the test is rough"
TIED_ROWS = 10  # ten tosses of a coin all agree once in 500 times
POOLED = f"under {TIED_ROWS} rows in an arm, so the test pools the arms' variances"


@dataclass(frozen=True)
class Estimate:
    """An estimate with its influence values, one for each independent unit.

    `influence @ other.influence` is the covariance of two estimates; `influence` is None where no
    variance can be estimated. `variance`, if given, replaces `influence @ influence` in this
    estimate's standard error. `residuals` say how the estimation error would change under another
    assignment.
    """

    value: float
    influence: np.ndarray | None
    df: float
    notes: tuple[str, ...] = ()
    residuals: UnitResiduals | None = None
    variance: float | None = None
    fixed_reference: ReferenceDistribution | None = None

    @property
    def std_error(self) -> float:
        if self.influence is None:
            return np.nan
        return float(np.sqrt(np.sum(self.influence**2) if self.variance is None else self.variance))

    @cached_property
    def reference(self) -> ReferenceDistribution:
        return self.fixed_reference or randomization.reference_distribution(
            self.std_error, self.df, self.residuals
        )

    def statistic(self, gap: float) -> float:
        """The t statistic against an effect that lies `gap` below the estimate."""
        return gap / self.std_error

    def reach(self, t: float) -> float:
        """The gap at which the statistic is t."""
        return t * self.std_error

    def distance(self, truth: float, null: float) -> float:
        """What a test of `null` has to detect, in the units of the standard error."""
        return truth - null

    def beyond(self, null: float, distance: float) -> float:
        """How far above `null` the truth lies, at that `distance`."""
        return distance

    def less(self, other: Estimate, df: float) -> Estimate:
        """The difference of two estimates on the same rows, whose influence values subtract too."""
        if self.influence is None or other.influence is None:
            return Estimate(self.value - other.value, None, df)
        residuals = self.residuals - other.residuals if self.residuals and other.residuals else None
        return Estimate(
            self.value - other.value, self.influence - other.influence, df, (), residuals
        )

    def without_rows(self) -> Self:
        """With the same standard error, `statistic` and `reach`, in no room to speak of. It can be
        neither compared with another nor re-randomized."""
        if self.influence is None:
            return self
        return replace(self, influence=np.array([np.linalg.norm(self.influence)]), residuals=None)

    @property
    def constant(self) -> bool:
        """Whether the outcome shows no variance in the group."""
        return NO_VARIANCE in self.notes

    def alone(self) -> Estimate:
        """For a test of this effect by itself, which a constant outcome does not allow."""
        return Estimate(self.value, None, np.nan, (NO_VARIANCE,)) if self.constant else self

    @property
    def remarks(self) -> tuple[str, ...]:
        """The notes, and a word if the test is not Student's."""
        return self.notes if self.reference.quantiles is None else (*self.notes, randomization.NOTE)
