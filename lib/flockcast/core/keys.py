"""A series' ids as one key, a JSON array of text, and the hash that Spark gives to numbers."""

import json
import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from flockcast.core.arrays import Array

_ESCAPE = re.compile(r"(\\\\|\\u(?=00))((?<=u)\w{4})?")


def key_of(ids: Iterable[object]) -> str:
    """Return the key as Spark's `to_json` writes it."""
    parts = [
        None if part is None else str(part).lower() if isinstance(part, bool) else str(part)
        for part in ids
    ]
    text = json.dumps(parts, separators=(",", ":"), ensure_ascii=False)
    return (
        _ESCAPE.sub(lambda found: found[1] + (found[2] or "").upper(), text)
        if "\\u" in text
        else text
    )


def is_plain_id(kind: pa.DataType) -> bool:
    """Tell whether Python and Spark write values of this type as the same text."""
    return pa.types.is_signed_integer(kind) or kind in (pa.string(), pa.date32(), pa.bool_())


def keys_of(ids: pa.Table) -> pa.DictionaryArray:
    """Return each row's key."""
    codes = np.zeros(len(ids), np.int64)
    for column in ids.columns:
        own = np.arange(len(ids))
        if not pa.types.is_nested(column.type):
            own = pc.dictionary_encode(column.combine_chunks(), "encode").indices.to_numpy()
        codes = pd.factorize(codes * len(ids) + own)[0]
    firsts = np.zeros(codes.max(initial=-1) + 1, np.int64)
    firsts[codes] = np.arange(len(ids))
    rows = zip(*(column.to_pylist() for column in ids.take(firsts).columns), strict=True)
    return pa.DictionaryArray.from_arrays(codes, pa.array(map(key_of, rows), pa.string()))


def ids_of(keys: pa.ChunkedArray, kinds: Sequence[pa.DataType]) -> list[pa.Array]:
    """Return the id columns that `keys` stand for. Their types are plain."""
    encoded = keys.combine_chunks().dictionary_encode()
    rows = json.loads(f"[{','.join(encoded.dictionary.to_pylist())}]")
    return [
        pa.array([row[at] for row in rows], pa.string()).cast(kind).take(encoded.indices)
        for at, kind in enumerate(kinds)
    ]


def show_key(key: str) -> str:
    return repr(" / ".join("(empty)" if part is None else part for part in json.loads(key)))


SEED = np.uint32(42)


def murmur(values: Array, seeds: Array | np.uint32 = SEED) -> Array:
    """Return the uint32 hash of each 32-bit or 64-bit value. Spark chains columns through `seeds`."""
    state = seeds
    for word in np.ascontiguousarray(values).view(np.uint32).reshape(len(values), -1).T:
        word = word * np.uint32(0xCC9E2D51)
        state = ((word << 15) | (word >> 17)) * np.uint32(0x1B873593) ^ state
        state = ((state << 13) | (state >> 19)) * np.uint32(5) + np.uint32(0xE6546B64)
    state = state ^ np.uint32(values.itemsize)
    state = (state ^ (state >> 16)) * np.uint32(0x85EBCA6B)
    state = (state ^ (state >> 13)) * np.uint32(0xC2B2AE35)
    return np.asarray(state ^ (state >> 16))
