"""The records of a saved document that `schema.py` has passed."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import pandas as pd

from ..holdout.evidence import Evidence
from ..holdout.record import ArmsRecord, Record, RepeatedSplits, Saved, Searched, Stability
from ..rules import Condition, RuleSet
from ..rules.assignment import Assignment
from ..rules.condition import Levels
from ..rules.source import FirstRows, Source, Sources, in_first_rows
from ..scanning.record import Scanned
from ..search.points import Points
from .json_kinds import require
from .json_tables import restored_table, with_nan
from .schema import OPTIONAL_SCAN_TABLES, OPTIONAL_TABLES, RESULT_TABLES, SCAN_TABLES
from .table_kinds import check_ranges


def restored(document: Mapping[str, Any]) -> Saved:
    provenance = {key: document[key] for key in ("data_sha256", "versions", "read_options")}
    if document["kind"] == "frontier":
        return Searched(_frontier(document["frontier"]), document["warnings"], provenance)
    call = {key: document[key] for key in ("options", "warnings")} | {"provenance": provenance}
    if document["kind"] == "scan":
        return _scan(document["scan"], call)
    return _arms(document, call) if document["kind"] == "arms" else _result(document, call)


def _result(document: Mapping[str, Any], call: dict[str, Any]) -> Record:
    panel = _panel(document["options"], document["about"])
    frontier = _frontier(document["frontier"], panel)
    tables: dict[str, Any] = {name: _table(document["tables"][name]) for name in RESULT_TABLES}
    tables |= {name: document[name] and _table(document[name]) for name in OPTIONAL_TABLES}
    subgroups = tables["subgroups"]
    require(
        list(map(RuleSet.parse, subgroups.rule_set[subgroups.selected]))
        == [RuleSet.parse(document["selected"])],
        "the selected rule set is not the one selected group",
    )
    require(
        tables["rows"].train.sum() == document["about"]["n_train"],
        "the table of rows has other training rows than the study",
    )
    return Record(
        points=frontier,
        relevant=document.get("relevant") and _frontier(document["relevant"], panel),
        rule_sets={
            name: frontier.with_columns(RuleSet.parse(spelled))
            for name, spelled in zip(subgroups.id, subgroups.rule_set, strict=True)
        },
        ate=None if document["ate"] is None else with_nan(document["ate"]),
        heterogeneity=with_nan(document["heterogeneity"]),
        stability=_holder(Stability, document["stability"]),
        repeats=_holder(RepeatedSplits, document["repeats"]),
        about=document["about"],
        scan=None if document["scan"] is None else _scan(document["scan"], call),
        evidence=_holder(Evidence, document["evidence"]),
        **tables,
        **call,
    )


def _table(columns: Mapping[str, Any]) -> pd.DataFrame:
    table = restored_table(columns)
    check_ranges(table)
    return table


def _holder(kind: Any, parts: Mapping[str, Any] | None) -> Any:
    """A dataclass of tables and numbers."""
    if parts is None:
        return None
    given = (parts[field.name] for field in fields(kind))
    return kind(*(_table(part) if isinstance(part, dict) else float(part) for part in given))


def _panel(options: Mapping[str, Any], about: Mapping[str, Any]) -> FirstRows | None:
    """None but for a panel of units. In repeated cross-sections each row has its own covariates."""
    if about.get("estimand", {}).get("rows") != "units":
        return None
    design = options["design"]
    return FirstRows(design["unit"], design["time"], options["treatment"], options["where"])


def _levels_and_sources(
    part: Mapping[str, Any], panel: FirstRows | None = None
) -> tuple[Levels, Sources]:
    levels = {
        name: {level: None if code is None else float(code) for level, code in pairs}
        for name, pairs in part["levels"].items()
    }
    if part["sources"] is None:
        return levels, None
    sources = {name: Source.restored(document) for name, document in part["sources"].items()}
    return levels, sources if panel is None else in_first_rows(sources, panel)


def _assignment(part: Mapping[str, Any]) -> Assignment:
    rules = []
    for entry in part["rules"]:
        levels, sources = _levels_and_sources(entry)
        parsed = RuleSet.parse(entry["rule_set"]).rules
        rules.append((RuleSet(parsed, levels=levels, sources=sources), entry["arm"]))
    return Assignment(tuple(rules), part["otherwise"])


def _arms(document: Mapping[str, Any], call: dict[str, Any]) -> ArmsRecord:
    return ArmsRecord(
        records={arm: restored(arm_document) for arm, arm_document in document["arms"]},  # type: ignore[misc]
        assignment=_assignment(document["assignment"]),
        tree=None if document["tree"] is None else _assignment(document["tree"]),
        values=_table(document["values"]),
        about=document["about"],
        **call,
    )


def _scan(part: Mapping[str, Any], call: dict[str, Any]) -> Scanned:
    levels, sources = _levels_and_sources(part, _panel(call["options"], part["about"]))
    tables: dict[str, Any] = {
        name: _table(part["tables"][name]) if name in part["tables"] else None
        for name in SCAN_TABLES | OPTIONAL_SCAN_TABLES
    }
    require(tables["findings"].found.sum() <= 1, "the scan has more than one finding")
    return Scanned(
        p_value=float(with_nan(part["test"])["p_value"]),
        ate=with_nan(part["ate"]),
        about=part["about"],
        levels=levels,
        sources=sources,
        **tables,
        **call,
    )


def _frontier(part: Mapping[str, Any], panel: FirstRows | None = None) -> Points:
    points = _table(part["points"])
    low, high = map(float, part["score_range"])
    require(
        points.complexity.tolist() == [sum(map(len, rule_set)) for rule_set in part["rules"]],
        "the frontier's rules do not match its points",
    )
    require(points.share.notna().all(), "a point of the frontier has no share")
    return Points(
        points,
        part["rules"],
        tuple(Condition(*condition) for condition in part["conditions"]),
        *_levels_and_sources(part, panel),
        _table(part["ceiling"]),
        (low, high),
        float(part["overall_ite"]),
        float(part["ceiling_area"]),
        part["proven_optimal"],
        part["options"],
    )
