"""Checks of a study against what was declared of it."""
