"""The types of a record's fields.

A record is a frozen dataclass, and its annotations are all that says how it is saved. pydantic
reads them, both to write a record as JSON and to check a file before a record is built from it.
To the code that computes, each type here is a plain `int`, `float`, `list` or `dict`. Tables are in
`saved_tables.py`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Any, Literal, TypeVar

from pydantic import Field, GetCoreSchemaHandler, StrictBool
from pydantic_core import CoreSchema, core_schema

LARGEST = 1e300  # beyond it, the sums that lay out a figure overflow
ROUNDING = 1e-6  # by which a sum of weights may pass 1
_DEEPEST = 20  # lists within lists; those that we write go five deep


def require(holds: Any, otherwise: str) -> None:
    """For what a saved record must satisfy, and no type can say."""
    if not holds:
        raise ValueError(otherwise)


@dataclass(frozen=True, eq=False)
class SavedAs:
    """Annotates a field that is saved in another `form`, which is a type too.

    `write` turns the field's value into that form, and `read` turns it back.
    """

    form: Any
    write: Callable[[Any], Any]
    read: Callable[[Any], Any]

    def __get_pydantic_core_schema__(self, _: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        form = handler.generate_schema(self.form)
        writer = core_schema.plain_serializer_function_ser_schema(self.write, return_schema=form)
        return core_schema.no_info_after_validator_function(self.read, form, serialization=writer)


@dataclass(frozen=True, eq=False)
class Keywords:
    """Annotates a dict of a user's keywords, which is saved and read as it is.

    The dataclass `known` gives the types of those keywords that the reports read.
    """

    known: type

    def __get_pydantic_core_schema__(self, _: Any, handler: GetCoreSchemaHandler) -> CoreSchema:
        def checked(keywords: Any, check_known: Callable[[Any], Any]) -> Any:
            check_known(keywords)
            _check_plain(keywords, depth=0)
            return keywords

        return core_schema.no_info_wrap_validator_function(
            checked,
            handler.generate_schema(self.known),
            serialization=core_schema.plain_serializer_function_ser_schema(dict),
        )


def _check_plain(value: Any, depth: int) -> None:
    """That it could be saved again."""
    require(depth <= _DEEPEST, "it is nested too deeply")
    if isinstance(value, float):
        require(math.isfinite(value), "a number is not finite")
    elif isinstance(value, list | dict):
        for item in value if isinstance(value, list) else value.values():
            _check_plain(item, depth + 1)


def write_figure(value: Any) -> Any:
    """Strict JSON has no NaN and no infinity, so they are null, "inf" and "-inf"."""
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def _read_figure(value: float | str | None) -> float:
    return math.nan if value is None else float(value)


_Item = TypeVar("_Item")
# The check stops at the first wrong item. A complaint of each would take far more memory than the
# file does.
ListOf = Annotated[list[_Item], Field(fail_fast=True)]

Flag = StrictBool
Count = Annotated[int, Field(strict=True, ge=0, lt=2**63)]
Number = Annotated[float, Field(strict=True, ge=-LARGEST, le=LARGEST)]
Share = Annotated[float, Field(strict=True, ge=0, le=1 + ROUNDING)]
# An estimate may be missing, and an interval unbounded.
Figure = Annotated[
    float, SavedAs(Number | Literal["inf", "-inf"] | None, write_figure, _read_figure)
]
PValue = Annotated[float, SavedAs(Share | None, write_figure, _read_figure)]
# What a user's cell calls an arm or a level.
CellValue = str | Annotated[int, Field(strict=True, gt=-(2**63), lt=2**64)] | Number
