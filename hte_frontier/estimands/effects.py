"""An estimand's figures on some rows: all that the scan, the held-out tests and the questions may
ask about outcomes or arms."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from ..base.arrays import interleaved
from ..base.matrices import Matrix
from ..inference import bounds, diagnostics
from ..inference.bootstrap import bootstrapped
from ..inference.estimators import Estimate, comparable_estimate
from ..inference.heterogeneity import heterogeneity
from ..inference.scale import Scale, control_mean
from ..inference.variance_floor import floored_difference
from ..study.sample import Sample

if TYPE_CHECKING:
    import pandas as pd

    from ..inference.null_draws import Bootstrap
    from ..inference.scores import Scores

# With k events no t statistic is much above sqrt(k), and critical values are from 3 to 4.5.
FEWEST_EVENTS = 20


class Sides(NamedTuple):
    """One of a design's checks."""

    group: Estimate
    rest: Estimate
    difference: Estimate

    @classmethod
    def of(
        cls,
        estimate: Callable[[np.ndarray], Estimate],
        mask: np.ndarray,
        compared: Callable[[Estimate, Estimate, Estimate], Estimate] | None = None,
    ) -> Sides:
        """`compared` takes the plain difference and the two estimates, if both have a variance."""
        group, rest = estimate(mask), estimate(~mask)
        difference = group.less(rest, min(group.df, rest.df))
        if compared is not None and difference.influence is not None:
            difference = compared(difference, group, rest)
        return cls(group, rest, difference)

    @classmethod
    def without(cls, reason: str) -> Sides:
        return cls(*[Estimate(np.nan, None, np.nan, (reason,))] * 3)


@dataclass(frozen=True)
class Effects:
    """A `mask` marks a group among the rows of `sample`, which has its nuisance predictions.

    Callers may read the sample's weights, clusters and strata, but never its arms. Where effects
    are `linear`, everyone's is the groups' average, and every interval is symmetric. A design
    that has checks names the table behind its `figure`.
    """

    sample: Sample

    linear: ClassVar[bool] = True
    has_curves: ClassVar[bool] = False
    figure: ClassVar[str] = ""

    def __len__(self) -> int:
        return len(self.sample)

    def take(self, rows: np.ndarray) -> Effects:
        return replace(self, sample=self.sample.take(rows))

    def joined(self, others: Effects, sample: Sample, mine: np.ndarray) -> Effects:
        """On all of `sample`, whose rows are these where `mine` marks them, and else the others."""
        names = [
            "outcome",
            "adjustment",
            "scores",
            *["propensity"] * (self.sample.scores is not None),
        ]
        parts = ((name, getattr(self.sample, name), getattr(others.sample, name)) for name in names)
        joined = {name: interleaved(a, b, mine) for name, a, b in parts if a is not None}
        return replace(self, sample=replace(sample, unequal=self.sample.unequal, **joined))  # type: ignore[arg-type]

    def expansion(self) -> tuple[Sample, float, np.ndarray]:
        """What `ScoreModels` takes: a sample, the effect from which its effects are measured, and
        the denominator's scores over their mean."""
        return self.sample, 0.0, np.ones(len(self))

    def expecting(self, denominators: np.ndarray) -> Effects:
        """With the predictions of those scores, which the scan needs unless they are constant."""
        return self

    def net_of(self, predictions: np.ndarray) -> Effects:
        """With predictions of the `expansion`'s response taken off it. Scores need none."""
        return self

    def in_outcome_units(self, threshold: float) -> tuple[Effects, float]:
        """Effects of assignment on the outcome, and a cost. A group's effect there passes that cost
        if its effect here passes the threshold."""
        return self, threshold

    def of_assignment(self) -> Effects:
        """What the first stage divides, to give the effect on compliers."""
        return self

    def estimate(self, mask: np.ndarray) -> Estimate:
        """The group's effect, with influence values even where its outcome is constant."""
        return comparable_estimate(self.sample, mask)

    def compared(
        self, difference: Estimate, pair: tuple[Estimate, Estimate], masks: np.ndarray
    ) -> Estimate:
        """The difference between a pair of groups' effects, in a form that its test can trust."""
        return floored_difference(difference, self.sample, masks, any(e.constant for e in pair))

    def bootstrapped(
        self, masks: np.ndarray, estimates: list[Estimate], count: int, seed: int
    ) -> list[Estimate]:
        return bootstrapped(self.sample, masks, estimates, count, seed)

    def slope(self, predicted: np.ndarray) -> Estimate:
        """Of the effect on a prediction of it."""
        return heterogeneity(self.sample, predicted)

    def scores(self, features: Matrix) -> Scores:
        """For the scan. `features` are the covariates, by which the scores' spread may differ."""
        from ..inference.scores import Scores

        return Scores.of(self.sample, features)

    def rival_scores(self, features: Matrix) -> list[Scores]:
        """Scores under other assumptions, which the data cannot rule out. The scan's headline must
        hold for them too."""
        return []

    def null_draws(self, scores: Scores, size: float) -> Bootstrap:
        """Of the scores, under one effect for all groups, for tests of this size."""
        from ..inference.null_draws import Bootstrap

        return Bootstrap.of(scores, size)

    def untestable(self, overall: Mapping[str, Any]) -> str:
        """Why the scan has no valid test, if it has none, given the test of everyone's effect.

        An event is an outcome other than the one that most of its arm has.
        """
        if not np.isfinite(overall["std_error"]):
            return str(overall["note"])
        arms = (self.sample.outcome[arm] for arm in self.sample.arms)
        events = [np.count_nonzero(arm != np.median(arm)) for arm in arms]
        return too_few_events(int(np.sum(events)))

    def supports(self, masks: np.ndarray) -> np.ndarray:
        """Each group's number of rows."""
        return masks.sum(axis=1)

    def arm_sizes(self, masks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each group's numbers of treated rows and of controls; zeros if there are no arms."""
        n_treated = np.count_nonzero(masks & self.sample.treated, axis=1)
        return n_treated, (masks.sum(axis=1) - n_treated) * self.sample.has_arms

    def fewest_rows(self, mask: np.ndarray) -> int:
        """The fewest rows on which any mean outcome of the group rests."""
        masks = mask[None]
        return int(np.min(self.arm_sizes(masks) if self.sample.has_arms else self.supports(masks)))

    def smaller_arm(self, mask: np.ndarray | None = None) -> tuple[int, int]:
        """The fewest rows, and the fewest clusters, that an arm has in the group or in all."""
        arms = [arm if mask is None else arm & mask for arm in self.sample.arms]
        return min(int(arm.sum()) for arm in arms), min(map(self.sample.n_units_in, arms))

    def arm_means(self, mask: np.ndarray) -> list[float]:
        """The unweighted mean outcomes of the group's treated rows, and of its controls."""
        treated = self.sample.treated
        arms = (self.sample.outcome[mask & arm] for arm in (treated, ~treated))
        return [arm.mean() if len(arm) else np.nan for arm in arms]

    def control_mean(self, mask: np.ndarray) -> float:
        return control_mean(self.sample, mask)[0]

    def imbalance(self, features: np.ndarray) -> float:
        """The p-value of a test that the arms are alike in these features."""
        return diagnostics.imbalance(self.sample, features).p_value

    def curves(self, mask: np.ndarray) -> pd.DataFrame:
        """The group's survival curves, if it `has_curves`."""
        raise NotImplementedError

    def checks(self, around: Sample, mask: np.ndarray) -> dict[str, Sides]:
        """Of the design's assumptions, by name. `mask` marks a group among the rows `around` the
        study, which are its own rows unless it has a cutoff."""
        raise NotImplementedError

    def figure_points(self, around: Sample, mask: np.ndarray, level: float) -> pd.DataFrame:
        """That group's rows of the table behind the design's `figure`."""
        raise NotImplementedError

    def on_ratio_scale(
        self, mask: np.ndarray, effects: tuple[Estimate, Estimate], critical: float
    ) -> Scale | None:
        """Whether one ratio for everyone would explain the group's difference from the rest; None
        where effects are not differences. `effects` are the group's and the rest's."""
        return None

    def attrition_bounds(
        self, assigned: Sample, masks: np.ndarray, level: float
    ) -> tuple[np.ndarray, str]:
        """(groups, 4): bounds on each group's effect among the `assigned` rows, of which some lack
        an outcome; and why they are empty, if they are."""
        return no_bounds(masks, "Lee's bounds are for a difference in means")


def too_few_events(events: int) -> str:
    """The reason why the scan has no valid test with so many, if it has none."""
    return (events < FEWEST_EVENTS) * (
        f"only {events} outcomes differ from the usual one in their arm, and a valid test needs "
        f"{FEWEST_EVENTS} such events"
    )


def no_bounds(masks: np.ndarray, reason: str) -> tuple[np.ndarray, str]:
    return np.full((len(masks), len(bounds.COLUMNS)), np.nan), reason
