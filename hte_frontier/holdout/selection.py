"""All that is fixed before the held-out rows are looked at: the shortlist of groups, their forecast
power, and the one that is selected."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from ..base.arrays import means_by, share_and_mean
from ..base.options import InferenceOptions, Plan
from ..baselines.trees import PolicyTree
from ..designs.protocol import Effects
from ..errors import warn
from ..inference.groups import Groups
from ..inference.power import forecast
from ..rules import RuleSet
from ..rules.model import EVERYONE
from ..search.points import Points
from .evidence import standardized_lift
from .training import Trained

COST_COLUMNS = ["train_cost_share", "train_gain_per_cost"]

# Held-out rows expected in each arm; the smaller number only if no group has the larger. Lower
# limits would admit smaller groups, whose t tests are weak and lean on normality.
ENOUGH_ROWS = (20, 5)
_FEWEST_ROWS = 3  # for a group that passes _CLEAR_T; a variance needs two, and counts vary
_ENOUGH_CLUSTERS = 5  # in each arm; with fewer, a cluster-robust variance is very noisy
# The predicted held-out t statistic, against the ATE, that earns a test for a group of few rows. At
# 2.5, a two-sided test at 5% has a power of about 70%.
_CLEAR_T = 2.5
# A group explains the ITEs if it has this few conditions, accounts for this much of their variance,
# and leaves a remainder that does not predict the observed effect. Looser limits would drop more
# padded rule sets from the shortlist, and more real refinements.
_CORE_CONDITIONS = 4
_CORE_VARIANCE = 2 / 3


@dataclass(frozen=True)
class Selection:
    """The groups that the held-out rows will test.

    `table` has a row for each of `rule_sets`, whose last is everyone.

    `trees` pairs each distinct swept tree with our best rule set of no less support, and
    `tree_table` has a row for each of those trees.
    """

    rule_sets: dict[str, RuleSet]
    table: pd.DataFrame
    trees: list[tuple[PolicyTree, RuleSet]]
    tree_table: pd.DataFrame

    @property
    def selected(self) -> RuleSet:
        return self.rule_sets[self.table.id[self.table.selected].item()]

    @property
    def shortlisted(self) -> dict[str, RuleSet]:
        return {name: self.rule_sets[name] for name in self.table.id[self.table.kind == "rule_set"]}


def select(trained: Trained, n_test: int, plan: Plan) -> Selection:
    """The shortlist, the baseline trees, and the selected rule set."""
    frontier = trained.frontier
    budget = plan.analysis.budget
    threshold = plan.inference.threshold
    forced = None if budget is None else trained.evidence.within(frontier, budget, threshold)
    ranked = candidates(trained)
    points = shortlist(trained, ranked, n_test, size=plan.analysis.shortlist, forced=forced)
    points = [point for point in points if frontier.rule_set(point) != EVERYONE]
    sweeps = trained.sweeps
    rule_sets = {f"R{number}": frontier.rule_set(point) for number, point in enumerate(points, 1)}
    rule_sets |= {f"T{sweep[0].depth}": sweep[0].rule_set for sweep in sweeps}
    rule_sets["everyone"] = EVERYONE
    table = describe(trained, list(rule_sets.values()), n_test, plan)
    table.insert(0, "id", list(rule_sets))
    kinds = ["rule_set" for _ in points] + ["policy_tree" for _ in sweeps] + ["everyone"]
    table.insert(1, "kind", kinds)
    table["solver"] = np.where(table.kind == "policy_tree", plan.analysis.tree_solver, "")
    if forced in points:
        chosen = points.index(forced)
    elif points and forced is None:
        chosen = most_powerful(
            table[: len(points)],
            by=plan.analysis.select_by,
            sign=plan.search.sign,
            threshold=threshold,
        )
    else:
        chosen = len(table) - 1
    table["selected"] = table.index == chosen
    trees = [
        (tree, frontier.select(min_share=min(tree.share, 1.0)))
        for sweep in sweeps
        for tree in sorted(_distinct(sweep), key=lambda tree: tree.share)
    ]
    tree_table = describe(trained, [tree.rule_set for tree, _ in trees], n_test, plan)
    return Selection(
        rule_sets=rule_sets,
        table=table.drop(columns="standardized_lift"),
        trees=trees,
        tree_table=tree_table.drop(columns="standardized_lift"),
    )


def _distinct(sweep: list[PolicyTree]) -> list[PolicyTree]:
    """The first tree, and each later one that treats other rows, some but not all."""

    def treated_rows(tree: PolicyTree) -> tuple[int, float, str]:
        return tree.support, round(tree.share, 12), str(tree.mean_ite)  # as text, NaN equals NaN

    kept = {treated_rows(sweep[0]): sweep[0]}
    for tree in sweep[1:]:
        if tree.support and tree.rule_set != EVERYONE:
            kept.setdefault(treated_rows(tree), tree)
    return list(kept.values())


def _shares_and_means(masks: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(groups, 2): each group's weighted share of the rows, and its mean of the values."""
    return np.reshape([share_and_mean(mask, values, weights) for mask in masks], (-1, 2))


def describe(trained: Trained, rule_sets: list[RuleSet], n_test: int, plan: Plan) -> pd.DataFrame:
    """Each group on the training rows, with its forecast power."""
    sample = trained.study.sample
    ite = trained.ites.training
    masks = trained.rows.masks(rule_sets)
    shares, means = _shares_and_means(masks, ite, sample.row_weights).T
    # Forecasts use the formula's standard errors even where the tests will bootstrap.
    groups = Groups(trained.estimand.effects, masks, InferenceOptions(withholds=False))
    overall = float(np.average(ite, weights=sample.row_weights))
    lift = plan.search.sign * (means - overall)
    table = pd.DataFrame(
        {
            "rule_set": pd.Series(map(str, rule_sets), dtype=str),
            "complexity": np.array([rule_set.complexity for rule_set in rule_sets], dtype=int),
            "train_share": shares,
            "train_mean_ite": means,
            "standardized_lift": standardized_lift(lift, shares),
        }
    )
    if trained.study.cost is not None:
        ratios = trained.study.per_cost(ite)
        table[COST_COLUMNS] = _shares_and_means(masks, ratios, trained.study.spending)
    power = forecast(
        groups,
        means,
        overall,
        n_train=len(sample),
        n_test=n_test,
        options=plan.inference,
        power_from=plan.analysis.power_from,
    )
    return table.join(power.astype(float))


def candidates(trained: Trained) -> pd.DataFrame:
    """The points that are worth a test, in order of their predicted t statistic against the ATE.

    Where one short rule set explains the ITEs, further columns could only pad or trim it at
    random. So after the first, the points keep to its columns.
    """
    frontier = trained.frontier
    evidence = trained.evidence
    points = evidence.undominated(frontier)
    predicted_t = standardized_lift(points.lift, points.share)
    ranked = points.loc[predicted_t.sort_values(ascending=False, kind="stable").index]
    # At full doubt there is nothing to explain, and every condition is heavily penalized already.
    # With costs, the ranking also depends on columns that the ITEs do not.
    if evidence.doubt == 1 or frontier.costed:
        return ranked
    core = _explaining_rule_set(trained, ranked)
    if core is None:
        return ranked
    columns = set(core.columns)
    allowed = {i for i, one in enumerate(frontier.conditions) if one.column in columns}
    kept = [all(allowed.issuperset(rule) for rule in frontier.rules[i]) for i in ranked.index]
    kept[0] = True
    return ranked[kept]


def _explaining_rule_set(trained: Trained, ranked: pd.DataFrame) -> RuleSet | None:
    """Of the best points with at most 1, 2, ... conditions, the first that explains the ITEs."""
    best_short: list[int] = []
    for most in range(1, _CORE_CONDITIONS + 1):
        best_short.extend(ranked.index[ranked.complexity <= most][:1])
    for point in dict.fromkeys(best_short):
        rule_set = trained.frontier.rule_set(point)
        mask = rule_set.covers(trained.rows)
        if _explains_the_ites(mask, trained.net_effects, trained.ites.training):
            return rule_set
    return None


def _explains_the_ites(mask: np.ndarray, effects: Effects, ite: np.ndarray) -> bool:
    """Whether the group's indicator has an R-squared above _CORE_VARIANCE for the ITEs, and the
    remainder's calibration slope is below one standard error, and more than one below 1."""
    weights = effects.sample.row_weights
    side = mask.astype(np.intp)
    rest = ite - means_by(side, ite, weights)[side]
    whole = ite - np.average(ite, weights=weights)
    if not weights @ rest**2 < (1 - _CORE_VARIANCE) * (weights @ whole**2):
        return False
    if np.ptp(rest) <= 1e-9 * np.ptp(ite):
        return True
    slope = effects.slope(rest)
    return bool(slope.value < min(slope.test_error, 1 - slope.test_error))


def shortlist(
    trained: Trained, ranked: pd.DataFrame, n_test: int, *, size: int, forced: int | None
) -> list[int]:
    """At most `size` of the `ranked` points, spread over support, from the smallest up. The
    `forced` point, which a budget chose, is always among them.

    Each point keeps the later ones at a distance, so a group that stands out is tested as it is
    and not padded.
    """
    screen = _SizeScreen(trained, ranked, n_test)
    n_forced = 0 if forced is None else 1
    chosen: list[int] = []
    for enough in ENOUGH_ROWS:
        places = np.sqrt(screen.large_enough(ranked, enough).share)
        spread = partial(_spread, places, trained.frontier, screen, enough=enough, forced=forced)
        # The gap starts a little under an even spacing, and widens by tenths until few enough
        # points remain. Larger steps would be faster, and more often leave the list short.
        gap = max(0.8 * (places.max() - places.min()) / size, 1e-9) if len(places) else 1.0
        chosen = spread(gap=gap)
        while len(chosen) > size:
            gap *= 1.1
            chosen = spread(gap=gap)
        if len(chosen) > n_forced or size == n_forced:
            if enough != ENOUGH_ROWS[0]:
                warn(
                    f"No rule set expects {ENOUGH_ROWS[0]} held-out rows in each arm, so groups "
                    f"with as few as {enough} are tested. The study is small for this method."
                )
            break
    if forced is not None and not screen.passes(forced, ENOUGH_ROWS[0]):
        warn("The rule set within the budget expects few held-out rows, so its test will be weak.")
    if not chosen:
        warn("No rule set both differs from everyone and is large enough to test.")
    return sorted(chosen)


def _spread(
    places: pd.Series,
    frontier: Points,
    screen: _SizeScreen,
    *,
    gap: float,
    enough: int,
    forced: int | None,
) -> list[int]:
    """In their order, the points that pass the screen and lie `gap` or more from each one that was
    taken before. A point's place is the square root of its share."""
    chosen = []
    position = places.to_numpy()
    free = np.ones(len(places), dtype=bool)
    if forced is not None:
        chosen.append(forced)
        free &= np.abs(position - np.sqrt(frontier.table.share[forced])) >= gap
    while free.any():
        best = int(free.argmax())
        free[best] = False
        if screen.passes(places.index[best], enough):
            chosen.append(int(places.index[best]))
            free &= np.abs(position - position[best]) >= gap
    return chosen


class _SizeScreen:
    """Whether a point's group expects enough held-out rows, and clusters, in both arms."""

    def __init__(self, trained: Trained, ranked: pd.DataFrame, n_test: int) -> None:
        self._frontier = trained.frontier
        self._rows = trained.rows
        self._effects = trained.estimand.effects
        self._held_per_training_row = n_test / len(self._effects)
        _, all_clusters = self._expected(np.ones(len(self._effects), dtype=bool))
        self._enough_clusters = min(_ENOUGH_CLUSTERS, all_clusters / 2)
        self._known: dict[int, tuple[float, float]] = {}

        # A rare group with a large effect needs few rows to show it.
        self._excused: set[int] = set()
        best = ranked[:1]
        held_out_lift = standardized_lift(best.lift, best.share) * self._held_per_training_row**0.5
        clear = best.index[held_out_lift > _CLEAR_T * trained.evidence.noise]
        self._excused.update([point for point in clear if self.passes(point, _FEWEST_ROWS)])

    def _expected(self, mask: np.ndarray) -> tuple[float, float]:
        """The held-out rows, and clusters, that a group expects in its smaller arm."""
        rows, clusters = self._effects.smaller_arm(mask)
        return self._held_per_training_row * rows, self._held_per_training_row * clusters

    def large_enough(self, points: pd.DataFrame, enough: int) -> pd.DataFrame:
        """The points whose support could give `enough` rows an arm to the group and to the rest."""
        n_training = len(self._effects)
        smaller_arm, _ = self._effects.smaller_arm()
        least_share = enough / (self._held_per_training_row * smaller_arm)
        fits = points.support.between(least_share * n_training, (1 - least_share) * n_training)
        return points[fits | points.index.isin(self._excused)]

    def passes(self, point: int, enough: int) -> bool:
        if point not in self._known:
            self._known[point] = self._expected(self._frontier.rule_set(point).covers(self._rows))
        rows, clusters = self._known[point]
        if rows < enough and point not in self._excused:
            return False
        return self._effects.sample.cluster is None or clusters >= self._enough_clusters


def most_powerful(table: pd.DataFrame, by: str, sign: int, threshold: float) -> int:
    """The position of the row with the greatest power, in the column `by`. Against the threshold,
    only rows that are predicted to pass it compete.

    Ties, as when several are all but sure to reject, go to the largest standardized lift.
    """
    passing = table[sign * (table.train_mean_ite - threshold) > 0]
    if passing.empty:
        side = "above" if sign > 0 else "below"
        other = "lower" if sign > 0 else "higher"
        warn(
            f"No shortlisted group's predicted effect is {side} {threshold:g}. If a {other} effect "
            f'is the one of interest, use direction="{other}".'
        )
    rivals = table if passing.empty or by == "power_vs_ate" else passing
    power = rivals[by].fillna(-1)
    tied = rivals[power >= power.max() - 1e-9]
    return int(tied.standardized_lift.fillna(-np.inf).idxmax())
