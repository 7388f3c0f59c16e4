"""A bounded digest of a text column, from which its format is inferred for the whole column.

Each part of a column yields one example of every kind of text in it. Digests of parts merge by
kind, so the same code serves a file on the driver and a folder on Spark.
"""

from collections.abc import Iterable
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

_EMPTY = ["", "na", "n/a", "nan", "null", "none", "#n/a", "#nv", "nat", "<na>", "\\n"]

# What keeps a spreadsheet from converting a value: '-5 or ="2024-01-31".
_GUARD = r"""^(?:'\s*(.*)|="(.*)")$"""


class Evidence(NamedTuple):
    kind: str
    example: str
    rows: int


def trimmed(texts: pa.Array) -> pa.Array:
    """Return the texts without outer spaces and guards, and with the usual words for nothing as null."""
    texts = pc.utf8_trim_whitespace(texts.cast(pa.string()))
    if pc.any(pc.or_(pc.starts_with(texts, "'"), pc.starts_with(texts, "="))).as_py():
        texts = pc.replace_substring_regex(texts, _GUARD, r"\1\2")
    return pc.if_else(pc.is_in(pc.utf8_lower(texts), pa.array(_EMPTY)), None, texts)


def evidence_of(kinds: pa.Array, examples: pa.Array, rows: pa.Array) -> list[Evidence]:
    table = pa.table({"kind": kinds.cast(pa.string()), "example": examples, "rows": rows})
    found = table.drop_null().group_by("kind").aggregate([("example", "min"), ("rows", "sum")])
    return sorted(Evidence(r["kind"], r["example_min"], r["rows_sum"]) for r in found.to_pylist())


def merged(evidence: Iterable[Evidence]) -> list[Evidence]:
    by_kind: dict[str, Evidence] = {}
    for kind, example, rows in evidence:
        before = by_kind.get(kind, Evidence(kind, example, 0))
        by_kind[kind] = Evidence(kind, min(example, before.example), rows + before.rows)
    return sorted(by_kind.values())


def quoted(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")
