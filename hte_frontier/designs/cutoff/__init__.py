"""A regression discontinuity, sharp or fuzzy."""
