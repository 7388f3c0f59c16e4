"""A series' ids travel as one JSON array of text, and are restored on the way out."""

import json
from collections.abc import Iterable


def key_of(ids: Iterable[object]) -> str:
    """Return the key as Spark's `to_json` writes it."""
    parts = [None if part is None else str(part) for part in ids]
    return json.dumps(parts, separators=(",", ":"), ensure_ascii=False)


def show_key(key: str) -> str:
    return repr(" / ".join("(empty)" if part is None else part for part in json.loads(key)))
