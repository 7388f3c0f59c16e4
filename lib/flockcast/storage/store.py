"""The output: Delta tables in a folder or a catalog schema, each partitioned by run."""

from abc import ABC, abstractmethod

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema
from pyspark.sql.types import StructType

from flockcast.core.format_version import check_format
from flockcast.errors import InputError

FORMAT_PROPERTY = "flockcast.formatVersion"
TABLES = (
    "artifacts",
    "models",
    "weights",
    "metrics",
    "backtest_forecasts",
    "member_forecasts",
    "series",
    "forecasts",
    "runs",
)
"""In the order of writing: `forecasts` appears only when all else is there."""


class Store(ABC):
    """Frames go in without `run_id` and come out with it."""

    spark: SparkSession

    @abstractmethod
    def place(self, table: str) -> str:
        """Where a table is, for users."""

    @abstractmethod
    def describe(self, table: str) -> tuple[StructType, dict[str, str]] | None:
        """Return a table's schema and properties, or None if it does not exist."""

    @abstractmethod
    def read(self, table: str, run_id: str | None = None) -> DataFrame: ...

    @abstractmethod
    def replace(self, table: str, run_id: str, rows: DataFrame) -> None:
        """Make `rows` the run's rows, in one commit. New columns are added to the table."""

    @abstractmethod
    def delete(self, table: str, run_id: str) -> None: ...

    @abstractmethod
    def vacuum(self, table: str) -> None:
        """Delete the files of rows that were removed longer ago than Delta's retention."""

    def read_small(self, table: str, run_id: str | None = None) -> pa.Table:
        return self.read(table, run_id).toArrow()

    def replace_small(self, table: str, run_id: str, rows: pa.Table) -> None:
        # Connect does not take the schema from an Arrow table that has no rows.
        frame = self.spark.createDataFrame(rows, from_arrow_schema(rows.schema))
        self.replace(table, run_id, frame.coalesce(1))

    def schema(self, table: str) -> StructType | None:
        """Return the schema of a table that this release can use, or None if there is none."""
        found = self.describe(table)
        if found is None:
            return None
        version = found[1].get(FORMAT_PROPERTY)
        if version is None:
            raise InputError(
                f"{self.place(table)} is not a table of flockcast. Choose another --output."
            )
        check_format(self.place(table), version, "Upgrade flockcast, or choose another --output.")
        return found[0]
