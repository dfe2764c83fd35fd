"""The types by which a record saves rules, and what they know of their columns."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import AfterValidator, PlainSerializer

from ..base.fields import CellValue, ListOf, Number, SavedAs, require
from . import clocks
from .assignment import Assignment
from .condition import Condition, Levels
from .model import RuleSet
from .source import Source


def _checked(source: Source) -> Source:
    """These values go into the code that an export writes."""
    require(source.reads in ("number", "date", "label"), "a column is read in an unknown way")
    known_dates = source.clock in ("", *clocks.STATA) and len(source.places) in (0, 3)
    require(known_dates, "a column has an unknown form of date")
    for day in source.void_days:
        require(day == str(np.datetime64(day, "D")), "a column's void day is no day")
    require(all(len(edit) == 2 for edit in source.edits), "an edit is not a pair of texts")
    values = [*source.codes, *source.words.values(), *source.labelled.values()]
    finite = (isinstance(value, str) or math.isfinite(value) for value in values)
    require(all(finite), "a column's code is not finite")
    return source


def _write_source(source: Source) -> dict[str, Any]:
    panel = None if source.panel is None else source.panel._asdict()
    return source.document() | {"panel": panel}


_SavedSource = Annotated[Source, AfterValidator(_checked), PlainSerializer(_write_source)]
SavedSources = Mapping[str, _SavedSource] | None


def _write_levels(levels: Levels) -> dict[str, Any]:
    """As pairs, since a level may be a number and a key in JSON may not."""
    return {column: list(codes.items()) for column, codes in levels.items()}


def _read_levels(pairs: Mapping[str, Any]) -> Levels:
    return {column: dict(codes) for column, codes in pairs.items()}


SavedLevels = Annotated[
    Levels, SavedAs(dict[str, ListOf[tuple[CellValue, Number | None]]], _write_levels, _read_levels)
]
SavedCondition = Annotated[
    Condition,
    SavedAs(
        tuple[str, str, Any],  # `Condition` checks the value
        write=lambda condition: (condition.column, condition.operator, condition.value),
        read=lambda parts: Condition(*parts),
    ),
]


@dataclass(frozen=True)
class _ArmRule:
    rule_set: str
    arm: CellValue
    levels: SavedLevels
    sources: SavedSources


@dataclass(frozen=True)
class _ArmRules:
    rules: ListOf[_ArmRule]
    otherwise: CellValue


def _write_assignment(assignment: Assignment) -> _ArmRules:
    rules = [
        _ArmRule(str(rule_set), arm, rule_set.levels, rule_set.sources)
        for rule_set, arm in assignment.rules
    ]
    return _ArmRules(rules, assignment.otherwise)


def _read_assignment(saved: _ArmRules) -> Assignment:
    rules = []
    for entry in saved.rules:
        parsed = RuleSet.parse(entry.rule_set)
        rule_set = RuleSet(parsed.rules, levels=entry.levels, sources=entry.sources)
        rules.append((rule_set, entry.arm))
    return Assignment(tuple(rules), saved.otherwise)


SavedAssignment = Annotated[Assignment, SavedAs(_ArmRules, _write_assignment, _read_assignment)]
