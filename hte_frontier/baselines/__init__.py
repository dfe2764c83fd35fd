"""Policy trees, the baseline that rule sets are compared with."""
