"""Bring a small table to the driver, from anywhere that `--input` can come from."""

from collections.abc import Sequence
from os import PathLike

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from flockcast.engines.interface import Engine
from flockcast.errors import InputError
from flockcast.files.readers import DRIVER_ENDINGS, TEXT_ENDINGS, ending
from flockcast.files.small_tables import SmallTable
from flockcast.job.engines import spark_engine
from flockcast.storage.delta_log import is_table
from flockcast.storage.input_files import input_files
from flockcast.storage.location import Location, table_name
from flockcast.storage.sources import CatalogTable, Data, DeltaFolder, SparkData, plain_delta

_PARQUET_MAGIC = b"PAR1"


def read_side_table(data: Data, engine: Engine, headers: Sequence[str]) -> SmallTable:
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
    return _from_files(place, headers)


def _from_files(place: Location, headers: Sequence[str]) -> SmallTable:
    files = list(input_files(place)[0])
    if files[0].read(len(_PARQUET_MAGIC)) == _PARQUET_MAGIC:
        parts = [pq.read_table(pa.BufferReader(file.read())) for file in files]
        return _from_arrow(pa.concat_tables(parts, promote_options="permissive"))
    if len(files) > 1:
        raise InputError(
            f"{place} holds {len(files)} files. Name one, so that its rows have an order."
        )
    return SmallTable.of_file(files[0].name, files[0].read(), headers)


def _from_spark(source: SparkData | CatalogTable | DeltaFolder) -> SmallTable:
    from flockcast.engines.spark.sources import collect_table

    return _from_arrow(collect_table(spark_engine(), source))


def _from_arrow(table: pa.Table) -> SmallTable:
    return SmallTable.of_frame(table.to_pandas(integer_object_nulls=True))
