"""Conditions, rules and rule sets: their meaning, text and export, and columns as conditions."""

from .condition import Condition
from .model import Rule, RuleSet

__all__ = ["Condition", "Rule", "RuleSet"]
