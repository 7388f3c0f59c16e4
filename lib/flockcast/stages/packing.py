"""Bring each series' rows together, once, and check the result."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.core.batch_table import SCHEMA, to_table
from flockcast.core.frame import Frame
from flockcast.core.panel import PanelSize
from flockcast.errors import InputError
from flockcast.preparation.packing import Packer, PackingError
from flockcast.preparation.plausibility import (
    MOST_TWINS,
    plain_keys,
    refuse_mostly_gaps,
    twin_notes,
)
from flockcast.preparation.profile import InputProfile
from flockcast.stages.panel import StoredPanel
from flockcast.storage.workspace import Workspace

_CHECKS = pa.schema(
    {"refusal": pa.string(), "plain_key": pa.int64(), "thin_key": pa.string(), "rows": pa.int64()}
)
_PACKED = pa.schema([*SCHEMA, *_CHECKS])


def pack(
    by_series: Callable[[], Frame], profile: InputProfile, packer: Packer, workspace: Workspace
) -> StoredPanel:
    packed = workspace.table("packed", lambda: by_series().map(partial(_pack, packer), _PACKED))
    (found,) = (
        packed.aggregate(
            [],
            series=("count", "key"),
            values=("sum", "length"),
            rows=("sum", "rows"),
            shortest=("min", "length"),
            refusal=("min", "refusal"),
            filled=("nulls", "thin_key"),
            thin=("min", "thin_key"),
        )
        .collect()
        .to_pylist()
    )
    if found["refusal"]:
        raise InputError(found["refusal"])
    if found["rows"] != profile.rows:
        raise InputError(
            f"The input had {profile.rows:,} rows, and a moment later {found['rows'] or 0:,}. Run "
            "again when nothing writes to it, or pass a Delta table, whose version is pinned."
        )
    if 2 * found["filled"] < found["series"]:
        refuse_mostly_gaps(packer, profile.stamps, found["series"], found["thin"])
    size = PanelSize(found["series"], found["values"])
    workspace.engine.expect(size.values / size.series)
    return StoredPanel(
        packed.select(*SCHEMA.names),
        size,
        workspace,
        notes=_twin_notes(packed),
        has_new=found["shortest"] == 0,
    )


def _pack(packer: Packer, rows: pa.Table) -> Iterator[pa.Table]:
    structs = pc.list_flatten(rows["rows"])
    ahead = pc.sum(pc.struct_field(structs, "future")).as_py() if packer.has_future else 0
    count = len(structs) - ahead
    try:
        for batch in packer.pack(rows):
            # At least every other period of these is missing.
            thin = (batch.lengths >= 5) & (
                2 * batch.reduce(np.add, ~batch.observed) >= batch.lengths - 1
            )
            checks = [
                pa.nulls(len(batch), pa.string()),
                plain_keys(batch.keys),
                pa.array(batch.keys, pa.string(), mask=~thin),
                count * (np.arange(len(batch)) == 0),
            ]
            count = 0
            yield pa.table([*to_table(batch).columns, *checks], schema=_PACKED)
    except PackingError as refusal:
        yield pa.Table.from_pylist([{"refusal": str(refusal)}], _PACKED)


def _twin_notes(packed: Frame) -> dict[str, str]:
    alike = packed.aggregate(["plain_key"], twins=("list", "key"), count=("count", "key"))
    twins = alike.between("count", 2).select("twins")
    first = twins.pipe(
        lambda pieces: (piece[:MOST_TWINS] for piece in islice(pieces, 1)), twins.schema
    )
    return twin_notes(first.collect()["twins"].to_pylist())
