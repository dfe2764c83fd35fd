"""Training columns as conditions. Each column is binned once; all later work is on its codes."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..base.workers import Workers
from ..errors import InputError, warn
from .cells import Cells, Columns
from .coding import Coder
from .condition import Condition, Levels, Value
from .cuts import cut_points
from .model import Rule, RuleSet
from .source import Sources

_LONG = 50_000  # rows; with fewer, a column is binned too quickly to repay starting threads
MAX_LEVELS = 5_000  # a category with more is most likely an ID, and is refused
# Codes are bytes; two are kept for "any other level" and "missing".
LEVELS_WITH_CONDITIONS = 250

_Span = tuple[int, int, int, int]
_OPPOSITE = {"<": ">=", ">=": "<", "<=": ">", ">": "<=", "=": "!=", "!=": "="}


@dataclass(frozen=True)
class ConditionSet:
    """The conditions that a search may use, and the training rows as codes.

    Condition i is met by the rows whose code in column `column[i]` lies in [a, b) or in [c, d),
    where a, b, c, d = `spans[i]`. A column's last code stands for a missing cell.
    """

    conditions: tuple[Condition, ...]
    column: np.ndarray  # (conditions,) position in `codes`
    spans: np.ndarray  # (conditions, 4)
    codes: np.ndarray  # (rows, columns) uint8, column-major
    n_codes: np.ndarray  # (columns,)
    levels: Levels
    freedom: np.ndarray  # (conditions,) what each costs, in plain conditions
    sources: Sources
    coders: tuple[Coder, ...]  # by column, for further rows

    def __len__(self) -> int:
        return len(self.conditions)

    def on(self, names: Collection[str]) -> ConditionSet:
        """The conditions on these columns alone."""
        kept = np.flatnonzero([condition.column in names for condition in self.conditions])
        columns, place = np.unique(self.column[kept], return_inverse=True)
        return replace(
            self,
            conditions=tuple(self.conditions[index] for index in kept),
            column=place.astype(self.column.dtype),
            spans=self.spans[kept],
            codes=np.asfortranarray(self.codes[:, columns]),
            n_codes=self.n_codes[columns],
            freedom=self.freedom[kept],
            coders=tuple(self.coders[column] for column in columns),
        )

    def freedom_of(self, entries: np.ndarray) -> np.ndarray:
        """(rule sets,): the `freedom` of each, in plain conditions. `entries` is (rule sets, rules,
        conditions), and holds the conditions' indices, padded with -1."""
        return np.where(entries >= 0, self.freedom[entries], 0).sum(axis=(1, 2))

    def codes_met(self, index: int) -> np.ndarray:
        """For each code of the condition's column, whether it meets the condition."""
        return _codes_in(self.spans[index], self.n_codes[self.column[index]])

    def mask(self, index: int) -> np.ndarray:
        """The training rows that meet one condition."""
        return self.codes_met(index)[self.codes[:, self.column[index]]]

    def opposites(self, *, ignoring_missing: bool = False) -> np.ndarray:
        """For each condition, the one that exactly the other training rows meet, or -1."""
        opposites = np.full(len(self), -1)
        for column in range(len(self.n_codes)):
            present = self.present[column].copy()
            present[-1] &= not ignoring_missing
            indices = np.flatnonzero(self.column == column).tolist()
            met = [present & self.codes_met(index) for index in indices]
            owner = {codes.tobytes(): index for index, codes in zip(indices, met, strict=True)}
            opposites[indices] = [owner.get((present & ~codes).tobytes(), -1) for codes in met]
        return opposites

    @cached_property
    def present(self) -> list[np.ndarray]:
        """For each column, which of its codes some training row has."""
        columns = zip(self.codes.T, self.n_codes, strict=True)
        return [np.bincount(codes, minlength=count) > 0 for codes, count in columns]

    def negation(self, index: int) -> list[tuple[Condition, np.ndarray]]:
        """Conditions, with their codes, that together hold the training rows that fail this one."""
        condition = self.conditions[index]
        column = self.column[index]
        name = condition.column
        present = self.present[column]
        failing = present & ~self.codes_met(index)
        if not condition.values:
            missing = condition.operator == "is missing"
            return [(Condition(name, "is not missing" if missing else "is missing"), failing)]
        last = np.arange(len(failing)) == len(failing) - 1
        blanks = [(Condition(name, "is missing"), last)] if failing[-1] else []
        failing = failing & ~last
        if not failing.any():
            return blanks
        for other in np.flatnonzero(self.column == column).tolist():
            if np.array_equal(present & self.codes_met(other), failing):
                return [(self.conditions[other], failing), *blanks]
        return [(Condition(name, _OPPOSITE[condition.operator], condition.value), failing), *blanks]

    def rule_set(self, rules: Iterable[Iterable[int]]) -> RuleSet:
        """The rule set for rules given as indices of conditions; negative indices are padding."""
        built = tuple(Rule(tuple(self.conditions[i] for i in rule)) for rule in canonical(rules))
        return RuleSet(built, levels=self.levels, sources=self.sources)


def canonical(rules: Iterable[Iterable[int]]) -> list[list[int]]:
    """Rules without padding, the shortest first, their conditions in the order of the columns."""
    stripped = (sorted(index for index in rule if index >= 0) for rule in rules)
    return sorted(filter(None, stripped), key=lambda rule: (len(rule), rule))


@dataclass(frozen=True)
class Refinements:
    """Conditions that the effects call for. By column: the mean gain at each level of a category,
    to cut it into sets along that order, and further cut points for a number."""

    level_scores: Mapping[str, np.ndarray] = field(default_factory=dict)
    cuts: Mapping[str, list[float]] = field(default_factory=dict)


def default_cuts(n_rows: int) -> int:
    """About every 5th percentile, or every 10th below 2,000 rows."""
    return 19 if n_rows >= 2_000 else 9


def build_conditions(
    covariates: Columns,
    *,
    n_cuts: int | None = None,
    refinements: Refinements | None = None,
    n_jobs: int | None = 1,
) -> ConditionSet:
    """Nested cuts for numbers, dates and ordered categories, levels for other categories.

    Both directions are offered, and `is missing` and `is not missing` where cells are missing.
    """
    n_cuts = n_cuts or default_cuts(len(covariates))
    refinements = refinements or Refinements()
    codes = np.empty((len(covariates), len(covariates.cells)), dtype=np.uint8, order="F")

    def coded(task: tuple[int, str]) -> _Binned:
        """Bin one column, write its codes, and keep the offers that are of use."""
        column, name = task
        cells = covariates.cells[name]
        values = cells.values
        binned = _bin(name, cells, values, n_cuts, refinements)
        codes[:, column] = binned.coder(values)
        return replace(binned, offers=list(_useful(binned, codes[:, column])))

    with Workers(n_jobs if len(covariates) > _LONG else 1) as workers:
        by_column = workers.map(coded, enumerate(covariates.cells))
    levels = {}
    kept: list[_Binned] = []
    for column, binned in enumerate(by_column):
        if binned.levels:
            stored = covariates.codes.get(binned.name, {})
            levels[binned.name] = {level: stored.get(level) for level in binned.levels}
        if binned.offers:
            codes[:, len(kept)] = codes[:, column]  # over any column that had no condition
            kept.append(binned)
    if not kept:
        raise InputError("No covariate varies among the training rows. Name covariates that do.")
    offers = [offer for binned in kept for offer in binned.offers]
    freedom = [_freedom(condition, binned) for binned in kept for condition, _ in binned.offers]
    return ConditionSet(
        conditions=tuple(condition for condition, _ in offers),
        column=np.repeat(np.arange(len(kept)), [len(binned.offers) for binned in kept]),
        spans=np.array([span for _, span in offers]),
        codes=codes[:, : len(kept)],
        n_codes=np.array([binned.missing + 1 for binned in kept]),
        levels=levels,
        freedom=np.array(freedom),
        sources=covariates.sources,
        coders=tuple(binned.coder for binned in kept),
    )


def filled_in_value(values: np.ndarray) -> float | None:
    """The one fraction in a column that is otherwise 0 and 1, if it looks like a filled-in mean."""
    others = values[(values != 0) & (values != 1) & ~np.isnan(values)]
    if not len(others) or not 0 < others[0] < 1 or (others != others[0]).any():
        return None
    zeros = np.count_nonzero(values == 0)
    ones = np.count_nonzero(values == 1)
    # A real middle value, as in 0, 0.5, 1, is round; a mean is not.
    is_round = abs(others[0] * 20 - round(others[0] * 20)) < 1e-6
    return float(others[0]) if zeros and ones and not is_round else None


@dataclass(frozen=True)
class _Binned:
    """One column's codes, and the conditions that it offers, each with the codes that meet it. A
    category is `in_sets` if its levels were ranked and cut into sets."""

    name: str
    coder: Coder
    offers: list[tuple[Condition, _Span]]
    levels: tuple[Value, ...] = ()
    in_sets: bool = False

    @property
    def missing(self) -> int:
        return self.coder.missing


def _freedom(condition: Condition, binned: _Binned) -> int:
    """How many conditions this one counts for in a penalty on complexity.

    A set of k out of m levels counts for log(m choose k), rounded, since it was picked from that
    many sets. Any other condition counts for 1.
    """
    if not binned.in_sets or condition.operator != "in":
        return 1
    return round(math.log(math.comb(binned.missing - 1, len(condition.values))))


def _codes_in(span: Iterable[int], n_codes: int) -> np.ndarray:
    a, b, c, d = span
    met = np.zeros(n_codes, dtype=bool)
    met[a:b] = met[c:d] = True
    return met


def _useful(binned: _Binned, codes: np.ndarray) -> Iterator[tuple[Condition, _Span]]:
    """The offered conditions that some rows meet and some fail, the first of any that agree."""
    missing = binned.missing
    present = np.bincount(codes, minlength=missing + 1) > 0
    seen = {present.tobytes(), np.zeros_like(present).tobytes()}
    for condition, span in [
        *binned.offers,
        (Condition(binned.name, "is missing"), (missing, missing + 1, 0, 0)),
        (Condition(binned.name, "is not missing"), (0, missing, 0, 0)),
    ]:
        key = (present & _codes_in(span, missing + 1)).tobytes()
        if key not in seen:
            seen.add(key)
            yield condition, span


def _bin(
    name: str, cells: Cells, values: np.ndarray, n_cuts: int, refinements: Refinements
) -> _Binned:
    """A column's codes and conditions, by its kind. Two whole values are tested with `=`."""
    if cells.kind == "category":
        return _bin_levels(name, cells, values, n_cuts, refinements.level_scores.get(name))
    finite = values[np.isfinite(values)]
    if not len(finite):
        return _Binned(name, Coder.of([], [0], 1), [])
    ends = (float(finite.min()), float(finite.max()))
    two_valued = np.isin(finite, ends).all() or filled_in_value(finite) is not None
    if cells.kind == "number" and two_valued and all(end == int(end) for end in ends):
        cuts = [cut for end in sorted(set(ends)) for cut in (end, np.nextafter(end, np.inf))]
        offers = [(Condition(name, "=", end), (i, i + 1, 0, 0)) for i, end in enumerate(ends)]
        # The two ends get the codes 0 and 1, and any other value gets 2.
        return _Binned(name, Coder.of(cuts, [2, 0, 2, 1, 2], 3), offers)
    cuts = sorted({*cut_points(finite, n_cuts, cells.unit), *refinements.cuts.get(name, ())})
    return _bin_numbers(name, cells, finite, cuts)


def _by_level(code_of: np.ndarray, missing: int) -> Coder:
    return Coder.of(range(1, len(code_of)), code_of, missing)


def _bin_numbers(name: str, cells: Cells, finite: np.ndarray, cuts: list[float]) -> _Binned:
    """A condition for each side of each cut, for numbers or dates."""
    missing = len(cuts) + 1
    least_positive = finite.min(where=finite > 0, initial=np.inf)
    has_zeros = bool((finite == 0).any())
    offers = []
    for index, cut in enumerate(cuts):
        value: Value = cut
        below = "<"
        above = ">="
        if cells.kind == "date":
            value = str(np.datetime64(int(np.ceil(cut)), "D"))
        elif has_zeros and 0 < cut <= least_positive:
            # "earnings > 0" says what "earnings >= 3" would only hint at.
            value = 0.0
            below = "<="
            above = ">"
        offers.append((Condition(name, below, value), (0, index + 1, 0, 0)))
        offers.append((Condition(name, above, value), (index + 1, missing, 0, 0)))
    return _Binned(name, Coder.of(cuts, range(missing), missing), offers)


def _bin_levels(
    name: str, cells: Cells, values: np.ndarray, n_cuts: int, level_scores: np.ndarray | None
) -> _Binned:
    """Conditions on a category's levels: each one, and with `level_scores` also the sets on either
    side of each place in their order."""
    positions = np.nan_to_num(values).astype(np.intp)
    present = ~np.isnan(values)
    counts = np.bincount(positions[present], minlength=max(len(cells.levels), 1))
    used = np.flatnonzero(counts)
    if len(used) > MAX_LEVELS:
        raise InputError(
            f"Column {name!r} has {len(used):,} levels and the limit is {MAX_LEVELS:,}. "
            "If it is an ID, leave it out of the covariates; otherwise group its levels."
        )
    known = tuple(cells.levels[i] for i in used)
    if cells.ordered and len(used) > 1:
        few = len(used) <= LEVELS_WITH_CONDITIONS
        cuts = list(used[1:]) if few else cut_points(values[present], n_cuts)
        return _bin_ordered_levels(name, cells.levels, cuts)
    if len(used) > LEVELS_WITH_CONDITIONS:
        warn(
            f"Column {name!r} has {len(used):,} levels; rules can name only the "
            f"{LEVELS_WITH_CONDITIONS} most frequent. Group its levels to use them all."
        )
        used = np.sort(np.argsort(-counts, kind="stable")[:LEVELS_WITH_CONDITIONS])
    code_of = np.full(len(counts), len(used))
    missing = len(used) + 1
    ranked = used if level_scores is None else used[np.argsort(level_scores[used], kind="stable")]
    code_of[ranked] = np.arange(len(used))
    named = [(int(code_of[i]), cells.levels[i]) for i in used]
    offers = [(Condition(name, "=", level), (i, i + 1, 0, 0)) for i, level in named]
    offers += [(Condition(name, "!=", level), (0, i, i + 1, missing)) for i, level in named]
    in_sets = level_scores is not None
    if in_sets:
        for cut in range(2, len(used) - 1):
            for start, end in ((0, cut), (cut, len(used))):
                among = tuple(level for i, level in named if start <= i < end)
                offers.append((_among(name, among), (start, end, 0, 0)))
    return _Binned(name, _by_level(code_of, missing), offers, levels=known, in_sets=in_sets)


def _bin_ordered_levels(name: str, levels: tuple[Value, ...], cuts: list[float]) -> _Binned:
    """A condition for the levels on each side of each cut. `cuts` are positions among the
    levels."""
    code_of = np.searchsorted(cuts, np.arange(len(levels)), "right")
    missing = len(cuts) + 1
    offers = []
    for index, first in enumerate(np.ceil(cuts).astype(int)):
        offers.append((_among(name, levels[:first]), (0, index + 1, 0, 0)))
        offers.append((_among(name, levels[first:]), (index + 1, missing, 0, 0)))
    return _Binned(name, _by_level(code_of, missing), offers, levels=levels)


def _among(name: str, levels: tuple[Value, ...]) -> Condition:
    return Condition(name, "=", levels[0]) if len(levels) == 1 else Condition(name, "in", levels)
