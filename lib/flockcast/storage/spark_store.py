"""Delta through `delta-spark`, for paths and catalog tables. It uses nothing that Connect lacks."""

import re
from dataclasses import dataclass

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from flockcast.core.format_version import FORMAT_VERSION
from flockcast.storage.file_store import create_table
from flockcast.storage.location import Location
from flockcast.storage.retries import retry_conflicts
from flockcast.storage.store import FORMAT_PROPERTY, Store


def _text(value: str) -> str:
    """A SQL literal without any character that an escape or a `${variable}` could use."""
    return f"CAST(X'{value.encode().hex()}' AS STRING)"


def _quoted(name: str) -> str:
    return "`" + name.replace("`", "``") + "`"


@dataclass(frozen=True)
class SparkStore(Store):
    spark: SparkSession
    home: Location | str
    """A folder, or a schema's quoted name."""

    def place(self, table: str) -> str:
        if isinstance(self.home, str):
            return f"{self.home}.{table}".replace("`", "")
        return str(self.home / table)

    def describe(self, table: str) -> tuple[StructType, dict[str, str]] | None:
        if isinstance(self.home, str):
            if not self.spark.catalog.tableExists(self._name(table)):
                return None
        elif not any(
            f.name.endswith(".json") for f in (self.home / table / "_delta_log").children()
        ):
            return None
        properties = self.spark.sql(f"SHOW TBLPROPERTIES {self._name(table)}").collect()
        return self.read(table).schema, {row[0]: row[1] for row in properties}

    def read(self, table: str, run_id: str | None = None) -> DataFrame:
        frame = self.spark.table(self._name(table))
        return frame if run_id is None else frame.where(F.col("run_id") == run_id)

    def replace(self, table: str, run_id: str, rows: DataFrame) -> None:
        retry_conflicts(lambda: self._create(table, rows.schema))
        writer = (
            rows.withColumn("run_id", F.lit(run_id))
            .write.format("delta")
            .mode("overwrite")
            .options(replaceWhere=f"run_id = {_text(run_id)}", mergeSchema="true")
        )
        if isinstance(self.home, str):
            retry_conflicts(lambda: writer.saveAsTable(self._name(table)))
        else:
            folder = self.home / table
            retry_conflicts(lambda: writer.save(folder.for_spark))

    def delete(self, table: str, run_id: str) -> None:
        statement = f"DELETE FROM {self._name(table)} WHERE run_id = {_text(run_id)}"
        retry_conflicts(lambda: self.spark.sql(statement).collect())

    def vacuum(self, table: str) -> None:
        self.spark.sql(f"VACUUM {self._name(table)}").collect()

    def _name(self, table: str) -> str:
        if isinstance(self.home, str):
            return f"{self.home}.{table}"
        return f"delta.{_quoted((self.home / table).for_spark)}"

    def _create(self, table: str, schema: StructType) -> None:
        if self.describe(table):
            return
        if isinstance(self.home, Location) and self.home.for_spark.startswith("file:"):
            create_table(self.home / table, schema)
            return
        # Deletion vectors would close the table to the embedded Spark.
        properties = {FORMAT_PROPERTY: FORMAT_VERSION, "delta.enableDeletionVectors": "false"}
        if any(re.search(r"[ ,;{}()\n\t=]", name) for name in schema.names):
            properties["delta.columnMapping.mode"] = "name"
        columns = ", ".join(f"{_quoted(f.name)} {f.dataType.simpleString()}" for f in schema)
        listed = ", ".join(f"'{key}' = '{value}'" for key, value in properties.items())
        self.spark.sql(
            f"CREATE TABLE IF NOT EXISTS {self._name(table)} (run_id string, {columns}) "
            f"USING delta PARTITIONED BY (run_id) TBLPROPERTIES ({listed})"
        ).collect()
