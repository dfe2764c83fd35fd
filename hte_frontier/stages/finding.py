"""From the scan's leaders to its tables: the finding, its near equals, and what is ruled out."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ..base.options import InferenceOptions
from ..base.workers import Workers
from ..inference.contrasts import Groups, Known
from ..inference.joint import Joint
from ..rules import RuleSet
from .scan_null import Trial

COLUMNS = [
    *("rule_set", "complexity", "found", "share", "estimate", "std_error", "corrected"),
    *("band_low", "band_high", "vs_ate", "vs_ate_corrected", "vs_ate_band_low"),
    *("vs_ate_band_high", "p_adjusted"),
]
SHARES = (0.1, 0.25, 0.5)
_TOLL_PRICE = 4.0  # in t squared
_REPLAYS = 32  # pairs
_ALIKE = 0.6  # the least overlap of two descriptions' members, and of the others
_WITHIN_NOISE = 2.5  # standard errors; the finding is the best of several
_MOST_SHOWN = 3
_MOST_SWELLING = 1.25


class Verdict(NamedTuple):
    """`groups` tests the best merit at each complexity, which is significant above `bars`."""

    p_value: float
    groups: Joint
    bars: np.ndarray
    draws: int

    def p_values(self, merits: np.ndarray) -> np.ndarray:
        """Of a merit at each complexity. No group stands up unless the effect varies."""
        return np.maximum(self.groups.p_values(merits), self.p_value)


class _Picks(NamedTuple):
    """A rule set at each complexity. `scale` turns its t into its lead over the ATE, and its
    `merit` is that t less its `tolls`."""

    entries: np.ndarray
    table: pd.DataFrame
    t: np.ndarray
    tolls: np.ndarray
    scale: np.ndarray
    merit: np.ndarray


class Judge:
    """Estimates come from the same formulas as any other group's; the tests are the scan's."""

    def __init__(self, trial: Trial, options: InferenceOptions, sign: int) -> None:
        self._trial, self._options, self._sign = trial, options, sign
        self._problem, self._known = trial.scanner.problem, Known({}, {})
        self._merits, self._entries = trial.leaders.merits[0], trial.leaders.entries[0]

    def findings(
        self, verdict: Verdict | None, workers: Workers
    ) -> tuple[pd.DataFrame, np.ndarray | None]:
        """The best rule set at each complexity that has one, with a test; the finding's entry."""
        if verdict is None:
            return _typed(pd.DataFrame(columns=COLUMNS)), None
        entries, chosen = self._entries[:, 0], None
        with np.errstate(invalid="ignore", divide="ignore"):
            picks = self._picks(entries, self._t(entries) - self._merits[:, 0])
            optimism = verdict.groups.centre + picks.tolls
            if self._standing(picks, verdict).any():
                picks, explained = self._sharpened(picks, verdict)
                chosen = self._simplest(explained, picks.tolls, self._standing(picks, verdict))
            picks = self._distinct(picks, chosen)
            if chosen is not None:
                optimism = self._optimism(picks, chosen, verdict.bars, workers)
            table = self._with_bands(picks, optimism, verdict)
        table["found"] = np.arange(len(table)) == chosen
        table = table.loc[np.isfinite(picks.tolls), COLUMNS].reset_index(drop=True)
        return _typed(table), None if chosen is None else picks.entries[chosen]

    def _picks(self, entries: np.ndarray, tolls: np.ndarray) -> _Picks:
        table, t = self._described(entries), self._t(entries)
        lead, error = self._sign * table.vs_ate.to_numpy(), table.vs_ate_std_error.to_numpy()
        # The smaller of the scan's t and the estimate's own, so that band and test agree.
        scale = np.where(t > 1, np.maximum(lead / t, error), error)
        merit = np.nan_to_num(np.minimum(lead / scale, np.maximum(t, 1)) - tolls, nan=-np.inf)
        return _Picks(entries, table, t, tolls, scale, merit)

    def _standing(self, picks: _Picks, verdict: Verdict) -> np.ndarray:
        return verdict.p_values(picks.merit) < 1 - self._options.level

    def _sharpened(self, clearest: _Picks, verdict: Verdict) -> tuple[_Picks, np.ndarray]:
        """Each pick, or a rival that stands up too and explains more; and that, as a t.

        The test's variance takes the effect to be the same for all, so a strong effect swells it,
        most of all for the very group that holds it. That is safe for a test, but would blur the
        finding.
        """
        standing = self._standing(clearest, verdict)
        best = np.where(standing, clearest.merit, -np.inf).argmax()
        even = self._trial.scanner.evened(
            self._trial.scores.observed, clearest.entries[best], clearest.t[best]
        )
        zero = np.zeros(len(even.noise.spread))
        merits, entries = (own[0, :, 0] for own in even.leaders(zero[None], zero[None]))
        kept, rival = (even.t_statistics(own, zero, zero) for own in (clearest.entries, entries))
        rivals = self._picks(entries, rival - merits)
        swap = self._standing(rivals, verdict) & ~(standing & (kept - clearest.tolls >= merits))
        picks = _Picks(*(_either(swap, *both) for both in zip(rivals, clearest, strict=True)))
        standing, table = standing | swap, picks.table
        own_t = (self._sign * table.vs_ate / table.vs_ate_std_error)[standing].max()
        return picks, np.where(swap, rival, kept) * max(own_t / clearest.t[best], 1.0)

    def _distinct(self, picks: _Picks, chosen: int | None) -> _Picks:
        """A pick that only respells a simpler one gives way to the best that covers other rows."""
        entries, tolls, seen = picks.entries.copy(), picks.tolls.copy(), set()

        def rows(entry: np.ndarray) -> bytes:
            return self._problem.covered(entry).tobytes()

        for level in np.flatnonzero(np.isfinite(tolls)):
            if level != chosen and rows(entries[level]) in seen:
                tolls[level] = np.inf
                for entry, merit in zip(self._entries[level], self._merits[level], strict=True):
                    if np.isfinite(merit) and rows(entry) not in seen:
                        entries[level], tolls[level] = entry, self._t(entry[None])[0] - merit
                        break
            seen.add(rows(entries[level]))
        same = np.array_equal(entries, picks.entries) and np.array_equal(tolls, picks.tolls, True)
        return picks if same else self._picks(entries, tolls)

    def _with_bands(self, picks: _Picks, optimism: np.ndarray, verdict: Verdict) -> pd.DataFrame:
        table, needed = picks.table, verdict.bars + picks.tolls
        error = table.vs_ate_std_error.to_numpy()
        # Far past its bar, a band agrees with the test without all of the test's swollen variance.
        scale = np.maximum(
            np.minimum(picks.scale, _MOST_SWELLING * error),
            picks.scale * needed / np.maximum(picks.t, needed),
        )
        curse = self._sign * np.clip(optimism * scale, 0, np.maximum(self._sign * table.vs_ate, 0))
        half = needed * scale
        own_half = half * table.std_error / error
        return table.assign(
            corrected=table.estimate - curse,
            band_low=table.estimate - own_half,
            band_high=table.estimate + own_half,
            vs_ate_corrected=table.vs_ate - curse,
            vs_ate_band_low=table.vs_ate - half,
            vs_ate_band_high=table.vs_ate + half,
            p_adjusted=np.where(np.isfinite(error), verdict.p_values(picks.merit), np.nan),
        )

    def alternatives(self, finding: np.ndarray | None, verdict: Verdict | None) -> pd.DataFrame:
        """Rule sets on other columns, no more complex, that stand up too, cover much the same
        rows, and have an effect that is not clearly weaker."""
        entries: list[np.ndarray] = []
        overlaps = []
        if verdict is not None and finding is not None:
            count = np.count_nonzero(finding >= 0)
            inside, shares = self._problem.covered(finding), self._trial.scanner.layout.shares
            standing = self._entries[:count][self._merits[:count] > verdict.bars[:count, None]]
            seen = {frozenset(self._rule_set(finding).columns)}
            for entry in standing[np.argsort(-self._t(standing), kind="stable")]:
                own, columns = (
                    self._problem.covered(entry),
                    frozenset(self._rule_set(entry).columns),
                )
                overlap = shares[own & inside].sum() / shares[own | inside].sum()
                outside = shares[~(own | inside)].sum() / shares[~(own & inside)].sum()
                if min(overlap, outside) < _ALIKE or columns in seen or len(entries) == _MOST_SHOWN:
                    continue
                gap = self._groups([finding, entry]).difference(0, 1)
                if not self._sign * gap.value > _WITHIN_NOISE * gap.std_error:
                    seen.add(columns)
                    entries.append(entry)
                    overlaps.append(overlap)
        table = self._described(entries).drop(columns="vs_ate_std_error")
        return _typed(table.assign(overlap=overlaps))

    def ruled_out(self, wanted: bool) -> pd.DataFrame:
        """For each share, how far beyond the ATE any group of one or two conditions, and no
        smaller, could be.

        Whichever group truly leads most, its own one-sided bound holds at the level, and the
        greatest bound is no less. So this needs no allowance for the search.
        """
        rows, level, sign = [], self._options.level, self._sign
        reach, observed = special.ndtri(level), self._trial.scores.observed
        found = {s: self._trial.scanner.highest(s, reach, observed) for s in SHARES if wanted}
        distinct = {entry.tobytes(): entry for own in found.values() for entry in own}
        leads = map(self._groups(distinct.values()).versus_ate, range(len(distinct)))
        bounds = {
            key: sign * (lead.value - lead.law.quantile(0.5 - sign * (level - 0.5)))
            for key, lead in zip(distinct, leads, strict=True)
            if lead.std_error > 0
        }
        for share, entries in found.items():
            if own := [bounds[e.tobytes()] for e in entries if e.tobytes() in bounds]:
                rows.append((share, sign * max(0.0, *own)))
        return pd.DataFrame(rows, columns=["share", "vs_ate_bound"], dtype=float)

    def _simplest(self, t: np.ndarray, tolls: np.ndarray, standing: np.ndarray) -> int | None:
        """Of the complexities that stand, the one whose t squared best repays its conditions."""
        if not standing.any():
            return None
        levels = np.flatnonzero(standing)
        price = 2 * np.log(len(self._problem.conditions))
        worth = t[levels] ** 2 - _TOLL_PRICE * tolls[levels] - price * levels
        return int(levels[worth.argmax()])

    def _optimism(
        self, picks: _Picks, chosen: int, bars: np.ndarray, workers: Workers
    ) -> np.ndarray:
        """How much of each pick's t is noise, in a world where the finding is the truth.

        The finding's own is over the replays that name a group. Its true t is first taken as
        observed, and then as that less the noise.
        """
        own = 0.0
        for _ in range(2):
            merits, whole, noise = self._trial.replayed(
                picks.entries[chosen], picks.t[chosen] - own, _REPLAYS, workers
            )
            again = map(self._simplest, whole, whole - merits, merits > bars)
            named = [noise[draw, level] for draw, level in enumerate(again) if level is not None]
            own = max(float(np.mean(named)), 0.0) if named else own
            if own < 0.1:
                break
        known = np.isfinite(noise)
        optimism = np.sum(noise, axis=0, where=known) / np.maximum(known.sum(axis=0), 1)
        optimism[chosen] = own
        return optimism

    def _t(self, entries: np.ndarray) -> np.ndarray:
        observed = self._trial.scores.observed
        return self._trial.scanner.t_statistics(entries, observed, observed)

    def _rule_set(self, entry: np.ndarray) -> RuleSet:
        return self._problem.conditions.rule_set(entry.tolist())

    def _masks(self, entries: Any) -> np.ndarray:
        masks = [self._problem.covered(entry)[self._problem.pattern] for entry in entries]
        return np.array(masks, dtype=bool).reshape(len(masks), len(self._trial.sample))

    def _groups(self, entries: Any) -> Groups:
        return Groups(self._trial.sample, self._masks(entries), self._options, self._known)

    def _described(self, entries: Any) -> pd.DataFrame:
        groups, shares, rows = self._groups(entries), self._trial.scanner.layout.shares, []
        for index, entry in enumerate(entries):
            rule_set, share = self._rule_set(entry), shares[self._problem.covered(entry)].sum()
            effect, lead = groups.effect(index), groups.versus_ate(index)
            figures = effect.value, effect.std_error, lead.value, lead.std_error
            rows.append((str(rule_set), rule_set.complexity, share, *figures))
        names = ["rule_set", "complexity", "share", "estimate", "std_error"]
        return pd.DataFrame(rows, columns=[*names, "vs_ate", "vs_ate_std_error"])


def _typed(table: pd.DataFrame) -> pd.DataFrame:
    kinds = {"rule_set": str, "complexity": np.int64, "found": bool}
    return table.astype({name: kinds.get(name, float) for name in table.columns})


def _either(first: np.ndarray, one: Any, other: Any) -> Any:
    """Each row from `one` where `first` says so, and else from `other`."""
    mixed = other.copy()
    mixed[first] = one[first]
    return mixed
