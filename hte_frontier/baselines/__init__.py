"""Policy trees, the baseline that rule sets are compared with."""

from .convert import rule_set_from_tree
from .trees import PolicyTree, policy_tree

__all__ = ["PolicyTree", "policy_tree", "rule_set_from_tree"]
