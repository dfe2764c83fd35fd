"""Rule text to a rule set, by recursive descent. Nothing here evaluates code."""

from __future__ import annotations

import re
from typing import NamedTuple

from ..errors import InputError
from . import text
from .condition import Condition, Value

# Each limit is far past any readable rule set, and bounds what a text can cost to parse.
MAX_CHARACTERS = 100_000
MAX_NESTING = 20  # the parser recurses at each parenthesis
MAX_CONDITIONS = 5_000  # multiplying out ORs within ANDs can grow exponentially

_TOKEN = re.compile(
    rf"""(?P<number>[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    |(?P<word>{text.BARE_NAME})
    |(?P<name>`(?:[^`\\]|\\.)*`)
    |(?P<label>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    |(?P<operator><=|>=|!=|==|<|>|=)
    |(?P<mark>[(),])
    |(?P<space>\s+)""",
    re.VERBOSE | re.DOTALL,
)

# Rules joined by OR, each a tuple of conditions joined by AND.
_Rules = list[tuple[Condition, ...]]


class _Token(NamedTuple):
    kind: str
    text: str
    position: int


def parse(rule_text: str) -> _Rules:
    """The rules of the text. An OR nested inside an AND is multiplied out."""
    if not isinstance(rule_text, str):
        raise InputError(f"Rule text must be a string, not {type(rule_text).__name__}.")
    if len(rule_text) > MAX_CHARACTERS:
        raise InputError(f"Rule text may have {MAX_CHARACTERS:,} characters at most. Shorten it.")
    parser = _Parser(_tokens(rule_text))
    rules = parser.either(0)
    if parser.next.kind != "end":
        raise parser.expected("AND, OR or the end")
    return rules


def _tokens(rule_text: str) -> list[_Token]:
    tokens = []
    position = 0
    while position < len(rule_text):
        match = _TOKEN.match(rule_text, position)
        if match is None:
            raise InputError(
                f"Cannot read the rule text at character {position + 1}: "
                f"{rule_text[position : position + 20]!r}. Join conditions with AND and OR, "
                "close every quote, and put an awkward column name in backticks."
            )
        if match.lastgroup != "space":
            tokens.append(_Token(str(match.lastgroup), match[0], position))
        position = match.end()
    return [*tokens, _Token("end", "", position)]


def _check_size(conditions: int) -> None:
    if conditions > MAX_CONDITIONS:
        raise InputError(
            f"The rule text comes to more than {MAX_CONDITIONS:,} conditions. Simplify it."
        )


def _size(rules: _Rules) -> int:
    return sum(max(len(rule), 1) for rule in rules)


class _Parser:
    def __init__(self, tokens: list[_Token]) -> None:
        self._tokens = iter(tokens)
        self.next = next(self._tokens)

    def either(self, depth: int) -> _Rules:
        rules = self._both(depth)
        size = _size(rules)
        while self._accept("or"):
            more = self._both(depth)
            size += _size(more)
            _check_size(size)
            rules += more
        return rules

    def _both(self, depth: int) -> _Rules:
        rules = self._atom(depth)
        while self._accept("and"):
            others = self._atom(depth)
            _check_size(_size(rules) * len(others) + _size(others) * len(rules))
            rules = [left + right for left in rules for right in others]
        return rules

    def _atom(self, depth: int) -> _Rules:
        if self._accept("("):
            if depth >= MAX_NESTING:
                raise InputError(f"Parentheses may nest {MAX_NESTING} deep at most. Remove some.")
            rules = self.either(depth + 1)
            self._require(")")
            return rules
        if self._accept("everyone"):
            return [()]
        if self._accept("no"):
            self._require("one")
            return []
        return [(self._condition(),)]

    def _condition(self) -> Condition:
        if self.next.kind == "name":
            column = text.unquoted(self._take())
        elif self.next.kind == "word" and self.next.text.lower() not in text.KEYWORDS:
            column = self._take()
        else:
            raise self.expected("a column name (in backticks if it is awkward)")
        if self._accept("is"):
            operator = "is not missing" if self._accept("not") else "is missing"
            self._require("missing")
            return Condition(column, operator)
        if self._accept("in"):
            self._require("(")
            values = [self._value()]
            while self._accept(","):
                values.append(self._value())
            self._require(")")
            return Condition(column, "in", values)
        if self.next.kind != "operator":
            raise self.expected("<, <=, >, >=, =, !=, in, is missing or is not missing")
        return Condition(column, self._take().replace("==", "="), self._value())

    def _value(self) -> Value:
        if self.next.kind == "number":
            return float(self._take())
        if self.next.kind == "label":
            return text.unquoted(self._take())
        raise self.expected("a number, or a label in double quotes")

    def _take(self) -> str:
        taken = self.next
        self.next = next(self._tokens)
        return taken.text

    def _accept(self, word: str) -> bool:
        found = self.next.text.lower() == word
        if found:
            self._take()
        return found

    def _require(self, word: str) -> None:
        if not self._accept(word):
            raise self.expected(repr(word))

    def expected(self, what: str) -> InputError:
        found = "the end" if self.next.kind == "end" else repr(self.next.text[:40])
        return InputError(
            f"Cannot read the rule text at character {self.next.position + 1}: "
            f"expected {what}, found {found}."
        )
