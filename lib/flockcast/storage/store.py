"""The output: Delta tables in a folder or a catalog schema, each partitioned by run."""

import random
import re
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from datetime import datetime

import pyarrow as pa

from flockcast.core.frame import Frame
from flockcast.core.parameters import check_format
from flockcast.engines.interface import Engine
from flockcast.errors import InputError
from flockcast.storage.location import Location

FORMAT_PROPERTY = "flockcast.formatVersion"
CURRENT = "current"
"""The table whose one row names the current run."""


Commit = Callable[[], object]


class Store(ABC):
    """Frames go in without `run_id` and come out with it."""

    engine: Engine

    @abstractmethod
    def place(self, table: str) -> str:
        """Where a table is, for users."""

    @abstractmethod
    def describe(self, table: str) -> tuple[pa.Schema, dict[str, str]] | None:
        """Return a table's schema and properties, or None if it does not exist."""

    @abstractmethod
    def folder_of(self, table: str) -> Location | None:
        """Return the table's folder, unless a catalog manages it."""

    @abstractmethod
    def version(self, table: str) -> int: ...

    @abstractmethod
    def read(
        self, table: str, run_ids: Sequence[str] | None = None, version: int | None = None
    ) -> Frame: ...

    @abstractmethod
    def stage(self, table: str, run_id: str, rows: Frame | pa.Table, alone: bool = False) -> Commit:
        """Write what can be written unseen, and return the commit that makes `rows` the run's.

        New columns are added to the table. If the run is to be `alone`, the commit removes all others.
        """

    def show_current(self, tables: Sequence[str]) -> None:  # noqa: B027
        """Where there is a catalog, keep a view of the current run's rows of each table."""

    def warning(self) -> str | None:
        """Say what the user should know before writing here."""
        return None

    def all_runs(self) -> pa.Table:
        return self.read_small("runs")

    @abstractmethod
    def delete(self, table: str, run_id: str) -> None: ...

    @abstractmethod
    def vacuum(self, table: str, before: datetime) -> None:
        """Delete our files of rows that were removed longer ago than Delta's retention.

        Runs that started at `before` or later may still be writing.
        """

    def read_small(self, table: str, run_ids: Sequence[str] | None = None) -> pa.Table:
        return self.read(table, run_ids).collect()

    def replace(self, table: str, run_id: str, rows: Frame | pa.Table) -> None:
        retry_conflicts(self.stage(table, run_id, rows))

    def schema(self, table: str) -> pa.Schema | None:
        """Return the schema of our table of that name, or None. A newer format is refused."""
        found = self.describe(table)
        if found is None or FORMAT_PROPERTY not in found[1]:
            return None
        fix = "Upgrade flockcast, or choose another --output."
        check_format(self.place(table), found[1][FORMAT_PROPERTY], fix)
        return found[0]

    def check_free(self, table: str) -> None:
        """Refuse a place that holds anything but our table."""
        if self.schema(table):
            return
        folder = self.folder_of(table)
        names = [one.name for one in folder.children()] if folder else []
        # Listed first: another run may be creating the table, and its files come after its log.
        found = self.describe(table)
        if found and FORMAT_PROPERTY not in found[1]:
            raise InputError(
                f"{self.place(table)} is not a table of flockcast. Choose another --output."
            )
        others = [name for name in names if name not in ("_delta_log", ".DS_Store")]
        if not found and folder and (others or folder.info.is_file):
            what = f"holds {others[0]!r}" if others else "is a file"
            raise InputError(
                f"{folder} {what}, and the table {table!r} would be made there. Choose another "
                "--output, such as a new folder."
            )


_ATTEMPTS = 12
_CONFLICT = re.compile(
    r"CommitFailed|Concurrent\w+Exception|(Metadata|Protocol)ChangedException|already.?exists"
    r"|DELTA_(CONCURRENT|METADATA_CHANGED|PROTOCOL_CHANGED)",
    re.IGNORECASE,
)


def retry_conflicts(commit: Callable[[], object]) -> None:
    for attempt in range(1, _ATTEMPTS + 1):
        try:
            commit()
            return
        except Exception as error:
            if attempt == _ATTEMPTS or not _CONFLICT.search(f"{type(error).__name__} {error}"):
                raise
            time.sleep(random.uniform(0, 0.3 * attempt))
