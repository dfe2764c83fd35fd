"""What `analyze` returns."""

from __future__ import annotations

from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

import pandas as pd

from .checks import number, one_of
from .errors import InputError
from .frames import listing
from .frontier import Frontier
from .rules import RuleSet
from .shortlist import Evidence

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .report.summary import Summary


@dataclass(frozen=True, eq=False)
class Stability:
    """Refits on paired halves of the training rows, each choosing a group of about `share`.

    `pairs` has the two halves' Jaccard `overlap`, what `chance` would give, and Cohen's `kappa`
    (0 at chance, 1 for the same rows). `variables` and `conditions` say how often each returns.
    """

    share: float
    pairs: pd.DataFrame
    variables: pd.DataFrame
    conditions: pd.DataFrame

    @property
    def overlap(self) -> float:
        return float(self.pairs.overlap.mean())

    @property
    def chance(self) -> float:
        return float(self.pairs.chance.mean())

    @property
    def kappa(self) -> float:
        return float(self.pairs.kappa.mean())


@dataclass(frozen=True, eq=False)
class RepeatedSplits:
    """`overall` joins the `splits`: a row for the effect, and one for its lead over the ATE."""

    overall: pd.DataFrame
    splits: pd.DataFrame


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Rule sets found on training rows, and their tests on held-out rows.

    Attributes
    ----------
    frontier : every Pareto rule set, on the training rows.
    rule_sets : each tested group by its id in `tidy()`.
    ate : the average effect on all rows: estimate, std_error, df, conf_low, conf_high, p_value,
        note. None in a result saved in format 1.
    heterogeneity : the held-out test of any heterogeneity: slope, std_error, p_value, note.
    trees : each policy tree beside our best rule set of no less support.
    contributions, profiles : what each rule and condition adds, and how members differ.
    readings : how each covariate was read.
    rows : for each row used, its position in the data, its side of the split, and its ITE.
    stability, repeats : None unless asked for.
    about : the sizes, arms and models of the run.
    options, warnings, provenance : what it takes to repeat the run, and all it had to say.
    """

    frontier: Frontier
    rule_sets: dict[str, RuleSet]
    ate: dict[str, Any] | None
    heterogeneity: dict[str, Any]
    trees: pd.DataFrame
    contributions: pd.DataFrame
    profiles: pd.DataFrame
    readings: pd.DataFrame
    rows: pd.DataFrame
    stability: Stability | None
    repeats: RepeatedSplits | None
    about: dict[str, Any]
    options: dict[str, Any]
    warnings: list[str]
    provenance: dict[str, Any]
    _subgroups: pd.DataFrame
    _contrasts: pd.DataFrame
    _ite_quantiles: pd.DataFrame
    _evidence: Evidence

    @property
    def selected(self) -> RuleSet:
        """The rule set chosen before the held-out rows were looked at."""
        return self.rule_sets[self._subgroups.id[self._subgroups.selected].item()]

    def tidy(self) -> pd.DataFrame:
        """A row for each tested group, as in subgroups.csv."""
        return self._subgroups.copy()

    def summary(self) -> Summary:
        """The findings in plain words, for a terminal or a notebook."""
        from .report.summary import summarize

        return summarize(self)

    def select(self, *, min_share: float) -> RuleSet:
        """The best rule set of at least this share, with only the conditions the evidence bears.

        `frontier.select` takes the highest mean ITE, however many conditions that needs.
        """
        return self._evidence.at_least(self.frontier, number("min_share", min_share, 0, 1))

    def compare(self, first: str, second: str) -> pd.Series:
        """The held-out effect of one tested group less another's, by their ids; not adjusted."""
        if first == second or not {first, second} <= set(self.rule_sets):
            raise InputError(f"Name two different groups of {listing(self.rule_sets, 60)}.")
        table = self._contrasts.set_index(["first", "second"])
        if (first, second) in table.index:
            return table.loc[first, second].rename(None)
        found = table.loc[second, first].rename(None)
        found[["difference", "conf_low", "conf_high"]] = -found[
            ["difference", "conf_high", "conf_low"]
        ].to_numpy()
        return found

    def plot(self, kind: str = "frontier", *, ax: Axes | None = None) -> Axes:
        """One of "frontier", "estimates", "boxes", "curves", "power" and "stability"."""
        from .report.figures import FIGURES

        return FIGURES[one_of("kind", kind, FIGURES)](self, ax)

    def table(self, format: str = "latex") -> str:
        """The held-out tests as a table for a paper, in "latex", "markdown" or "csv"."""
        from .report.tables import FORMATS

        return FORMATS[one_of("format", format, FORMATS)](self)

    def save(self, folder: str | PathLike[str]) -> None:
        """Write the tables, figures, report and result.json; `load` brings the result back."""
        from .outputs import save_result

        save_result(self, folder)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
