"""Marking new rows with saved rule sets."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..base import progress
from ..base.frames import listing
from ..errors import InputError, warn
from ..files.copies import WRITERS, with_columns, write_copy
from ..files.missing import EVERY_COLUMN, fits
from ..files.reading import read_file
from ..files.settings import ReadOptions
from ..files.spellings import PADDED_CODE
from ..files.writing import check_new_file, inert
from ..holdout.record import ArmsRecord, Record, Saved, Searched
from ..results.report.held_out_tables import FLOORS_SHOWN
from ..rules import RuleSet
from ..rules.assignment import Assignment, arm_text
from ..rules.matching import Rows
from ..rules.source import panel_of
from ..scanning.record import Scanned
from ..study.labels import label_key

Chosen = Mapping[str, RuleSet | Assignment]


def chosen_rules(saved: Saved | None, choice: dict[str, Any]) -> Chosen:
    """What the flags choose from a saved result, by name: rule sets or, with several arms, the
    assignment."""
    if not isinstance(saved, ArmsRecord):
        return _chosen_rule_sets(saved, choice)
    if set(choice) - {"rule"}:
        raise InputError(
            "Each arm has its own groups and frontier. Give that arm's folder, such as DIR/arm_1."
        )
    return _chosen_rule_sets(saved.first, choice) if choice else {"assignment": saved.assignment}


def mention_subset(saved: Saved | None) -> None:
    """Warn if the saved run used only some of its file's rows."""
    where = None if saved is None else saved.options.get("where")
    if where:
        warn(f"These rules were found only among rows where {where}, and do not check that.")


def _chosen_rule_sets(
    saved: Record | Scanned | Searched | None, choice: dict[str, Any]
) -> dict[str, RuleSet]:
    """The one rule set chosen, as "selected"; with no choice, all that the saved object offers."""
    if len(choice) > 1 and ("rule" in choice or "id" in choice):
        raise InputError("--rule and --id each stand alone. Drop the other choices.")
    if "rule" in choice or saved is None:
        typed = RuleSet.parse(choice["rule"])
        known = saved if saved is None or isinstance(saved, Scanned) else saved.points
        return {"selected": typed if known is None else known.with_columns(typed)}
    if choice.get("id") == "finding":
        return {"selected": _finding(saved)}
    if isinstance(saved, Scanned):
        if choice:
            raise InputError("A scan has no frontier. Give --id finding, --rule, or no choice.")
        return {"finding": _finding(saved)}
    tested = saved.rule_sets if isinstance(saved, Record) else {}
    if "id" in choice:
        if choice["id"] not in tested:
            raise InputError(
                f"No tested group is {choice['id']!r}. They are: {listing(tested, 60) or 'none'}."
            )
        return {"selected": tested[choice["id"]]}
    if choice:
        return {"selected": saved.points.select(**choice)}
    if isinstance(saved, Searched):
        return {
            f"top_{floor * 100:g}": saved.points.select(min_share=floor) for floor in FLOORS_SHOWN
        }
    offered = {"selected": saved.selected} | {k: v for k, v in tested.items() if k != "everyone"}
    found = None if saved.scan is None else saved.scan.rule_set
    return offered if found is None else offered | {"finding": found}


def _finding(saved: Saved) -> RuleSet:
    scanned = saved.scan if isinstance(saved, Record) else saved
    if not isinstance(scanned, Scanned):
        raise InputError("This result has no scan, and so no finding. Run `scan`, or `run` again.")
    if scanned.rule_set is None:
        raise InputError("The scan named no group. To use a rule set anyway, give it with --rule.")
    return scanned.rule_set


def check_target(out: Path, source: str, overwrite: bool) -> None:
    if out.suffix.lower() not in WRITERS:
        raise InputError(
            "--out must end in .csv, .tsv, .dta or .parquet. To mark rows inside R, use "
            "`hte-frontier export`."
        )
    if out.exists() and Path(source).exists() and out.samefile(source):
        raise InputError("--out is the file being read. Choose another name.")
    check_new_file(out, overwrite)


def reading_as_saved(saved: Saved, chosen: Chosen, given: dict[str, Any]) -> ReadOptions:
    """The user's options, and otherwise those that read the rules' columns as the saved run did."""
    rule_sets = [
        rule_set
        for rules in chosen.values()
        for rule_set in ([rules] if isinstance(rules, RuleSet) else dict(rules.rules))
    ]
    columns = list(dict.fromkeys(name for rule_set in rule_sets for name in rule_set.columns))
    levels = {name: one.levels.get(name, {}) for one in rule_sets for name in one.columns}
    as_text = [name for name in columns if _are_codes(levels[name])]
    categorical = saved.options.get("categorical") or []
    ids = [categorical] if isinstance(categorical, str) else list(map(str, categorical))
    time = None
    panel = next((panel_of(one.sources) for one in rule_sets), None)
    if panel is not None:
        where = RuleSet.parse(panel.where or "everyone")
        columns += [panel.unit, panel.time, panel.treatment, *where.columns]
        ids = [*ids, panel.unit]
        time = panel.time
        progress.say(
            f"Each {panel.unit!r} gets the mark of its first row. That is its mark in the analysis "
            "if the file starts when the study did."
        )
    codes = {} if "na_values" in given else _saved_missing_codes(saved, columns)
    if codes:
        shown = [f"{name}={code}".removeprefix("*=") for name in codes for code in codes[name]]
        progress.say(f"Reading {', '.join(shown)} as missing, as the saved run did.")
        given = given | {"na_values": codes}
    return ReadOptions(**given, needed=columns, as_text=as_text, ids=ids, time=time, copied=True)


def _are_codes(levels: Collection[float | str]) -> bool:
    """Whether reading them as numbers, or in one letter case, could mix them up."""
    is_padded = any(re.match(PADDED_CODE, str(level)) for level in levels)
    return is_padded or len(set(map(label_key, levels))) < len(levels)


def _saved_missing_codes(saved: Saved, columns: list[str]) -> dict[str, list[str]]:
    """The saved run's codes for missing: those for every column, and those for these columns."""
    codes = saved.provenance.read_options.get("na_values") or {}
    codes = codes if isinstance(codes, dict) else {EVERY_COLUMN: codes}
    return {
        pattern: pattern_codes
        for pattern, pattern_codes in codes.items()
        if pattern == EVERY_COLUMN or any(fits(column, pattern) for column in columns)
    }


def write_marked(file: str, options: ReadOptions, chosen: Chosen, out: Path) -> str:
    """Copy the rows with a column `in_<name>` for each rule set, or with `assigned_arm`. Returns a
    line for each rule set or arm."""
    data, stored = read_file(file, options)
    assert stored is not None
    rows = Rows(data)
    added = {}
    labels = {}
    lines = []

    def counted(mask: np.ndarray) -> str:
        return f"{mask.sum():,} of {len(mask):,} rows ({mask.mean():.1%})"

    for name, rules in chosen.items():
        if isinstance(rules, Assignment):
            arms = rules.assign(rows)
            added["assigned_arm"] = arms
            if out.suffix.lower() in (".csv", ".tsv"):
                added["assigned_arm"] = np.array(list(map(inert, arms)), dtype=arms.dtype)
            for arm in dict.fromkeys([*(arm for _, arm in rules.rules), rules.otherwise]):
                lines.append(f"assigned_arm: {counted(arms == arm)} get {arm_text(arm)}")
        else:
            mask = rules.covers(rows).astype(np.int8)
            added[f"in_{name}"] = mask
            labels[f"in_{name}"] = str(rules)
            lines.append(f"in_{name}: {counted(mask)} meet {rules}")
    write_copy(with_columns(stored, added, labels), out)
    return "\n".join(lines)
