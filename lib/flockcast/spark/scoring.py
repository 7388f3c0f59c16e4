"""Rows of the `metrics` table, and their averages."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema
from pyspark.sql.types import StructType

from flockcast.core.arrays import Array
from flockcast.core.batch_table import matrix
from flockcast.evaluation.metrics import POINT_METRICS, interval_errors, point_errors
from flockcast.spark.results import level_name


def metric_names(levels: tuple[float, ...]) -> list[str]:
    return [
        *POINT_METRICS,
        *(
            f"{kind}_{level_name(level)}"
            for level in levels
            for kind in ("coverage", "interval_score")
        ),
    ]


def error_rows(frame: DataFrame, labels: list[str], levels: tuple[float, ...]) -> DataFrame:
    """Score rows of `forecasts`, `actual`, `bounds` (or null), `naive_error` and `mean_size`.

    The `labels` columns are kept. Arrays have one length within the frame.
    """
    names = metric_names(levels)
    own = pa.schema({"steps": pa.int32()} | dict.fromkeys(names, pa.float64()))

    def score(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in filter(len, batches):
            table = pa.table(batch)
            actual, scale = matrix(table["actual"]), table["naive_error"].to_numpy()
            found = point_errors(
                matrix(table["forecasts"]), actual, scale, table["mean_size"].to_numpy()
            )
            columns: list[Array] = [np.isfinite(actual).sum(axis=1), *found.values()]
            bounds = np.full((len(table), len(levels), 2, actual.shape[1]), np.nan)
            given = table["bounds"].is_valid()
            bounds[given.to_numpy()] = matrix(table["bounds"].filter(given)).reshape(
                len(table) - table["bounds"].null_count, *bounds.shape[1:]
            )
            for at, level in enumerate(levels):
                columns += interval_errors(bounds[:, at, 0], bounds[:, at, 1], actual, level, scale)
            arrays = [
                pa.array(one, field.type, from_pandas=True)
                for one, field in zip(columns, own, strict=True)
            ]
            yield pa.record_batch(
                [*batch.select(labels).columns, *arrays], names=[*labels, *own.names]
            )

    schema = frame.select(labels).schema
    return frame.mapInArrow(score, StructType([*schema, *from_arrow_schema(own)]))


def leaderboard(errors: DataFrame, by: str, levels: tuple[float, ...]) -> list[dict[str, Any]]:
    """Return each metric's mean, median and undefined count, best mean sMAPE first."""
    names = metric_names(levels)
    summaries = [
        F.struct(
            F.avg(name).alias("mean"),
            F.percentile_approx(name, 0.5).alias("median"),
            F.count_if(F.isnull(name)).alias("undefined"),
        ).alias(name)
        for name in names
    ]
    grouped = errors.groupBy(F.col(by).alias("name"))
    series = dict(map(tuple, grouped.agg(F.count_distinct("key")).collect()))
    rows = grouped.agg(*summaries).orderBy("smape.mean", "name").collect()
    return [row.asDict(recursive=True) | {"series": series[row["name"]]} for row in rows]
