"""The frontier and the annealer, against brute force and planted truths."""

import signal
import subprocess
import sys
import threading
from collections import Counter

import numpy as np
import pandas as pd
import polars as pl
import pytest

import hte_frontier as hf
from benchmarks import brute_force
from hte_frontier.base.workers import Workers
from hte_frontier.search import objective
from hte_frontier.search.annealer import Chain, Schedule
from hte_frontier.search.archive import Archive
from hte_frontier.search.jobs import CandidateSets
from hte_frontier.search.mining import mine
from hte_frontier.search.problem import Limits, Problem
from tests.helpers import conditions_of

POINT = ["share", "mean_ite", "complexity"]
COINS = list("ABCDEFGHIJ")


@pytest.fixture(scope="module")
def mixed(trial):
    X = trial.drop(columns=["tau", "W", "Y"])
    return X, trial.tau + 0.3 * trial.schooling + np.random.default_rng(0).normal(size=len(X)) - 4


@pytest.fixture(scope="module")
def frontier(mixed):
    return hf.find_frontier(*mixed, effort=0.1)


@pytest.mark.parametrize("seed", range(6))
def test_exhaustive_equals_brute_force_and_the_default_comes_close(seed):
    X, ite, weights = brute_force.small_problem(seed, weighted=seed > 3)
    limits = {"max_length": 2 + seed % 2, "max_complexity": 4}
    truth = brute_force.frontier(X, ite, weights, **limits)
    proven = hf.find_frontier(X, ite, weights=weights, min_share=0, method="exhaustive", **limits)
    np.testing.assert_allclose(proven.tidy()[POINT], truth, atol=1e-10)
    found = hf.find_frontier(X, ite, weights=weights, min_share=0, **limits)
    assert found.lift_area() >= 0.999 * proven.lift_area()
    assert proven.tidy().proven_optimal.all() and not found.proven_optimal


def test_constraints_equal_brute_force():
    X, ite, weights = brute_force.small_problem(2)
    group = (X.b == 1).to_numpy()
    fair = lambda mask: abs(mask[group].mean() - mask[~group].mean()) <= 0.15  # noqa: E731
    truth = brute_force.frontier(X, ite, weights, 2, 4, lambda mask: mask.mean() >= 0.1, fair)
    bounds = {"min_rule_share": 0.1, "fair_to": "b = 1", "max_coverage_gap": 0.15}
    bounds |= {"max_length": 2, "max_complexity": 4}
    proven, found = (hf.find_frontier(X, ite, method=m, **bounds) for m in ("exhaustive", "pareto"))
    np.testing.assert_allclose(proven.tidy()[POINT], truth, atol=1e-10)
    assert found.lift_area() >= 0.99 * proven.lift_area()
    for rule_set in found.rule_sets:
        assert fair(rule_set.covers(X))
        assert min(rule.covers(X).mean() for rule in rule_set.rules) >= 0.1


def test_every_row_of_the_table_is_true_undominated_and_irredundant(mixed, frontier):
    X, ite = mixed
    table = frontier.tidy()
    assert list(table.columns[:5]) == ["rule_set", "complexity", "support", "share", "mean_ite"]
    assert (np.diff(table.share) > 0).all() and (np.diff(table.mean_ite) < 0).all()
    assert table.share.min() >= 0.01 and table.rule_set.iloc[-1] == "everyone"
    assert table.rule_set.tolist() == list(map(str, frontier.rule_sets))
    ranked = np.sort(ite)[::-1]
    for row in table.iloc[:-1:25].itertuples():
        rule_set = hf.RuleSet.parse(row.rule_set)
        mask = rule_set.covers(X)
        assert (mask.sum(), rule_set.complexity) == (row.support, row.complexity)
        assert row.mean_ite == pytest.approx(ite[mask].mean(), abs=1e-12)
        assert row.ceiling == pytest.approx(ranked[: row.support].mean())
        assert row.complexity <= 10 and max(map(len, rule_set.rules)) <= 3
        for rule in rule_set.rules:
            others = [other for other in rule_set.rules if other != rule]
            wider = [[hf.Rule(set(rule.conditions) - {c})] for c in rule.conditions]
            for replacement in [[], *wider]:
                assert (hf.RuleSet(others + replacement).covers(X) != mask).any()


def test_select_and_lift_area(mixed, frontier):
    table, ite = frontier.tidy().set_index("rule_set"), mixed[1]
    objective_values = table.share**0.2 * (table.mean_ite - ite.min())
    within = table[table.share <= 0.3]
    assert str(frontier.select(min_share=0.25)) == table[table.share >= 0.25].mean_ite.idxmax()
    assert str(frontier.select(max_share=0.3)) == (within.share * within.mean_ite).idxmax()
    assert str(frontier.select(min_effect=1.5)) == table[table.mean_ite >= 1.5].share.idxmax()
    assert str(frontier.select(alpha=0.2)) == objective_values.idxmax()
    assert frontier.select(min_share=0.25, max_complexity=2).complexity <= 2
    best = [table[table.share >= floor / 100].mean_ite.max() for floor in range(1, 101)]
    assert frontier.lift_area() == pytest.approx(np.mean(best) - ite.mean())
    assert frontier.lift_area(max_complexity=3) < frontier.lift_area() < frontier.ceiling_area
    with pytest.raises(hf.InputError, match="No rule set meets"):
        frontier.select(min_effect=100)


def test_one_seed_gives_one_frontier_for_any_threads_and_input_type(mixed, frontier):
    X, ite = mixed
    shuffled = ite.sample(frac=1, random_state=0)
    for other in (
        hf.find_frontier(X, shuffled, effort=0.1, n_jobs=1),
        hf.find_frontier(pl.from_pandas(X), ite.to_numpy(), effort=0.1, n_jobs=3),
    ):
        pd.testing.assert_frame_equal(other.tidy(), frontier.tidy(), check_exact=True)
    with pytest.raises(hf.InputError, match="index"):
        hf.find_frontier(X, ite.set_axis(ite.index + 1))


def test_lower_mirrors_higher(mixed, frontier):
    lower = hf.find_frontier(mixed[0], -mixed[1], direction="lower", effort=0.1)
    assert lower.rule_sets == frontier.rule_sets
    np.testing.assert_allclose(
        lower.tidy()[["mean_ite", "ceiling"]], -frontier.tidy()[["mean_ite", "ceiling"]]
    )
    assert lower.select(min_effect=-1.5) == frontier.select(min_effect=1.5)


def test_weights_act_as_repeated_rows():
    X, ite, _ = brute_force.small_problem(0)
    times = np.arange(len(X)) % 3 + 1
    limits = {"max_complexity": 3, "method": "exhaustive"}
    weighted = hf.find_frontier(X, ite, weights=times, **limits).tidy()
    repeated = hf.find_frontier(X.loc[X.index.repeat(times)], ite.repeat(times), **limits).tidy()
    np.testing.assert_allclose(weighted[POINT], repeated[POINT])


def test_penalties_and_forbidden_columns(mixed, frontier):
    X, ite = mixed
    found = hf.find_frontier(X, ite, forbid=["has_*", "age"], complexity_penalty=0.1, effort=0.05)
    assert not {"has_child", "age"} & {c for rule_set in found.rule_sets for c in rule_set.columns}
    table = found.tidy()
    assert (np.diff(table.mean_ite - 0.1 * table.complexity) < 0).all()
    assert table.complexity.mean() < frontier.tidy().complexity.mean() - 3
    risky = pd.DataFrame({"g": list("aabbcc")})
    effects = [9, -3, 2, 2, 0, 0]
    assert str(hf.find_frontier(risky, effects).rule_sets[0]) == '(g = "a")'
    careful = hf.find_frontier(risky, effects, harm_penalty=1).tidy()
    assert (careful.rule_set[0], careful.mean_ite[0]) == ('(g = "b")', 2)


def test_long_wide_data_gives_up_a_pure_interaction():
    rng, n = np.random.default_rng(0), 40_000
    X = pd.DataFrame(rng.integers(2, size=(n, 60))).add_prefix("x")
    parity = (X.x7 + X.x31 + X.x52) % 2  # no one or two of these columns say anything
    ite = parity + rng.normal(size=n)
    found = hf.find_frontier(X, ite, effort=0.1, max_complexity=3)
    row = found.tidy().query("share > 0.11").iloc[0]
    mask = hf.RuleSet.parse(row.rule_set).covers(X)
    assert parity[mask].all() and row.support == mask.sum()
    assert row.mean_ite == pytest.approx(ite[mask].mean())


def test_the_convex_design():
    data = hf.simulate.discrete("convex")
    texts = ["D = 1 AND E = 1 AND F = 1", "B = 1 AND C = 1", "A = 1"]
    masks = [hf.RuleSet.parse(" OR ".join(texts[:count])).covers(data) for count in (1, 2, 3)]
    found = hf.find_frontier(data[COINS], data.tau, effort=0.2).tidy()
    for mask in masks:
        assert found[found.support >= mask.sum()].mean_ite.max() >= data.tau[mask].mean() - 1e-12
    paper = {"method": "paper", "alphas": np.geomspace(0.05, 3, 12), "effort": 0.2}
    supports = {
        name: set(hf.find_frontier(data[COINS], data.tau, objective=name, **paper).tidy().support)
        for name in ("linear", "multiplicative")
    }
    interior = {mask.sum() for mask in masks[1:]}
    assert not supports["linear"] & interior and supports["multiplicative"] & interior


@pytest.mark.parametrize(("name", "alpha"), [("multiplicative", 0.1), ("linear", 0.3)])
def test_the_annealer_reaches_the_optimum(name, alpha):
    X, ite, weights = brute_force.small_problem(3)
    truth = brute_force.frontier(X, ite, weights, 2, 4)
    effect = (truth.mean_ite - ite.min()) / np.ptp(ite)
    values = (
        truth.share**alpha * effect
        if name != "linear"
        else (alpha * truth.share + effect) / (1 + alpha)
    )
    found = hf.anneal(
        X, ite, alpha=alpha, objective=name, max_length=2, max_complexity=4, cooling=0.99
    )
    assert found.objective == pytest.approx(values.max())
    assert found.mean_ite == pytest.approx(ite[found.rule_set.covers(X)].mean())
    trace = found.trace
    assert trace.best_objective.max() == pytest.approx(found.objective)
    assert trace.move.nunique() == 6 and trace.complexity.between(1, 4).all()
    cooling = trace[trace.chain == 0].temperature.to_numpy()
    np.testing.assert_allclose(cooling[1:] / cooling[:-1], 0.99)
    fine = trace.move.str.endswith("_condition").groupby(trace.iteration // 100).mean()
    assert fine.iloc[0] < 0.15 and fine.iloc[-1] > 0.75
    worse = trace.groupby("chain").objective.diff() < -1e-12
    assert worse[trace.iteration < 100].mean() > 5 * worse[trace.iteration >= 500].mean()


def test_moves_keep_the_limits_and_feed_the_archive():
    X, ite, weights = brute_force.small_problem(1)
    problem, rng = (
        Problem(conditions_of(X), ite, weights, Limits(2, 5)),
        np.random.default_rng(0),
    )
    candidate_sets = CandidateSets(problem, mine(problem, 40, Archive(problem), Workers(1), rng))
    archive = Archive(problem)
    chain = Chain(candidate_sets, archive.staircase(), objective.chebyshev(0.4, 0.7, 1.0), rng)
    state, moves = [(0,)], Counter()
    for step in range(600):
        move, state = chain.propose(state, step % 2 == 0, 0.5)
        moves[move] += 1
        assert state and all(1 <= len(rule) <= 2 for rule in state) and sum(map(len, state)) <= 5
    assert len(moves) == 6
    chain.run(Schedule(50), threading.Event())
    assert archive.add(chain.found()) > 50  # more than the states it visited


def test_job_corps_beats_the_published_frontier(data_file):
    data = pd.read_csv(data_file("jobcorps_binary.csv"))
    pd.testing.assert_frame_equal(hf.datasets.load_job_corps(binary=True), data, check_dtype=False)
    data = data[data.train == 1]
    found = hf.find_frontier(data.iloc[:, :24], data.cate)
    assert found.lift_area() >= 7.745
    assert found.ceiling_area == pytest.approx(12.034, abs=5e-4)


def test_odd_but_valid_input():
    X = pd.DataFrame({"x": [1.0, 2, np.inf, -np.inf, 5, 6], "id": list("abcdef")})
    assert hf.find_frontier(X, np.ones(6)).tidy().rule_set.tolist() == ["everyone"]
    assert (
        str(hf.find_frontier(X[["x"]].to_numpy(), [0, 0, 1, 0, 0, 1]).rule_sets[0]) == "(x0 >= 6)"
    )
    ids = pd.DataFrame({"name": [f"p{i}" for i in range(20_000)], "x": np.arange(20_000) % 2})
    with pytest.warns(hf.HTEFrontierWarning, match="'name' \\(looks like an ID"):
        assert hf.find_frontier(ids, ids.x).rule_sets[0].columns == ("x",)
    with pytest.raises(hf.InputError, match="20,000 levels"):
        hf.find_frontier(ids, ids.x, categorical="name")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_length": 7}, "from 1 to 6"),
        ({"max_complexity": 0}, "from 1 to 30"),
        ({"min_share": 25}, "between 0 and 1"),
        ({"method": "exhaustive"}, "too many rule sets"),
        ({"alphas": [0.1]}, "paper"),
        ({"forbid": "*"}, "Every covariate is forbidden"),
        ({"forbid": "agee"}, "Did you mean 'age'"),
        ({"fair_to": "female = 1"}, "go together"),
        ({"weights": "income"}, "missing or infinite"),
    ],
)
def test_bad_options_are_refused(mixed, options, message):
    with pytest.raises(hf.InputError, match=message):
        hf.find_frontier(*mixed, **options)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
@pytest.mark.parametrize(
    "call",
    [
        "find_frontier(X, d.tau, effort=1000, n_jobs=2)",
        "anneal(X, d.tau, alpha=0.1, n_iter=10**6, n_jobs=2)",
    ],
)
def test_ctrl_c_ends_a_search_that_would_take_far_longer(call):
    code = (
        "import hte_frontier as hf, signal, threading; d = hf.simulate.continuous(); X = "
        "d.iloc[:, :10]\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler); hf.find_frontier(X, d.tau, "
        "effort=0.01)\n"
        f"threading.Timer(1, print, ['ready'], {{'flush': True}}).start(); hf.{call}"
    )
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", code], **pipes) as process:
        assert process.stdout.readline() == "ready\n"
        process.send_signal(signal.SIGINT)
        assert "KeyboardInterrupt" in process.communicate(timeout=120)[1]
