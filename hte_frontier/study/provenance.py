"""What a result records so that it can be repeated: options, versions and a hash of the data."""

from __future__ import annotations

import hashlib
import platform
from collections.abc import Mapping, Set, Sized
from dataclasses import asdict
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np
import pandas as pd

from ..base.version import VERSION
from ..rules import RuleSet
from ..rules.cells import Columns
from .roles import Roles, column_names
from .study import Study

_BY_ROW = {"cluster", "weights", "frequency_weights", "strata", "propensity", "ite", "train"}
_BY_ROW |= {"takeup", "cost", "event", "scores"}
_PACKAGES = ("econml", "numba", "numpy", "pandas", "scikit-learn", "scipy")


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
) -> dict[str, Any]:
    """The hash is of the values as read, so it is the same for any format of the same data."""
    digest = hashlib.sha256()
    for name, cells in covariates.cells.items():
        digest.update(ascii((name, cells.levels)).encode())
        values = cells.values
        digest.update(np.where(np.isnan(values), np.nan, values + 0.0).data)
    for column in columns:
        digest.update(b"-" if column is None else column.astype(float).tobytes())
    return {
        "data_sha256": digest.hexdigest(),
        "versions": dict(_versions()),
        "read_options": dict(source.attrs.get("read_options", {})),
    }


def study_provenance(study: Study) -> dict[str, Any]:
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
        if not isinstance(given[name], str) and (names := column_names(given[name], table)):
            options[name] = names
    if roles.design is not None:
        options["design"] = plain(asdict(roles.design))
    del options["n_jobs"]
    return options


@cache
def _versions() -> tuple[tuple[str, str], ...]:
    first = ("hte-frontier", VERSION), ("python", platform.python_version())
    return (*first, *((name, metadata.version(name)) for name in _PACKAGES))
