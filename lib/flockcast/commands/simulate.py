"""Write series from the processes of Hewamalage et al. 2022, appendix B. Executors generate them, so any size works.

A process takes two random generators per series: one for its parameters, which series may share,
and one for its noise. Homogeneous series use the appendix's fixed parameters where it has some.
"""

from collections.abc import Callable, Iterator
from math import ceil
from typing import Annotated, Any, Literal

import numpy as np
import pyarrow as pa
from pydantic import BeforeValidator, Field
from scipy.signal import lfilter

from flockcast.config.loading import validated
from flockcast.core.arrays import Array, chunks
from flockcast.core.spec import Spec, as_list
from flockcast.engines.spark.columns import spark_schema
from flockcast.engines.spark.engine import SparkEngine
from flockcast.engines.spark.session import cores, get_session, run_settings
from flockcast.errors import InputError
from flockcast.input.small_tables import ending
from flockcast.runs.progress import explain_failures
from flockcast.storage.location import Location

Random = np.random.Generator
Process = Literal["ar3", "sar", "logistic", "setar", "mackey-glass", "fourier"]
_BURN_IN = 100


class Simulation(Spec):
    process: Annotated[tuple[Process, ...], BeforeValidator(as_list), Field(min_length=1)]
    """Several take turns, series by series."""
    series: int = Field(ge=1, le=10**10)
    length: int = Field(ge=2, le=90_000)
    mix: Literal["homogeneous", "heterogeneous", "mixed"] = "homogeneous"
    groups: int = Field(4, ge=1, le=10**6)
    """How many sets of parameters `mixed` series share."""
    seed: int = Field(0, ge=0, lt=2**63)

    def group_of(self, number: int) -> int:
        turn = number // len(self.process)
        return {"homogeneous": 0, "mixed": turn % self.groups, "heterogeneous": turn}[self.mix]

    def process_of(self, number: int) -> Process:
        return self.process[number % len(self.process)]

    def generate(self, number: int) -> Array:
        """Return series `number`, which does not depend on how many others there are."""
        shared = np.random.default_rng([self.seed, 0, self.group_of(number)])
        own = np.random.default_rng([self.seed, 1, number])
        return _PROCESSES[self.process_of(number)](
            self.length, self.mix != "homogeneous", shared, own
        )


def ar3_weights(random: Random) -> Array:
    """Return the weights of a stationary AR(3), from roots of size 1.1 to 5."""
    return -np.poly(random.choice([-1, 1], 3) / random.uniform(1.1, 5, 3))[1:]


def _ar3(length: int, varied: bool, shared: Random, own: Random) -> Array:
    values = lfilter([1], [1, *-ar3_weights(shared)], own.normal(size=_BURN_IN + length))
    return _positive(_standard(values[_BURN_IN:]))


def _sar(length: int, varied: bool, shared: Random, own: Random) -> Array:
    weight = shared.uniform(-0.5, 0.5) if varied else 0.85
    values = lfilter([1], [1, *[0] * 11, -weight], own.normal(size=12 * 20 + length))
    return _positive(_standard(values[-length:]))


def _logistic(length: int, varied: bool, shared: Random, own: Random) -> Array:
    rate, value = (shared.uniform(0, 4), own.uniform()) if varied else (3.6, 0.5)
    values = []
    for shock in own.normal(0, 0.1, 40 + length).tolist():
        value = max(rate * value * (1 - value) + shock, 0)
        values.append(value)
    return _positive(np.array(values[40:]))


def _setar(length: int, varied: bool, shared: Random, own: Random) -> Array:
    regimes = np.array([[2.9, -0.4, -0.1], [-1.5, 0.2, 0.3]]) + varied * shared.normal(
        0, 0.007, (2, 3)
    )
    (below, above), values = regimes.tolist(), [2.8, 2.2]
    for shock in own.normal(size=_BURN_IN + length).tolist():
        constant, first, second = above if values[-1] > 2 else below
        values.append(constant + first * values[-1] + second * values[-2] + shock)
    return _positive(_standard(np.array(values[-length:])))


def _mackey_glass(length: int, varied: bool, shared: Random, own: Random) -> Array:
    """Equation B.8, from a constant past."""
    delay = int(shared.integers(17, 101)) if varied else 23
    values = [own.uniform(0.5, 1.3)] * (delay + 1)
    for _ in range(5 * _BURN_IN + length):
        past = values[-1 - delay]
        values.append(0.9 * values[-1] + 0.2 * past / (1 + past**10))
    return _positive(np.array(values[-length:]))


def _fourier(length: int, varied: bool, shared: Random, own: Random) -> Array:
    frequencies = (np.arange(1, 6) / np.array([[24], [168], [8760]])).ravel()
    angles = 2 * np.pi * np.arange(length)[:, None] * frequencies
    weights = shared.normal(size=30) + own.normal(0, 0.3, 30)
    return _positive(
        _standard(
            np.hstack([np.sin(angles), np.cos(angles)]) @ weights + own.normal(0, 0.5, length)
        )
    )


def _standard(values: Array) -> Array:
    return (values - values.mean()) / values.std()


def _positive(values: Array) -> Array:
    values = values - min(values.min(), 0)
    return values + (values.min() < 1)


_PROCESSES: dict[str, Callable[[int, bool, Random, Random], Array]] = {
    "ar3": _ar3,
    "sar": _sar,
    "logistic": _logistic,
    "setar": _setar,
    "mackey-glass": _mackey_glass,
    "fourier": _fourier,
}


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
