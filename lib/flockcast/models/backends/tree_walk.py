"""Apply a LightGBM model with the library's own values, many times faster.

Inputs are binned once, at the model's thresholds. Each tree then keeps a byte per row, the node
that the row is at, and visits its nodes in order. Without a branch, the compiler vectorises that.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from flockcast.core.arrays import Array, offsets_of, ranges
from flockcast.core.compiled import compiled

_BLOCK = 1024
_MOST_LEAVES = 128  # A byte numbers a tree's splits and leaves.
_MOST_THRESHOLDS = 254
_CATEGORICAL, _DEFAULT_LEFT = 1, 2  # Bits of LightGBM's `decision_type`.
_ZERO_IS_MISSING, _NAN_IS_MISSING = 1, 2


@dataclass(frozen=True)
class Forest:
    """Each input has three rows of bins: with NaN lowest, with NaN highest, and as a category."""

    thresholds: list[Array]
    categorical: Array
    nodes: Array
    """[splits, 5] the row of bins; the last bin that goes left; the children; the row of `sets`, or -1."""
    sets: Array
    """[categorical splits, 256] 1 for the categories that go left."""
    firsts: Array
    """[trees + 1] each tree's first split."""
    leaves: Array
    """[trees, 256] values by node."""

    @classmethod
    def parse(cls, text: str) -> "Forest | None":
        """Return None for a model that is not one sum of small trees."""
        head, *trees = (
            dict(line.split("=", 1) for line in part.splitlines() if "=" in line)
            for part in text.partition("end of trees")[0].split("\nTree=")
        )
        plain = head.get("objective", "").split()[:1] in (
            ["regression"],
            ["regression_l1"],
            ["huber"],
        )
        if not plain or not trees or max(int(tree["num_leaves"]) for tree in trees) > _MOST_LEAVES:
            return None

        def joined(name: str, kind: type) -> Array:
            return np.array(" ".join(tree.get(name, "") for tree in trees).split(), kind)

        splits = joined("num_leaves", int) - 1
        inputs, limits, kinds = (
            joined("split_feature", int),
            joined("threshold", float),
            joined("decision_type", int),
        )
        is_set, missing = kinds & _CATEGORICAL > 0, kinds >> 2 & 3
        thresholds = [
            np.unique(limits[(inputs == at) & ~is_set])
            for at in range(int(head["max_feature_idx"]) + 1)
        ]
        sets = [one for tree in trees if int(tree["num_cat"]) for one in _category_sets(tree)]
        if (
            max(map(len, thresholds)) > _MOST_THRESHOLDS
            or (missing == _ZERO_IS_MISSING).any()
            or any(one[255:].any() for one in sets)
        ):
            return None
        # Where training saw no NaN, LightGBM takes it for zero.
        nan_left = np.where(missing == _NAN_IS_MISSING, kinds & _DEFAULT_LEFT > 0, limits >= 0)
        nodes = np.full((len(inputs), 5), -1, np.int32)
        nodes[:, 0] = 3 * inputs + np.where(is_set, 2, ~nan_left)
        for at, own in enumerate(thresholds):
            nodes[inputs == at, 1] = np.searchsorted(own, limits[inputs == at])
        for side, name in ((2, "left_child"), (3, "right_child")):
            child = joined(name, int)
            nodes[:, side] = np.where(child < 0, np.repeat(splits, splits) + ~child, child)
        first_sets = np.repeat(offsets_of(joined("num_cat", int))[:-1], splits)
        nodes[is_set, 4] = first_sets[is_set] + limits[is_set]
        leaves = np.zeros((len(trees), 256))
        leaves[np.repeat(np.arange(len(trees)), splits + 1), ranges(splits, splits + 1)] = joined(
            "leaf_value", float
        )
        table = np.array([one[:256] for one in sets], np.uint8).reshape(-1, 256)
        return cls(thresholds, np.unique(inputs[is_set]), nodes, table, offsets_of(splits), leaves)

    def predict(self, inputs: Array) -> Array:
        """`inputs` is [rows, inputs], and is read fastest if it lies in memory by column."""
        blocks = -(-len(inputs) // _BLOCK)
        bins = np.zeros((blocks, 3 * len(self.thresholds), _BLOCK), np.uint8)
        for at, own in enumerate(self.thresholds):
            if len(own) or at in self.categorical:
                padded = np.concatenate([own, np.full(256 - len(own), np.inf)])
                _bin(np.ascontiguousarray(inputs[:, at], float), padded, 3 * at, bins)
        out = np.zeros((blocks, _BLOCK))
        _walk(bins, self.nodes, self.sets, self.firsts, self.leaves, out)
        return out.ravel()[: len(inputs)]


def _category_sets(tree: dict[str, str]) -> Iterator[Array]:
    words = np.array(tree["cat_threshold"].split(), "<u4")
    for first, end in pairwise(map(int, tree["cat_boundaries"].split())):
        yield np.pad(np.unpackbits(words[first:end].view(np.uint8), bitorder="little"), (0, 256))


@compiled
def _bin(values: Array, thresholds: Array, row: int, bins: Array) -> None:
    for i in range(len(values)):
        value, below = values[i], 0
        value = 0.0 if abs(value) <= 1.0000000180025095e-35 else value  # As LightGBM reads it.
        for shift in range(7, -1, -1):
            below += (thresholds[below + (1 << shift) - 1] < value) << shift
        block, place = i // _BLOCK, i % _BLOCK
        bins[block, row, place] = below
        bins[block, row + 1, place] = below if value == value else 255
        bins[block, row + 2, place] = int(value) if -1 < value < 255 else 255


@compiled
def _walk(bins: Array, nodes: Array, sets: Array, firsts: Array, leaves: Array, out: Array) -> None:
    at = np.zeros(_BLOCK, np.uint8)
    for block in range(len(bins)):
        for tree in range(len(leaves)):
            for i in range(_BLOCK):
                at[i] = 0
            for split in range(firsts[tree], firsts[tree + 1]):
                row, limit, kind = nodes[split, 0], np.uint8(nodes[split, 1]), nodes[split, 4]
                node = np.uint8(split - firsts[tree])
                left, right = np.uint8(nodes[split, 2]), np.uint8(nodes[split, 3])
                if kind < 0:
                    for i in range(_BLOCK):
                        child = left if bins[block, row, i] <= limit else right
                        at[i] = child if at[i] == node else at[i]
                else:
                    for i in range(_BLOCK):
                        child = left if sets[kind, bins[block, row, i]] else right
                        at[i] = child if at[i] == node else at[i]
            for i in range(_BLOCK):
                out[block, i] += leaves[tree, at[i]]
