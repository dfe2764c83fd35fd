"""A rule set as an expression in pandas, R, Stata or SQL."""

from .expressions import DIALECTS, export, export_choice

__all__ = ["DIALECTS", "export", "export_choice"]
