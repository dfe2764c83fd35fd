"""A trial, or an observational study: differences, ratios, effects on compliers, and scores."""
