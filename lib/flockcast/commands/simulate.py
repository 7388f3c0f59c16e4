"""Write simulated series as Parquet. Executors generate them, so any size works."""

from collections.abc import Iterator
from math import ceil
from typing import Any

import numpy as np
import pyarrow as pa

from flockcast.config.loading import validated
from flockcast.core.arrays import chunks
from flockcast.engines.spark.compatibility import spark_schema
from flockcast.engines.spark.engine import SparkEngine
from flockcast.engines.spark.session import cores, get_session, run_settings
from flockcast.errors import InputError
from flockcast.evaluation.simulation import Simulation
from flockcast.files.readers import ending
from flockcast.job.failures import explain_failures
from flockcast.storage.location import Location

_TASK_VALUES, _BATCH_VALUES = 5_000_000, 200_000


def simulate(to: str, options: dict[str, Any]) -> Simulation:
    simulation, place = validated(Simulation, options), Location.of(to)
    if ending(place.name) not in ("", ".parquet"):
        raise InputError(
            f"Simulated series are written as Parquet, not as {to}. End --to in .parquet."
        )
    if place.exists():
        raise InputError(f"{place} exists already. Remove it, or choose another --to.")
    steps = np.arange(simulation.length)
    times = pa.array((np.datetime64("2000-01") + steps).astype("M8[D]"))
    if "fourier" in simulation.process:
        times = pa.array((np.datetime64("2000-01-01T00") + steps).astype("M8[us]"))
    schema = pa.schema(
        {
            "unique_id": pa.string(),
            "ds": times.type,
            "y": pa.float64(),
            "process": pa.string(),
            "group": pa.int64(),
        }
    )

    def generate(batches: Iterator[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        for batch in batches:
            for part in chunks(np.full(len(batch), simulation.length), _BATCH_VALUES):
                numbers = batch["id"][part].to_pylist()
                owners = np.repeat(np.arange(len(numbers)), simulation.length)
                ids, processes, groups = (
                    pa.array(list(map(label, numbers))).take(owners)
                    for label in ("s{}".format, simulation.process_of, simulation.group_of)
                )
                values = np.concatenate([simulation.generate(number) for number in numbers])
                yield pa.record_batch(
                    [ids, times.take(np.tile(steps, len(numbers))), values, processes, groups],
                    schema=schema,
                )

    spark = get_session(places=[to])
    place = SparkEngine(spark).locate(to, reading=False)
    tasks = max(
        ceil(simulation.series * simulation.length / _TASK_VALUES),
        min(cores(spark), simulation.series),
    )
    with explain_failures(to), run_settings(spark):
        numbers = spark.range(simulation.series, numPartitions=tasks)
        numbers.mapInArrow(generate, spark_schema(schema)).write.parquet(place.for_spark)
    return simulation
