"""A few rule sets at a time, with all that is needed to estimate and to compare them."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from ..base import matrices
from ..base.options import InferenceOptions
from ..designs.protocol import Effects
from ..inference.groups import Groups, Known
from ..inference.scores import Scores
from ..rules.coding import Rules
from .space import RuleSpace


class View(NamedTuple):
    """`masks` is (rule sets, rows). On long data a "row" stands for all that the rule sets treat
    alike.

    Attributes
    ----------
    weights : the rows' shares, as the scores have them.
    tested, shown : the groups as they are tested, and as they are reported. The latter are
        estimated by `effects`.
    net_of_effect : for a mask, the group's difference from the ATE by the scores, and its standard
        error once the group's effect is fitted.
    """

    masks: np.ndarray
    weights: np.ndarray
    effects: Effects
    tested: Groups
    shown: Groups
    net_of_effect: Callable[[np.ndarray], tuple[float, float]]


class Views(Protocol):
    """If `refitted`, the estimand reports its groups otherwise than by the scores. If `linear`,
    everyone's effect is the groups' average."""

    refitted: bool
    linear: bool

    def prepare(self, families: Iterable[Sequence[Rules]]) -> None:
        """Says that these views are wanted, so that one pass over the rows can serve them all."""

    def of(self, rule_sets: Sequence[Rules], *, once: bool = False) -> View:
        """If it is wanted only `once`, its estimates are not kept."""


class RowViews:
    """Where all rows are at hand. `reported` gives the figures that are shown, if the estimand
    refits its groups."""

    def __init__(
        self,
        effects: Effects,
        reported: Effects | None,
        scores: Scores,
        space: RuleSpace,
        options: InferenceOptions,
    ) -> None:
        self._effects = effects
        self._reported = effects if reported is None else reported
        self._scores = scores
        self._space = space
        self._options = options
        self.refitted = reported is not None
        self.linear = effects.linear
        self._known = Known({}, {})
        self._known_refits = Known({}, {})
        self._net: dict[bytes, tuple[float, float]] = {}

    def prepare(self, families: Iterable[Sequence[Rules]]) -> None:
        pass

    def of(self, rule_sets: Sequence[Rules], *, once: bool = False) -> View:
        masks = np.array([self._space.mask(rules) for rules in rule_sets])

        def groups(effects: Effects, known: Known) -> Groups:
            if not once and len(effects) > matrices.LONG:
                known.keep_everyone_alone(len(effects))
            return Groups(effects, masks, self._options, Known({}, known.dfs) if once else known)

        tested = shown = groups(self._effects, self._known)
        if self._reported is not self._effects:
            shown = groups(self._reported, self._known_refits)
        return View(masks, self._scores.weights, self._reported, tested, shown, self._net_of_effect)

    def _net_of_effect(self, mask: np.ndarray) -> tuple[float, float]:
        key = np.packbits(mask).tobytes()
        if (key) not in self._net:
            scores = self._scores
            difference = scores.unit * (scores.values @ mask) / (scores.weights @ mask)
            self._net[key] = float(difference), scores.net_of(mask).std_error(mask)
        return self._net[key]
