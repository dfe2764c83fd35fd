"""What a result records so that it can be repeated: options, versions and a hash of the data."""

from __future__ import annotations

import hashlib
import platform
from collections.abc import Mapping, Set, Sized
from dataclasses import asdict, dataclass
from functools import cache
from importlib import metadata
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from ..base.fields import Count, Keywords, ListOf, Number, Share
from ..base.version import VERSION
from ..rules import RuleSet
from ..rules.cells import Columns
from .roles import Roles, column_names
from .study import Study

# The options that can hold a value for each row.
_BY_ROW = {
    *("cluster", "weights", "frequency_weights", "strata", "propensity", "ite", "train"),
    *("takeup", "cost", "event", "scores"),
}
_PACKAGES = ("econml", "numba", "numpy", "pandas", "scikit-learn", "scipy")


# A record keeps a call's keywords as the dict that repeats the call. These classes give the types
# of those that a report computes with. Keywords that name columns or arms take many forms, and are
# only ever shown.


@dataclass(kw_only=True)
class _OfAnyCall:
    seed: Count
    direction: Literal["higher", "lower"]
    max_length: Count
    max_complexity: Count
    min_share: Share


@dataclass(kw_only=True)
class _OfSearch(_OfAnyCall):
    complexity_penalty: Number
    harm_penalty: Number = 0.0
    objective: str = ""


@dataclass(kw_only=True)
class _OfCutoff:
    running: str = ""
    cutoff: Number = 0.0


@dataclass(kw_only=True)
class _OfScan(_OfAnyCall):
    outcome: Any
    treatment: str | Number | None
    covariates: Any
    estimator: str
    level: Annotated[float, Field(strict=True, ge=0.5, le=1)]
    where: str | None = None
    design: _OfCutoff | None = None


@dataclass(kw_only=True)
class _OfAnalysis(_OfScan):
    ite: Any
    cate: str
    method: Literal["pareto", "paper", "exhaustive"]
    threshold: Number | dict[str, Number]
    alternative: Literal["two-sided", "greater", "less"]
    budget: Share | None
    bootstrap: Count
    stability: Count
    repeats: Count


@dataclass(kw_only=True)
class _OfReading:
    na_values: ListOf[str] | dict[str, ListOf[str]] | None = None


SearchKeywords = Annotated[dict[str, Any], Keywords(_OfSearch)]
ScanKeywords = Annotated[dict[str, Any], Keywords(_OfScan)]
AnalysisKeywords = Annotated[dict[str, Any], Keywords(_OfAnalysis)]


@dataclass(frozen=True)
class Provenance:
    """A hash of the data, the packages' versions, and the keywords that `read_table` was given."""

    data_sha256: str
    versions: dict[str, str]
    read_options: Annotated[dict[str, Any], Keywords(_OfReading)]


def plain(value: Any) -> Any:
    """An option as JSON holds it."""
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, RuleSet):
        return str(value)
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, Set):
        value = sorted(value, key=str)
    if isinstance(value, list | tuple | range | np.ndarray | pd.Index | pd.Series):
        return [plain(item) for item in value]
    return f"<{type(value).__name__}>"


def role(value: Any) -> Any:
    """Like `plain`, for an option that can hold a value for each row: those are data."""
    if isinstance(value, Mapping):
        return {str(key): role(item) for key, item in value.items()}
    return "<values>" if isinstance(value, Sized) and not isinstance(value, str) else plain(value)


def provenance(
    covariates: Columns, *columns: np.ndarray | None, source: pd.DataFrame
) -> Provenance:
    """The hash is of the values as read, so it is the same for any format of the same data."""
    digest = hashlib.sha256()
    for name, cells in covariates.cells.items():
        digest.update(ascii((name, cells.levels)).encode())
        values = cells.values
        digest.update(np.where(np.isnan(values), np.nan, values + 0.0).data)
    for column in columns:
        digest.update(b"-" if column is None else column.astype(float).tobytes())
    return Provenance(
        data_sha256=digest.hexdigest(),
        versions=dict(_versions()),
        read_options=dict(source.attrs.get("read_options", {})),
    )


def study_provenance(study: Study) -> Provenance:
    sample = study.sample
    columns = (
        sample.outcome,
        sample.treated,
        sample.weights,
        sample.cluster,
        sample.strata,
        sample.propensity,
    )
    given = [study.takeup, study.cost, sample.scores, sample.denominators]
    if sample.details is not None:
        given += sample.details.as_read()
    further = (values for values in given if values is not None)
    return provenance(
        study.covariates, *columns, study.ite, study.train, *further, source=study.table
    )


def recorded_options(given: Mapping[str, Any], roles: Roles, table: pd.DataFrame) -> dict[str, Any]:
    """The keywords of a call as a result keeps them. `n_jobs` changes nothing, so it is no part."""
    options = {name: role(v) if name in _BY_ROW else plain(v) for name, v in given.items()}
    for name in ("strata", "scores"):
        if not isinstance(given[name], str):  # several columns, or a value for each row
            options[name] = column_names(given[name], table) or options[name]
    if roles.design is not None:
        options["design"] = plain(asdict(roles.design))
    del options["n_jobs"]
    return options


@cache
def _versions() -> dict[str, str]:
    ours = {"hte-frontier": VERSION, "python": platform.python_version()}
    return ours | {name: metadata.version(name) for name in _PACKAGES}
