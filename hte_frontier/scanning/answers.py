"""The questions that are asked of the scan's groups: the rest, balance, the scale, attrition and
take-up."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from ..base.matrices import Matrix
from ..designs.protocol import Effects, HasChecks, HasCurves
from ..errors import warn
from ..questions import attrition, scale
from ..questions.balance import Balance
from ..questions.base import GroupSet
from ..questions.design_checks import Named, design_tables
from ..questions.rest import beside_the_rest
from ..questions.takeup import Takeup
from ..rules import RuleSet
from ..rules.model import EVERYONE
from ..study.study import Study
from .finding import REST_BANDS, Comparisons
from .record import Cautions, Ratios, Scanned


def finding_groups(scanned: Scanned) -> tuple[list[RuleSet], list[str]]:
    """The rule sets of its table, and what messages call them."""
    rows = list(scanned.findings.itertuples())
    rule_sets = [scanned.with_columns(RuleSet.parse(str(row.rule_set))) for row in rows]
    return rule_sets, ["the scan's finding" if row.found else str(row.rule_set) for row in rows]


def with_answers(
    scanned: Scanned, groups: GroupSet, first_stage: Effects | None, features: Matrix
) -> Scanned:
    """The record with the answers about its `finding_groups` in its table, and its `cautions`."""
    table = scanned.findings
    cautions = Cautions()
    finding = scanned.finding
    searched = {} if finding is None else {finding.Index: scanned.search.critical_value}
    groups, study, options = replace(groups, searched=searched), groups.study, groups.options
    balance = Balance(features)(groups)
    response = attrition.attrition(groups, with_rest=True)
    scales = scale.scale(groups)
    if finding is not None:
        row = scales.table.loc[finding.Index]
        inside, outside = (
            float(row[name]) if np.isfinite(row[name]) else np.nan for name in scale.RATIO_COLUMNS
        )
        cautions = Cautions(
            balance_p_value=float(balance.table.balance_p_value[finding.Index]),
            ratios=Ratios(inside, outside, of_zeros=bool(row.of_zeros)),
        )
    if len(table) and scanned.p_value < 1 - options.level:
        # Without a finding, the headline still rests most on the group that came nearest.
        index = table.p_adjusted.argmin() if finding is None else finding.Index
        if response.notes[index]:
            uneven = _uneven_response(table.rule_set[index], response.table.loc[index])
            cautions = replace(cautions, attrition=uneven)
            warn(f"In the outcome {study.outcome_label!r}: {uneven}")
    beside = beside_the_rest(groups)[0].table.drop(columns=["share", "estimate", "std_error"])
    table = table.join(beside)
    if "vs_rest_band_low" in table:  # the groups were refitted, and have their bands
        table = table[[*table.columns.drop(REST_BANDS), *REST_BANDS]]
        table["note"] = [Comparisons.of(groups.estimates, i).obstacle for i in range(len(groups))]
    else:
        table = _with_rest_band(table)
    table = response.added_to(table)
    table = scales.only([]).added_to(table.drop(columns=attrition.REST_COLUMNS))
    table = table.join(balance.table)
    if first_stage is not None and len(table):
        table = Takeup(first_stage)(groups).added_to(table)
    note_last = [*table.columns.drop("note"), "note"]
    return replace(scanned, findings=table[note_last], cautions=cautions)


def survival_table(
    scanned: Scanned, prespecified: list[RuleSet], study: Study, effects: Effects
) -> pd.DataFrame | None:
    """survival.csv: the curves of the finding and the rest. Without a finding they are those of the
    prespecified group that differs most clearly, or else everyone's."""
    if not isinstance(effects, HasCurves):
        return None
    kind = "finding"
    rule_set = scanned.rule_set
    if rule_set is None and scanned.prespecified is not None:
        kind = "prespecified"
        rule_set = prespecified[scanned.prespecified.p_value.fillna(2).argmin()]
    if rule_set is None:
        kind = "everyone"
        rule_set = EVERYONE
    rows = study.masks if kind != "prespecified" else study.raw_masks
    [mask] = rows([rule_set])
    inside = effects.curves(mask)
    sides = {kind: inside} if mask.all() else {kind: inside, "rest": effects.curves(~mask)}
    table = pd.concat(sides, names=["kind", None]).reset_index("kind").reset_index(drop=True)
    table.insert(1, "rule_set", str(rule_set))
    return table.astype({"kind": str, "rule_set": str})


def with_design_tables(
    scanned: Scanned, prespecified: list[RuleSet], study: Study, effects: Effects, level: float
) -> Scanned:
    """With a panel's or a cutoff's checks, and the points of its figure."""
    if not isinstance(effects, HasChecks):
        return scanned
    groups = [Named("everyone", EVERYONE)]
    groups += [] if scanned.rule_set is None else [Named("finding", scanned.rule_set)]
    groups += [Named("prespecified", rule_set) for rule_set in prespecified]
    return replace(scanned, **design_tables(groups, study, effects, level))


def _with_rest_band(table: pd.DataFrame) -> pd.DataFrame:
    """A group's difference from the rest is its difference from the ATE over the rest's share.

    Its band and its correction are scaled likewise, so the band leaves out 0 when the other does.
    The estimates' ratio departs a little from that, where the group's arms are uneven.
    """
    exact = 1 / (1 - table.share)
    seen = table.vs_rest / table.vs_ate
    ratio = seen.where((seen / exact).between(0.5, 2), exact)
    half_width = ratio * (table.vs_ate_band_high - table.vs_ate)
    return table.assign(
        vs_rest_corrected=table.vs_rest - ratio * (table.vs_ate - table.vs_ate_corrected),
        vs_rest_band_low=table.vs_rest - half_width,
        vs_rest_band_high=table.vs_rest + half_width,
    )


def _uneven_response(rule_set: str, rates: pd.Series) -> str:
    return (
        "attrition differs between the arms, and could by itself make the effect seem to vary. "
        f"Where {rule_set}, {rates.response_treated:.0%} of the treated and "
        f"{rates.response_control:.0%} of the controls have an outcome; in the rest, "
        f"{rates.rest_response_treated:.0%} and {rates.rest_response_control:.0%}."
        + " findings.csv has Lee's bounds."
        * bool(np.isfinite(rates.lee_low))
    )
