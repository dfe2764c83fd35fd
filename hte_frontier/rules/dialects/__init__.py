"""How each language spells a test on one column of the user's file."""

from __future__ import annotations

from .base import Dialect
from .pandas import Pandas
from .r import R
from .sql import Sql
from .stata import Stata

DIALECTS: dict[str, type[Pandas | R | Stata | Sql]] = {
    "pandas": Pandas,
    "r": R,
    "stata": Stata,
    "sql": Sql,
}

__all__ = ["DIALECTS", "Dialect"]
