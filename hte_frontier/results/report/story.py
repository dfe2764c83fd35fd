"""What all the rows say, in plain words: the ATE, whether the effect varies, and for whom."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...designs.words import Words
from ...questions.balance import GROUP_IMBALANCE_P
from ...questions.scale import NOTE as ONE_RATIO
from ...rules import RuleSet, text
from ...scanning.record import BoundedSets, ComparedWith, Reference, Scanned
from .comparisons import differing, from_the_rest, overall_takeup, prespecified_sentences
from .design_words import check_sentences
from .numbers import formatter, interval, p_phrase, percent
from .words import in_words


def _named(given: Any) -> str:
    return " and ".join(map(str, given)) if isinstance(given, list) else str(given)


# A t this little past its critical value could well come from a much smaller true effect.
_NARROW_MARGIN = 1.0
_MOST_ROWS = 0.6  # a finding with a greater share is told from the side of the rest
_SHARES_IN_WORDS = {0.1: "a tenth", 0.25: "a quarter", 0.5: "half"}


def on_scale(label: str, words: Words) -> str:
    """The outcome as titles name it, after "the effect on"."""
    return f"{label} ({words.scale})" if words.scale else label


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


def weighted(options: Mapping[str, Any]) -> str:
    """For before the word rows, where a share of them is given."""
    return "weighted " * (options.get("weights") is not None)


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
        self.scanned = scanned
        self._options = scanned.options
        self.finding = scanned.finding
        self._p_value = scanned.p_value if p_value is None else p_value
        self._varies = self._p_value < 1 - self._options["level"]
        self._side = "above" if self._options["direction"] == "higher" else "below"
        self._redrawn = scanned.search.reference is not Reference.BOOTSTRAP
        self.sides = "one-sided" if self._redrawn else "two-sided"
        self.words = scanned.words.printable()
        self.weighted = weighted(self._options)
        self.rows = f"{self.weighted}{self.words.rows}"
        self.observations = self.words.observations
        self.effect = formatter(scanned.ate.std_error)
        self.level = f"{100 * self._options['level']:g}%"
        self.label = text.printable(scanned.naming.outcome)
        self.short = self.words.short
        self.outcome = on_scale(self.label, self.words)
        self.labels = dict(zip(scanned.readings.column, scanned.readings.label, strict=True))
        self.labels |= scanned.naming.labels
        self.refitted = "rest_band_low" in scanned.findings
        self.has_arms = self._options["treatment"] is not None or scanned.checks is not None
        self.has_rest = self.finding is not None and scanned.compared_with is ComparedWith.REST

    def headline(self) -> str:
        rows = differing(self.scanned.prespecified, self._options["level"])
        if rows:
            groups = "a prespecified group" if len(rows) == 1 else "prespecified groups"
            return f"Evidence of heterogeneity: the effect differs in {groups}."
        return headline(self._p_value, self._options["level"])

    def prespecified(self) -> str:
        table = self.scanned.prespecified
        if (table) is None:
            return ""
        level = self._options["level"]
        rows = self.rows
        outcome = None if self.words.scale else self.label
        return prespecified_sentences(table, level, self.effect, outcome, rows, self.labels)

    def opening(self) -> str:
        """Everyone's effect, what it means, and any first stage."""
        parts = self.average(), self.words.assumes, overall_takeup(self.scanned.ate, self.level)
        return " ".join(filter(None, (*parts, self.checks("everyone"))))

    def checks(self, kind: str) -> str:
        return check_sentences(self.scanned.checks, kind, self.effect)

    def average(self) -> str:
        ate = self.scanned.ate
        show = self.effect
        adjusted = " and adjusted for the covariates" * self.words.adjusted
        subject = (
            f"The {self.words.average} on {self.label}, over all {self.scanned.sizes.n:,} "
            f"{self.words.rows}{where(self._options)}{adjusted},"
        )
        if np.isnan(ate.p_value):
            return f"{subject} could not be tested: {ate.note}."
        return (
            f"{subject} is {show(ate.estimate)} ({self.level} interval "
            f"{interval(show, ate.conf_low, ate.conf_high)}; two-sided "
            f"{p_phrase(ate.p_value)} against {text.number(self.words.null)})."
        ) + f" Note: {ate.note}." * bool(ate.note)

    def variation(self) -> str:
        """The search's verdict, which follows the prespecified groups' if there are any."""
        after = self.scanned.prespecified is not None
        start = "Apart from that, all the covariates were searched. " * after
        subject = "The effect" if after or self.words.assumes else "It"
        if np.isnan(self._p_value):
            reason = self.scanned.search.untested or self.scanned.ate.note
            return f"{start}Whether {subject.lower()} varies has no test: {reason}."
        test = f"{p_phrase(self._p_value)} against one average effect for all groups"
        if not self._varies:
            source = "That search alone does" if after else "These data do"
            return (
                f"{start}{source} not show that {subject.lower()} varies "
                f"({test}).{self.ruled_out()}"
            )
        if self.finding is not None:
            return f"{start}{subject} varies with the covariates ({test}).{self._passed_over()}"
        said = self._without_finding(test) + self._passed_over()
        return f"{start}{subject} {said} {self.attrition()}".rstrip()

    def _passed_over(self) -> str:
        group = self.scanned.search.passed_over
        if not (group):
            return ""
        return (
            f" The strongest sign of that is in {group.rule_set}, which cannot be named: "
            f"{group.note}. Check the assumptions there before you rely on this test."
        )

    def _without_finding(self, test: str) -> str:
        how = "varies with the covariates"
        if not self.scanned.p_value < 1 - self._options["level"]:
            how = "varies as the model of the ITEs predicts for held-out rows"
        elif category := self.scanned.search.category:
            how = f"differs between the levels of {text.printable(text.name(category))}"
        other = self._other_side()
        if other:
            return (
                f"{how} ({test}). No group stands out {self._side} the {self.short}, but one "
                f"does{other}"
            )
        return f"{how} ({test}), but no one short rule stands out clearly enough to be named."

    def _other_side(self) -> str:
        """The end of a sentence on the group that the other direction would name, if clearer."""
        other = self.scanned.search.other_side
        if not (other):
            return ""
        side, direction = ("below", "lower") if self._side == "above" else ("above", "higher")
        return (
            f" {side} it: {other.rule_set}, with {percent(other.share)} of the "
            f"{self.rows}. For its "
            f'estimate, run again with direction="{direction}".'
        )

    def ruled_out(self) -> str:
        bounds = self.scanned.ruled_out
        if bounds.empty:
            return ""
        sizes = (
            f"{self.effect(abs(bound))} with {_SHARES_IN_WORDS[share]}"
            for share, bound in zip(bounds.share, bounds.vs_ate_bound, strict=True)
        )
        first, *others = sizes
        of_rows = f" of the {self.weighted}rows"
        return (
            f" A group of {self._bounded()} could still be {self._side} the {self.short} by as "
            f"much as {', '.join([first + of_rows, *others])} ({self.level} bounds)."
        )

    def _bounded(self) -> str:
        """The groups that the bounds cover."""
        search = self.scanned.search
        if search.bounded_conditions <= 1:
            if search.bounded_sets is BoundedSets.NONE:
                return "one condition, not a set of levels,"
            return "one condition"
        return {
            BoundedSets.NONE: "one or two conditions, neither a set of levels,",
            BoundedSets.ONE: "one or two conditions, at most one of them a set of levels,",
            BoundedSets.ANY: "one or two conditions",
        }[search.bounded_sets]

    def whom(self) -> str:
        rule_set = self.scanned.rule_set
        if (rule_set) is None:
            return ""
        return (
            f"The finding: the effect is {self._options['direction']} in the "
            f"{percent(self.finding.share)} of {self.rows} where "
            f"{in_words(rule_set, self.labels)}."
        )

    def introduction(self) -> str:
        """`whom`, or where the finding is most of the rows, the same from the side of the rest."""
        row = self.finding
        search = self.scanned.search
        if not (self.has_rest and row.share > _MOST_ROWS):
            return self.whom()
        whom = "outside the finding"
        if search.rest is not None:
            whom = f"where {in_words(RuleSet.parse(search.rest), self.labels)}"
        given = search.critical_value, self.effect, self.level, self.words.null
        return (
            f"The effect is {'lower' if self._side == 'above' else 'higher'} in the "
            f"{percent(1 - row.share)} of {self.rows} {whom}. "
            f"{from_the_rest(row, *given)} Those others are the finding:"
        )

    def sides_of_finding(self) -> str:
        if not self.has_rest:
            return ""
        row = self.finding
        show = self.effect
        return (
            f"The estimated effect is {show(row.estimate)} there, and {show(row.rest)} in the rest."
        )

    def size(self, *, advice: bool = True) -> str:
        row = self.finding
        if (row) is None:
            return ""
        show = self.effect
        curse = ""
        adjusted = "covariate-adjusted " * self.words.adjusted
        if show(row.estimate) != show(row.corrected):
            curse = (
                f", down from {show(row.estimate)}"
                if self._side == "above"
                else f", up from {show(row.estimate)}"
            )
        test = f"{self.sides} {p_phrase(row.p_adjusted)}"
        if self.has_rest:
            band = interval(show, row.vs_rest_band_low, row.vs_rest_band_high)
            compared = (
                f"Its difference from the rest is then {show(row.vs_rest_corrected)} ({self.level} "
                f"band {band}; {test} against none). Bands"
            )
        else:
            compared = (
                f"That is {show(abs(row.vs_ate_corrected))} {self._side} the {adjusted}ATE of "
                f"{show(self.scanned.ate.estimate)} ({test} against it). Band"
            )
        return (
            f"Corrected for the winner's curse, its effect is {show(row.corrected)}{curse} "
            f"({self.level} band {interval(show, row.band_low, row.band_high)}). {compared} and "
            f"test allow for the whole search.{self._cautions(advice)}"
        )

    def _cautions(self, advice: bool) -> str:
        search = self.scanned.search
        said = ""
        if search.margin < _NARROW_MARGIN:
            said += (
                " The group passed its test narrowly, so the size of its effect is poorly known"
                f"{': quote the band with it' * advice}."
            )
        if self.scanned.cautions.balance_p_value < GROUP_IMBALANCE_P:
            said += (
                f" Note: the arms are not balanced in this group (two-sided "
                f"{p_phrase(self.scanned.cautions.balance_p_value)} "
                "against balance), so its difference from the "
                f"{self.short} may be confounding."
            )
        return f"{said} {self.attrition() or self.checks('finding')}".rstrip()

    def attrition(self) -> str:
        words = self.scanned.cautions.attrition
        return f"Note: {words}" if words else ""

    def scale(self, *, beside_table: bool = False) -> str:
        """The control means, which older saved results lack, and the effects as ratios.
        `beside_table` says that the means are shown already."""
        row = self.finding
        ratios = self.scanned.cautions.ratios
        if row is None or ratios is None or np.isnan(row.control_mean):
            return ""
        has_ratios = np.isfinite([ratios.inside, ratios.outside]).all()
        show = self.effect
        said = (
            f"The control mean is {show(row.control_mean)} in the group and "
            f"{show(row.rest_control_mean)} in the rest"
        )
        if not has_ratios and beside_table:
            return ""
        if has_ratios:
            means = "the control means" if beside_table else "them"
            what = "the chance of a 0" if ratios.of_zeros else means
            said = "Before" if beside_table else f"{said}; before"
            inside, outside = (
                f"{ratio:#.3g}".rstrip(".") for ratio in (ratios.inside, ratios.outside)
            )
            said += f" any correction, treatment multiplies {what} by {inside} and {outside}"
        return f"{said}." + (
            " One ratio for everyone could explain the finding: it shows a difference in absolute "
            "effects, and not that the group's relative response differs."
        ) * (ONE_RATIO in row.note)

    def alternatives(self) -> str:
        sentences = []
        listed = "; ".join(self.scanned.alternatives.rule_set)
        if listed:
            sentences.append(
                f"Near-equal descriptions, which the data cannot tell from it: {listed}."
            )
        other = self._other_side()
        if other:
            sentences.append(f"Against the {self.short}, the clearer group lies{other}")
        return " ".join(sentences)

    def method(self) -> str:
        search = self.scanned.search
        design = [self.words.scores, *design_phrases(self._options)]
        if self.scanned.sizes.clusters:
            design.append(f"{self.scanned.sizes.clusters:,} clusters")
        source = f"{search.draws:,} draws of a multiplier bootstrap, or for longer rule sets from "
        source += "Bonferroni's inequality, and allow for the search"
        if self._redrawn:
            null = (
                "normal noise on a sample of the rows"
                if search.reference is Reference.NOISE
                else "the assignment"
            )
            source = f"repeating that search on {search.draws:,} new draws of {null}"
        return (
            f"The scan took the best rule set of each complexity on all {self.scanned.sizes.n:,} "
            f"{self.words.rows} ({'; '.join(design)}). Its bands and p-values come from {source}."
        ) + f" Each group's estimate is its own {self.words.estimator}." * self.refitted
