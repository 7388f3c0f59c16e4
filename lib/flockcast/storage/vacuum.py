"""Delete the data files that a table no longer needs, and nothing that flockcast did not write.

Delta's own VACUUM deletes every file that the log does not list, a user's too. Its light form
forgets a file once the tombstone has expired. So here a file must be both dead and ours.
"""

import json
import re
from collections.abc import Callable
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from urllib.parse import unquote

from flockcast.storage.location import Location

RETENTION = timedelta(days=7)
_COMMITTED_BY_US = re.compile(r"files-[0-9a-f]{32}/part[^/]*\.parquet")
# In a run's partition, or under column mapping's random prefix.
_WRITTEN_BY_DELTA = re.compile(r"(run_id=[^/]*|\w\w)/part-\d+-[0-9a-f-]{36}[^/]*\.parquet")


def file_id(path: str) -> str:
    """Return the part of a path that holds its UUID, which no encoding of paths changes."""
    ours = _COMMITTED_BY_US.search(path)
    return ours[0] if ours else path.rpartition("/")[2]


def retention(properties: dict[str, str]) -> timedelta:
    """Read an interval such as `INTERVAL 1 week 2 DAYS`. Under one that cannot be read, nothing expires."""
    stated = properties.get("delta.deletedFileRetentionDuration", "").lower()
    part = r"'?(\d+(?:\.\d+)?)'? *(week|day|hour|minute|(?:milli|micro)?second)s?\b"
    if re.sub(rf"{part}|interval|\s", "", stated):
        return timedelta(days=36_500)
    parts = [timedelta(**{f"{unit}s": float(count)}) for count, unit in re.findall(part, stated)]
    return sum(parts, timedelta()) if parts else RETENTION


@dataclass(frozen=True)
class TableFiles:
    folder: Location
    created: datetime
    logged: dict[str, datetime]
    """When each file was last added or removed, as far as the log reaches back."""

    @classmethod
    def of(cls, folder: Location, created: datetime) -> "TableFiles":
        logged = {}
        for commit in (folder / "_delta_log").children():
            if re.fullmatch(r"\d+\.json", commit.name):
                for entry in map(json.loads, commit.read().splitlines()):
                    if action := entry.get("remove") or entry.get("add"):
                        moment = action.get("deletionTimestamp") or action.get("modificationTime")
                        logged[file_id(unquote(action["path"]))] = (
                            datetime.fromtimestamp(moment / 1000, UTC)
                            if moment
                            else commit.info.mtime
                        )
        return cls(folder, created, logged)

    def delete(self, is_dead: Callable[[str, datetime], bool], before: datetime) -> int:
        """Delete our files that `is_dead(id, last use)` marks, and return their number.

        A file that no commit names, and that is newer than `before`, may be about to be committed.
        """
        deleted = []
        for file, info in self.folder.data_files().items():
            relative, name = file.path[len(self.folder.path) + 1 :], file_id(file.path)
            since_ours = name in self.logged or info.mtime >= self.created
            ours = _COMMITTED_BY_US.fullmatch(relative) or (
                since_ours and _WRITTEN_BY_DELTA.fullmatch(relative)
            )
            settled = name in self.logged or info.mtime < before
            if ours and settled and is_dead(name, self.logged.get(name, info.mtime)):
                file.remove()
                (file.parent / f".{file.name}.crc").remove()
                deleted.append(file)
        for folder in {file.parent for file in deleted}:
            if {one.name for one in folder.children()} <= {"_SUCCESS", "._SUCCESS.crc"}:
                folder.remove()
        return len(deleted)
