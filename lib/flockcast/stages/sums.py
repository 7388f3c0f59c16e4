"""Add up what series contribute to their groups, so that no task hears from every series."""

import zlib
from collections.abc import Iterator
from math import ceil

import pandas as pd
import pyarrow as pa

from flockcast.core.batch import HASH_RANGE
from flockcast.core.batch_table import sparse_bytes
from flockcast.core.frame import Change, Frame, gathered
from flockcast.ensemble.totals.nodes import PARTS, added_up

_HELD_BYTES = 32_000_000
_CELLS_PER_GROUP = 8_000_000
# With more tasks than this, a large group's sum is taken in two steps, of which the first has so many parts.
_ONE_STEP, _PARTS_OF_A_STEP = 512, 32


def summed_by_id(
    parts: Frame, count: int, width: int, finish: Change, schema: pa.Schema, cores: int
) -> Frame:
    """Call `finish` on all the `PARTS` of some ids at a time. There are up to `count` parts of some `width` sums."""
    groups = max(ceil(count * width / _CELLS_PER_GROUP), min(2 * cores, ceil(count / 1000)))
    parts = parts.pipe(_within_task, PARTS)
    if groups > _ONE_STEP:
        salted = parts.map(_salted, PARTS.append(pa.field("salt", pa.int64())))
        parts = salted.by_group(
            "salt", groups, lambda rows: _summed(rows.select(PARTS.names)), PARTS
        )
    return parts.by_group("id", groups, finish, schema)


def _within_task(pieces: Iterator[pa.Table]) -> Iterator[pa.Table]:
    """Keep back the ids that come again and again. The others would gain nothing by waiting."""
    held = PARTS.empty_table()
    for piece in gathered(pieces, _HELD_BYTES):
        rows = pa.concat_tables([held, piece])
        repeated = pd.Index(rows["id"].to_numpy()).duplicated(keep=False)
        yield rows.filter(~repeated)
        held = _summed(rows.filter(repeated))
        if held.nbytes > _HELD_BYTES:
            yield held
            held = PARTS.empty_table()
    yield held


def _summed(rows: pa.Table) -> pa.Table:
    if not len(rows):
        return rows
    rows, sums = added_up(rows)
    return rows.append_column("sums", sparse_bytes(sums))


def _salted(rows: pa.Table) -> pa.Table:
    part = zlib.crc32(rows["sums"][0].as_buffer()) % _PARTS_OF_A_STEP
    return rows.append_column(
        "salt", [(rows["id"].to_numpy() + part * (HASH_RANGE // _PARTS_OF_A_STEP)) % HASH_RANGE]
    )
