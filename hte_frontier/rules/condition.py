"""A test on one column."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from ..base.validation import one_of
from ..errors import InputError
from . import text
from .matching import Rows

ORDERINGS = ("<", "<=", ">", ">=")
MISSINGNESS = ("is missing", "is not missing")
OPERATORS = (*ORDERINGS, "=", "!=", "in", *MISSINGNESS)
Value = float | str
# For each categorical column, its labels and the number that the file stored for each, if any.
Levels = Mapping[str, Mapping[Value, float | None]]


@dataclass(frozen=True)
class Condition:
    """A test on one column, such as `age < 18`. A missing cell meets only `is missing`.

    Parameters
    ----------
    column : str
        The column's name.
    operator : str
        "<", "<=", ">", ">=", "=", "!=", "in", "is missing" or "is not missing".
    value : float, str or tuple, optional
        A number or a label, a tuple of either for `in`, and None for the two tests of missingness.
        Text after `<`, `<=`, `>` or `>=` is a date, written YYYY-MM-DD.

    Examples
    --------
    >>> import pandas as pd
    >>> import hte_frontier as hf
    >>> minor = hf.Condition("age", "<", 18)
    >>> minor.covers(pd.DataFrame({"age": [17, 30, None]})).tolist()
    [True, False, False]
    """

    column: str
    operator: str
    value: Any = None

    def __post_init__(self) -> None:
        one_of("A condition's operator", self.operator, OPERATORS)
        if not isinstance(self.column, str):
            raise InputError(f"A condition's column must be a name, not {self.column!r}.")
        object.__setattr__(self, "value", self._checked_value())

    def _checked_value(self) -> Value | tuple[Value, ...] | None:
        if self.operator in MISSINGNESS:
            if self.value is not None:
                raise InputError(f"'{self.operator}' takes no value.")
            return None
        if self.operator == "in":
            many = isinstance(self.value, Iterable) and not isinstance(self.value, str)
            values = tuple(dict.fromkeys(map(_scalar, self.value))) if many else ()
            if len({type(value) for value in values}) != 1:
                raise InputError(f"'in' on {self.column!r} needs a list of numbers or of labels.")
            return values
        value = _scalar(self.value)
        if self.operator in ORDERINGS and isinstance(value, str) and not text.is_date(value):
            raise InputError(
                f"{self.column!r} {self.operator} {value!r}: '{self.operator}' needs a number or "
                'a date such as "2020-01-31". For labels, list them with in ("a", "b").'
            )
        return value

    @property
    def values(self) -> tuple[Value, ...]:
        """The value or values compared with; empty for the tests of missingness."""
        if self.value is None:
            return ()
        return self.value if isinstance(self.value, tuple) else (self.value,)

    def covers(self, data: Any) -> np.ndarray:
        """Which rows of `data` meet the condition.

        Parameters
        ----------
        data : pandas or polars DataFrame, or array
            Rows with the condition's column.

        Returns
        -------
        numpy.ndarray
            A boolean for each row.
        """
        return Rows.of(data).meeting(self).copy()

    def __str__(self) -> str:
        start = f"{text.name(self.column)} {self.operator}"
        values = ", ".join(map(text.value, self.values))
        return f"{start} ({values})" if self.operator == "in" else f"{start} {values}".rstrip()


def _scalar(value: Any) -> Value:
    if isinstance(value, str):
        return str(value)
    if isinstance(value, Real | np.bool_) and math.isfinite(value):
        return float(value) + 0.0  # no negative zero
    raise InputError(f"A condition's value must be a finite number or text, not {value!r}.")
