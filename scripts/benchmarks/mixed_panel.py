"""Measure what clusters gain on a large panel of monthly series of many kinds: one core, no Spark.

    python scripts/benchmarks/mixed_panel.py FILE... --series 1000 --series 30000 --period test

Each Parquet file has `ds`, `y` and columns that name the series. The panel draws evenly from the
files until one runs out. Its series all end in one month, and nothing says where they came from.
"""

import re
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from flockcast.config.loading import load_settings
from flockcast.core.arrays import Array, mean_of_finite
from flockcast.core.batch import Batch
from flockcast.core.metrics import mean_size, naive_error, point_errors
from flockcast.core.panel import MemoryPanel
from flockcast.ensemble.fitted import FittedEnsemble
from flockcast.task import Task

_HORIZON = 12
_UNCLUSTERED = {
    f"members.{name}.grouping": None for name in ("mlp", "pooled_regression", "effects")
}
_SEVEN = {"method": "kmeans++", "clusters": [7]}
VARIANTS: dict[str, dict[str, Any]] = {
    "default": {},
    "no clusters": _UNCLUSTERED,
    # The network takes the steps that its thirteen clusters would have taken, on all the series.
    "no clusters, equal cost": _UNCLUSTERED
    | {"members.mlp.steps": 4600, "training_series": 15_000},
    "16 clusters": {"members.mlp.grouping.clusters": [16]},
    "trees per cluster": {"members.lightgbm.grouping": _SEVEN},
    "the cluster as the trees' input": {"members.lightgbm.grouping": _SEVEN | {"as_input": True}},
    "clusters by held-out error": {
        "members.mlp": None,
        "members.specialists": {"model": "mlp", "grouping": {"method": "specialists", "rounds": 3}},
    },
}


def mixed_panel(files: Sequence[Path], count: int, period: str) -> Batch:
    """Return series with their last horizon held out, or for validation the one before it."""
    random = np.random.default_rng(0)
    ranked: list[tuple[int, Array]] = []
    for file in files:
        rows = pd.read_parquet(file).sort_values("ds")
        ids = [name for name in rows.columns if name not in ("ds", "y")]
        own = [
            one.to_numpy(float) for _, one in rows.groupby(ids, observed=True, dropna=False)["y"]
        ]
        own = [
            one
            for one in own
            if np.isfinite(one).sum() >= 6 + _HORIZON * (1 + (period == "validation"))
        ]
        ranked += zip(random.permutation(len(own)).tolist(), own, strict=True)
    series = [one for _, one in sorted(ranked, key=lambda pair: pair[0])[:count]]
    batch = Batch.of([one[: len(one) - _HORIZON * (period == "validation")] for one in series])
    return batch.take(np.argsort(batch.hashes)).hold_out(_HORIZON)


def mase(batch: Batch, forecasts: Array) -> float:
    """A series counts with at most 10, so that a few with a flat history do not decide."""
    errors = point_errors(forecasts, batch.actual, naive_error(batch, 12), mean_size(batch))["mase"]
    return float(mean_of_finite(np.minimum(errors, 10)))


@click.command(help=__doc__)
@click.argument("files", nargs=-1, required=True, type=click.Path(exists=True, path_type=Path))
@click.option("--series", "counts", type=int, multiple=True, default=[1000, 10_000, 30_000])
@click.option("--period", type=click.Choice(["validation", "test"]), default="validation")
@click.option("--only", default="", help="A pattern for the variants' names.")
def main(files: list[Path], counts: list[int], period: str, only: str) -> None:
    for count in counts:
        batch = mixed_panel(files, count, period)
        history = replace(batch, actual=batch.actual[:, :0])
        for name in filter(re.compile(only).search, VARIANTS):
            ensemble = load_settings({"horizon": _HORIZON}, None, VARIANTS[name]).ensemble
            started = time.process_time()
            with threadpool_limits(1):
                found = FittedEnsemble.on(
                    MemoryPanel(history), ensemble, Task(_HORIZON, (12,))
                ).forecast(history, ())
            click.echo(
                f"{len(batch):,} series, {name}: MASE {mase(batch, found.forecasts):.4f}, "
                f"{time.process_time() - started:.0f} s"
            )


if __name__ == "__main__":
    main()
