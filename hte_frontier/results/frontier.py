"""What `find_frontier` and `anneal` return."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

import pandas as pd

from ..holdout.record import Searched
from ..rules import RuleSet
from .folder import save_frontier
from .report.summary import summarize_frontier

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Frontier:
    """Rule sets that no other beats in both support and mean ITE, on the rows searched.

    `find_frontier` returns one, and a `Result` holds one as `frontier`.

    Examples
    --------
    >>> import hte_frontier as hf
    >>> data = hf.simulate.trial(n=1000)
    >>> X = data[["age", "region", "has_child"]]
    >>> frontier = hf.find_frontier(X, data.tau, max_complexity=3)
    >>> frontier.tidy()[["complexity", "share", "mean_ite"]].head(1).round(2)
       complexity  share  mean_ite
    0           3   0.34       2.5
    >>> print(frontier.select(min_effect=2.5, max_complexity=1))
    (has_child = 1)
    """

    def __init__(self, searched: Searched) -> None:
        self._searched = searched
        self._points = searched.points

    @property
    def overall_ite(self) -> float:
        """The mean ITE of all rows."""
        return self._points.overall_ite

    @property
    def ceiling_area(self) -> float:
        """The lift area of ranking rows by their ITEs, which no rule set can pass."""
        return self._points.ceiling_area

    @property
    def proven_optimal(self) -> bool:
        """Whether every rule set within the limits was tried."""
        return self._points.proven_optimal

    @property
    def options(self) -> dict[str, Any]:
        """What the search was given."""
        return self._points.options

    @property
    def warnings(self) -> list[str]:
        """All that the search had to say."""
        return self._searched.warnings

    @property
    def provenance(self) -> dict[str, Any]:
        """Package versions, reading options and a hash of the data."""
        return asdict(self._searched.provenance)

    def tidy(
        self, *, max_complexity: int | None = None, by_complexity: bool = False
    ) -> pd.DataFrame:
        """The frontier as a table, as in frontier.csv.

        Parameters
        ----------
        max_complexity : int, optional
            Use only rule sets with at most this many conditions.
        by_complexity : bool, default False
            Whether to add every rule set that is the best under some lower limit on complexity.

        Returns
        -------
        pandas.DataFrame
            A row for each Pareto rule set, from the smallest up, with its `rule_set`, `complexity`,
            `support`, `share` and `mean_ite`.
        """
        return self._points.tidy(max_complexity=max_complexity, by_complexity=by_complexity)

    @property
    def rule_sets(self) -> list[RuleSet]:
        """The rule sets of `tidy()`, in its order."""
        return [self._points.rule_set(index) for index in self._points.pareto().index]

    def select(
        self,
        *,
        min_share: float | None = None,
        max_share: float | None = None,
        min_effect: float | None = None,
        alpha: float | None = None,
        max_complexity: int | None = None,
    ) -> RuleSet:
        """Choose one rule set from the frontier.

        Every limit given must be met. The aim is set by the first that is given of `alpha`,
        `min_share`, `min_effect` and `max_share`, and one of these is required.

        Parameters
        ----------
        min_share : float, optional
            The least share. Its aim is the strongest mean ITE.
        max_share : float, optional
            The greatest share, as a budget. Its aim is the greatest total effect, or the largest
            group if none has an effect in the direction sought.
        min_effect : float, optional
            The least mean ITE (the greatest, under direction="lower"). Its aim is the largest
            group.
        alpha : float, optional
            Its aim is the greatest objective, share^alpha x rescaled mean ITE.
        max_complexity : int, optional
            Use only rule sets with at most this many conditions.

        Returns
        -------
        RuleSet
            The best by that aim among those within the limits.
        """
        return self._points.select(
            min_share=min_share,
            max_share=max_share,
            min_effect=min_effect,
            alpha=alpha,
            max_complexity=max_complexity,
        )

    def lift_area(self, *, max_complexity: int | None = None) -> float:
        """How far the best mean ITE exceeds everyone's, averaged over sizes.

        Parameters
        ----------
        max_complexity : int, optional
            Use only rule sets with at most this many conditions.

        Returns
        -------
        float
            The mean, over s = 1%, 2%, ... 100%, of the best mean ITE among groups with a share of
            at least s, less the mean ITE of all rows. It is negated under direction="lower".
        """
        return self._points.lift_area(max_complexity=max_complexity)

    @property
    def reach(self) -> float:
        """The lift area as a share of the ceiling's; NaN if all ITEs are equal."""
        return self._points.reach

    def ceiling(self) -> pd.DataFrame:
        """`share` and `mean_ite` when rows are ranked by their ITEs."""
        return self._points.ceiling.copy()

    def plot(self, ax: Axes | None = None) -> Axes:
        """Mean ITE against share, at several complexities and under the ceiling.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that hold the plot.
        """
        from .report.figures import draw_frontier

        return draw_frontier(self._points, ax=ax)

    def save(self, folder: str | PathLike[str]) -> None:
        """Write frontier.csv, result.json and a figure; `load` brings the frontier back.

        Parameters
        ----------
        folder : str or path
            It is made if need be. A file there that this package did not write, or that was edited
            since, is never overwritten.
        """
        save_frontier(self._searched, folder)

    def __len__(self) -> int:
        return len(self._points.pareto())

    def __repr__(self) -> str:
        return str(summarize_frontier(self._points))

    def _repr_html_(self) -> str:
        return summarize_frontier(self._points)._repr_html_()


@dataclass(frozen=True, eq=False, repr=False)
class Annealing:
    """What `anneal` found. `trace` has a row for each iteration of each chain."""

    rule_set: RuleSet
    objective: float
    support: int
    share: float
    mean_ite: float
    trace: pd.DataFrame

    def plot(self, ax: Axes | None = None) -> Axes:
        """Each chain's objective, and the best so far, against the iteration.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that hold the plot.
        """
        from .report.figures import draw_trace

        return draw_trace(self.trace, ax=ax)

    def __repr__(self) -> str:
        return (
            f"{self.rule_set}\nobjective {self.objective:.6g}, support {self.support:,} "
            f"({self.share:.1%}), mean ITE {self.mean_ite:.6g}"
        )
