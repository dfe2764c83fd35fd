"""What a user can say about a file, and the limits on it."""

from __future__ import annotations

import codecs
import difflib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ..base import progress
from ..base.frames import ID_NAME, trimmed
from ..base.validation import one_of, whole
from ..errors import InputError
from .missing import EVERY_COLUMN, fits

# After decompression. The table is held in memory, and a small archive can inflate without bound.
MAX_BYTES = 8 * 2**30
MAX_FILE_COLUMNS = 32_767  # the limit of Stata/SE
LONG_FILE = 250_000  # rows, from which the width of a column's type matters
# Unused cells. Fewer cost under a second, and can show clusters that were not declared.
_MANY_UNUSED = 5_000_000


@dataclass(frozen=True)
class ReadOptions:
    """See `read_table`. The others are for a command, which knows what its columns are for.

    Attributes
    ----------
    ids : the columns whose distinct cells must stay distinct; None if that is not known yet.
    time : a panel's periods, which may be codes such as 2019.10.
    lean : whether to pass over a large file's unused columns, and narrow a long one's numbers.
    named : columns that are not needed, but must be read all the same.
    copied : whether the cells are wanted as they are stored, too.
    """

    sheet: str | int | None = None
    r_object: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    date_order: str | None = None
    na_values: Any = ()
    needed: Any = None
    as_text: Any = ()
    ids: Sequence[str] | None = None
    time: str | None = None
    lean: bool = False
    named: Sequence[str] = ()
    copied: bool = False

    def __post_init__(self) -> None:
        if self.encoding is not None:
            try:
                "".encode(codecs.lookup(self.encoding).name)
            except (LookupError, TypeError, ValueError) as error:
                raise InputError(
                    f"{self.encoding!r} is not an encoding. Try utf-8, utf-16 or cp1252."
                ) from error
        if self.delimiter in ("tab", "\\t"):
            object.__setattr__(self, "delimiter", "\t")
        if self.delimiter in ("space", "\\s+"):
            object.__setattr__(self, "delimiter", " ")
        if self.delimiter is not None and (
            len(self.delimiter) != 1 or not self.delimiter.isascii() or self.delimiter in '"\r\n\0'
        ):
            raise InputError(
                f"delimiter must be one character, 'tab' or 'space', not {self.delimiter!r}."
            )
        if self.decimal is not None:
            one_of("decimal", self.decimal, (".", ","))
        if self.date_order is not None:
            one_of("date_order", self.date_order, ("dmy", "mdy"))
        if self.header_row is not None:
            whole("header_row", self.header_row, 1)
        given = self.na_values
        by_pattern = given if isinstance(given, Mapping) else {EVERY_COLUMN: given}
        codes = {}
        for pattern, listed in by_pattern.items():
            words = [trimmed(code) for code in _texts(listed) if code.strip()]
            if words:
                codes[str(pattern)] = words
        object.__setattr__(self, "na_values", codes)
        if self.needed is not None:
            object.__setattr__(self, "needed", _texts(self.needed))
        object.__setattr__(self, "as_text", _texts(self.as_text))

    def needs(self, column: str) -> bool:
        """Whether a doubt about this column is the user's concern."""
        return self.needed is None or any(fits(column, name) for name in self.needed)

    def keeps_text(self, column: str) -> bool:
        return any(fits(column, name) for name in self.as_text)

    def is_id(self, column: str) -> bool:
        return any(fits(column, name) for name in self.ids or ())

    def may_be_codes(self, column: str) -> bool:
        """Whether it could matter that two spellings stand for one number or label."""
        if self.ids is None:
            return self.needs(column)
        return self.is_id(column) or (self.time is not None and fits(column, self.time))

    def narrows(self, n_rows: int) -> bool:
        """Whether a file of so many rows is to be held in narrow types."""
        return self.lean and n_rows > LONG_FILE

    def to_read(self, names: Sequence[str], n_rows: int) -> list[str] | None:
        """The columns worth reading, or None for all. An ID is read too, since it may show
        clusters."""
        if not self.lean or self.needed is None:
            return None
        patterns = [
            *self.needed,
            *self.named,
            *(name for name in self.na_values if name != EVERY_COLUMN),
        ]
        coded = (code.partition("=") for code in self.na_values.get(EVERY_COLUMN, ()))
        patterns += [name.strip() for name, equals, _ in coded if equals]
        # So that the error for a misspelled name can still suggest the right one.
        unknown = [one for one in patterns if not any(fits(name, one) for name in names)]
        patterns += [near for one in unknown for near in difflib.get_close_matches(one, names)]
        read = [n for n in names if ID_NAME.search(n) or any(fits(n, one) for one in patterns)]
        if (len(names) - len(read)) * n_rows < _MANY_UNUSED:
            return None
        progress.say(
            f"Reading {len(read):,} of the file's {len(names):,} columns. The others are not "
            "searched for clusters that were not declared."
        )
        return read or None


def _texts(given: Any) -> tuple[str, ...]:
    if isinstance(given, str) or not isinstance(given, Iterable):
        given = () if given is None else [given]
    return tuple(map(str, given))


def check_width(count: int) -> None:
    if count > MAX_FILE_COLUMNS:
        raise InputError(
            f"The file has {count:,} columns and the limit is {MAX_FILE_COLUMNS:,}. Save the "
            "columns you need as a new file."
        )


def check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"The file holds more than {MAX_BYTES / 2**30:g} GiB, which is the limit. Save the "
            "rows and columns you need as a new file."
        )
