"""The options of a search and of an analysis, checked when they are made."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any, TypeVar

import numpy as np

from ..errors import InputError
from .catalogue import DEFAULTS
from .validation import number, one_of, whole

# Longer rules and larger rule sets are too much to read, and the search grows with both.
MAX_LENGTH = 6
MAX_COMPLEXITY = 30
MAX_CUTS = 100  # about every percentile; a row's bin among the cuts must also fit in a byte
FORESTS = ("econml", "lightgbm", "grf")
TREE_SOLVERS = ("builtin", "policytree", "hybrid")

_Options = TypeVar("_Options")


# An outcome that rests on fewer rows could be read as one person's, so no saved result shows it.
FEWEST_SHOWN = 5


def pick(kind: type[_Options], given: dict[str, Any]) -> _Options:
    """Build one group of options from those keywords of a call that belong to it."""
    names = [field.name for field in fields(kind)]  # type: ignore[arg-type]
    values = {name: given[name] for name in names if name in given}
    return kind(**{k: v.item() if isinstance(v, np.generic) else v for k, v in values.items()})


@dataclass(frozen=True)
class SearchOptions:
    """What rule sets may be, and how they are sought."""

    max_length: int = DEFAULTS["max_length"]
    max_complexity: int = DEFAULTS["max_complexity"]
    min_share: float = DEFAULTS["min_share"]
    direction: str = DEFAULTS["direction"]
    method: str = DEFAULTS["method"]
    objective: str = DEFAULTS["objective"]
    alphas: Any = DEFAULTS["alphas"]
    effort: float = DEFAULTS["effort"]
    n_cuts: int | None = DEFAULTS["n_cuts"]
    forbid: Any = DEFAULTS["forbid"]
    complexity_penalty: float = DEFAULTS["complexity_penalty"]
    harm_penalty: float = DEFAULTS["harm_penalty"]
    min_rule_share: float = DEFAULTS["min_rule_share"]
    fair_to: Any = DEFAULTS["fair_to"]
    max_coverage_gap: float | None = DEFAULTS["max_coverage_gap"]
    seed: int = DEFAULTS["seed"]
    n_jobs: int | None = DEFAULTS["n_jobs"]

    def __post_init__(self) -> None:
        unreadable = "Past the limit no one could read the rules."
        whole("max_length", self.max_length, 1, MAX_LENGTH, unreadable)
        whole("max_complexity", self.max_complexity, 1, MAX_COMPLEXITY, unreadable)
        number("min_share", self.min_share, 0, 1)
        one_of("direction", self.direction, ("higher", "lower"))
        one_of("method", self.method, ("pareto", "paper", "exhaustive"))
        one_of("objective", self.objective, ("multiplicative", "linear"))
        number("effort", self.effort, 0.001, 1000)
        number("complexity_penalty", self.complexity_penalty, 0)
        number("harm_penalty", self.harm_penalty, 0)
        number("min_rule_share", self.min_rule_share, 0, 1)
        whole("seed", self.seed, 0, 2**31 - 1)
        if self.n_cuts is not None:
            whole("n_cuts", self.n_cuts, 1, MAX_CUTS)
        if self.n_jobs is not None and whole("n_jobs", self.n_jobs, -1, 1024) == 0:
            raise InputError("n_jobs must be a number of threads, or -1 for all cores, not 0.")
        if self.method != "paper" and (self.alphas is not None or self.objective == "linear"):
            raise InputError('alphas and objective belong to method="paper". Add it, or drop them.')
        if self.alphas is not None:
            listed = list(self.alphas) if isinstance(self.alphas, Iterable) else []
            if not listed:
                raise InputError("alphas must be a list of numbers, such as [0.05, 0.1].")
            object.__setattr__(self, "alphas", [number("alpha", alpha, 0) for alpha in listed])
        if (self.fair_to is None) != (self.max_coverage_gap is None):
            raise InputError(
                "fair_to (a group, such as 'female = 1') and max_coverage_gap go together. "
                "Give both or neither."
            )
        if self.max_coverage_gap is not None:
            number("max_coverage_gap", self.max_coverage_gap, 0, 1)

    @property
    def sign(self) -> int:
        """What effects are multiplied by so that higher is better."""
        return 1 if self.direction == "higher" else -1


@dataclass(frozen=True)
class InferenceOptions:
    """How groups are tested. What is saved `withholds` any outcome that rests on few rows."""

    estimator: str = DEFAULTS["estimator"]
    threshold: float = DEFAULTS["threshold"]
    alternative: str = DEFAULTS["alternative"]
    level: float = DEFAULTS["level"]
    bootstrap: int = DEFAULTS["bootstrap"]
    seed: int = DEFAULTS["seed"]
    estimand: str = DEFAULTS["estimand"]
    withholds: bool = True

    def __post_init__(self) -> None:
        one_of("estimator", self.estimator, ("difference", "adjusted", "aipw"))
        if isinstance(self.threshold, Mapping):
            raise InputError(
                "A threshold for each arm needs analyze_arms (--all-arms). Give one number."
            )
        number("threshold", self.threshold)
        if self.estimand == "ratio":  # no ratio is 0, so the default stands for no effect
            threshold = number("A ratio's threshold", self.threshold, least=0)
            object.__setattr__(self, "threshold", threshold or 1.0)
        one_of("alternative", self.alternative, ("two-sided", "greater", "less"))
        number("level", self.level, 0.5, 1, strict=True)
        if whole("bootstrap", self.bootstrap, 0, 100_000) in range(1, 100):
            raise InputError("bootstrap needs at least 100 replicates, or 0 for the formula.")
        whole("seed", self.seed, 0, 2**31 - 1)


@dataclass(frozen=True)
class AnalysisOptions:
    """The split, the forest, the selection, the trees and the refits."""

    cate: Any = DEFAULTS["cate"]
    n_trees: int | None = DEFAULTS["n_trees"]
    min_leaf: int | None = DEFAULTS["min_leaf"]
    cap: Any = DEFAULTS["cap"]
    test_size: float = DEFAULTS["test_size"]
    budget: float | None = DEFAULTS["budget"]
    shortlist: int = DEFAULTS["shortlist"]
    select_by: str = DEFAULTS["select_by"]
    scan: bool = DEFAULTS["scan"]
    power_from: str = DEFAULTS["power_from"]
    tree_depths: Any = DEFAULTS["tree_depths"]
    tree_solver: str = DEFAULTS["tree_solver"]
    tree_rewards: str = DEFAULTS["tree_rewards"]
    stability: int = DEFAULTS["stability"]
    repeats: int = DEFAULTS["repeats"]

    def __post_init__(self) -> None:
        if not (hasattr(self.cate, "fit") and hasattr(self.cate, "effect")):
            one_of("cate, unless it has fit and effect methods,", self.cate, FORESTS)
        if self.n_trees is not None:
            whole("n_trees", self.n_trees, 16, 100_000)
        if self.min_leaf is not None:
            whole("min_leaf", self.min_leaf, 1)
        if isinstance(self.cap, bool):
            object.__setattr__(self, "cap", "always" if self.cap else "never")
        if self.cap is not None:
            one_of("cap", self.cap, ("auto", "always", "never"))
        number("test_size", self.test_size, 0, 1, strict=True)
        if self.budget is not None and number("budget", self.budget, 0, 1) == 0:
            raise InputError("budget must be a share of the rows above 0, such as 0.25.")
        whole("shortlist", self.shortlist, 1, 50)
        one_of("select_by", self.select_by, ("power", "power_vs_ate"))
        if not isinstance(self.scan, bool):
            raise InputError(f"scan must be True or False, not {self.scan!r}.")
        one_of("power_from", self.power_from, ("ite", "arms"))
        depths = self.tree_depths if isinstance(self.tree_depths, Iterable) else [self.tree_depths]
        checked = {whole("A tree's depth", depth, 1, MAX_LENGTH) for depth in depths}
        object.__setattr__(self, "tree_depths", tuple(sorted(checked)))
        one_of("tree_solver", self.tree_solver, TREE_SOLVERS)
        one_of("tree_rewards", self.tree_rewards, ("ite", "scores"))
        if whole("stability", self.stability, 0, 1000) % 2:
            raise InputError("stability counts refits on paired halves: give an even number.")
        if whole("repeats", self.repeats, 0, 1000) == 1:
            raise InputError("repeats must be at least 2 splits, or 0 for none.")


@dataclass(frozen=True)
class Plan:
    """All the options of an analysis."""

    search: SearchOptions
    inference: InferenceOptions
    analysis: AnalysisOptions

    def reseeded(self, seed: int) -> Plan:
        return Plan(
            replace(self.search, seed=seed), replace(self.inference, seed=seed), self.analysis
        )
