"""A table and its roles, read once: covariates, arms, the design, traps and the split."""
