"""A panel's or a cutoff's checks, as sentences."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ...questions.design_checks import WARNED
from .numbers import p_phrase

NOTES = {
    "earlier trends": "Earlier trends are the mean placebo effect over up to 8 periods before the "
    "base period's predecessor, against that predecessor. So they do not share the search's base "
    "period, and are 0 if trends were parallel.",
    "base period": "The check of the base period is the mean placebo effect over up to 9 periods "
    "before it, against it. A dip or a spike in that period shifts this figure as much as it "
    "biases the estimate. A search favours groups in which that period is unusual, so the "
    "finding's p-value is somewhat too small.",
    "half the bandwidth": "The effects at half and twice the bandwidth are not adjusted for the "
    "covariates.",
    "bunching": "Bunching is the jump in the running variable's density towards the treated side, "
    "as a fraction of its level, and is 0 if no one chose their side.",
}


def check_sentences(checks: pd.DataFrame | None, kind: str, show: Callable[[float], str]) -> str:
    """For "everyone", or for the "finding" against the rest."""
    if checks is None:
        return ""
    rows = {row.check: row for row in checks[checks.kind == kind].itertuples()}
    tell = _of_everyone if kind == "everyone" else _of_finding
    return " ".join(filter(None, tell(rows, show))) if rows else ""


def _verdict(p_value: float, passed: str, failed: str, untested: str) -> str:
    if np.isnan(p_value):
        return f"{untested}."
    return f"{failed if p_value < 0.05 else passed} (two-sided {p_phrase(p_value)})."


def _of_everyone(rows: dict[str, Any], show: Callable[[float], str]) -> list[str]:
    trends = rows.get("earlier trends")
    if trends:
        passed = "Earlier trends do not clearly differ between the treated and the controls"
        failed = (
            "Earlier trends differ between the treated and the controls, which casts doubt on that"
        )
        said = _verdict(
            trends.p_value, passed, failed, f"Earlier trends have no test: {trends.note}"
        )
        return [said, _of_base_period(rows.get("base period"))]
    row = rows["bunching"]
    density = "The running variable's density"
    passed = f"{density} shows no clear jump"
    failed = f"{density} jumps, which casts doubt on that"
    return [_verdict(row.p_value, passed, failed, f"Bunching has no test: {row.note}")]


def _of_base_period(row: Any) -> str:
    if row is None or np.isnan(row.p_value):
        return ""
    start = "The gap between the treated and the controls in the base period"
    passed = f"{start} is in line with the earlier ones"
    failed = f"{start} stands apart from the earlier ones, which may bias the estimates"
    return _verdict(row.p_value, passed, failed, "")


def _of_findings_base_period(row: Any, show: Callable[[float], str]) -> str:
    if row is None or not row.vs_rest_p_value < WARNED:
        return ""
    return (
        f"The group's base period is unusual (two-sided {p_phrase(row.vs_rest_p_value)}): against "
        f"it, the earlier periods already show a difference of {show(row.vs_rest)} from the rest. "
        "So the finding may be a return from a dip or a spike."
    )


def _of_finding(rows: dict[str, Any], show: Callable[[float], str]) -> list[str]:
    trends = rows.get("earlier trends")
    if trends:
        start = "In the earlier periods, the group and the rest"
        passed = f"{start} do not clearly differ in their placebo effects"
        failed = f"{start} differ in their placebo effects, so the finding may be an old trend"
        return [
            _verdict(
                trends.vs_rest_p_value,
                passed,
                failed,
                f"Its earlier trends have no test: {trends.note}",
            ),
            _of_findings_base_period(rows.get("base period"), show),
        ]
    half, twice = (
        f"{show(row.vs_rest)} (SE {show(row.vs_rest_std_error)})"
        if show(row.vs_rest)
        else "not estimable"
        for row in (rows["half the bandwidth"], rows["twice the bandwidth"])
    )
    row = rows["bunching"]
    start = "Bunching at the cutoff"
    passed = f"{start} does not clearly differ between them"
    failed = f"{start} differs between them, so the finding may come from sorting"
    return [
        f"Before correction, the group's difference from the rest is {half} at half the bandwidth, "
        f"and {twice} at twice it.",
        _verdict(row.vs_rest_p_value, passed, failed, f"Its bunching has no test: {row.note}"),
    ]
