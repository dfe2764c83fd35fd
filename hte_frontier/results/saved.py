"""result.json: a result or a frontier as versioned JSON, and back.

Every later release must open every version written here. To change the format, raise
FORMAT_VERSION, migrate older documents in `read_saved`, and add a fixture of the new version.
"""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from ..rules import Condition, RuleSet
from ..rules.source import Source
from ..search.points import Points
from ..stages.evidence import Evidence
from ..stages.record import Record, RepeatedSplits, Searched, Stability

FORMAT_VERSION = 2
FILE_NAME = "result.json"
MAX_BYTES = 2**30

_DTYPES: dict[str, Any] = {"bool": bool, "int": np.int64, "float": float, "text": str}
# Each table of a result, and the columns of it that other code relies on.
_TABLES = {
    "subgroups": "id kind rule_set selected estimate std_error p_value power vs_ate note",
    "contrasts": "first second difference conf_low conf_high",
    "ite_quantiles": "id q05 q25 q50 q75 q95",
    "trees": "depth tree rule_set difference ahead",
    "contributions": "id part rule condition",
    "profiles": "id covariate members others",
    "readings": "column label read_as missing note",
    "rows": "row train ite",
}


def dumps(saved: Record | Searched) -> bytes:
    """The document. It is strict JSON: null stands for a missing number."""
    document = {
        "format_version": FORMAT_VERSION,
        "kind": "result" if isinstance(saved, Record) else "frontier",
        "seed": saved.options["seed"],
        "options": saved.options,
        **saved.provenance,
        "warnings": saved.warnings,
        "frontier": _frontier_document(saved.points),
    }
    if isinstance(saved, Record):
        document |= {
            "about": saved.about,
            "selected": str(saved.selected),
            "ate": _figures(saved.ate),
            "heterogeneity": _figures(saved.heterogeneity),
            "evidence": vars(saved.evidence),
            "stability": _parts(saved.stability),
            "repeats": _parts(saved.repeats),
            "tables": {name: _columns(getattr(saved, name)) for name in _TABLES},
        }
    lines = (f"{json.dumps(k)}: {json.dumps(v, allow_nan=False)}" for k, v in document.items())
    return ("{\n" + ",\n".join(lines) + "\n}\n").encode()


def read_saved(path: str | PathLike[str]) -> Record | Searched:
    """What was saved in a folder, or in the result.json given. No code is run."""
    try:
        file = Path(path).expanduser()
        file = file / FILE_NAME if file.is_dir() else file
        if file.stat().st_size > MAX_BYTES:
            raise InputError(
                f"{str(file)!r} is over {MAX_BYTES // 2**30} GiB, the limit for a result."
            )
        content = file.read_bytes()
    except InputError:
        raise
    except (OSError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"There is no saved result at {str(path)[:200]!r} "
            f"({getattr(error, 'strerror', error)}). "
            "Give the folder that `run`, `search` or `save` wrote."
        ) from error
    try:
        document = json.loads(content)
        version = document["format_version"]
        if type(version) is not int or version < 1:
            raise ValueError(f"format_version is {version!r}")
        if version <= FORMAT_VERSION:
            return _restored(_from_version_1(document) if version == 1 else document)
    except (
        ArithmeticError,
        AttributeError,
        LookupError,
        RecursionError,
        TypeError,
        ValueError,
    ) as error:
        raise InputError(
            f"{str(file)!r} is damaged, or is not a result of hte-frontier "
            f"({type(error).__name__}: "
            f"{str(error)[:200]}). Restore it from a copy, or run the analysis again."
        ) from error
    raise InputError(
        f"{str(file)!r} has format version {version}, and this release reads up to "
        f"{FORMAT_VERSION}. Upgrade hte-frontier."
    )


def _finite(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _figures(figures: Mapping[str, Any] | None) -> dict[str, Any] | None:
    return None if figures is None else {name: _finite(value) for name, value in figures.items()}


def _with_nan(figures: Mapping[str, Any]) -> dict[str, Any]:
    return {name: np.nan if value is None else value for name, value in figures.items()}


def _from_version_1(document: dict[str, Any]) -> dict[str, Any]:
    """It has no ATE on all rows, no record of its file, and no set of levels that costs more
    than one condition."""
    document["frontier"]["sources"] = None
    points = document["frontier"]["points"]
    points["freedom"] = points["complexity"]
    return document | {"ate": None}


def _columns(table: pd.DataFrame) -> dict[str, Any]:
    kinds = {"b": "bool", "i": "int", "f": "float"}
    return {
        name: {
            "type": kinds.get(column.dtype.kind, "text"),
            "values": list(map(_finite, column.tolist())),
        }
        for name, column in table.items()
    }


def _table(columns: Mapping[str, Any], required: str = "") -> pd.DataFrame:
    if absent := set(required.split()) - set(columns):
        raise KeyError(sorted(absent))
    if len({len(column["values"]) for column in columns.values()}) != 1:
        raise ValueError("a table's columns differ in length")
    return pd.DataFrame(
        {name: pd.Series(c["values"], dtype=_DTYPES[c["type"]]) for name, c in columns.items()}
    )


def _parts(holder: Stability | RepeatedSplits | None) -> dict[str, Any] | None:
    if holder is None:
        return None
    return {k: _columns(v) if isinstance(v, pd.DataFrame) else v for k, v in vars(holder).items()}


def _holder(kind: Any, parts: Mapping[str, Any] | None) -> Any:
    if parts is None:
        return None
    return kind(**{k: _table(v) if isinstance(v, dict) else float(v) for k, v in parts.items()})


def _frontier_document(frontier: Points) -> dict[str, Any]:
    sources = frontier.sources
    return {
        "options": frontier.options,
        "overall_ite": frontier.overall_ite,
        "ceiling_area": frontier.ceiling_area,
        "proven_optimal": frontier.proven_optimal,
        "score_range": frontier.score_range,
        "conditions": [[c.column, c.operator, c.value] for c in frontier.conditions],
        "levels": {name: list(levels.items()) for name, levels in frontier.levels.items()},
        "sources": None if sources is None else {k: v.document() for k, v in sources.items()},
        "rules": frontier.rules,
        "points": _columns(frontier.table),
        "ceiling": _columns(frontier.ceiling),
    }


def _frontier(part: Mapping[str, Any]) -> Points:
    conditions = tuple(Condition(*condition) for condition in part["conditions"])
    points = _table(part["points"], "complexity support share mean_ite score ceiling freedom")
    rules = [[list(rule) for rule in rule_set] for rule_set in part["rules"]]
    used = {index for rule_set in rules for rule in rule_set for index in rule}
    if not 0 < len(points) == len(rules) or not used <= set(range(len(conditions))):
        raise ValueError("the frontier's rules do not match its points")
    (low, high), sources = map(float, part["score_range"]), part["sources"]
    frontier = Points(
        points,
        rules,
        conditions,
        {
            name: {level: None if code is None else float(code) for level, code in pairs}
            for name, pairs in part["levels"].items()
        },
        None if sources is None else {k: Source.restored(v) for k, v in sources.items()},
        _table(part["ceiling"], "share mean_ite"),
        (low, high),
        float(part["overall_ite"]),
        float(part["ceiling_area"]),
        bool(part["proven_optimal"]),
        dict(part["options"]),
    )
    frontier.lift_area()  # fails now, and not in the user's hands, if an option or a type is wrong
    return frontier


def _restored(document: Mapping[str, Any]) -> Record | Searched:
    record = {key: document[key] for key in ("data_sha256", "versions", "read_options")}
    warnings = [str(warning) for warning in document["warnings"]]
    if document["kind"] == "frontier":
        return Searched(_frontier(document["frontier"]), warnings, record)
    frontier = _frontier(document["frontier"])
    tables = {n: _table(document["tables"][n], needs) for n, needs in _TABLES.items()}
    subgroups = tables["subgroups"]
    if subgroups.selected.sum() != 1:
        raise ValueError("exactly one group must be selected")
    return Record(
        points=frontier,
        rule_sets={
            name: frontier.own(RuleSet.parse(spelled))
            for name, spelled in zip(subgroups.id, subgroups.rule_set, strict=True)
        },
        ate=None if document["ate"] is None else _with_nan(document["ate"]),
        heterogeneity=_with_nan(document["heterogeneity"]),
        stability=_holder(Stability, document["stability"]),
        repeats=_holder(RepeatedSplits, document["repeats"]),
        about=dict(document["about"]),
        options=dict(document["options"]),
        warnings=warnings,
        provenance=record,
        evidence=Evidence(**{k: float(v) for k, v in document["evidence"].items()}),
        **tables,
    )
