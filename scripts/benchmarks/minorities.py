"""Is a small kind of series forecast as well among M5's as it is alone? One core, no Spark.

    python scripts/benchmarks/minorities.py SALES SETS

SALES and SETS are the two data folders of docs/accuracy.md. Every kind gives its last 208 days, of
which 28 are scored. Nothing says which kind a series is of.
"""

from pathlib import Path

import click
import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from benchmark_sets import markdown
from flockcast.config.loading import load_settings
from flockcast.core.arrays import Array
from flockcast.core.batch import Batch
from flockcast.core.panel import MemoryPanel
from flockcast.ensemble.fitted import FittedEnsemble
from flockcast.task import Task

_DAYS, _HORIZON = 180, 28


def last_days(file: Path, ids: list[str]) -> Array:
    wide = pd.read_parquet(file).pivot(index=ids, columns="ds", values="y")
    return wide.iloc[:, -_DAYS - _HORIZON :].dropna().to_numpy(float)


def scores(values: Array, kinds: bool = True) -> Array:
    """Return [series, 2] the MASE, and the coverage of the 80% band."""
    past, actual = values[:, :_DAYS], values[:, _DAYS:]
    batch, task = Batch.of(list(past)), Task(_HORIZON, (7,))
    ensemble = load_settings({"horizon": _HORIZON, "kinds": kinds}).ensemble
    with threadpool_limits(1):
        outcome = FittedEnsemble.on(MemoryPanel(batch), ensemble, task).forecast(batch, (80,))
    low, high = outcome.forecast.bounds[:, 0].swapaxes(0, 1)
    scale = np.abs(past[:, 7:] - past[:, :-7]).mean(axis=1)
    mase = np.abs(outcome.forecasts - actual).mean(axis=1) / np.where(scale > 0, scale, np.nan)
    return np.column_stack([mase, ((low <= actual) & (actual <= high)).mean(axis=1)])


@click.command(help=__doc__)
@click.argument("sales", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("sets", type=click.Path(exists=True, file_okay=False, path_type=Path))
def main(sales: Path, sets: Path) -> None:
    kinds = {
        "shops": last_days(sales / "rossmann_daily.parquet", ["store"])[:300],
        "cash machines": last_days(sets / "nn5_daily/train.parquet", ["unique_id"]),
        "page views": last_days(sets / "web_daily/train.parquet", ["unique_id"])[:300],
        "M5": last_days(sales / "m5_daily.parquet", ["item", "store"]),
    }
    mix, edges = (
        np.vstack(list(kinds.values())),
        np.cumsum([len(values) for values in kinds.values()])[:-1],
    )
    runs = {
        "in the mix, with `kinds: false`": np.split(scores(mix, kinds=False), edges),
        "in the mix": np.split(scores(mix), edges),
        "alone": [scores(values) for values in kinds.values()],
    }
    rows = [["", *(f"{len(values):,} {name}" for name, values in kinds.items())]]
    for name, parts in runs.items():
        rows.append(
            [name, *("{:.3f} ({:.0%})".format(*np.nanmean(part, axis=0)) for part in parts)]
        )
    click.echo(markdown(rows))


if __name__ == "__main__":
    main()
