"""All that is fixed before the held-out rows are looked at: groups, their power, and the one."""

from __future__ import annotations

from dataclasses import dataclass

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
from ..rules.matching import Rows
from ..rules.model import EVERYONE
from ..search.points import Points
from .evidence import Evidence, standardized_lift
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
    """`table` has a row for each of `rule_sets`, whose last is everyone.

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
    points = choose(
        frontier,
        candidates(
            frontier, trained.evidence, trained.rows, trained.net_effects, trained.ites.training
        ),
        trained.evidence.noise,
        trained.rows,
        trained.estimand.effects,
        n_test,
        plan.analysis.shortlist,
        forced,
    )
    points = [point for point in points if frontier.rule_set(point) != EVERYONE]
    sweeps = trained.sweeps
    rule_sets = {f"R{number}": frontier.rule_set(point) for number, point in enumerate(points, 1)}
    rule_sets |= {f"T{sweep[0].depth}": sweep[0].rule_set for sweep in sweeps}
    rule_sets["everyone"] = EVERYONE
    table = describe(trained, list(rule_sets.values()), n_test, plan)
    table.insert(0, "id", list(rule_sets))
    table.insert(
        1, "kind", ["rule_set"] * len(points) + ["policy_tree"] * len(sweeps) + ["everyone"]
    )
    table["solver"] = np.where(table.kind == "policy_tree", plan.analysis.tree_solver, "")
    if forced in points:
        chosen = points.index(forced)
    elif points and forced is None:
        chosen = most_powerful(
            table[: len(points)], plan.analysis.select_by, plan.search.sign, threshold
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
        rule_sets,
        table.drop(columns="standardized_lift"),
        trees,
        tree_table.drop(columns="standardized_lift"),
    )


def _distinct(sweep: list[PolicyTree]) -> list[PolicyTree]:
    """The first tree, and each later one that treats other rows, some but not all."""
    kept = {(sweep[0].support, round(sweep[0].share, 12), str(sweep[0].mean_ite)): sweep[0]}
    for tree in sweep[1:]:
        if tree.support and tree.rule_set != EVERYONE:
            kept.setdefault((tree.support, round(tree.share, 12), str(tree.mean_ite)), tree)
    return list(kept.values())


def describe(trained: Trained, rule_sets: list[RuleSet], n_test: int, plan: Plan) -> pd.DataFrame:
    """Each group on the training rows, with its forecast power."""
    sample = trained.study.sample
    ite = trained.ites.training
    masks = trained.rows.masks(rule_sets)
    shares, means = np.reshape(
        [share_and_mean(m, ite, sample.row_weights) for m in masks], (-1, 2)
    ).T
    # Forecasts use the formula's standard errors even where the tests will bootstrap.
    groups = Groups(trained.estimand.effects, masks, InferenceOptions(withholds=False))
    overall = float(np.average(ite, weights=sample.row_weights))
    table = pd.DataFrame(
        {
            "rule_set": pd.Series(map(str, rule_sets), dtype=str),
            "complexity": np.array([rule_set.complexity for rule_set in rule_sets], dtype=int),
            "train_share": shares,
            "train_mean_ite": means,
            "standardized_lift": plan.search.sign
            * (means - overall)
            * np.sqrt(shares / (1 - shares).clip(1e-12)),
        }
    )
    if trained.study.cost is not None:
        ratios = trained.study.per_cost(ite)
        spending = trained.study.spending
        figures = np.reshape([share_and_mean(m, ratios, spending) for m in masks], (-1, 2))
        table[COST_COLUMNS] = figures
    power = forecast(
        groups, means, overall, len(sample), n_test, plan.inference, plan.analysis.power_from
    )
    return table.join(power.astype(float))


def candidates(
    frontier: Points, evidence: Evidence, rows: Rows, effects: Effects, ite: np.ndarray
) -> pd.DataFrame:
    """The points that are worth a test, in order of their predicted t statistic against the ATE.

    Where one short rule set explains the ITEs, further columns could only pad or trim it at
    random. So after the first, the points keep to its columns.
    """
    points = evidence.undominated(frontier)
    ranked = points.loc[standardized_lift(points).sort_values(ascending=False, kind="stable").index]
    # At full doubt there is nothing to explain, and every condition is heavily penalized already.
    # With costs, the ranking also depends on columns that the ITEs do not.
    if evidence.doubt == 1 or frontier.costed:
        return ranked
    short = (ranked.index[ranked.complexity <= most][:1] for most in range(1, _CORE_CONDITIONS + 1))
    for core in map(frontier.rule_set, dict.fromkeys(index for best in short for index in best)):
        if _explains_the_ites(core.covers(rows), effects, ite):
            columns = set(core.columns)
            allowed = {i for i, one in enumerate(frontier.conditions) if one.column in columns}
            kept = [
                all(allowed.issuperset(rule) for rule in frontier.rules[i]) for i in ranked.index
            ]
            return ranked[[True, *kept[1:]]]
    return ranked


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
    return bool(slope.value < min(slope.std_error, 1 - slope.std_error))


def choose(
    frontier: Points,
    ranked: pd.DataFrame,
    std_error: float,
    rows: Rows,
    effects: Effects,
    n_test: int,
    size: int,
    forced: int | None,
) -> list[int]:
    """At most `size` of the `ranked` points, spread over support, from the smallest up.

    Each point keeps the later ones at a distance, so a group that stands out is tested as it is
    and not padded. `std_error` is the standard error of the training rows' ATE.
    """
    screen = _Screen(frontier, rows, effects, n_test / len(effects))
    # A rare group with a large effect needs few rows to show it.
    clear = ranked.index[:1][
        standardized_lift(ranked[:1]) * screen.ratio**0.5 > _CLEAR_T * std_error
    ]
    screen.excused = {index for index in clear if screen.passes(index, _FEWEST_ROWS)}
    chosen: list[int] = []
    for enough in ENOUGH_ROWS:
        least = enough / (screen.ratio * effects.smaller_arm()[0])
        fits = ranked.support.between(least * len(effects), (1 - least) * len(effects))
        sized = ranked[fits | ranked.index.isin(screen.excused)]
        places = np.sqrt(sized.share)
        # The gap starts a little under an even spacing, and widens by tenths until few enough
        # points remain. Larger steps would be faster, and more often leave the list short.
        gap = max(0.8 * (places.max() - places.min()) / size, 1e-9) if len(sized) else 1.0
        while len(chosen := _spread(places, gap, screen, enough, forced, frontier)) > size:
            gap *= 1.1
        if len(chosen) > (forced is not None) or (forced is not None and size == 1):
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
    gap: float,
    screen: _Screen,
    enough: int,
    forced: int | None,
    frontier: Points,
) -> list[int]:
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


class _Screen:
    """Whether a group expects enough held-out rows, and clusters, in both arms."""

    def __init__(self, frontier: Points, rows: Rows, effects: Effects, ratio: float) -> None:
        self._frontier = frontier
        self._rows = rows
        self._effects = effects
        self.ratio = ratio
        self._clusters = min(_ENOUGH_CLUSTERS, self._expected(np.ones(len(effects), bool))[1] / 2)
        self._known: dict[int, tuple[float, float]] = {}
        self.excused: set[int] = set()

    def _expected(self, mask: np.ndarray) -> tuple[float, float]:
        rows, clusters = self._effects.smaller_arm(mask)
        return self.ratio * rows, self.ratio * clusters

    def passes(self, index: int, enough: int) -> bool:
        if index not in self._known:
            self._known[index] = self._expected(self._frontier.rule_set(index).covers(self._rows))
        rows, clusters = self._known[index]
        if self._effects.sample.cluster is None:
            clusters = np.inf
        return (rows >= enough or index in self.excused) and clusters >= self._clusters


def most_powerful(table: pd.DataFrame, by: str, sign: int, threshold: float) -> int:
    """The position of the row with the greatest power, in the column `by`. Against the threshold,
    only rows that are predicted to pass it compete.

    Ties, as when several are all but sure to reject, go to the largest standardized lift.
    """
    passing = table[sign * (table.train_mean_ite - threshold) > 0]
    if passing.empty:
        side, other = ("above", "lower") if sign > 0 else ("below", "higher")
        warn(
            f"No shortlisted group's predicted effect is {side} {threshold:g}. If a {other} effect "
            f'is the one of interest, use direction="{other}".'
        )
    rivals = table if passing.empty or by == "power_vs_ate" else passing
    power = rivals[by].fillna(-1)
    tied = rivals[power >= power.max() - 1e-9]
    return int(tied.standardized_lift.fillna(-np.inf).idxmax())
