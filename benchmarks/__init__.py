"""Speed, memory and long simulations. Run one as `python -m benchmarks.NAME`."""
