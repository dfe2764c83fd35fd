"""How names and values are spelled in rule text."""

from __future__ import annotations

import datetime
import re

KEYWORDS = frozenset({"and", "or", "in", "is", "not", "missing", "everyone", "no", "one"})
BARE_NAME = r"[^\W\d][\w.]*"


def name(column: str) -> str:
    """A column's name, in backticks if it is awkward."""
    plain = re.fullmatch(BARE_NAME, column) and column.lower() not in KEYWORDS
    return column if plain else _quoted(column, "`")


def value(item: float | str) -> str:
    """A label in double quotes, or a number."""
    return _quoted(item, '"') if isinstance(item, str) else number(item)


def number(item: float) -> str:
    """The shortest text that reads back as the same number."""
    return repr(float(item)).removesuffix(".0")


def is_date(item: str) -> bool:
    """Whether the text is a real date in the form YYYY-MM-DD."""
    try:
        return datetime.date.fromisoformat(item).isoformat() == item
    except ValueError:
        return False


def printable(item: str) -> str:
    """Text with control and invisible characters spelled out, so that no terminal obeys them."""
    if item.isprintable():
        return item
    return "".join(c if c.isprintable() else _code_point(c) for c in item)


def _code_point(character: str) -> str:
    point = ord(character)
    return f"\\u{point:04x}" if point <= 0xFFFF else f"\\U{point:08x}"


def _quoted(item: str, quote: str) -> str:
    return quote + printable(item.replace("\\", "\\\\").replace(quote, "\\" + quote)) + quote


def unquoted(token: str) -> str:
    """The text inside quotes or backticks. A backslash that starts no escape stands for itself."""

    def unescape(match: re.Match[str]) -> str:
        escape = match[1]
        return escape if len(escape) == 1 else chr(int(escape[1:], 16))

    escapes = r"""\\([\\"'`]|u[0-9a-fA-F]{4}|U00(?:0[0-9a-fA-F]|10)[0-9a-fA-F]{4})"""
    return re.sub(escapes, unescape, token[1:-1])
