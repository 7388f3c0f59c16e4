"""Score the last horizon of a hierarchy, over its series and all their totals.

    python scripts/benchmarks/hierarchies.py DATA tourism_large m5_monthly

The scaled CRPS is twice the quantile loss, averaged over the 99 percentiles and summed over all
nodes, divided by the sum of the actual values. docs/accuracy.md describes the files.
"""

import tempfile
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

from benchmark_sets import catalog
from flockcast import Forecaster
from sales import read_table

_PERCENTILES = np.arange(1, 100) / 100


def scores(data: Path, name: str, reconcile: Any) -> dict[str, float]:
    entry = catalog(data)[name]
    forecaster = Forecaster(
        entry["horizon"],
        id_col=entry["ids"],
        aggregate=entry["aggregates"],
        reconcile=reconcile,
        quantile=_PERCENTILES.tolist(),
        engine="local",
    )
    with tempfile.TemporaryDirectory() as output:
        forecaster.backtest(data / f"{name}.parquet", output, windows=1)
        series, totals = (
            read_table(Path(output), table).dropna(subset="actual")
            for table in ("backtest_forecasts", "aggregate_forecasts")
        )
    nodes = pd.concat([series, totals])
    misses = nodes[["actual"]].to_numpy() - nodes.filter(regex="^q_").to_numpy()
    losses = np.maximum(_PERCENTILES * misses, (_PERCENTILES - 1) * misses).mean(axis=1)
    return {
        "scaled CRPS": 2 * losses.sum() / nodes["actual"].abs().sum(),
        "forecast over actual": series["forecast"].sum() / series["actual"].sum(),
        "coverage of 80%": 100 * nodes["actual"].between(nodes["lo_80"], nodes["hi_80"]).mean(),
    }


@click.command(help=__doc__)
@click.argument("data", type=click.Path(exists=True, file_okay=False, path_type=Path))
@click.argument("names", nargs=-1, required=True)
@click.option("--reconcile", default="auto", show_default=True)
def main(data: Path, names: list[str], reconcile: str) -> None:
    for name in names:
        figures = scores(data, name, reconcile).items()
        click.echo(f"{name}: {', '.join(f'{label} {value:.4g}' for label, value in figures)}")


if __name__ == "__main__":
    main()
