"""A tree as the rule set that covers exactly the rows it treats."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import Any

import numpy as np

import r_bridge

from ..base.r_calls import calling_r
from ..errors import InputError
from ..rules import Condition, Rule, RuleSet
from ..rules.conditions import ConditionSet


@dataclass(frozen=True)
class Branch:
    """A split and its two subtrees. `split` means whatever the tree's maker says; a leaf is True
    where it treats."""

    split: Any
    yes: Tree
    no: Tree


Tree = Branch | bool
_TREATS = {1: False, 2: True}  # by policytree's number for an action
# A column's values fall into a few cells. A literal is a condition and its cells, one bit each.
_Literal = tuple[Condition, int]
# For a split: the literals whose union is its yes side, and those for its no side.
_SplitLiterals = Callable[[Any], tuple[list[_Literal], list[_Literal]]]


def on_conditions(tree: Tree, conditions: ConditionSet) -> RuleSet:
    """The rule set of the treated rows, for a tree whose splits are indices of conditions."""

    def cells(codes: np.ndarray) -> int:
        return sum(1 << int(code) for code in np.flatnonzero(codes))

    def sides(index: int) -> tuple[list[_Literal], list[_Literal]]:
        met = conditions.codes_met(index) & conditions.present[conditions.column[index]]
        failing = [(condition, cells(codes)) for condition, codes in conditions.negation(index)]
        return [(conditions.conditions[index], cells(met))], failing

    rules = _rules(tree, cache(sides))
    return RuleSet(rules, levels=conditions.levels, sources=conditions.sources)


def from_nodes(
    nodes: Sequence[Mapping[str, Any]],
    split: Callable[[int, float], Hashable],
    action: int | None = None,
) -> Tree:
    """policytree's `$nodes` as a tree whose yes side is `x <= value`; `split` names each test.

    Of a tree with more than two actions, it is the tree that takes the one given.
    """

    def build(index: int, depth: int) -> Tree:
        node = nodes[index - 1]
        if index < 1 or depth > 12:  # stops a cycle; no exact tree is so deep
            raise ValueError("the nodes do not form a tree of depth 12 or less")
        if node["is_leaf"]:
            return bool(node["action"] == action) if action else _TREATS[node["action"]]
        return Branch(
            split=split(int(node["split_variable"]) - 1, float(node["split_value"])),
            yes=build(int(node["left_child"]), depth + 1),
            no=build(int(node["right_child"]), depth + 1),
        )

    return build(1, 0)


def rule_set_from_tree(tree: Any, columns: Sequence[str] | None = None) -> RuleSet:
    """Turn a two-action tree from R's policytree into the rule set of the rows that it treats.

    Parameters
    ----------
    tree : R object or dict
        The tree through rpy2, or a dict of its "nodes" and "columns". As in R, nodes and columns
        count from 1, the left child has `x <= split_value`, and action 2 treats.
    columns : list of str, optional
        New names for the features, by position.

    Returns
    -------
    RuleSet
        It covers the rows that the tree treats, with no needless condition or rule.

    Examples
    --------
    >>> import hte_frontier as hf
    >>> nodes = [
    ...     dict(is_leaf=False, split_variable=1, split_value=19, left_child=2, right_child=3),
    ...     dict(is_leaf=True, action=2),
    ...     dict(is_leaf=True, action=1),
    ... ]
    >>> print(hf.rule_set_from_tree({"nodes": nodes, "columns": ["age"]}))
    (age <= 19)
    """
    if hasattr(tree, "rclass"):
        with calling_r():
            tree = r_bridge.read_tree(tree)
    cuts: dict[str, set[float]] = {}

    def split(feature: int, value: float) -> tuple[str, float]:
        name = str((tree["columns"] if columns is None else columns)[feature])
        cuts.setdefault(name, set()).add(value)
        return name, value

    def sides(test: tuple[str, float]) -> tuple[list[_Literal], list[_Literal]]:
        name, value = test
        below = (2 << sorted(cuts[name]).index(value)) - 1
        above = (2 << len(cuts[name])) - 1 - below
        return [(Condition(name, "<=", value), below)], [(Condition(name, ">", value), above)]

    try:
        built = from_nodes(tree["nodes"], split)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError(
            f"This is not a two-action policytree with 'nodes' and 'columns' ({error!r})."
        ) from error
    return RuleSet(_rules(built, cache(sides)))


def _rules(tree: Tree, sides: _SplitLiterals) -> tuple[Rule, ...]:
    """Each treated path is a rule. A condition goes if the wider rule still meets treated leaves
    only, and a rule goes if another contains it, so a tree is not penalized for its shape."""
    rules: list[list[_Literal]] = []
    for path in _treated_paths(tree, sides):
        for literals in product(*path):
            rule = list(dict.fromkeys(literals))
            if not all(_box(rule).values()):
                continue
            for literal in list(rule):
                wider = [other for other in rule if other != literal]
                if _all_treated(tree, sides, _box(wider)):
                    rule = wider
            rules.append(rule)
    kept: list[list[_Literal]] = []
    for rule in sorted(rules, key=len):
        if not any(_contains(other, rule) for other in kept):
            kept = [other for other in kept if not _contains(rule, other)] + [rule]
    return tuple(Rule(tuple(c for c, _ in rule)) for rule in kept)


def _treated_paths(tree: Tree, sides: _SplitLiterals) -> Iterator[list[list[_Literal]]]:
    if isinstance(tree, Branch):
        for literals, child in zip(sides(tree.split), (tree.yes, tree.no), strict=True):
            yield from ([literals, *rest] for rest in _treated_paths(child, sides))
    elif tree:
        yield []


def _box(rule: list[_Literal]) -> dict[str, int]:
    """The cells of each column that the rule allows; -1 stands for all."""
    box: dict[str, int] = {}
    for condition, cells in rule:
        box[condition.column] = box.get(condition.column, -1) & cells
    return box


def _all_treated(tree: Tree, sides: _SplitLiterals, box: dict[str, int]) -> bool:
    if not isinstance(tree, Branch):
        return tree
    for literals, child in zip(sides(tree.split), (tree.yes, tree.no), strict=True):
        column = literals[0][0].column
        reached = box.get(column, -1) & sum(cells for _, cells in literals)
        if reached and not _all_treated(child, sides, box | {column: reached}):
            return False
    return True


def _contains(outer: list[_Literal], inner: list[_Literal]) -> bool:
    allowed = _box(inner)
    return all(not allowed.get(column, -1) & ~cells for column, cells in _box(outer).items())
