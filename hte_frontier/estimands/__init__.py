"""What "the effect" is, a file each. `base.py` says what an estimand must give."""

from __future__ import annotations

from ..base.checks import one_of
from ..study.sample import Sample
from .base import Estimand
from .complier import Complier
from .cutoff import AtTheCutoff
from .difference import Difference
from .duration import Duration
from .own_scores import OwnScores
from .panel import OnTheTreated
from .ratio import Ratio

ESTIMANDS: dict[str, type[Estimand]] = {
    "difference": Difference,
    "ratio": Ratio,
    "complier": Complier,
}


def type_of(name: str, sample: Sample) -> type[Estimand]:
    """The estimand of that name, unless the user's columns or design define one."""
    named = ESTIMANDS[one_of("estimand", name, ESTIMANDS)]
    if sample.histories is not None:
        return OnTheTreated
    if sample.positions is not None:
        return AtTheCutoff
    if sample.scores is not None:
        return OwnScores
    return named if sample.event is None else Duration
