"""Taking the leaves with too few rows out of a LightGBM model.

While it seeks a split, LightGBM guesses a side's rows from its share of the weight. With unequal
arms or weights a few heavy rows pass for many, and those leaves are the noisiest of all. The true
counts are in the grown model's text, so there such splits are taken out.
"""

from __future__ import annotations

import re
from typing import Any

# A tree's text has a line for each of these, with a value for each split or each leaf.
_OF_SPLITS = (
    "split_feature",
    "split_gain",
    "threshold",
    "decision_type",
    "left_child",
    "right_child",
    "internal_value",
    "internal_weight",
    "internal_count",
)
_OF_LEAVES = "leaf_value", "leaf_weight", "leaf_count"
_TREE = re.compile(r"^Tree=\d+\n(?:.+\n)+", re.MULTILINE)


def without_small_leaves(model: str, least: int) -> str | None:
    """The model's text with no leaf of under `least` rows, or None if it has no such leaf."""
    pruned = _TREE.sub(lambda tree: _pruned(tree[0], least), model)
    # The trees' lengths in bytes only let LightGBM read them in parallel.
    return None if pruned == model else re.sub(r"\ntree_sizes=.*", "", pruned, count=1)


def _pruned(text: str, least: int) -> str:
    lines = dict(line.split("=", 1) for line in text.splitlines())
    if lines["num_leaves"] == "1" or min(map(int, lines["leaf_count"].split())) >= least:
        return text
    tree = _TextTree({name: lines[name].split() for name in (*_OF_SPLITS, *_OF_LEAVES)})
    lines |= tree.lines(tree.prune(0, least))
    return "".join(f"{name}={values}\n" for name, values in lines.items())


class _TextTree:
    """As in LightGBM, node i is split i, and node ~i, which is negative, is leaf i."""

    def __init__(self, fields: dict[str, list[str]]) -> None:
        self._fields = fields
        left = map(int, fields["left_child"])
        right = map(int, fields["right_child"])
        self._children = [list(pair) for pair in zip(left, right, strict=True)]
        self._values = list(map(float, fields["leaf_value"]))
        self._weights = list(map(float, fields["leaf_weight"]))
        self._counts = list(map(int, fields["leaf_count"]))

    def prune(self, node: int, least: int) -> int:
        """The node that stands here once each split with a small leaf has given way to its other
        side. That side keeps its splits, and takes the small leaf's rows."""
        if node < 0:
            return node
        pair = [self.prune(child, least) for child in self._children[node]]
        self._children[node] = pair
        for small, other in (pair, pair[::-1]):
            if small < 0 and self._counts[~small] < least:
                self._absorb(~small, [~below for below in self._below(other) if below < 0])
                return other
        return node

    def _absorb(self, small: int, leaves: list[int]) -> None:
        """Shift the leaves so that the tree keeps its weighted mean. Small leaves form around
        extreme outcomes, and to drop them would trim one tail of a skewed outcome."""
        weight = sum(self._weights[leaf] for leaf in leaves)
        mean = sum(self._weights[leaf] * self._values[leaf] for leaf in leaves) / weight
        added = self._weights[small] / weight
        for leaf in leaves:
            self._values[leaf] += (self._values[small] - mean) * added / (1 + added)
            self._weights[leaf] *= 1 + added
        if len(leaves) == 1:  # otherwise it is not known which of them the rows reach
            self._counts[leaves[0]] += self._counts[small]

    def _below(self, node: int) -> list[int]:
        """This node, and then all those under it."""
        if node < 0:
            return [node]
        return [node, *(below for child in self._children[node] for below in self._below(child))]

    def lines(self, root: int) -> dict[str, str]:
        """The lines of the tree under `root`, with its nodes numbered afresh."""
        nodes = self._below(root)
        splits = [node for node in nodes if node >= 0]
        leaves = [~node for node in nodes if node < 0]
        number = {node: i for i, node in enumerate(splits)}
        number |= {~node: ~i for i, node in enumerate(leaves)}
        lines = {name: " ".join(self._fields[name][node] for node in splits) for name in _OF_SPLITS}
        for side, name in enumerate(("left_child", "right_child")):
            lines[name] = " ".join(str(number[self._children[node][side]]) for node in splits)
        of_leaves: list[list[Any]] = [self._values, self._weights, self._counts]
        for name, values in zip(_OF_LEAVES, of_leaves, strict=True):
            lines[name] = " ".join(repr(values[node]) for node in leaves)
        return lines | {"num_leaves": str(len(leaves))}
