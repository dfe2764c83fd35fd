"""The public functions: each checks its options, calls the stages and wraps what they give."""
