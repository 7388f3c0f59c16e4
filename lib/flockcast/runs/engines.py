"""Choose the engine, and open the input, the side tables and the output on it.

Spark is imported only if it is chosen.
"""

import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from os import PathLike
from typing import Any, cast

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from threadpoolctl import threadpool_limits

from flockcast.config.settings import Settings
from flockcast.engines.interface import Engine, platform_has_spark
from flockcast.engines.local.engine import LocalEngine, Workers
from flockcast.engines.local.rows import LocalRows, rows_in
from flockcast.errors import InputError, RunError, first_line
from flockcast.input.options import InputOptions, Ways
from flockcast.input.small_tables import (
    DRIVER_ENDINGS,
    TEXT_ENDINGS,
    SmallTable,
    about_table,
    ending,
)
from flockcast.input.successors import Link, Links, link_headers, read_links
from flockcast.stages.packing import LongRows
from flockcast.storage.delta_log import is_table
from flockcast.storage.file_store import FileStore
from flockcast.storage.location import Location, no_catalog, schema_name, table_name
from flockcast.storage.sources import (
    CatalogTable,
    Data,
    DeltaFolder,
    Source,
    SparkData,
    input_files,
    plain_delta,
)
from flockcast.storage.store import Store
from flockcast.storage.workspace import FolderWorkspace, Workspace
from flockcast.tables.definitions import TABLES


def spark_is_at_hand() -> bool:
    if sql := sys.modules.get("pyspark.sql"):
        with suppress(Exception):  # There is no active session.
            return bool(sql.SparkSession.active())
    return platform_has_spark()


LOCAL_ROWS = 3_000_000
"""The most rows that run in this process by default. A known column counts as much as the target."""


def spark_engine(settings: Settings | None = None, places: Iterable[object] = ()) -> Engine:
    from flockcast.engines.spark.engine import SparkEngine
    from flockcast.engines.spark.session import get_session

    uris = [str(place) for place in places if isinstance(place, str) and "://" in place]
    return SparkEngine(get_session(settings.spark if settings else None, uris))


def engine_at_hand(settings: Settings | None = None) -> Engine:
    """Return the session's Spark if there is one, and otherwise start nothing."""
    if spark_is_at_hand() and not (settings and settings.engine == "local"):
        return spark_engine()
    members = settings.members.values() if settings else []
    return LocalEngine(Workers(processes=not all(member.suits_threads for member in members)))


def local_rows(
    engine: Engine,
    sources: list[tuple[Source, InputOptions]],
    settings: Settings,
    stored_rows: int = 0,
) -> LongRows | None:
    """Return the first of the sources in memory, or None if Spark is to read them."""
    if not isinstance(engine, LocalEngine) or not _runs_locally(sources, settings, stored_rows):
        return None
    rows = LocalRows.of(*sources[0], engine.workers)
    if column := rows.unlike_spark:
        if settings.engine == "local":
            raise InputError(
                f"Column {column!r} holds {rows.schema.field(column).type}, which only Spark takes as an "
                "id or a category. Turn it into text, or leave out engine=local."
            )
        return None
    return rows


def _runs_locally(
    sources: list[tuple[Source, InputOptions]], settings: Settings, stored_rows: int
) -> bool:
    if settings.engine != "auto":
        return settings.engine == "local"
    width = 1 + len(settings.known_col) + len(settings.history_columns) + bool(settings.holidays)
    return sum(rows_in(source) for source, _ in sources) * width + stored_rows <= LOCAL_ROWS


def spark_rows(engine: Engine, source: Source, options: InputOptions) -> LongRows:
    from flockcast.engines.spark.engine import SparkEngine
    from flockcast.engines.spark.sources import read_rows

    return read_rows(cast(SparkEngine, engine), source, options)


@contextmanager
def running(engine: Engine) -> Iterator[None]:
    """Apply the settings that the stages need, and put them back."""
    if isinstance(engine, LocalEngine):
        with threadpool_limits(1):  # There is a task per core already.
            yield
    else:
        from flockcast.engines.spark.engine import SparkEngine
        from flockcast.engines.spark.session import run_settings

        with run_settings(cast(SparkEngine, engine).spark):
            yield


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
        from flockcast.engines.spark.delta_store import open_on_spark
        from flockcast.engines.spark.engine import SparkEngine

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
        from flockcast.engines.spark.delta_store import CatalogWorkspace

        return CatalogWorkspace(cast(Any, self.store.engine), run, self.home)


def read_side_table(
    data: Data, engine: Engine, labels: Sequence[str], amounts: Sequence[str], encoding: str | None
) -> SmallTable:
    if isinstance(data, pd.DataFrame):
        return SmallTable.of_frame(data)
    if not isinstance(data, str | PathLike):
        if not hasattr(data, "sparkSession"):
            raise InputError(f"A {type(data).__name__} cannot be read. Pass a DataFrame or a path.")
        return _from_spark(SparkData(data))
    place = engine.locate(data)
    if not place.exists():
        name = table_name(data) if isinstance(data, str) else None
        if not name or ending(str(data)) in (*TEXT_ENDINGS, *DRIVER_ENDINGS, ".parquet"):
            raise InputError(f"{place} does not exist. Check the path.")
        return _from_spark(CatalogTable(name))
    if is_table(place) and engine.name == "spark":
        return _from_spark(DeltaFolder(place))
    if is_table(place):
        return _from_arrow(engine.read_parquet(*plain_delta(place)[0]).collect())
    files = list(input_files(place)[0])
    if files[0].read(len(b"PAR1")) == b"PAR1":
        parts = [pq.read_table(pa.BufferReader(file.read())) for file in files]
        return _from_arrow(pa.concat_tables(parts, promote_options="permissive"))
    if len(files) > 1:
        raise InputError(
            f"{place} holds {len(files)} files. Name one, so that its rows have an order."
        )
    return SmallTable.of_file(files[0].name, files[0].read(), labels, amounts, encoding)


def _from_spark(source: SparkData | CatalogTable | DeltaFolder) -> SmallTable:
    from flockcast.engines.spark.sources import collect_table

    return _from_arrow(collect_table(spark_engine(), source))


def _from_arrow(table: pa.Table) -> SmallTable:
    return SmallTable.of_frame(table.to_pandas(integer_object_nulls=True))


def link_table(data: Data | None, settings: Settings, engine: Engine) -> SmallTable | None:
    """Read `data`, a DataFrame passed in Python, or else the settings' table of successors."""
    if (data := settings.successors if data is None else data) is None:
        return None
    with about_table("--successors"):
        return read_side_table(
            data, engine, link_headers(settings.id_col), ["share"], settings.encoding
        )


def links_of(table: SmallTable | None, ids: pa.Schema, ways: Ways, stored: Sequence[Any]) -> Links:
    """Without a table, the run inherits the links that were `stored` with its models."""
    if table is None:
        return Links(
            [Link(place, tuple(old), tuple(new), share) for place, old, new, share in stored],
            is_inherited=True,
        )
    with about_table("--successors"):
        return Links(read_links(table, ids, ways))
