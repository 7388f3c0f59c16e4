"""Which node of each level a series belongs to."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from flockcast.core.arrays import Array
from flockcast.core.batch import Batch, hash_keys
from flockcast.core.keys import key_of
from flockcast.files.options import InputOptions


@dataclass(frozen=True)
class Hierarchy:
    names: tuple[str, ...]
    columns: Array
    """[levels, columns] true where a level keeps a column apart."""

    @classmethod
    def of(cls, options: InputOptions) -> "Hierarchy":
        kept = [[name in level for name in options.level_columns] for level in options.levels]
        return cls(options.aggregate, np.array(kept, bool))

    def nodes(self, attributes: Array) -> list[tuple[Array, list[str]]]:
        """Return, for each level, [n] the number of each series' node, and the nodes' keys."""
        rows = _parsed(attributes)
        by_level = []
        for name, kept in zip(self.names, self.columns.tolist(), strict=True):
            numbers: dict[tuple[str | None, ...], int] = {}
            labels = (
                tuple(value if keep else None for value, keep in zip(row[1:], kept, strict=True))
                for row in rows
            )
            owners = np.array(
                [numbers.setdefault(label, len(numbers)) for label in labels], np.int64
            )
            by_level.append((owners, [key_of([name, *label]) for label in numbers]))
        return by_level

    def node_ids(self, attributes: Array) -> Array:
        """Return [n, levels] the id of each row's node at each level. A node's row holds its own id too."""
        return np.column_stack(
            [hash_keys(keys, 0)[owners] for owners, keys in self.nodes(attributes)]
        )


def summed_series(batch: Batch) -> Array:
    """Return [n] how many series each row is the sum of."""
    if not any(batch.attributes[:1]):
        return np.ones(len(batch))
    return np.array([row[0] for row in _parsed(batch.attributes)], float)


def _parsed(attributes: Array) -> list[list[Any]]:
    return json.loads(f"[{','.join(attributes)}]")
