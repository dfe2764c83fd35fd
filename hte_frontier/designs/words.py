"""How a report names an estimand."""

from __future__ import annotations

from typing import NamedTuple


class Words(NamedTuple):
    """How a report names an estimand. They are saved with a result.

    Attributes
    ----------
    average, short : everyone's effect, in a sentence and in a table's heading.
    scores, estimator : what the scan searches, and how a group's effect is estimated.
    adjusted : whether everyone's effect in a scan is adjusted for the covariates.
    scale : for after the outcome's name, in a title.
    rows : what is counted.
    null : the effect of a treatment that does nothing.
    assumes : sentences on whom the estimates are about, and what they rest on.
    method, sources : sentences for a paper, and their keys in references.bib, set apart by commas.
    """

    average: str
    scores: str
    estimator: str
    adjusted: bool = False
    short: str = "ATE"
    scale: str = ""
    null: float = 0.0
    assumes: str = ""
    method: str = ""
    sources: str = ""
    rows: str = "rows"

    @property
    def observations(self) -> str:
        """What is counted, as a paper says it."""
        return self.rows.replace("rows", "observations")
