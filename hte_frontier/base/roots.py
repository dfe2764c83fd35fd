"""The root of a function of one number. Loading `scipy.optimize` for this would take as long as a
scan of Job Corps."""

from __future__ import annotations

import math
from collections.abc import Callable

_TOLERANCE = 1e-12


def root(function: Callable[[float], float], low: float, high: float) -> float:
    """Between two points at which the signs differ, by the method of Ridders (1979). Each step at
    least halves the bracket, and near a smooth root it doubles the digits."""
    at_low, at_high, guess = function(low), function(high), math.inf
    if not at_low * at_high <= 0:
        raise ValueError("The function has no change of sign between those points.")
    while at_low and at_high and high - low > _TOLERANCE * (1 + abs(high)):
        at_middle = function(middle := (low + high) / 2)
        step = (middle - low) * at_middle / math.sqrt(at_middle**2 - at_low * at_high)
        last, guess = guess, middle + (step if at_low > 0 else -step)
        at_guess = function(guess)
        if abs(guess - last) < _TOLERANCE and abs(at_guess) < math.sqrt(_TOLERANCE):
            return guess
        for point, value in ((middle, at_middle), (guess, at_guess)):
            if low <= point <= high and (value > 0) == (at_low > 0):
                low, at_low = point, value
            elif low <= point <= high:
                high, at_high = point, value
    return low if abs(at_low) < abs(at_high) else high
