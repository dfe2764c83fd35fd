"""Models of the conditional average treatment effect. `protocol.py` says what each must give."""
