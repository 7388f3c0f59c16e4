"""Resolve `--output` to the store and the workspace that suit the engine."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from os import PathLike
from typing import Any, cast

from flockcast.engines.interface import Engine
from flockcast.engines.local.engine import LocalEngine
from flockcast.errors import InputError, RunError, first_line
from flockcast.storage.file_store import FileStore
from flockcast.storage.location import Location, no_catalog, schema_name
from flockcast.storage.store import TABLES, Store
from flockcast.storage.workspace import FolderWorkspace, Workspace


@dataclass(frozen=True)
class Output:
    store: Store
    home: Location | str
    """A folder, or the name of a schema in the catalog."""

    @classmethod
    def of(cls, engine: Engine, output: str | PathLike[str]) -> "Output":
        if not output:
            raise InputError("--output is empty. Name a folder, a URI or catalog.schema.")
        if isinstance(engine, LocalEngine):
            if schema_name(output):
                raise no_catalog(output)
            return cls(FileStore(engine, Location.of(output)), Location.of(output))
        from flockcast.engines.spark.engine import SparkEngine
        from flockcast.engines.spark.outputs import open_on_spark

        return cls(*open_on_spark(cast(SparkEngine, engine), output))

    @contextmanager
    def opening(self) -> Iterator[None]:
        """Explain a failure of the first reads and writes."""
        try:
            yield
        except (InputError, RunError):
            raise
        except Exception as error:
            if not isinstance(error, OSError) and not type(error).__module__.startswith("pyspark"):
                raise
            raise InputError(
                f"The output {self.home} cannot be written: {first_line(error)}. Choose another "
                "--output, or free space and grant access there."
            ) from None

    def check_apart(self, inputs: Sequence[Location | str]) -> None:
        """Refuse to write over an input, or under one, where the next run would read our files."""
        for name in inputs:
            if isinstance(self.home, Location) and isinstance(name, Location):
                clashes = any((self.home / folder).within(name) for folder in (*TABLES, "_work"))
            else:
                clashes = name in [f"{self.home}.`{table}`" for table in TABLES]
            if clashes:
                raise InputError(
                    f"The output {self.store.place('').rstrip('/.')} would be written into the "
                    f"input {name}. Choose an --output outside it."
                )

    def workspace(self, run: str = "") -> Workspace:
        """`run` is the short hash of a run's id."""
        if isinstance(self.home, Location):
            return FolderWorkspace(self.store.engine, run, self.home)
        from flockcast.engines.spark.catalog_workspace import CatalogWorkspace

        return CatalogWorkspace(cast(Any, self.store.engine), run, self.home)
