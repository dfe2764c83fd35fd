"""The validation of single options, before any slow work."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any

from ..errors import InputError


def whole(name: str, value: Any, least: int, most: float = math.inf, remedy: str = "") -> int:
    """`value` as an int within the bounds."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        bounds = f"from {least:,} to {most:,}" if most < math.inf else f"of at least {least:,}"
        raise InputError(f"{name} must be a whole number {bounds}, not {value!r}. {remedy}".strip())
    return int(value)


def number(
    name: str,
    value: Any,
    least: float = -math.inf,
    most: float = math.inf,
    *,
    strict: bool = False,
) -> float:
    """`value` as a finite float within the bounds, which `strict` excludes."""
    if not isinstance(value, bool) and isinstance(value, Real):
        real = float(value)
        if math.isfinite(real) and (least < real < most if strict else least <= real <= most):
            return real
    bounds = ""
    if most < math.inf:
        between = "strictly between" if strict else "between"
        bounds = f" {between} {least:g} and {most:g}"
    elif least > -math.inf:
        bounds = f" above {least:g}" if strict else f" of at least {least:g}"
    raise InputError(f"{name} must be a number{bounds}, not {value!r}.")


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    """`value`, if it is among the choices."""
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")
    return value


@contextmanager
def valid_unicode() -> Iterator[None]:
    """pandas cannot hold a lone surrogate as text, and fails wherever it first meets one."""
    try:
        yield
    except UnicodeEncodeError as error:
        if error.reason != "surrogates not allowed":
            raise
        near = error.object[max(error.start - 30, 0) : error.end + 30][:80]
        raise InputError(
            f"The name or label {near!a} is not valid Unicode, as happens when a file is read in "
            "the wrong encoding. Read it again in the right one, or replace that text."
        ) from error
