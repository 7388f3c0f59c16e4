"""LightGBM on one thread, reproducibly; a faster way to apply its models; and a linear start for them."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from flockcast.core.arrays import Array, offsets_of, ranges
from flockcast.core.compiled import compiled
from flockcast.core.metrics import Loss
from flockcast.core.parameters import Parameters


def fit_trees(
    options: dict[str, Any],
    rounds: int,
    data: dict[str, Any],
    held_out: dict[str, Any] | None = None,
) -> Array:
    """Train on the `lightgbm.Dataset` arguments in `data`; return the model as UTF-8 bytes."""
    import lightgbm

    fixed = {"num_threads": 1, "deterministic": True, "force_col_wise": True, "verbosity": -1}
    options = options | fixed | {"feature_pre_filter": False}
    training = lightgbm.Dataset(**data, params=options)
    checks = [training.create_valid(**held_out, params=options)] if held_out else None
    booster = lightgbm.train(options, training, rounds, valid_sets=checks)
    return np.frombuffer(booster.model_to_string().encode(), np.uint8)


def tree_count(model: Array) -> int:
    return model.tobytes().count(b"\nTree=")


def predict_trees(model: Array, inputs: Array) -> Array:
    text = model.tobytes()
    forest = _forest(text)
    return forest.predict(inputs) if forest else _booster(text).predict(inputs, num_threads=1)


@dataclass(frozen=True)
class Forest:
    """Each input has three rows of bins: with NaN lowest, with NaN highest, and as a category.

    Apply a LightGBM model with the library's own values, many times faster. Inputs are binned once, at the
    model's thresholds. Each tree then keeps a byte per row, the node that the row is at, and visits its nodes
    in order. Without a branch, the compiler vectorises that.
    """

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
        inputs = inputs if inputs.dtype == np.float32 else inputs.astype(float)
        blocks = -(-len(inputs) // _BLOCK)
        bins = np.zeros((blocks, 3 * len(self.thresholds), _BLOCK), np.uint8)
        for at, own in enumerate(self.thresholds):
            if len(own) or at in self.categorical:
                # Rounded down, a threshold divides the values of the inputs' type as it did.
                limits = own.clip(max=np.finfo(inputs.dtype).max).astype(inputs.dtype)
                limits = np.where(limits > own, np.nextafter(limits, -np.inf), limits)
                _bin(
                    np.ascontiguousarray(inputs[:, at]),
                    limits,
                    3 * at,
                    at in self.categorical,
                    bins,
                )
        out = np.zeros((blocks, _BLOCK))
        _walk(bins, self.nodes, self.sets, self.firsts, self.leaves, out)
        return out.ravel()[: len(inputs)]


@lru_cache(maxsize=32)
def _forest(text: bytes) -> Forest | None:
    return Forest.parse(text.decode())


def gains(model: Array) -> Array:
    """Return each input's share of the gain of all splits."""
    found = _booster(model.tobytes()).feature_importance("gain")
    return found / (found.sum() or 1.0)


@lru_cache(maxsize=32)
def _booster(text: bytes) -> Any:
    import lightgbm

    return lightgbm.Booster(model_str=text.decode())


_BLOCK = 1024
_MOST_LEAVES = 128  # A byte numbers a tree's splits and leaves.
_MOST_THRESHOLDS = 254
_CATEGORICAL, _DEFAULT_LEFT = 1, 2  # Bits of LightGBM's `decision_type`.
_ZERO_IS_MISSING, _NAN_IS_MISSING = 1, 2


def _category_sets(tree: dict[str, str]) -> Iterator[Array]:
    words = np.array(tree["cat_threshold"].split(), "<u4")
    for first, end in pairwise(map(int, tree["cat_boundaries"].split())):
        yield np.pad(np.unpackbits(words[first:end].view(np.uint8), bitorder="little"), (0, 256))


@compiled
def _bin(values: Array, thresholds: Array, row: int, is_category: bool, bins: Array) -> None:
    """A column has few thresholds, so comparing a block with each in turn beats searching them."""
    block, below = np.zeros(_BLOCK, values.dtype), np.zeros(_BLOCK, np.int32)
    for number in range(len(bins)):
        given, lowest, highest = (
            values[number * _BLOCK : (number + 1) * _BLOCK],
            bins[number, row],
            bins[number, row + 1],
        )
        for i in range(len(given)):
            block[i], below[i] = (
                0 if abs(given[i]) <= 1.0000000180025095e-35 else given[i],
                0,
            )  # As LightGBM reads it.
        for threshold in thresholds:
            for i in range(_BLOCK):
                below[i] += threshold < block[i]
        for i in range(_BLOCK):
            lowest[i], highest[i] = below[i], below[i] if block[i] == block[i] else 255
        for i in range(_BLOCK * is_category):
            bins[number, row + 2, i] = int(block[i]) if -1 < block[i] < 255 else 255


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


_ROWS = 30_000  # Enough for a few hundred slopes.
_RIDGE = 0.002  # As a share of each input's variance.
_ROBUST_PASSES = 3
_HUBER_WIDTH = 0.5  # In mean absolute steps of the window.


def fit_linear_start(
    inputs: Array, steps: Array, targets: Array, weights: Array, used: Array, loss: Loss
) -> Parameters:
    """`inputs` is [rows, inputs] in random order, and `used` marks the columns to read.

    A ridge regression that trees start from. They would need many rounds to draw its straight lines. Each input
    has one slope for all steps, and one that fades with the step.
    """
    steps, targets, weights = steps[:_ROWS], targets[:_ROWS], weights[:_ROWS]
    design = np.nan_to_num(inputs[:_ROWS].astype(float)) * used
    low, high, mean = design.min(axis=0), design.max(axis=0), design.mean(axis=0)
    spread = np.where(high > low, design.std(axis=0), np.inf)
    design = np.column_stack([(design - mean) / spread, np.ones(len(design))])
    design = np.hstack([design, design * _nearness(steps)[:, None]])
    counted, width = weights, design.shape[1]
    for _ in range(_ROBUST_PASSES if loss == "absolute" else 1):
        scaled = design * np.sqrt(counted)[:, None]
        normal = (
            scaled.T @ scaled + np.eye(width) * (_RIDGE + width / len(design) / 10) * counted.sum()
        )
        slopes = np.linalg.solve(normal, scaled.T @ (targets * np.sqrt(counted)))
        counted = weights / np.maximum(np.abs(targets - design @ slopes), _HUBER_WIDTH)
    slopes = slopes.reshape(2, -1)
    own = slopes[:, :-1] / spread
    return {"slopes": own, "intercepts": slopes[:, -1] - own @ mean, "reach": np.array([low, high])}


def apply_linear_start(parameters: Parameters, inputs: Array, steps: Array) -> Array:
    """No input acts beyond its range in training. Summing by column rounds each row alike."""
    sums = np.repeat(parameters["intercepts"][:, None], len(inputs), axis=1)
    for at in np.flatnonzero(parameters["slopes"].any(axis=0)):
        column = inputs[:, at]
        column = np.clip(np.where(np.isnan(column), 0, column), *parameters["reach"][:, at])
        sums += parameters["slopes"][:, at, None] * column
    return sums[0] + sums[1] * _nearness(steps)


def _nearness(steps: Array) -> Array:
    return 1 / np.sqrt(steps + 1.0)
