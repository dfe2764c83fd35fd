"""Differences in differences (Callaway and Sant'Anna 2021)."""
