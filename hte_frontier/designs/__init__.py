"""The ways in which data identify an effect, a folder each. `protocol.py` says what a design must
give, and `registry.py` lists them."""
