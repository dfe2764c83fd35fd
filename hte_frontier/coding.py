"""The outcome as numbers and the treatment as two arms, however the file spells them."""

from __future__ import annotations

import re
from collections.abc import Iterable, Set
from typing import Any

import numpy as np
import pandas as pd

from .covariates import missing_code, stray_words, warn_of_missing_codes
from .errors import InputError, warn
from .frames import fold, listing
from .rules import text
from .rules.cells import Cells, read_cells, spread
from .rules.source import attached

# Spellings of (0, 1) that need no explaining.
YES_NO = [("0", "1"), ("false", "true"), ("f", "t"), ("no", "yes"), ("n", "y")]
_NO_ANSWER = re.compile(
    r"(?i)\b(don.?t know|do not know|not known|unknown|dk|refus|missing|no answer|no response"
    r"|not (applicable|asked|ascertained|stated)|inapplicable|n/a|prefer not)"
)
_CODES_OF_NO_ANSWER = (7, 8, 9, 77, 88, 97, 98, 99, 997, 998, 999)
_MOST_ARMS = 5  # a number with more values is a dose
_ARMS = [*YES_NO, *((c, t) for c in ("control", "untreated") for t in ("treated", "treatment"))]


def read_outcome(table: pd.DataFrame, name: str) -> np.ndarray:
    cells = read_cells(table[name])
    _refuse_non_answers(table, name, cells)
    values = cells.values if cells.kind == "number" else as_codes(table, name, cells, YES_NO)
    if values is None:
        words = stray_words(table[name])[0]
        if len(words):
            raise InputError(
                f"The outcome {name!r} must hold numbers, but has "
                f"{listing(dict.fromkeys(map(str, table[name].iloc[words])), 3)} (first in data "
                "row "
                f"{words[0] + 1}). Correct it, or declare it missing with --na-values (na_values= "
                "in read_table)."
            )
        values = spread(cells.values, np.array(cells.levels, dtype=float))
    elif cells.kind == "category" and isinstance(cells.levels[0], str):
        firsts = np.unique(cells.values, return_index=True)[1][: min(len(cells.levels), 6)]
        read = [
            f"{table[name].iloc[i]!r} = {values[i]:g}" for i in firsts if values[i] == values[i]
        ]
        warn(f"The outcome {name!r} was read as numbers: {', '.join(read)}.")
    if (np.abs(values) > 1e100).any():
        raise InputError(
            f"The outcome {name!r} has infinite values. Correct them or drop the rows."
        )
    if (code := missing_code(pd.unique(values[~np.isnan(values)]))) is not None:
        warn_of_missing_codes({name: code})
    return values


def _refuse_non_answers(table: pd.DataFrame, name: str, cells: Cells) -> None:
    """An outcome's labelled codes are averaged, which a code for no answer must never be."""
    if cells.kind == "date":
        raise InputError(f"The outcome {name!r} holds dates. Turn it into a number, such as days.")
    used = pd.unique(cells.values[~np.isnan(cells.values)])
    source = attached(table).get(name)
    if cells.kind == "category":
        codes = table.attrs.get("value_codes", {}).get(name, {})
        answers = {str(cells.levels[int(i)]): codes.get(cells.levels[int(i)]) for i in used}
    elif source is not None and source.held == "number" and source.words:  # partly labelled
        labels = {code: label for label, code in source.words.items()}
        answers = {labels.get(code, text.number(code)): code for code in used}
    else:
        return
    bare = {label: _word(label) for label in answers}
    odd = [label for label in answers if _NO_ANSWER.search(label)]
    if not odd and {"yes", "no"} <= set(bare.values()):
        odd = [label for label, word in bare.items() if word not in ("yes", "no")]
    if not odd and cells.kind == "category" and len(answers) > 2 and None not in answers.values():
        odd = _set_apart(answers)
    if odd and len(odd) < len(answers):
        raise InputError(
            f"The outcome {name!r} must hold numbers, but has {listing(odd, 4)}, which is no "
            f'value to average. Declare it missing with --na-values "{name}={odd[0]}" (na_values= '
            "in read_table), or recode the outcome."
        )


def _set_apart(answers: dict[str, Any]) -> list[str]:
    """Labels, in any language, whose codes stand off from a scale as 9 does from 1 and 2."""
    codes = sorted(answers.values())
    gaps = np.flatnonzero(np.diff(codes) > 1)
    scale = next((run for run in np.split(codes, gaps + 1) if run[-1] >= 0), np.array(codes))
    others = {label: code for label, code in answers.items() if code not in scale}
    typical = all(code < 0 or code in _CODES_OF_NO_ANSWER for code in others.values())
    return list(others) if typical and len(scale) > 1 else []


def as_codes(
    table: pd.DataFrame, name: str, cells: Cells, spellings: list[tuple[str, str]]
) -> np.ndarray | None:
    """Labels as numbers, where their spelling or the file's own codes settle that."""
    if cells.kind != "category":
        return None
    keys = [_word(level) for level in cells.levels]
    used = {keys[int(i)] for i in pd.unique(cells.values[~np.isnan(cells.values)])}
    for pair in spellings:
        if used <= set(pair):
            return spread(cells.values, np.array([key == pair[1] for key in keys], dtype=float))
    codes = table.attrs.get("value_codes", {}).get(name, {})
    if all(level in codes for level in cells.levels):
        return spread(cells.values, np.array([codes[level] for level in cells.levels], dtype=float))
    return None


def _word(label: Any) -> str:
    """`_key`, without the code that Stata's numlabel puts first, as in "1. Yes"."""
    return re.sub(r"^\W*\d+[.:)\]] *(?=[^\W\d])", "", _key(label))


def _key(label: Any) -> str:
    """A label for comparison, in which 1, 1.0, "1" and True are the same."""
    try:
        return text.number(float(label))
    except (TypeError, ValueError):
        return fold(str(label))


def read_arms(
    table: pd.DataFrame, name: str, control: Any, treated: Any
) -> tuple[np.ndarray, tuple[str, str]]:
    """1, 0 or NaN for each row, and the labels of the controls and the treated."""
    cells = read_cells(table[name])
    present = ~np.isnan(cells.values)
    distinct = np.unique(cells.values[present])
    labels = [cells.levels[int(i)] if cells.levels else float(i) for i in distinct]
    shown = [label if isinstance(label, str) else text.number(label) for label in labels]
    if len(distinct) < 2:
        raise InputError(
            f"The treatment {name!r} needs two arms, but holds {listing(shown) or 'nothing'}."
        )
    if treated is None and control is None:
        arm = cells.values if cells.kind == "number" else as_codes(table, name, cells, _ARMS)
        if arm is None or set(np.unique(arm[present])) != {0, 1}:
            raise _unnamed_arms(name, shown, cells.kind == "number")
    else:
        codes = table.attrs.get("value_codes", {}).get(name, {})
        arm = _named_arms(
            name, cells.values, dict(zip(distinct, shown, strict=True)), codes, control, treated
        )
    if not present.all():
        warn(f"Left out {np.sum(~present):,} rows with no value in the treatment {name!r}.")
    sides = (np.isin(distinct, cells.values[arm == side]) for side in (0, 1))
    zero, one = (" or ".join(shown[i] for i in np.flatnonzero(side)) for side in sides)
    return arm, (zero, one)


def _unnamed_arms(name: str, shown: list[str], numeric: bool) -> InputError:
    if numeric and len(shown) > _MOST_ARMS:
        return InputError(
            f"The treatment {name!r} looks like a dose: it has {len(shown):,} values, from "
            f"{float(shown[0]):.6g} to {float(shown[-1]):.6g}. Only two arms can be compared, not "
            "a dose. Give the column of random assignment, or make a 0/1 column such as any dose "
            "against none. If the values are arms, name two with --treated and --control."
        )
    return InputError(
        f"The treatment {name!r} holds {listing(shown)}. Say which arms to compare with "
        "--treated and --control (treated= and control=)."
        + " A dose cannot be analysed as one, only as two arms."
        * (numeric and len(shown) > 2)
    )


def _wanted_labels(given: Any) -> list[Any]:
    if isinstance(given, str) or not isinstance(given, Iterable):
        return [] if given is None else [given]
    if not (wanted := sorted(given, key=str) if isinstance(given, Set) else list(given)):
        raise InputError("treated and control each need at least one label.")
    return wanted


def _named_arms(
    name: str,
    values: np.ndarray,
    labels: dict[float, str],
    codes: dict[str, float],
    control: Any,
    treated: Any,
) -> np.ndarray:
    arm = np.full(len(values), np.nan)
    named = [(side, w) for side, own in enumerate((control, treated)) for w in _wanted_labels(own)]
    for side, wanted in named:
        key = {"true": "1", "false": "0"}.get(_key(wanted))
        fits = [value for value, label in labels.items() if _key(label) in (_key(wanted), key)]
        fits = fits or [v for v, label in labels.items() if _key(codes.get(label)) == _key(wanted)]
        if not fits:
            raise InputError(
                f"The treatment {name!r} has no {wanted!r}; it holds {listing(labels.values())}."
            )
        if (arm[np.isin(values, fits)] == 1 - side).any():
            raise InputError("treated and control name the same arm.")
        arm[np.isin(values, fits)] = side
    others = np.isnan(arm) & ~np.isnan(values)
    if treated is None or control is None:
        if len(np.unique(values[others])) != 1:
            raise InputError(
                f"The treatment {name!r} holds {listing(labels.values())}. Give both --treated and "
                "--control (treated= and control=)."
            )
        arm[others] = treated is None
    elif others.any():
        unused = [labels[value] for value in np.unique(values[others])]
        warn(f"Left out {others.sum():,} rows in other arms of {name!r}: {listing(unused)}.")
    return arm
