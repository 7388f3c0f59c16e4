"""Resolve `--output` to the store and the workspace that suit the session."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from uuid import uuid4

from pyspark.errors import AnalysisException
from pyspark.sql import SparkSession

from flockcast.errors import InputError
from flockcast.spark.session import has_delta
from flockcast.storage.file_store import FileStore
from flockcast.storage.location import Location, table_name
from flockcast.storage.spark_store import SparkStore
from flockcast.storage.store import TABLES, Store
from flockcast.storage.workspace import CatalogWorkspace, FolderWorkspace, Workspace


@dataclass(frozen=True)
class Output:
    store: Store
    home: Location | str

    @classmethod
    def of(cls, spark: SparkSession, output: str | PathLike[str]) -> "Output":
        if not output:
            raise InputError("--output is empty. Name a folder, a URI or catalog.schema.")
        dotted = isinstance(output, str) and output.count(".") == 1 and not Path(output).is_dir()
        if dotted and (schema := table_name(str(output))):
            if not has_delta(spark):
                raise InputError(
                    f"--output {output} names a catalog schema, but this Spark has no Delta. For a "
                    f"folder, write ./{output}. For a catalog, see docs/deployment.md."
                )
            return cls(SparkStore(spark, schema), schema)
        folder = Location.of(output)
        return cls(
            SparkStore(spark, folder) if has_delta(spark) else FileStore(spark, folder), folder
        )

    def check_writable(self) -> None:
        try:
            if isinstance(self.home, str):
                if not self.store.spark.catalog.databaseExists(self.home):
                    self.store.spark.sql(f"CREATE SCHEMA IF NOT EXISTS {self.home}").collect()
            else:
                probe = self.home / f"_probe_{uuid4().hex}"
                probe.write(b"probe")
                probe.remove()
        except (OSError, AnalysisException) as error:
            reason = str(error).splitlines()[0]
            raise InputError(
                f"The output {self.home} cannot be written: {reason}. Choose another --output, or "
                "free space and grant access there."
            ) from None

    def check_apart(self, inputs: list[str]) -> None:
        """Refuse to write over an input, or under one, where the next run would read our files."""
        for name in inputs:
            if isinstance(self.home, str):
                clashes = table_name(name) in [f"{self.home}.`{table}`" for table in TABLES]
            else:
                place = Location.of(name)
                clashes = any((self.home / one).within(place) for one in (*TABLES, "_work"))
            if clashes:
                raise InputError(
                    f"The output {self.store.place('').rstrip('/.')} would be written into the "
                    f"input {name}. Choose an --output outside it."
                )

    def workspace(self, run: str = "", fingerprint: str = "") -> Workspace:
        """`run` and `fingerprint` are short hashes."""
        names = (self.store.spark, run, fingerprint)
        if isinstance(self.home, str):
            return CatalogWorkspace(*names, self.home)
        return FolderWorkspace(*names, self.home)
