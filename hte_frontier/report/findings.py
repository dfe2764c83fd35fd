"""What the held-out rows do and do not support, in plain words."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..rules import text
from .numbers import formatter, p_phrase, percent

if TYPE_CHECKING:
    from ..result import Result

_ESTIMATORS = {
    "difference": "difference in means",
    "adjusted": "covariate-adjusted difference in means",
    "aipw": "augmented inverse propensity weighting (AIPW)",
}


class Findings:
    """Sentences that the terminal summary, the tables' notes and the report share."""

    def __init__(self, result: Result) -> None:
        self._result, self._options = result, result.options
        self.groups = result.tidy()
        self.everyone = self.groups[self.groups.kind == "everyone"].iloc[0]
        self.selected = self.groups[self.groups.selected].iloc[0]
        self.effect = formatter(self.everyone.std_error)
        self.size = 1 - self._options["level"]
        self.level = f"{100 * self._options['level']:g}%"
        self.threshold = text.number(self._options["threshold"])
        self.outcome = text.printable(result.about["outcome_label"])

    def headline(self) -> str:
        p_value = self._result.heterogeneity["p_value"]
        if np.isnan(p_value):
            return "Heterogeneity could not be tested."
        if p_value < self.size:
            return "Evidence of heterogeneity: the effect varies."
        return "No evidence of heterogeneity."

    def heterogeneity(self) -> str:
        test = self._result.heterogeneity
        if np.isnan(test["p_value"]):
            return f"The reason: {test['note']}."
        if test["p_value"] < self.size:
            return (
                "Held-out rows with higher predicted effects did have higher effects "
                f"({p_phrase(test['p_value'])})."
            )
        return (
            "Held-out rows with higher predicted effects did not have clearly higher effects "
            f"({p_phrase(test['p_value'])}). The effect may still vary, but these data do not "
            "show it."
        )

    def caveat(self) -> str:
        if self._options["ite"] is None:
            return ""
        return (
            "The ITEs were supplied: these tests hold only if they never saw the held-out outcomes."
        )

    def _estimate(self, row: Any) -> str:
        return (
            f"{self.effect(row.estimate)} ({self.level} interval {self.effect(row.conf_low)} to "
            f"{self.effect(row.conf_high)}, {p_phrase(row.p_value)})"
        )

    def average(self) -> str:
        row = self.everyone
        if np.isnan(row.p_value):
            return f"The average effect on {self.outcome} could not be tested: {row.note}."
        return f"The average effect (ATE) on {self.outcome} is {self._estimate(row)}."

    def selection(self) -> str:
        budget = self._options["budget"]
        if self.selected.kind == "everyone":
            return "No rule set was selected; the selected group is everyone."
        why = (
            "for its power"
            if budget is None
            else f"as the best within a budget of {percent(budget)}"
        )
        return f"{self.selected.id} was selected {why}, before the held-out rows were looked at:"

    def selected_test(self) -> str:
        row = self.selected
        if row.kind == "everyone":
            return ""
        covers = f"It covers {percent(row.test_share)} of the held-out rows"
        if np.isnan(row.p_value):
            return f"{covers}, but could not be tested: {row.note}."
        null = self.threshold
        if row.p_value < self.size:
            side = "above" if row.estimate > self._options["threshold"] else "below"
            verdict = f"so it is {side} {null}"
        else:
            verdict = f"which does not show that it {self._differs()} {null}"
        own = f"{covers}. Its effect there is {self._estimate(row)}, {verdict}."
        if np.isnan(row.vs_ate_p_value):
            return f"{own} It could not be compared with the ATE."
        gap = f"{self.effect(abs(row.vs_ate))} {'above' if row.vs_ate > 0 else 'below'} the ATE"
        clear = "which could be chance"
        if row.vs_ate_p_value < self.size:
            clear = "more than chance would readily explain"
            if not self._result.heterogeneity["p_value"] < self.size:
                clear += ", though the overall test above does not bear it out"
        return f"{own} That is {gap} ({p_phrase(row.vs_ate_p_value)}), {clear}."

    def _differs(self) -> str:
        words = {"two-sided": "differs from", "greater": "is above", "less": "is below"}
        return words[self._options["alternative"]]

    def family(self) -> str:
        tested = self.groups[self.groups.p_adjusted.notna()]
        if tested.empty:
            return ""

        def verdict(p_values: Any, gaps: Any, reference: str) -> str:
            sides = {"above": gaps > 0, "below": gaps < 0}
            clear = {side: tested.id[rows & (p_values < self.size)] for side, rows in sides.items()}
            parts = [
                f"{side} {reference} in {', '.join(ids)}" for side, ids in clear.items() if len(ids)
            ]
            if parts:
                return f"the effect is {' and '.join(parts)}"
            return f"no group's effect clearly {self._differs()} {reference}"

        own = verdict(
            tested.p_adjusted, tested.estimate - self._options["threshold"], self.threshold
        )
        versus = verdict(tested.vs_ate_p_adjusted, tested.vs_ate, "the ATE")
        return f"Allowing for all {len(tested)} tests, {own}; {versus}."

    def trees(self) -> str:
        table = self._result.trees
        if table.empty:
            return ""
        sign = 1 if self._options["direction"] == "higher" else -1
        trained = np.sum(
            sign * (table.train_mean_ite - table.tree_train_mean_ite)
            > 1e-9 * table.train_mean_ite.abs()
        )
        ahead, clear = table.ahead.value_counts(), np.sum(table.difference_p_value < self.size)
        return (
            f"Against {len(table)} policy trees of up to {table.tree_complexity.max()} conditions "
            f"({self._result.about['tree_solver']}), our best rule set of no less support has the "
            f"stronger training mean ITE in {trained} cases. On held-out rows it is ahead in "
            f"{ahead.get('rule_set', 0)} and the tree in {ahead.get('tree', 0)}, with an "
            f"unadjusted p below {self.size:.3g} in {clear}."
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
        effect, lead = (
            self._estimate(row) if np.isfinite(row.conf_low) else "not estimable"
            for row in found.overall.itertuples()
        )
        return (
            f"Over {len(found.splits)} further splits, the selected rule set's median held-out "
            "effect "
            f"is {effect}, and its difference from the ATE is {lead}."
        )

    def method(self) -> str:
        about, options = self._result.about, self._options
        design = [
            f"{role} from {text.printable(str(options[role]))}"
            for role in ("weights", "strata", "propensity")
            if options[role] is not None
        ]
        errors = (
            f"bootstrap standard errors ({options['bootstrap']:,} resamples)"
            if options["bootstrap"]
            else "robust standard errors"
        )
        if about["test_clusters"]:
            errors += f", clustered ({about['test_clusters']:,} held-out clusters)"
        sided = (
            "two-sided"
            if options["alternative"] == "two-sided"
            else f"one-sided ({options['alternative']})"
        )
        return (
            f"Rule sets were found on {about['n_train']:,} training rows and tested on "
            f"{about['n_test']:,} held-out rows. Estimator: "
            f"{'; '.join([_ESTIMATORS[options['estimator']], *design, errors])}. Tests are "
            f"{sided}; "
            "adjusted p-values are by the max-t method over the groups tested."
        )

    def opening(self) -> list[str]:
        return [
            sentence
            for sentence in (self.heterogeneity(), self.caveat(), self.average())
            if sentence
        ]
