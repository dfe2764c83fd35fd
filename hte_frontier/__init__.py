"""Short rule sets for subgroups with elevated treatment effects, tested on held-out rows."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .base.version import VERSION
from .errors import BackendError, HTEFrontierError, HTEFrontierWarning, InputError

__version__ = VERSION

if TYPE_CHECKING:
    from . import datasets, simulate
    from .api.analysis import analyze
    from .api.arms import analyze_arms
    from .api.evaluation import compare, evaluate
    from .api.frontier import anneal, find_frontier
    from .api.loading import load
    from .api.scanning import scan
    from .api.trees import policy_tree
    from .baselines.convert import rule_set_from_tree
    from .designs.cutoff.declaration import Discontinuity
    from .designs.panel.declaration import Panel
    from .files.reading import read_table
    from .results.arms import Arms
    from .results.frontier import Frontier
    from .results.result import Result
    from .results.scan import Scan
    from .rules import Condition, Rule, RuleSet
    from .rules.assignment import Assignment

# Names load on first use, so that importing the package costs no numba, econml or matplotlib.
_HOMES = {
    "Arms": "results.arms",
    "Assignment": "rules.assignment",
    "analyze_arms": "api.arms",
    "Condition": "rules",
    "Discontinuity": "designs.cutoff.declaration",
    "Panel": "designs.panel.declaration",
    "Frontier": "results.frontier",
    "Result": "results.result",
    "Rule": "rules",
    "RuleSet": "rules",
    "analyze": "api.analysis",
    "Scan": "results.scan",
    "scan": "api.scanning",
    "anneal": "api.frontier",
    "compare": "api.evaluation",
    "evaluate": "api.evaluation",
    "find_frontier": "api.frontier",
    "load": "api.loading",
    "policy_tree": "api.trees",
    "read_table": "files.reading",
    "rule_set_from_tree": "baselines.convert",
}

__all__ = [
    "Arms",
    "Assignment",
    "BackendError",
    "Condition",
    "Discontinuity",
    "Frontier",
    "HTEFrontierError",
    "HTEFrontierWarning",
    "InputError",
    "Panel",
    "Result",
    "Rule",
    "RuleSet",
    "Scan",
    "analyze",
    "analyze_arms",
    "anneal",
    "compare",
    "datasets",
    "evaluate",
    "find_frontier",
    "load",
    "policy_tree",
    "read_table",
    "rule_set_from_tree",
    "scan",
    "simulate",
]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f".{_HOMES[name]}", __name__), name)
    if name in ("datasets", "simulate"):
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
