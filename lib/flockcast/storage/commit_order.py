"""The order of a Delta table's files: by the commit that added them, and then by name."""

import json
from urllib.parse import unquote

import pyarrow as pa

from flockcast.files.row_order import PLACES, UNORDERED
from flockcast.storage.delta_log import commit_file, open_table
from flockcast.storage.location import Location

# These copy rows into new files, in no particular order.
_REWRITES = ("OPTIMIZE", "MERGE", "UPDATE", "DELETE", "REORG", "RESTORE")


def first_rows(folder: Location, version: int) -> list[int]:
    """Return the order of the first row of each of `delta_files`.

    Files whose commit has expired from the log come first, by the time at which they were written.
    """
    actions = pa.table(open_table(folder, version).get_add_actions(flatten=True))
    if not len(actions):
        return []
    paths = list(map(unquote, actions["path"].to_pylist()))
    commits = _commits(folder, version, set(paths))
    keys = [
        (commits[path][0], 0, path) if path in commits else (-1, written, path)
        for path, written in zip(
            paths, actions["modification_time"].cast(pa.int64()).to_pylist(), strict=True
        )
    ]
    ranks = {key: rank for rank, key in enumerate(sorted(keys))}
    return [ranks[key] * PLACES + UNORDERED * commits.get(key[2], (0, False))[1] for key in keys]


def _commits(folder: Location, version: int, paths: set[str]) -> dict[str, tuple[int, bool]]:
    """Return by path the commit that added it, and whether that rewrote other files."""
    found: dict[str, tuple[int, bool]] = {}
    for number in range(version, -1, -1):
        log = commit_file(folder, number)
        if len(found) == len(paths) or not log.exists():
            break
        actions = [json.loads(line) for line in log.read().splitlines() if line.strip()]
        rewrites = any("remove" in one for one in actions) and any(
            one.get("commitInfo", {}).get("operation") in _REWRITES for one in actions
        )
        for path in (unquote(one["add"]["path"]) for one in actions if "add" in one):
            if path in paths:
                found.setdefault(path, (number, rewrites))
    return found
