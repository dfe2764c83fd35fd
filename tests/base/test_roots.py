import math

import pytest
from scipy import optimize, special

from hte_frontier.base.roots import root


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize(
    ("function", "low", "high"),
    [
        (lambda x: x**3 - 2, 0, 40),
        (lambda x: special.ndtr(math.exp(x / 2) * 37 - 1.96) - 0.8, -25, 14),  # flat at both ends
        (lambda x: min(x / 1e-3, 2) - 1, 0, 40),
        (lambda x: 1.0 if x > 0.3 else -1e-3, 0, 1),
        (lambda x: x - 1, 0, 2),
        (lambda x: x, 0, 2),
        (lambda x: x - 2, 0, 2),
    ],
)
def test_roots_are_scipys(function, low, high, side):
    found = root(lambda x: side * function(x), low, high)
    assert found == pytest.approx(optimize.brentq(function, low, high, xtol=1e-14), abs=1e-10)


@pytest.mark.parametrize("function", [lambda x: x + 1, lambda x: math.nan])
def test_a_bracket_without_a_root_is_refused(function):
    with pytest.raises(ValueError, match="no change of sign"):
        root(function, 0, 1)
