"""What `--output` means on a session."""

from os import PathLike

from flockcast.engines.spark.delta_store import SparkStore
from flockcast.engines.spark.engine import SparkEngine
from flockcast.errors import InputError
from flockcast.storage.file_store import FileStore
from flockcast.storage.location import Location, no_catalog, schema_name, table_name
from flockcast.storage.store import Store


def open_on_spark(engine: SparkEngine, output: str | PathLike[str]) -> tuple[Store, Location | str]:
    """Return the store, and its folder or the quoted name of its schema."""
    schema, name = schema_name(output), table_name(output) if isinstance(output, str) else None
    if name and engine.is_databricks:  # There, a name without a slash is never a folder.
        if name.count("`.`") == 2:
            raise InputError(
                f"--output {output} names a table, but a run writes several. Pass their schema, "
                f"such as {str(output).rpartition('.')[0]}."
            )
        schema = name
    if schema and not engine.has_delta:
        raise no_catalog(output)
    home = schema or engine.locate(output, reading=False)
    if isinstance(home, Location) and not engine.has_delta:
        return FileStore(engine, home), home
    return SparkStore(engine, home), home
