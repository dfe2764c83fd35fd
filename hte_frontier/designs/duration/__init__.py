"""A trial whose outcome is a time that may be censored."""
