"""What the held-out rows do and do not support, in plain words."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...holdout.record import Record
from ...inference.randomization import NOTE as REDRAWN
from ...questions.attrition import NOTE as UNEVEN
from ...rules import text
from .numbers import formatter, interval, p_phrase, percent
from .story import Story, design_phrases, headline, on_scale, weighted, where

_HINT = "no more than a hint, as the overall test decides"
_UNCLEAR = "which these rows alone cannot tell from chance"


class Findings:
    """Sentences that the terminal summary, the tables' notes and the report share."""

    def __init__(self, result: Record) -> None:
        self._result = result
        self._options = result.options
        self.words = result.words.printable()
        self.groups = result.subgroups
        self.everyone = self.groups[self.groups.kind == "everyone"].iloc[0]
        self.selected = self.groups[self.groups.selected].iloc[0]
        self.idle = (self.groups.kind == "policy_tree") & (self.groups.complexity == 0)
        self.effect = formatter(self.everyone.std_error)
        self.size = 1 - self._options["level"]
        self.level = f"{100 * self._options['level']:g}%"
        self.threshold = text.number(self._options["threshold"])
        self.story = None if result.scan is None else Story(result.scan, result.p_value)
        self._varies = result.p_value < self.size
        self._label = text.printable(result.naming.outcome)
        self.short = self.words.short
        self.outcome = on_scale(self._label, self.words)
        self.labels = dict(zip(result.readings.column, result.readings.label, strict=True))

    def headline(self) -> str:
        if self.story:
            return self.story.headline()
        return headline(self._result.p_value, self._options["level"])

    def variation(self) -> str:
        """Does the effect vary? Without a scan, the held-out test alone decides."""
        if self.story:
            return self.story.variation()
        return (
            self.heterogeneity()
            + " The effect may still vary, but these data do not show it."
            * (self._result.p_value >= self.size)
        )

    def heterogeneity(self) -> str:
        test = self._result.heterogeneity
        if np.isnan(test.p_value):
            return f"Heterogeneity has no held-out test: {test.note}."
        phrase = f"one-sided {p_phrase(test.p_value)} against no relation"
        if self.story:
            return f"The predicted effects' held-out test, a part of the headline's, has {phrase}."
        did = "did have" if self._varies else "did not have clearly"
        return f"Held-out rows with higher predicted effects {did} higher effects ({phrase})."

    def caveat(self) -> str:
        supplied = {
            "ITEs": self._options["ite"],
            "training rows' scores": self._options.get("scores"),
        }
        names = [name for name, given in supplied.items() if given is not None]
        if not (names):
            return ""
        return (
            f"The {' and the '.join(names)} were supplied: these tests hold only if they never saw "
            "the held-out outcomes."
        )

    def test(self, p_value: float, null: str) -> str:
        """A p-value with its side and its null."""
        if self._options["alternative"] == "two-sided":
            return f"two-sided {p_phrase(p_value)} against {null}"
        side = "above" if self._options["alternative"] == "greater" else "below"
        return f"one-sided {p_phrase(p_value)} against {null}, for an effect {side} it"

    def _interval(self, row: Any) -> str:
        ends = interval(self.effect, row.conf_low, row.conf_high)
        return f"{self.effect(row.estimate)} ({self.level} interval {ends}"

    def _estimate(self, row: Any, null: str | None = None) -> str:
        return f"{self._interval(row)}; {self.test(row.p_value, null or self.threshold)})"

    def average(self) -> str:
        start = f"The {self.words.average} on {self._label}"
        if self._result.ate is None:
            rows = f"{self._result.split.n_test:,} held-out rows"
            return self._average(f"{start}, on the {rows} alone,", self.everyone)
        whole = (
            f"{start}, over all {len(self._result.rows):,} {self.words.rows}{where(self._options)},"
        )
        said = self._average(whole, self._result.ate)
        checks = self.story.checks("everyone") if self.story else ""
        return f"{said} {self.words.assumes} {checks}".rstrip()

    def frontier(self, *, brief: bool = False) -> str:
        """If `brief`, the held-out ATE is left to the table that compares groups with it."""
        split = self._result.split
        axes = "gain against spending" if self._result.points.costed else "size against effect"
        part = f"The held-out {self.short}, on the {split.n_test:,} rows where groups are tested,"
        found = f"The frontier of {axes} was found on {split.n_train:,} training rows"
        if brief:
            return f"{found}."
        return f"{found}. {self._average(part, self.everyone, brief=True)}"

    def _average(self, subject: str, row: Any, *, brief: bool = False) -> str:
        if np.isnan(row.p_value):
            return f"{subject} could not be tested: {row.note}."
        if brief:
            return f"{subject} is {self._interval(row)})."
        return f"{subject} is {self._estimate(row)}." + f" Note: {row.note}." * bool(row.note)

    def selection(self) -> str:
        budget = self._options["budget"]
        if self.selected.kind == "everyone":
            return "No rule set was selected; the selected group is everyone."
        why = (
            "for its power"
            + f" against the {self.short}" * (self._options.get("select_by") == "power_vs_ate")
            if budget is None
            else "as the best within a budget of "
            f"{percent(budget)}{' of the cost' * self._result.points.costed}"
        )
        return f"{self.selected.id} was selected {why}, before the held-out rows were looked at:"

    def selected_test(self) -> str:
        row = self.selected
        if row.kind == "everyone":
            return ""
        covers = (
            f"It covers {percent(row.test_share)} of the {weighted(self._options)}held-out rows"
        )
        if np.isnan(row.p_value):
            return f"{covers}, but could not be tested: {row.note}."
        null = self.threshold
        if row.p_value < self.size:
            side = "above" if row.estimate > self._options["threshold"] else "below"
            verdict = f"so it is {side} {null}"
        else:
            verdict = f"which does not show that it {self._differs()} {null}"
            verdict += self._untested_side(row.estimate - self._options["threshold"], "; ")
        effect_sentence = f"{covers}. Its effect there is {self._estimate(row)}, {verdict}."
        if np.isnan(row.vs_ate_p_value):
            return f"{effect_sentence} It could not be compared with the held-out {self.short}."
        gap = f"{self.effect(abs(row.vs_ate))} {'above' if row.vs_ate > 0 else 'below'}"
        clear = self._untested_side(row.vs_ate, "but ") or _UNCLEAR
        if row.vs_ate_p_value < self.size:
            clear = "more than chance would readily explain" if self._varies else _HINT
        test = self.test(row.vs_ate_p_value, f"that {self.short}")
        return f"{effect_sentence} That is {gap} the held-out {self.short} ({test}), {clear}."

    def _untested_side(self, gap: float, prefix: str) -> str:
        side = {"greater": 1, "less": -1}.get(self._options["alternative"], 0)
        return f"{prefix}the test was one-sided the other way" if side * gap < 0 else ""

    def attrition(self) -> str:
        row = self.selected
        if "response_treated" not in row or not min(row.response_treated, row.response_control) < 1:
            return ""
        differing = self.groups.id[self.groups.note.str.contains(UNEVEN, regex=False)]
        return (
            f"In the selected group, over all rows, {percent(row.response_treated)} of the treated "
            f"and {percent(row.response_control)} of the controls have an outcome (the table's "
            "Response, in that order)."
            + f" In {', '.join(differing)}, {UNEVEN}."
            * (len(differing) > 0)
        )

    def _differs(self, how: str = "") -> str:
        words = {"two-sided": "{}differs from", "greater": "is {}above", "less": "is {}below"}
        return words[self._options["alternative"]].format(how)

    def family(self) -> str:
        tested = self.groups[self.groups.p_adjusted.notna()]
        if tested.empty:
            return ""

        def verdict(p_values: Any, gaps: Any, reference: str) -> str:
            sides = {"above": gaps > 0, "below": gaps < 0}
            clear = {side: tested.id[rows & (p_values < self.size)] for side, rows in sides.items()}
            parts = [
                f"{side} {reference} in {'each' if len(ids) == len(tested) > 2 else ', '.join(ids)}"
                for side, ids in clear.items()
                if len(ids)
            ]
            if parts:
                return f"the effect is {' and '.join(parts)}"
            return f"no group's effect {self._differs('clearly ')} {reference}"

        versus_threshold = verdict(
            tested.p_adjusted, tested.estimate - self._options["threshold"], self.threshold
        )
        versus = verdict(tested.vs_ate_p_adjusted, tested.vs_ate, f"the {self.short}")
        apart = tested.id[tested.vs_ate_p_adjusted < self.size]
        if len(apart) and not self._varies:
            versus = f"the gap from the {self.short} in {', '.join(apart)} is {_HINT}"
        count = self._result.tests_over_arms
        family = f"{count} tests in all arms" if count else f"{len(tested)} tests"
        allowing = f" allowing for all {family}," * ((count or len(tested)) > 1)
        return f"On held-out rows,{allowing} {versus_threshold}; {versus}."

    def idle_trees(self) -> str:
        """For the trees that single out no group."""
        idle = self.groups[self.idle].groupby("rule_set", sort=False).id
        return " ".join(f"{' and '.join(i)} treat{'s' * (len(i) == 1)} {who}." for who, i in idle)

    def trees(self) -> str:
        table = self._result.trees
        if table.empty:
            return ""
        sign = 1 if self._options["direction"] == "higher" else -1
        column = "train_mean_ite"
        size = "support"
        measure = "mean ITE"
        if self._result.points.costed:
            column = "train_gain_per_cost"
            size = "spending"
            measure = "gain per cost"
        trained = np.sum(
            sign * (table[column] - table[f"tree_{column}"]) > 1e-9 * table[column].abs()
        )
        ahead = table.ahead.value_counts()
        clear = np.sum(table.difference_p_value < self.size)
        return (
            f"Against {len(table)} policy trees of up to {table.tree_complexity.max()} conditions "
            f"({self._result.tree_solver}), our best rule set of no less {size} has the "
            f"stronger training {measure} in {trained} cases. On held-out rows it is ahead in "
            f"{ahead.get('rule_set', 0)} and the tree in {ahead.get('tree', 0)}, with an "
            f"unadjusted two-sided p, against no difference, below {self.size:.3g} in {clear}."
        )

    def stability(self) -> str:
        found = self._result.stability
        if found is None:
            return ""
        usual = found.variables.head(4)
        named = ", ".join(
            f"{text.name(v)} ({r:.0%})" for v, r in zip(usual.variable, usual.rate, strict=True)
        )
        return (
            f"Groups of about {percent(found.share)} found on separate halves of the training rows "
            f"overlap by {found.overlap:.0%}, against {found.chance:.0%} by chance (kappa "
            f"{found.kappa:.2f}, {len(found.pairs)} pairs). The variables that return most: "
            f"{named or 'none'}."
        )

    def repeats(self) -> str:
        found = self._result.repeats
        if found is None:
            return ""
        effect, vs_ate = (
            self._estimate(row, null) if np.isfinite(row.conf_low) else "not estimable"
            for row, null in zip(
                found.overall.itertuples(), (None, f"the {self.short}"), strict=True
            )
        )
        return (
            f"Over {len(found.splits)} further splits, the selected rule set's median held-out "
            f"effect is {effect}, and its difference from the {self.short} is {vs_ate}."
        )

    def method(self) -> str:
        split = self._result.split
        options = self._options
        design = design_phrases(options)
        std_errors = (
            f"bootstrap standard errors ({options['bootstrap']:,} resamples)"
            if options["bootstrap"]
            else "robust standard errors"
        )
        if split.test_clusters:
            std_errors += f", clustered ({split.test_clusters:,} held-out clusters)"
        sided = (
            "two-sided"
            if options["alternative"] == "two-sided"
            else f"one-sided ({options['alternative']})"
        )
        redrawn = list(self.groups.id[self.groups.note.str.contains(REDRAWN, regex=False)])
        # Only a result from an earlier release has this note on its heterogeneity test.
        redrawn += ["heterogeneity"] * (REDRAWN in self._result.heterogeneity.note)
        return (
            f"Rule sets were found on {split.n_train:,} training rows and tested on "
            f"{split.n_test:,} held-out rows. Estimator: "
            f"{'; '.join([self.words.estimator, *design, std_errors])}. Tests are "
            f"{sided}; adjusted p-values are by the max-t method over the groups tested"
            f"{' in all arms' * (self._result.tests_over_arms is not None)}."
            + f" For {', '.join(redrawn)}, {REDRAWN}."
            * bool(redrawn)
        )
