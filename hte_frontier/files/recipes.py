"""From a text column's spellings and what they were read as, a record that exports can follow.

Each recipe is checked on every spelling in the file, whatever steps the reader itself took.
"""

from __future__ import annotations

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from ..rules.source import Source

# An export lists these spellings one by one. Higher limits would let more columns be exported, in
# longer expressions and larger saved results.
_MOST_WORDS = 5_000  # of labels
_MOST_NUMBER_WORDS = 20  # of numbers that no simple edit turns into plain digits
_PLAIN = r" *[-+]?((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|(?i:inf|infinity)) *"
_TAKEN_FOR_MISSING = r"None|(?i:null|n/a|-?nan)|<NA>|#NA"
_SAMPLE = 2_000  # spellings, in which to look for the marks that numbers carry


def describe(held: str, spellings: pd.Series, values: pd.Series) -> Source:
    """How to read a column of text as we did. `values` holds what each of the distinct `spellings`
    was read as."""
    gone = values.isna().to_numpy()
    blanks = spellings[gone].tolist()
    source = Source(held, blanks=list(dict.fromkeys([*blanks, *map(str.strip, blanks)])))
    spellings = spellings[~gone]
    values = values[~gone]
    if pd.api.types.is_datetime64_any_dtype(values.dtype):
        return _dates(replace(source, reads="date"), spellings, values)
    if pd.api.types.is_numeric_dtype(values.dtype):
        return _numbers(source, spellings, values.to_numpy(float))
    return _labels(replace(source, reads="label"), spellings, values)


def _numbers(source: Source, spellings: pd.Series, values: np.ndarray) -> Source:
    """The edits that turn each spelling into its number, or failing those a list of the
    spellings."""
    marks = {
        mark
        for word in spellings[~spellings.str.fullmatch(_PLAIN)][:_SAMPLE]
        for mark in re.findall(r"US\$|R\$|[A-Z]{3}|[^-+.,\deE]", word)
    }
    shared = [[m, "-" if m in "(−" else ""] for m in sorted(marks, key=lambda m: (-len(m), m))]
    # The recipe for a decimal point, and that for a decimal comma.
    with_point = list(shared)
    with_comma = list(shared)
    if spellings.str.contains(".", regex=False).any():
        with_comma.append([".", ""])
    if spellings.str.contains(",", regex=False).any():
        with_point.append([",", ""])
        with_comma.append([",", "."])
    for edits in (with_point, with_comma):
        edited = spellings
        for old, new in edits:
            edited = edited.str.replace(old, new, regex=False)
        if not edited.str.fullmatch(_PLAIN).all():
            continue
        if (edited.str.strip().astype(float).to_numpy() == values).all():
            return replace(source, edits=edits)
    if len(spellings) <= _MOST_NUMBER_WORDS:
        words = dict(zip(spellings, values.tolist(), strict=True))
        return replace(source, words=words | {word.strip(): v for word, v in words.items()})
    return replace(source, obstacle="its numbers are spelled in too many ways")


def _dates(source: Source, spellings: pd.Series, values: pd.Series) -> Source:
    days = pd.Series(values.to_numpy().astype("datetime64[D]").astype(str), dtype=spellings.dtype)
    wanted = [part.to_numpy(object) for part in (days.str[:4], days.str[5:7], days.str[8:])]
    if (spellings.str[:10].to_numpy(object) == days.to_numpy(object)).all():
        return source
    # Where the year, the month and the day start: as in 2020/01/31, 31/01/2020 and 01/31/2020.
    for places in ([0, 5, 8], [6, 3, 0], [6, 0, 3]):
        parts = zip(places, (4, 2, 2), wanted, strict=True)
        if all(
            (spellings.str[i : i + n].to_numpy(object) == digits).all() for i, n, digits in parts
        ):
            return replace(source, places=places)
    return replace(source, obstacle=f"its dates are text such as {spellings.iloc[0]!r}")


def _labels(source: Source, spellings: pd.Series, labels: pd.Series) -> Source:
    """The spellings that are not their own label, and the codes that other programs would read."""
    listed = spellings.to_numpy(object) != labels.to_numpy(object)
    if source.held == "cells":  # listed so that an export can warn of them
        listed |= spellings.str.fullmatch(_TAKEN_FOR_MISSING).to_numpy(bool)
    if listed.sum() > _MOST_WORDS:
        return replace(source, obstacle="too many of its labels were respelled")
    words = dict(zip(spellings[listed], labels[listed], strict=True))
    trimmed = {word.strip(): label for word, label in words.items() if word.strip() != label}
    source = replace(source, words=words | trimmed)
    if source.held != "cells" or not labels.str.fullmatch(r"\d+(\.\d+)?").all():
        return source
    # Other programs read codes such as 01234 as numbers.
    codes = {label: float(label) for label in labels.unique()}
    if len(codes) > _MOST_WORDS or len(set(codes.values())) < len(codes):
        return replace(source, obstacle="other programs read its codes as numbers, and mix them up")
    return replace(source, labelled=dict(codes))
