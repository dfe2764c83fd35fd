"""All that touches R: arrays in, plain Python out. It imports nothing of hte_frontier."""

from .diagnosis import Finding, diagnose
from .models import CausalForest, causal_forest, policy_tree, read_tree, regression_forest
from .session import RBridgeError, RWarning, require

__all__ = [
    "CausalForest",
    "Finding",
    "RBridgeError",
    "RWarning",
    "causal_forest",
    "diagnose",
    "policy_tree",
    "read_tree",
    "regression_forest",
    "require",
]
