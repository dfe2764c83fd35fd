"""What all the rows say, in plain words: the ATE, whether the effect varies, and for whom."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...rules import text
from ...stages.record import Scanned
from .numbers import formatter, p_phrase, percent
from .words import in_words


def _named(given: Any) -> str:
    return " and ".join(map(str, given)) if isinstance(given, list) else str(given)


_PARTS = {0.1: "a tenth", 0.25: "a quarter", 0.5: "half"}


def headline(p_value: float, level: float) -> str:
    if np.isnan(p_value):
        return "Heterogeneity could not be tested."
    if p_value < 1 - level:
        return "Evidence of heterogeneity: the effect varies."
    return "No evidence of heterogeneity."


def where(options: Mapping[str, Any]) -> str:
    """For after the word rows."""
    given = options.get("where")
    return "" if given is None else f" where {text.printable(given)}"


def design_phrases(options: Mapping[str, Any]) -> list[str]:
    return [
        f"{role.replace('_', ' ')} from {text.printable(_named(options[role]))}"
        for role in ("weights", "frequency_weights", "strata", "propensity")
        if options.get(role) is not None
    ]


class Story:
    """Sentences that the terminal, the tables' notes and the report share.

    `p_value` is the headline's, which in an analysis the held-out test can have lowered.
    """

    def __init__(self, scanned: Scanned, p_value: float | None = None) -> None:
        self.scanned, self._options, self.finding = scanned, scanned.options, scanned.finding
        self._p_value = scanned.p_value if p_value is None else p_value
        self._varies = self._p_value < 1 - self._options["level"]
        self._side = "above" if self._options["direction"] == "higher" else "below"
        self.effect = formatter(scanned.ate["std_error"])
        self.level = f"{100 * self._options['level']:g}%"
        self.outcome = text.printable(scanned.about["outcome_label"])
        self.labels = dict(zip(scanned.readings.column, scanned.readings.label, strict=True))

    def headline(self) -> str:
        return headline(self._p_value, self._options["level"])

    def average(self) -> str:
        ate, show = self.scanned.ate, self.effect
        subject = (
            f"The average effect (ATE) on {self.outcome}, over all {self.scanned.about['n']:,} "
            f"rows{where(self._options)} and adjusted for the covariates,"
        )
        if np.isnan(ate["p_value"]):
            return f"{subject} could not be tested: {ate['note']}."
        return (
            f"{subject} is {show(ate['estimate'])} ({self.level} interval {show(ate['conf_low'])} "
            f"to {show(ate['conf_high'])}; two-sided {p_phrase(ate['p_value'])} against 0)."
        ) + f" Note: {ate['note']}." * bool(ate["note"])

    def variation(self) -> str:
        if np.isnan(self._p_value):
            return f"Whether it varies has no test: {self.scanned.ate['note']}."
        test = f"{p_phrase(self._p_value)} against one effect for everyone"
        if not self._varies:
            return f"These data do not show that it varies ({test}).{self._ruled_out()}"
        if self.finding is not None:
            return f"It varies with the covariates ({test})."
        how = "It varies with the covariates"
        if not self.scanned.p_value < 1 - self._options["level"]:
            how = "It varies as the model of the ITEs predicts for held-out rows"
        return f"{how} ({test}), but no one short rule stands out clearly enough to be named."

    def _ruled_out(self) -> str:
        bounds = self.scanned.ruled_out
        if bounds.empty:
            return ""
        sizes = (
            f"{self.effect(abs(bound))} with {_PARTS[share]}"
            for share, bound in zip(bounds.share, bounds.vs_ate_bound, strict=True)
        )
        first, *others = sizes
        kind = "one or two conditions" if self.scanned.about["complexity"] > 1 else "one condition"
        return (
            f" A group of {kind} could still be {self._side} the ATE by as much as "
            f"{', '.join([first + ' of the rows', *others])} ({self.level} bounds)."
        )

    def whom(self) -> str:
        if (rule_set := self.scanned.rule_set) is None:
            return ""
        return (
            f"The finding: the effect is {self._options['direction']} in the "
            f"{percent(self.finding.share)} of rows where {in_words(rule_set, self.labels)}."
        )

    def size(self) -> str:
        if (row := self.finding) is None:
            return ""
        show = self.effect
        curse = ""
        if show(row.estimate) != show(row.corrected):
            curse = (
                f", down from {show(row.estimate)}"
                if self._side == "above"
                else f", up from {show(row.estimate)}"
            )
        return (
            f"With the winner's curse taken off, its effect is {show(row.corrected)}{curse} "
            f"({self.level} band {show(row.band_low)} to {show(row.band_high)}). That is "
            f"{show(abs(row.vs_ate_corrected))} {self._side} the covariate-adjusted ATE of "
            f"{show(self.scanned.ate['estimate'])} (one-sided {p_phrase(row.p_adjusted)} against "
            "it). Band and test allow for the whole search."
        )

    def alternatives(self) -> str:
        others = list(self.scanned.alternatives.rule_set)
        if not others:
            return ""
        listed = "; ".join(others)
        return f"Near-equal descriptions, which the data cannot tell from it: {listed}."

    def method(self) -> str:
        about, aipw = self.scanned.about, self._options["estimator"] == "aipw"
        design = [
            "AIPW scores" if aipw else "covariate-adjusted scores",
            *design_phrases(self._options),
        ]
        if about["clusters"]:
            design.append(f"{about['clusters']:,} clusters")
        null = "normal noise on a sample of the rows" if about["thinned"] else "the assignment"
        return (
            f"The scan took the best rule set of each complexity on all {about['n']:,} rows "
            f"({'; '.join(design)}). Its bands and p-values come from repeating that search on "
            f"{about['draws']:,} new draws of {null}."
        )
