"""Choose the engine, and open the input on it. Spark is imported only if it is chosen."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import cast

from threadpoolctl import threadpool_limits

from flockcast.config.settings import Settings
from flockcast.engines.interface import Engine
from flockcast.engines.local.engine import LocalEngine
from flockcast.engines.local.rows import LocalRows
from flockcast.engines.local.sources import rows_in
from flockcast.engines.local.workers import Workers
from flockcast.errors import InputError
from flockcast.files.options import InputOptions
from flockcast.job.failures import about
from flockcast.stages.rows import LongRows
from flockcast.storage.platform import spark_is_at_hand
from flockcast.storage.sources import Source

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
) -> list[LongRows] | None:
    """Return the input, and the future table if any, in memory. Return None if Spark is to read them."""
    if not isinstance(engine, LocalEngine) or not _runs_locally(sources, settings, stored_rows):
        return None
    tables: list[LocalRows] = []
    for index, (source, options) in enumerate(sources):
        with about("--future", index > 0):
            tables.append(LocalRows.of(source, options, engine.workers))
    if column := tables[0].unlike_spark:
        if settings.engine == "local":
            raise InputError(
                f"Column {column!r} holds {tables[0].schema.field(column).type}, which only Spark takes as an "
                "id or a category. Turn it into text, or leave out engine=local."
            )
        return None
    return list(tables)


def _runs_locally(
    sources: list[tuple[Source, InputOptions]], settings: Settings, stored_rows: int
) -> bool:
    if settings.engine != "auto":
        return settings.engine == "local"
    width = 1 + len(settings.known_col) + len(settings.history_columns) + bool(settings.holidays)
    return sum(rows_in(source) for source, _ in sources) * width + stored_rows <= LOCAL_ROWS


def spark_rows(engine: Engine, sources: list[tuple[Source, InputOptions]]) -> list[LongRows]:
    from flockcast.engines.spark.engine import SparkEngine
    from flockcast.engines.spark.sources import read_rows

    tables: list[LongRows] = []
    for index, (source, options) in enumerate(sources):
        with about("--future", index > 0):
            tables.append(read_rows(cast(SparkEngine, engine), source, options))
    return tables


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
