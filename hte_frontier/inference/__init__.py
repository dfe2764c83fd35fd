"""Estimates, contrasts, multiplicity and power. This layer sees membership masks, never rules.

docs/inference.md states every formula.
"""
