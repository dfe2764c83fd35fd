"""What a user says of a panel."""

from __future__ import annotations

from dataclasses import dataclass

from ...base.validation import one_of, whole
from ...errors import InputError
from ...study.roles import Declaration


@dataclass(frozen=True)
class Panel(Declaration):
    """Difference in differences, from a row for each unit and period.

    Give it as `design`, with a `treatment` that is 1 in a unit's treated periods. The effect is the
    average one on the treated, as Callaway and Sant'Anna (2021) estimate it.

    Parameters
    ----------
    unit : str
        The column of what was treated, such as a county. Several rows in a unit and period are
        repeated cross-sections.
    time : str
        The column of periods: numbers, dates or ordered labels.
    comparison : str, default "not yet"
        The controls: "not yet", for all units that are still untreated, or "never".
    window : pair of int, optional
        The first and last period since treatment to average over, where 0 is the first treated one.
    traits : str or list of str, optional
        Covariates that are fixed traits of a unit, such as its industry, and no measures of the
        outcome. They are kept even if the outcome's shocks show in them.

    Examples
    --------
    >>> import hte_frontier as hf
    >>> hf.Panel(unit="county", time="year", window=(0, 3))
    Panel(unit='county', time='year', comparison='not yet', window=(0, 3), traits=None)
    """

    unit: str
    time: str
    comparison: str = "not yet"
    window: tuple[int, int] | None = None
    traits: tuple[str, ...] | None = None

    def columns(self) -> dict[str, str]:
        """The names of the design's own columns, by role."""
        return {"unit": self.unit, "time": self.time}

    def __post_init__(self) -> None:
        if not (isinstance(self.unit, str) and isinstance(self.time, str)):
            raise InputError("A panel's unit and time must be the names of columns.")
        one_of("comparison", self.comparison, ("not yet", "never"))
        if self.traits is not None:
            names = self.traits if isinstance(self.traits, list | tuple) else [self.traits]
            if not all(isinstance(name, str) for name in names):
                raise InputError(f"traits takes names of columns, not {str(self.traits)[:80]}.")
            object.__setattr__(self, "traits", tuple(names))
        if self.window is None:
            return
        if not isinstance(self.window, list | tuple) or len(self.window) != 2:
            raise InputError(
                "window takes the first and last period since treatment, such as (0, 3), not "
                f"{self.window!r}."
            )
        earlier = "Earlier periods are in the event study."
        first = whole("window's first period", self.window[0], 0, remedy=earlier)
        last = whole("window's last period", self.window[1], first)
        object.__setattr__(self, "window", (first, last))
