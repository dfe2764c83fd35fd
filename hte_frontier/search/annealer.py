"""Algorithm 1 of Chiu (2025), "the paper" below: simulated annealing over rule sets."""

from __future__ import annotations

import math
import threading
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from .archive import Scored
from .job_kernels import CONDITIONS, MINED, Staircase
from .jobs import CandidateSets, JobRunner
from .objective import Objective, evaluate

Rule = tuple[int, ...]
State = list[Rule]

# The first temperature T0 is the mean change under random moves, "scaled up by a small factor".
# More moves would steady that mean, and take longer. At this factor a loss of the mean size is
# first accepted with probability exp(-1 / 1.2), or 43%.
_CALIBRATION_MOVES = 20
_CALIBRATION_FACTOR = 1.2
# As a share of T0, where no cooling rate is given: low enough that a chain ends greedily.
_LAST_TEMPERATURE = 1e-3


@dataclass(frozen=True)
class Schedule:
    """How a chain moves and cools. `epsilon` is the paper's q, the chance of a random choice in
    place of the best, and `cooling` is its eta. Moves change single conditions with a chance that
    rises on a logistic curve of slope `fine_scale`, and passes a half at `fine_switch` of the
    iterations."""

    n_iter: int
    epsilon: float = 0.2
    fine_scale: float = 5.0
    fine_switch: float = 0.6
    cooling: float | None = None

    def fine_probability(self, iteration: int) -> float:
        return float(expit(self.fine_scale * (iteration / self.n_iter - self.fine_switch)))

    def temperature(self, start: float, iteration: int) -> float:
        return start * (self.cooling or _LAST_TEMPERATURE ** (1 / self.n_iter)) ** iteration


class Step(NamedTuple):
    iteration: int
    move: str
    accepted: bool
    temperature: float
    objective: float
    best_objective: float
    share: float
    complexity: int


class Chain:
    """One chain. Every rule set that it scores is offered to the archive through `found`."""

    def __init__(
        self,
        candidate_sets: CandidateSets,
        staircase: Staircase,
        objective: Objective,
        rng: np.random.Generator,
    ) -> None:
        self.problem = candidate_sets.problem
        self._runner = JobRunner(candidate_sets, staircase)
        self._objective = objective
        self._rng = rng
        self._mined = candidate_sets.candidates[MINED]
        self._max_complexity, self._max_length = self.problem.shape
        self._scored: dict[frozenset[Rule], tuple[float, complex]] = {}
        self.best: State = []
        self.best_objective = -math.inf
        self.trace: list[Step] = []

    def run(self, schedule: Schedule, stopping: threading.Event) -> Chain:
        """Anneal from a random rule, and keep the best state and a trace of the steps."""
        state = self._add([], epsilon=1.0)
        start = self._calibrate(state, min(_CALIBRATION_MOVES, schedule.n_iter))
        self.best = state
        self.best_objective = self._value(state)
        for iteration in range(schedule.n_iter):
            if stopping.is_set():
                break
            fine = self._rng.random() < schedule.fine_probability(iteration)
            move, proposal = self.propose(state, fine, schedule.epsilon)
            temperature = schedule.temperature(start, iteration)
            # Metropolis: accept with probability min(1, exp(change / temperature)).
            slack = temperature * self._rng.exponential()
            accepted = self._value(proposal) >= self._value(state) - slack
            if accepted:
                state = proposal
            value, pair = self._scored[frozenset(state)]
            if value > self.best_objective:
                self.best = state
                self.best_objective = value
            step = Step(
                iteration=iteration,
                move=move,
                accepted=accepted,
                temperature=temperature,
                objective=value,
                best_objective=self.best_objective,
                share=pair.real / self.problem.whole.real,
                complexity=_size(state),
            )
            self.trace.append(step)
        return self

    def propose(self, state: State, fine: bool, epsilon: float) -> tuple[str, State]:
        """One of the six moves, drawn evenly from those that keep within the limits: to add, cut or
        replace a rule or, if `fine`, a condition. To replace is to cut and then add."""
        room = _size(state) < self._max_complexity
        if not fine:
            move = self._choose(add=room, cut=len(state) > 1)
            if move != "add":
                state = self._cut(state, epsilon)
            if move != "cut":
                state = self._add(state, epsilon)
            return move, state
        slot = self._rng.integers(len(state))
        rule = state[slot]
        others = state[:slot] + state[slot + 1 :]
        move = self._choose(add=room and len(rule) < self._max_length, cut=len(rule) > 1)
        if move != "add":
            rule = self._cut_condition(rule, others, epsilon)
        if move != "cut":
            rule = self._add_condition(rule, others, epsilon)
        return f"{move}_condition", _joined(others, rule)

    def found(self) -> list[Scored]:
        entries = self.problem.entries([sorted(state) for state in self._scored])
        pairs = np.array([pair for _, pair in self._scored.values()])
        self.problem.prune(entries)
        allowed = self.problem.allowed(entries)
        return [self._runner.found(), Scored(entries[allowed], pairs[allowed])]

    def _choose(self, *, add: bool, cut: bool) -> str:
        possible = {"add": add, "cut": cut, "replace": True}
        moves = [move for move in possible if possible[move]]
        return moves[self._rng.integers(len(moves))]

    def _calibrate(self, state: State, moves: int) -> float:
        """The first temperature, from the mean change of the objective under random moves."""
        changes = []
        for index in range(moves):
            _, proposal = self.propose(state, fine=index % 2 == 1, epsilon=1.0)
            change = abs(self._value(proposal) - self._value(state))
            if math.isfinite(change):
                changes.append(change)
                state = proposal
        return _CALIBRATION_FACTOR * float(np.mean(changes)) if changes else 0.0

    def _add(self, state: State, epsilon: float) -> State:
        if self._rng.random() < epsilon:
            room = min(self._max_complexity - _size(state), self._max_length)
            if not self._mined.starts[room]:
                return _joined(state, self._add_condition((), state, epsilon=1.0))
            rule = self._mined.rules[self._rng.integers(self._mined.starts[room])]
        else:
            rules, pairs = self._runner.score(MINED, (), state)
            if not len(rules):
                return _joined(state, self._add_condition((), state, epsilon=0.0))
            rule = rules[self._best_change(pairs, state)]
        return _joined(state, tuple(sorted(c for c in rule.tolist() if c >= 0)))

    def _cut(self, state: State, epsilon: float) -> State:
        options = [state[:slot] + state[slot + 1 :] for slot in range(len(state))]
        return options[self._pick(options, epsilon)]

    def _add_condition(self, rule: Rule, others: State, epsilon: float) -> Rule:
        if self._rng.random() < epsilon:
            condition = int(self._rng.integers(len(self.problem.conditions)))
        else:
            pairs = self._runner.score(CONDITIONS, rule, others)[1]
            condition = self._best_change(pairs, _joined(others, rule) if rule else others)
        return tuple(sorted({*rule, condition}))

    def _cut_condition(self, rule: Rule, others: State, epsilon: float) -> Rule:
        shorter = [rule[:place] + rule[place + 1 :] for place in range(len(rule))]
        return shorter[self._pick([_joined(others, option) for option in shorter], epsilon)]

    def _pick(self, options: list[State], epsilon: float) -> int:
        if len(options) == 1 or self._rng.random() < epsilon:
            return int(self._rng.integers(len(options)))
        return int(np.argmax(self._values(options)))

    def _best_change(self, pairs: np.ndarray, state: State) -> int:
        """The best candidate that changes who is covered; any other would only waste room."""
        values = evaluate(self._objective, pairs, self.problem.whole)
        if state:
            self._value(state)
            values[pairs == self._scored[frozenset(state)][1]] = -np.inf
        return int(np.argmax(values))

    def _value(self, state: State) -> float:
        return self._values([state])[0]

    def _values(self, states: list[State]) -> list[float]:
        new = [state for state in states if frozenset(state) not in self._scored]
        if new:
            pairs = self.problem.measure(self.problem.entries(new))
            values = evaluate(self._objective, pairs, self.problem.whole)
            for state, value, pair in zip(new, values.tolist(), pairs.tolist(), strict=True):
                self._scored[frozenset(state)] = value, pair
        return [self._scored[frozenset(state)][0] for state in states]


def _size(state: State) -> int:
    return sum(map(len, state))


def _joined(state: State, rule: Rule) -> State:
    return state if rule in state else [*state, rule]
