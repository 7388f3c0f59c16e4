"""Sort a stream of rows in bounded memory."""

from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.core.arrays import Array
from flockcast.core.frame import pack_piece

PART_BYTES = 128_000_000
_SAMPLES = 64


@contextmanager
def sorted_on_disk(
    pieces: Iterable[pa.Table], keys: list[str]
) -> Iterator[tuple[int, Iterator[pa.Table]]]:
    """Yield the number of rows, and the rows in order.

    Each piece is sorted into a file. The files are then cut at common keys, from a sample.
    """
    with TemporaryDirectory(prefix="flockcast-") as folder, ExitStack() as files:
        runs = []
        for at, piece in enumerate(_gathered(pieces)):
            keys = [key for key in keys if not pa.types.is_nested(piece.schema.field(key).type)]
            path = Path(folder, str(at))
            path.write_bytes(pack_piece(_sorted(piece, keys)))
            runs.append(
                pa.ipc.open_stream(files.enter_context(pa.memory_map(str(path)))).read_all()
            )
        yield sum(map(len, runs)), _merged(runs, keys) if keys and len(runs) > 1 else iter(runs)


def _gathered(pieces: Iterable[pa.Table]) -> Iterator[pa.Table]:
    held, size = [], 0
    for piece in pieces:
        held.append(piece)
        size += piece.nbytes
        if size >= PART_BYTES:
            yield pa.concat_tables(held)
            held, size = [], 0
    if held:
        yield pa.concat_tables(held)


def _sorted(rows: pa.Table, keys: list[str]) -> pa.Table:
    return rows.take(_order(rows.select(keys))) if keys else rows


def _order(keys: pa.Table) -> Array:
    """The sort is stable. Names are replaced, as Arrow reads a leading dot as a path."""
    names = [f"c{at}" for at in range(keys.num_columns)]
    return pc.sort_indices(
        keys.rename_columns(names), [(name, "ascending") for name in names]
    ).to_numpy()


def _merged(runs: list[pa.Table], keys: list[str]) -> Iterator[pa.Table]:
    samples = [
        run.select(keys).take(np.linspace(0, len(run) - 1, _SAMPLES, dtype=int)) for run in runs
    ]
    limits = _sorted(pa.concat_tables(samples), keys).take(np.arange(1, len(runs)) * _SAMPLES)
    cuts = []
    for run in runs:
        places = np.flatnonzero(_order(pa.concat_tables([limits, run.select(keys)])) < len(limits))
        cuts.append([0, *(places - np.arange(len(limits))), len(run)])
    for part in range(len(runs)):
        slices = [run[cut[part] : cut[part + 1]] for run, cut in zip(runs, cuts, strict=True)]
        yield _sorted(pa.concat_tables(slices), keys)
