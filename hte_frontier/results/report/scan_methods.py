"""What a scan did, with its numbers, as paragraphs for a paper. Each is empty if it was not run."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...base.matrices import LEARNED_FROM
from ...designs.words import Words
from ...holdout.record import Record
from ...questions.rest import FLOORED
from ...rules import RuleSet, text
from ...scanning.record import HELD_OUT_SHARE, Reference, Scanned
from .citations import by, see
from .numbers import p_phrase, percent
from .story import Story, where
from .words import counted, labelled, listed

_MOST_LISTED = 30  # covariates or groups; a longer list belongs in a table


def _some(names: list[str]) -> str:
    more = [f"{len(names) - _MOST_LISTED:,} more"] * (len(names) > _MOST_LISTED)
    return listed([*names[:_MOST_LISTED], *more])


def _given(value: Any) -> str:
    if value == "<values>":
        return "values given for each row"
    return text.printable(listed(list(map(str, value))) if isinstance(value, list) else str(value))


def data_paragraph(run: Scanned | Record) -> str:
    """The rows, the design as it was declared, and the covariates."""
    sizes = run.sizes
    n = sizes.n
    options = run.options
    readings = run.readings
    used = readings[readings.read_as != "left out"]
    names = [text.printable(row.label or row.column) for row in used.itertuples()]
    treatment = run.naming.labels.get(options["treatment"], options["treatment"] or "treatment")
    outcome, treatment = map(text.printable, (run.naming.outcome, str(treatment)))
    observations = run.words.printable().observations
    said = (
        f"We study the effect of {treatment} on {outcome} in {n:,} {observations}{where(options)}"
    )
    if sizes.n_treated and options.get("design") is None:
        said += f", of which {sizes.n_treated:,} are treated and {sizes.n_control:,} are not"
    said += "."
    one_armed = sizes.n_one_armed
    lost = sizes.n_assigned - n - one_armed
    if (lost) > 0:
        said += f" Another {lost:,} lack the outcome, and are left out."
    if one_armed:
        said += f" We leave out {counted(one_armed, 'observation')} in strata with one arm only."
    if sizes.strata or options.get("strata") is not None:
        count = f"{sizes.strata:,} " if sizes.strata else ""
        given = "" if options.get("strata") is None else f" ({_given(options['strata'])})"
        said += f" The arms are compared within {count}strata{given}."
    absorbed = sizes.absorbed
    if absorbed:
        said += (
            f" The levels of {text.printable(absorbed)} serve as strata, since they predict "
            "treatment and are too small for a model."
        )
    if options.get("cluster") is not None:
        count = f"{sizes.clusters:,} " if sizes.clusters else ""
        said += f" Inference allows for {count}clusters ({_given(options['cluster'])})."
    roles = {
        "weights": "Observations have sampling weights ({}).",
        "frequency_weights": "Each row of the file stands for a number of people ({}).",
        "propensity": "The chance of treatment is taken as known ({}).",
    }
    for role, sentence in roles.items():
        if options.get(role) is not None:
            said += f" {sentence.format(_given(options[role]))}"
    said += f" We use {counted(len(names), 'covariate')}: {_some(names)}."
    sampled = sizes.n_sampled
    if sampled:
        said += (
            f" A random sample of {sampled:,} observations sets the cut points, teaches the models "
            "of the covariates, and serves for the checks of balance and for any bounds on "
            "attrition. The search, the tests and the estimates use every observation."
        )
    elif n > LEARNED_FROM:
        said += (
            f" Any cross-fitted model of the covariates learns from at most {LEARNED_FROM:,} "
            f"{observations}, and predicts for all."
        )
    if options.get("design") is not None:  # which can bar a covariate that a reader would expect
        for row in readings[readings.read_as == "left out"][:_MOST_LISTED].itertuples():
            name, why = map(text.printable, (row.label or row.column, row.note))
            said += f" We leave out {name} ({why})."
    return said


def estimator_sentences(estimator: str, run: Scanned | Record) -> str:
    """What identifies an effect, how it is estimated, and its standard error."""
    options = run.options
    clustered = options.get("cluster") is not None
    words = run.words.printable()
    if words.method:
        return _of_estimand(words, estimator, options)
    if estimator == "aipw":
        known = options.get("propensity") is not None
        selection = (
            f", whose regressors are chosen by a stepwise double selection {see('belloni2014')}"
        )
        return (
            "We assume that treatment is as good as random given the covariates. "
            * (not known)
            + f"Effects are means of doubly robust scores {see('robins1994')}, from cross-fitted "
            f"models of the outcome{' and the propensity' * (not known)} "
            f"{see('chernozhukov2018dml')}{selection * words.selects_terms}. Standard errors "
            f"come from the scores' variance{', by cluster' * clustered}."
        )
    said = "We assume that treatment was assigned at random. Effects are differences in means"
    if estimator == "adjusted":
        said += (
            ", once a cross-fitted prediction from the covariates is taken off the outcome "
            f"{see('chernozhukov2018dml')}"
        )
    if options.get("strata") is not None:
        return f"{said}. Standard errors are robust, and follow the stratified design."
    if clustered and run.sizes.n_sampled:
        return f"{said}. Standard errors are cluster-robust, with a correction for leverage."
    if clustered:
        return f"{said}. Standard errors are cluster-robust, in the CR2 form of {by('bell2002')}."
    return f"{said}. Standard errors are robust, in the HC2 form of {by('mackinnon1985')}."


def _of_estimand(words: Words, estimator: str, options: Mapping[str, Any]) -> str:
    """The same, for any effect but a difference in means."""
    said = f"{words.method} {see(*words.sources.split(','))}."
    clustered = options.get("cluster") is not None
    errors = f"Standard errors are {'cluster-' * clustered}robust."
    if options.get("scores") is not None or options.get("design") is not None:
        return f"{said} {errors}"
    confounded = estimator == "aipw" and options.get("propensity") is None
    assigned = "is as good as random given the covariates" if confounded else "was random"
    adjusted = {
        "adjusted": " A cross-fitted prediction from the covariates is taken off each outcome "
        f"{see('chernozhukov2018dml')}.",
        "aipw": f" Means are those of cross-fitted doubly robust scores "
        f"{see('robins1994', 'chernozhukov2018dml')}.",
    }
    return f"We assume that assignment {assigned}. {said}{adjusted.get(estimator, '')} {errors}"


def takeup_sentences(options: Mapping[str, Any]) -> str:
    return (
        f"The effect on compliers is the effect on the outcome over that on take-up "
        f"({_given(options['takeup'])}). It assumes exclusion and monotonicity {see('imbens1994')}."
    )


LEE = (
    f"The effect among those who would have an outcome in either arm is bounded as in "
    f"{by('lee2009')}, with the interval of {by('imbens2004')}."
)


class ScanMethods:
    """`p_value` is the headline's, where a held-out test has a share in it."""

    def __init__(self, scanned: Scanned, p_value: float | None = None) -> None:
        self._scanned = scanned
        self._story = Story(scanned)
        self._joint = p_value
        self._options = scanned.options
        self._size = f"{100 * (1 - self._options['level']):.3g}%"

    def paragraphs(self) -> list[str]:
        scanned = self._scanned
        data = data_paragraph(scanned)
        parts = self._estimation, self._prespecified, self._search, self._finding
        return [
            data,
            *filter(
                None, (part() for part in (*parts, self._moderators, self._further, self._checks))
            ),
        ]

    def _rule(self, rule_text: str) -> str:
        return labelled(rule_text, self._story.labels)

    def _estimation(self) -> str:
        estimator = "aipw" if self._options["estimator"] == "aipw" else "adjusted"
        said = f"The scan uses {self._story.words.scores}."
        words = self._story.words
        if words.method:
            said = estimator_sentences(self._options["estimator"], self._scanned)
            pooled = self._options.get("scores") is None and self._scanned.event_study is None
            if self._story.refitted and pooled:
                said += (
                    f" The search, its tests and its bands use {words.scores} from models of all "
                    "observations. Each group that we report is then estimated by itself."
                )
        elif words.adjusted:
            said = estimator_sentences(estimator, self._scanned)
        return f"{said} {self._story.average()}"

    def _prespecified(self) -> str:
        table = self._scanned.prespecified
        if (table) is None:
            return ""
        names = _some([f"({self._rule(spelled)})" for spelled in table.rule_set])
        several = len(table) > 1
        said = (
            f"We specified {counted(len(table), 'group')} apart from the search: {names}. "
            f"{'Each' if several else 'It'} is compared with all other observations, using this "
            f"estimator: {text.printable(self._scanned.asked_estimator)}. "
        )
        if several:
            said += (
                "The p-values and bands are adjusted over these groups alone, by the single-step "
                f"max-t method {see('westfall1993')}. "
            )
        if table.note.str.contains(FLOORED, regex=False).any():
            said += (
                "Where rows are few or the outcome is skewed, a test takes the larger of the "
                f"robust and pooled variances {see('angrist2009')}. "
            )
        return said + self._story.prespecified()

    def _search(self) -> str:
        scanned = self._scanned
        if np.isnan(scanned.p_value):
            return self._story.variation()
        outcome = f"The test gives {p_phrase(scanned.p_value)}."
        if scanned.search.reference is not Reference.BOOTSTRAP:
            return f"{self._story.method()} {outcome}"
        most = scanned.limits.complexity
        pairs = scanned.limits.pairs
        kinds = ["single conditions", *["pairs"] * pairs]
        kinds += ["crossovers"] * (pairs and most > 3 and self._options["max_length"] > 1)
        by_level = ", and a third compares the levels of categories" * bool(
            scanned.search.level_sets
        )
        said = (
            "We test on all observations whether the average effect is the same in every group. A "
            "group is a set of rules on the covariates, with at most "
            f"{counted(most, 'condition')}{self._limits()}. Its t statistic compares its effect "
            f"with everyone's, using the largest of robust and pooled variances "
            f"{see('angrist2009')}. One statistic is the weighted average likelihood ratio over "
            f"{listed(kinds)} {see('chan2013')}. A second sums the squared linear trends of the "
            f"effect {see('goeman2006')}{by_level}. Their p-values are combined by a harmonic mean "
            f"{see('wilson2019')}, which is calibrated by {scanned.search.draws:,} "
            "draws of a Gaussian "
            f"multiplier bootstrap {see('chernozhukov2013')}. A weighted Bonferroni test "
            f"{see('genovese2006')} covers all rule sets, with a twentieth of the size. {outcome}"
        )
        if self._joint is not None:
            said += (
                f" With {HELD_OUT_SHARE:.0%} of the size for the held-out test below, the joint "
                f"test gives {p_phrase(self._joint)}."
            )
        return said

    def _limits(self) -> str:
        forbidden = self._options.get("forbid")
        said = f", none of them on {_given(forbidden)}" if forbidden else ""
        least = percent(self._scanned.limits.least_share)
        return (
            f"{said}, and at least {least} of the {self._story.weighted}{self._story.observations}"
        )

    def _finding(self) -> str:
        story = self._story
        scanned = self._scanned
        row = self._scanned.finding
        side = self._options["direction"]
        if row is None:
            tested = not np.isnan(scanned.p_value)
            nothing = (
                f"No group with a {side} effect is significant at {self._size}, given the search."
            )
            return nothing * tested + story.ruled_out()
        said = (
            f"Among the groups with a significantly {side} effect, we report the one that fits "
            f"best after a penalty for its conditions: ({self._rule(row.rule_set)}), with "
            f"{percent(row.share)} of the {story.weighted}{story.observations}. "
        )
        if scanned.search.reference is Reference.BOOTSTRAP:
            columns = set(RuleSet.parse(row.rule_set).columns)
            of_levels = columns & set(scanned.search.level_sets)
            said += (
                "Its p-value and bands hold over all groups at once, by a weighted max-t test "
                f"{see('westfall1993')} or the Bonferroni test. The winner's curse is corrected by "
                f"a conditional likelihood {see('ghosh2008')}"
                + f", or, if that takes off more, by shrinking the levels {see('james1961')}"
                * bool(of_levels)
                + ". "
            )
        return " ".join(
            filter(None, [f"{said}{story.sides_of_finding()}".strip(), story.size(advice=False)])
        )

    def _moderators(self) -> str:
        table = self._scanned.moderators
        if (table) is None or table.empty:
            return ""
        names, untested = (
            [text.printable(self._story.labels.get(name) or name) for name in table.covariate[rows]]
            for rows in (table.p_adjusted < 1 - self._options["level"], table.p_adjusted.isna())
        )
        verdict = f"the effect differs with {_some(names)}" if names else "none is significant"
        return (
            "We also report each covariate's best split. Its p-value is adjusted over all "
            f"covariates and cut points, by a max-t test {see('westfall1993')} on the same draws, "
            f"which gives each covariate about the same chance of a false alarm. At {self._size}, "
            f"{verdict}."
        ) + (
            f" Too few observations lie on one side to test {_some(untested)}." if untested else ""
        )

    def _checks(self) -> str:
        if self._scanned.checks is None:
            return ""
        said = (
            "We test earlier trends by the mean placebo effect before treatment, from a base "
            "period that is one earlier than the estimates'. A second test, from the estimates' "
            "own base period, looks for a dip just before treatment."
        )
        if self._scanned.event_study is None:
            said = (
                "We repeat the estimates at half and twice the bandwidth, and test for a jump in "
                f"the running variable's density {see('mccrary2008')}."
            )
        return f"{said} {self._story.checks('everyone')}"

    def _further(self) -> str:
        scanned = self._scanned
        said = []
        tables = [scanned.findings[scanned.findings.found], scanned.prespecified]
        shown = [table for table in tables if table is not None and len(table)]
        if scanned.ate.compliers is not None:
            said += [
                takeup_sentences(self._options),
                f"Its intervals are those of {by('anderson1949')}.",
            ]
        if any("lee_low" in table and table.lee_low.notna().any() for table in shown):
            said.append(LEE)
        if any("balance_p_value" in t and t.balance_p_value.notna().any() for t in shown):
            said.append("A score test checks that the covariates are balanced within each group.")
        if scanned.outcomes is not None and shown:
            others = [
                text.printable(self._story.labels.get(n) or n) for n in scanned.outcomes.outcome
            ]
            said.append(
                f"We repeat the comparisons for {_some(list(dict.fromkeys(others)))}, with "
                "p-values adjusted over those outcomes and the groups of each kind "
                f"{see('westfall1993')}."
            )
        if said and scanned.finding is not None:
            said.append("For the group that the search found, these figures ignore the search.")
        return " ".join(said)
