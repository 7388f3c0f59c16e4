"""Working data. Stages hand over through it, so a run that is started again can skip them.

It lies inside the output, under the run's id and a fingerprint of its input and settings.
"""

import json
import re
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from hashlib import blake2b
from pathlib import Path
from uuid import uuid4

import pyarrow as pa

from flockcast.core.frame import Frame
from flockcast.engines.interface import Engine
from flockcast.errors import RunError
from flockcast.storage.location import Location

LAYOUT = 6
"""Part of the fingerprint: working data of another layout is made again."""
HASH = "[0-9a-f]{16}"


def short_hash(text: str) -> str:
    return blake2b(text.encode(), digest_size=8).hexdigest()


@dataclass
class Workspace(ABC):
    engine: Engine
    run: str
    fingerprint: str = field(default="", init=False)
    """A short hash of the input and the settings. It is set once the input has been read."""
    reused: list[str] = field(default_factory=list, init=False)
    attempt: str = field(default_factory=lambda: uuid4().hex, init=False)

    @abstractmethod
    def table(self, name: str, make: Callable[[], Frame]) -> Frame:
        """Return the stored stage, making it first unless it was finished before."""

    @abstractmethod
    def blob(self, name: str, make: Callable[[], bytes]) -> bytes:
        """The same for a small result of the driver's."""

    @abstractmethod
    def claim(self) -> None:
        """Take the run id over. Of several processes with one id, the last to start goes on."""

    @abstractmethod
    def owner(self) -> str | None:
        """Return the attempt that holds the run id."""

    @abstractmethod
    def clear(self) -> None:
        """Remove all working data of this run id, whatever its fingerprint."""

    @abstractmethod
    def activity(self) -> dict[str, tuple[datetime, datetime]]:
        """Return the first and the last write of every run that has working data in the output."""

    def check_owner(self) -> None:
        if self.owner() != self.attempt:
            raise RunError(
                "Another process has started a run with the same --run-id, and takes this one's "
                "place. Give runs that overlap different ids."
            )


@dataclass
class FolderWorkspace(Workspace):
    output: Location

    @property
    def _root(self) -> Location:
        return self.output / "_work" / self.run

    def table(self, name: str, make: Callable[[], Frame]) -> Frame:
        stages = self._root / self.fingerprint

        def write() -> bytes:
            # Each attempt has its own folder, so that two of them never mix their files.
            frame, folder = make(), stages / f"{name}-{self.attempt}"
            files = [
                f"{folder.name}/{one.name}" for one in self.engine.write_parquet(frame, folder)
            ]
            return frame.schema.with_metadata({"files": json.dumps(files)}).serialize().to_pybytes()

        schema = pa.ipc.read_schema(pa.py_buffer(self.blob(f"{name}.done", write)))
        files = [stages / one for one in json.loads(schema.metadata[b"files"])]
        return self.engine.read_parquet(files, schema.remove_metadata())

    def claim(self) -> None:
        (self._root / "owner").write(self.attempt.encode())

    def owner(self) -> str | None:
        file = self._root / "owner"
        return file.read().decode() if file.exists() else None

    def activity(self) -> dict[str, tuple[datetime, datetime]]:
        found = {}
        for root in (self.output / "_work").children():
            if re.fullmatch(HASH, root.name) and root.is_folder():
                writes = [info.mtime for info in root.all_files().values()] or [
                    root.info.mtime or datetime.fromtimestamp(0, UTC)
                ]
                found[root.name] = min(writes), max(writes)
        return found

    def blob(self, name: str, make: Callable[[], bytes]) -> bytes:
        file = self._root / self.fingerprint / name
        if file.exists():
            self.reused.append(name.removesuffix(".done"))
        else:
            file.write(make())
        return file.read()

    def clear(self) -> None:
        (self._root / "owner").remove()
        self._root.remove()
        if not self.output.prefix:
            with suppress(OSError):  # Another run is at work.
                Path((self.output / "_work").path).rmdir()
