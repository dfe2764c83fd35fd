"""Conditions, rules and rule sets: their meaning, text and export, and columns as conditions."""

from .model import Condition, Rule, RuleSet

__all__ = ["Condition", "Rule", "RuleSet"]
