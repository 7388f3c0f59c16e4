"""Time the compiled kernels beside the libraries that they stand in for, on one core."""

import time
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
import tsfeatures
from threadpoolctl import threadpool_limits

from benchmark_sets import markdown
from flockcast.core.batch import Batch
from flockcast.features.extraction import extract_features
from flockcast.models.registry import MODELS
from flockcast.task import Task

_LENGTH, _TASK = 100, Task(18, (12.0,))
# A kernel and its reference, each with enough series to take about a second or more.
_PAIRS = (
    {"features": 20_000, "tsfeatures": 300},
    {"batch_theta": 20_000, "dynamic_optimized_theta": 300},
    {"compiled_tbats": 20, "tbats": 20},
)
_FEATURE_GROUPS = (
    "acf_features",
    "crossing_points",
    "entropy",
    "flat_spots",
    "lumpiness",
    "stl_features",
)


def milliseconds_per_series(work: Callable[[Batch], object], series: int) -> float:
    walks = np.random.default_rng(0).normal(size=(series, _LENGTH)).cumsum(axis=1)
    batch = Batch.of(list(100 + walks + 5 * np.sin(np.arange(_LENGTH) * np.pi / 6)))
    work(batch.take(np.arange(2)))  # Imports and compiling are paid once, not per series.
    started = time.process_time()
    work(batch)
    return 1000 * (time.process_time() - started) / series


def library_features(batch: Batch) -> object:
    return pd.DataFrame(
        getattr(tsfeatures, group)(batch.series(row), _TASK.season_length)
        for row in range(len(batch))
        for group in _FEATURE_GROUPS
    )


def forecasts_of(model: str) -> Callable[[Batch], object]:
    return lambda batch: MODELS.parse(model).forecast(batch, _TASK)


def main() -> None:
    work = {
        "features": lambda batch: extract_features(batch, _TASK),
        "tsfeatures": library_features,
    }
    rows = [["kernel", "ms per series", "library", "ms per series", "ratio"]]
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for pair in _PAIRS:
            kernel, library = pair
            ours, theirs = (
                milliseconds_per_series(work.get(name) or forecasts_of(name), series)
                for name, series in pair.items()
            )
            rows.append([kernel, f"{ours:.3f}", library, f"{theirs:.1f}", f"{theirs / ours:.0f}"])
    print(markdown(rows))


if __name__ == "__main__":
    main()
