"""result.json: a result, a frontier or a scan as versioned JSON, and back.

Every later release must open every version written here. To change the format, raise
FORMAT_VERSION, migrate older documents in `read_saved`, describe the new one in `schema.py`, and
add a fixture of it.
"""

from __future__ import annotations

import json
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from ..errors import InputError
from ..holdout.record import ArmsRecord, Record, RepeatedSplits, Saved, Searched, Stability
from ..rules import RuleSet, text
from ..rules.assignment import Assignment
from ..scanning.record import Scanned
from ..search.points import Points
from .json_kinds import Damage, require
from .json_tables import figures_document, table_document
from .rehearsal import rehearse
from .restoring import restored
from .schema import (
    OPTIONAL_SCAN_TABLES,
    OPTIONAL_TABLES,
    RESULT_TABLES,
    SCAN_TABLES,
    check_document,
)

FORMAT_VERSION = 5
FILE_NAME = "result.json"
MAX_BYTES = 2**30  # the file is parsed whole, into objects that take more memory than its text
# A list takes two bytes in the file and some 70 in memory. Ours are mostly the frontier's rules,
# about five to a point, so this allows for a dozen arms with 50,000 points each.
_MOST_LISTS = 3_000_000
_KINDS = {Record: "result", Searched: "frontier", Scanned: "scan", ArmsRecord: "arms"}


def dumps(saved: Saved) -> bytes:
    """The document. It is strict JSON: null stands for a missing number."""
    parts = _document(saved).items()
    lines = (f"{json.dumps(key)}: {json.dumps(part, allow_nan=False)}" for key, part in parts)
    return ("{\n" + ",\n".join(lines) + "\n}\n").encode()


def _document(saved: Saved) -> dict[str, Any]:
    document = {
        "format_version": FORMAT_VERSION,
        "kind": _KINDS[type(saved)],
        "seed": saved.options["seed"],
        "options": saved.options,
        **saved.provenance,
        "warnings": saved.warnings,
    }
    if isinstance(saved, Scanned):
        document["scan"] = _scan_document(saved)
    elif isinstance(saved, ArmsRecord):
        document |= {
            "about": saved.about,
            "assignment": _assignment_document(saved.assignment),
            "tree": saved.tree and _assignment_document(saved.tree),
            "values": table_document(saved.values),
            "arms": [[arm, _document(record)] for arm, record in saved.records.items()],
        }
    else:
        document["frontier"] = _frontier_document(saved.points)
    if isinstance(saved, Record):
        document |= {
            "about": saved.about,
            "selected": str(saved.selected),
            "ate": figures_document(saved.ate),
            "heterogeneity": figures_document(saved.heterogeneity),
            "evidence": vars(saved.evidence),
            "stability": _parts(saved.stability),
            "repeats": _parts(saved.repeats),
            "scan": saved.scan and _scan_document(saved.scan),
            "tables": {name: table_document(getattr(saved, name)) for name in RESULT_TABLES},
        }
        if saved.relevant is not None:
            document["relevant"] = _frontier_document(saved.relevant)
        for name in OPTIONAL_TABLES:
            table = getattr(saved, name)
            document[name] = None if table is None else table_document(table)
    return document


def read_saved(path: str | PathLike[str]) -> Saved:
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
        document = _parsed(content)
        version = document["format_version"]
        if version <= FORMAT_VERSION:
            for migrate in (_from_version_1, _from_version_2, _from_version_3)[version - 1 :]:
                document = migrate(document)
            check_document(document)
            saved = restored(document)
            rehearse(saved)
            return saved
    except (MemoryError, ImportError, OSError):  # the machine's fault, and not the file's
        raise
    except Exception as error:
        cause = str(error) if isinstance(error, Damage) else f"{type(error).__name__}: {error}"
        raise InputError(
            f"{str(file)!r} is damaged, or is not a result of hte-frontier "
            f"({text.printable(cause[:200])}). Restore it from a copy, or run the analysis again."
        ) from error
    raise InputError(
        f"{str(file)!r} has format version {version}, and this release reads up to "
        f"{FORMAT_VERSION}. Upgrade hte-frontier."
    )


def _parsed(content: bytes) -> dict[str, Any]:
    def refuse(constant: str) -> None:
        raise Damage(f"{constant} is not JSON")

    require(content.count(b"[") + content.count(b"{") <= _MOST_LISTS, "it has too many parts")
    document = json.loads(content, parse_constant=refuse)
    version = document.get("format_version") if type(document) is dict else None
    require(type(version) is int and version > 0, "it has no format_version")
    return document


def _from_version_1(document: dict[str, Any]) -> dict[str, Any]:
    """It has no ATE on all rows, no record of its file, and no set of levels that costs more
    than one condition."""
    document["frontier"]["sources"] = None
    points = document["frontier"]["points"]
    points["freedom"] = points["complexity"]
    return document | {"ate": None}


def _from_version_2(document: dict[str, Any]) -> dict[str, Any]:
    """It has no scan, and its shortlist did not pay for doubt."""
    if document["kind"] == "result":
        document["evidence"]["doubt"] = 0.0
    return document | {"scan": None}


def _from_version_3(document: dict[str, Any]) -> dict[str, Any]:
    """It has no gain curves, and no further outcomes."""
    return document | dict.fromkeys(OPTIONAL_TABLES) if document["kind"] == "result" else document


# Version 5 only adds parts that may be absent, so version 4 needs no change. Among them are each
# arm's threshold, further types of column and the frontier that `Result.select` prefers, which a
# release that reads up to 4 would misread.


def _parts(holder: Stability | RepeatedSplits | None) -> dict[str, Any] | None:
    if holder is None:
        return None
    return {
        k: table_document(v) if isinstance(v, pd.DataFrame) else v for k, v in vars(holder).items()
    }


def _columns_document(found: Points | Scanned | RuleSet) -> dict[str, Any]:
    sources = found.sources
    return {
        "levels": {name: list(levels.items()) for name, levels in found.levels.items()},
        "sources": None if sources is None else {k: v.document() for k, v in sources.items()},
    }


def _assignment_document(assignment: Assignment) -> dict[str, Any]:
    rules = [
        {"rule_set": str(rule_set), "arm": arm, **_columns_document(rule_set)}
        for rule_set, arm in assignment.rules
    ]
    return {"rules": rules, "otherwise": assignment.otherwise}


def _scan_document(scanned: Scanned) -> dict[str, Any]:
    tables = ((name, getattr(scanned, name)) for name in SCAN_TABLES | OPTIONAL_SCAN_TABLES)
    return {
        "test": figures_document({"p_value": scanned.p_value}),
        "ate": figures_document(scanned.ate),
        "about": scanned.about,
        **_columns_document(scanned),
        "tables": {name: table_document(table) for name, table in tables if table is not None},
    }


def _frontier_document(frontier: Points) -> dict[str, Any]:
    return {
        "options": frontier.options,
        "overall_ite": frontier.overall_ite,
        "ceiling_area": frontier.ceiling_area,
        "proven_optimal": frontier.proven_optimal,
        "score_range": frontier.score_range,
        "conditions": [[c.column, c.operator, c.value] for c in frontier.conditions],
        **_columns_document(frontier),
        "rules": frontier.rules,
        "points": table_document(frontier.table),
        "ceiling": table_document(frontier.ceiling),
    }
