"""Settle the format of each text column from all its values, and then read it. Both happen in parallel."""

import pickle
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import pyarrow as pa

from flockcast.core.frame import Frame
from flockcast.files.formats.evidence import Evidence, merged
from flockcast.files.formats.inference import infer_formats
from flockcast.files.options import InputOptions
from flockcast.files.to_long import parsed, refuse_empty, text_columns, text_evidence

PICKLES = pa.schema({"pickle": pa.binary()})
"""What a task tells the driver."""
Seen = dict[str, list[Evidence]]


def pickled(value: object) -> pa.Table:
    return pa.table([[pickle.dumps(value)]], schema=PICKLES)


def unpickled(frame: Frame) -> list[Any]:
    return [pickle.loads(one) for one in frame.collect()["pickle"].to_pylist()]


def all_seen(parts: Iterable[Seen]) -> Seen:
    found: Seen = {}
    for part in parts:
        found |= {name: merged([*found.get(name, ()), *seen]) for name, seen in part.items()}
    return found


def look_at_text(long: Frame, options: InputOptions) -> Seen:
    names = text_columns(long.schema, options)
    if not names:
        return {}
    texts, plain = long.select(*names), [f"c{at}" for at in range(len(names))]
    # Categories repeat a few combinations, which are cheaper to count than to look at.
    is_counted = {options.time_col, options.hour_col, options.target_col}.isdisjoint(names)
    if is_counted:
        texts = texts.rename(*plain).aggregate(plain, rows=("count", plain[0]))

    def look(piece: pa.Table) -> Seen:
        counts = piece["rows"].combine_chunks() if is_counted else None
        return text_evidence(piece.select(range(len(names))).rename_columns(names), options, counts)

    def digest(pieces: Iterator[pa.Table]) -> Iterator[pa.Table]:
        yield pickled(all_seen(map(look, filter(len, pieces))))

    seen = all_seen(unpickled(texts.pipe(digest, PICKLES)))
    refuse_empty(len(seen))
    return seen


def with_parsed_text(
    long: Frame, seen: Seen, options: InputOptions, delimiter: str | None = None
) -> tuple[Frame, list[str | None]]:
    """Also return remarks."""
    formats = infer_formats(seen, options, delimiter)
    if not formats:
        return long, []
    parse = partial(parsed, formats, options)
    schema = parse(long.schema.empty_table()).schema
    return long.map(parse, schema), [one.remark for one in formats.values()]
