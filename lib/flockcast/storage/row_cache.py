"""`runs` has a file per run, and every command reads it all. A copy of the older rows spares opening those files.

A data file never changes, so its rows are cached under its name, and the table's log says which names count.
The cache may be deleted at any time. Delta ignores it, since its name begins with an underscore.
"""

from contextlib import suppress

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from flockcast.core.frame import joined_pieces
from flockcast.storage.location import Location
from flockcast.storage.parquet_files import read_pieces

_NAME = "_flockcast_cache"
_FILE = "flockcast file"
_MOST_UNCACHED = 8


def read_through_cache(
    folder: Location, files: list[Location], schema: pa.Schema, values: pa.Table
) -> pa.Table:
    """`values` has a row per file, with the columns that are not in it."""
    names, labelled = (
        ["/".join(file.path.split("/")[-2:]) for file in files],
        schema.append(pa.field(_FILE, pa.string())),
    )
    cached = labelled.empty_table()
    with suppress(OSError, ValueError):  # There is none yet, or it has other columns.
        cached = pq.ParquetFile(pa.BufferReader((folder / _NAME).read())).read().cast(labelled)
    cached = cached.filter(pc.is_in(cached[_FILE], pa.array(names, pa.string())))
    known = set(cached[_FILE].to_pylist())
    fresh = [
        piece.append_column(_FILE, pa.repeat(name, len(piece)))
        for at, name in enumerate(names)
        if name not in known
        for piece in read_pieces(files[at], schema, values[at : at + 1])
    ]
    rows = joined_pieces([cached, *fresh], labelled)
    if len(fresh) > _MOST_UNCACHED:
        with (
            suppress(OSError),
            (folder / _NAME).writing() as stream,
        ):  # A reader may have no right to write.
            pq.write_table(rows, stream)
    return rows.drop_columns(_FILE)
