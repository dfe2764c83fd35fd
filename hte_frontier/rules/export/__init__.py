"""A rule set as an expression in pandas, R, Stata or SQL."""

from .expressions import export, export_choice

__all__ = ["export", "export_choice"]
