"""Short rule sets for subgroups with elevated treatment effects, tested on held-out rows."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import BackendError, HTEFrontierError, HTEFrontierWarning, InputError

__version__ = "0.1.0"

if TYPE_CHECKING:
    from . import datasets, simulate
    from .baselines import policy_tree, rule_set_from_tree
    from .discovery import anneal, find_frontier
    from .evaluation import compare, evaluate
    from .frontier import Frontier
    from .io.reading import read_table
    from .io.saved import load
    from .pipeline import analyze
    from .result import Result
    from .rules import Condition, Rule, RuleSet

# Names load on first use, so that importing the package costs no numba, econml or matplotlib.
_HOMES = {
    "Condition": "rules",
    "Frontier": "frontier",
    "Result": "result",
    "Rule": "rules",
    "RuleSet": "rules",
    "analyze": "pipeline",
    "anneal": "discovery",
    "compare": "evaluation",
    "evaluate": "evaluation",
    "find_frontier": "discovery",
    "load": "io.saved",
    "policy_tree": "baselines",
    "read_table": "io.reading",
    "rule_set_from_tree": "baselines",
}

__all__ = [
    "BackendError",
    "Condition",
    "Frontier",
    "HTEFrontierError",
    "HTEFrontierWarning",
    "InputError",
    "Result",
    "Rule",
    "RuleSet",
    "analyze",
    "anneal",
    "compare",
    "datasets",
    "evaluate",
    "find_frontier",
    "load",
    "policy_tree",
    "read_table",
    "rule_set_from_tree",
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
